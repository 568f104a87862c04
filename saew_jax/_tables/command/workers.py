"""Reading one file on a Dask worker, into a chunk."""

import argparse
import contextlib
import copy
from collections.abc import Mapping
from typing import NamedTuple, TypeAlias

import numpy as np
from scipy import sparse

from ..files import notices
from ..files.tables import Files, Joined, Template
from ..inputs import frames
from ..inputs.classes import MOST
from ..learning.chunks import Chunk, Vectors
from ..terms.encoded import Encoded
from ..terms.encoding import Encoding
from . import labels, svmlight
from .recipe import Read, Recipe, Records
from .roles import Roles

Paths: TypeAlias = Mapping[str, Mapping[str, str]]


class Notes(NamedTuple):
    skipped: int
    spellings: dict[str, str]
    notices: list[str]


def surveyed(paths: Paths, options: argparse.Namespace) -> svmlight.Survey:
    with contextlib.ExitStack() as stack:
        return svmlight.SvmlightReader(Files(paths, options.member, stack), options, None, 1, 0).survey


def of_svmlight(paths: Paths, options: argparse.Namespace, recipe: Recipe, dim: int) -> tuple[Chunk | None, Notes]:
    with contextlib.ExitStack() as stack:
        reader = svmlight.SvmlightReader(Files(paths, options.member, stack), options, copy.deepcopy(recipe), dim, 0)
        reads = list(map(reader.read, reader.batches()))
    records = _joined(reads)
    return records and records.chunk(labels.for_model(recipe.classes, options.loss), None), Notes(
        _skipped(reads), {}, []
    )


def of_columns(
    paths: Paths, member: str | None, template: Template, roles: Roles, encoding: Encoding
) -> tuple[Chunk | None, Notes]:
    """Classes are numbered as they come, and handed on by their labels."""
    recipe = Recipe(classes=[None] * MOST if roles.loss.has_classes and len(roles.targets) == 1 else None)
    with contextlib.ExitStack() as stack, notices.collected() as told:
        table = Joined(Files(paths, member, stack, is_part=True), template.hints, 0, template)
        reads = [
            roles.read(each.parse(each.pieces, roles.plain, roles.dialect.decimal), recipe) for each in table.batches()
        ]
    if (records := _joined(reads)) and isinstance(records.X, frames.Frame):
        Encoded.check(records.X, encoding)  # while an error can still name its line
        records.X.where = None
    chunk = records and records.chunk(recipe.classes, [roles.names[j] for j in roles.targets])
    return chunk, Notes(_skipped(reads), recipe.spellings, told)


def _skipped(reads: list[Read]) -> int:
    return sum(int(np.sum(~read.are_kept)) for read in reads)


def _joined(reads: list[Read]) -> Records | None:
    if not reads:
        return None
    Xs, vectors = zip(*(read.records for read in reads), strict=True)
    X = frames.joined(Xs) if isinstance(Xs[0], frames.Frame) else sparse.vstack(Xs, "csr")
    return Records(
        X, Vectors._make(None if each[0] is None else np.concatenate(each) for each in zip(*vectors, strict=True))
    )
