"""Reading one file on a Dask worker, into what `fit` takes."""

import argparse
import contextlib
import copy
from collections.abc import Collection, Mapping
from dataclasses import replace
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import pyarrow as pa
from scipy import sparse

from saew_jax import _losses as losses

from ..files import notices
from ..files.tables import Files, Joined, Template
from ..inputs.classes import MOST
from ..inputs.words import MISSING, level
from ..terms.encoded import Parsed
from ..terms.encoding import Encoding
from . import labels, svmlight
from .encoder import Encoder
from .recipe import Read, Recipe

Paths: TypeAlias = Mapping[str, Mapping[str, str]]


class Notes(NamedTuple):
    skipped: int
    spellings: dict[str, str]
    notices: list[str]


def surveyed(paths: Paths, options: argparse.Namespace) -> svmlight.Survey:
    with contextlib.ExitStack() as stack:
        return svmlight.Reader(Files(paths, options.member, stack), options, None, 1, 0).survey


def of_svmlight(paths: Paths, options: argparse.Namespace, recipe: Recipe, dim: int) -> tuple[tuple[Any, ...], Notes]:
    with contextlib.ExitStack() as stack:
        reader = svmlight.Reader(Files(paths, options.member, stack), options, copy.deepcopy(recipe), dim, 0)
        reads = list(map(reader.read, reader.lots()))
    X = sparse.vstack([sparse.csr_array((0, dim)), *(read.rows.X for read in reads)], "csr")
    return (X, *_vectors(reads, labels.for_model(recipe.classes, options.loss))), Notes(_skipped(reads), {}, [])


def of_columns(
    paths: Paths, template: Template, encoder: Encoder, plain: Collection[int]
) -> tuple[tuple[Any, ...], Notes]:
    """Classes are numbered as they come, and handed on by their labels."""
    is_single = len(encoder.places.targets) == 1
    classes = [None] * MOST if losses.named(encoder.options.loss).has_classes and is_single else None
    encoder = replace(encoder, recipe=replace(encoder.recipe, classes=classes, spellings={}))
    with contextlib.ExitStack() as stack, notices.collected() as told:
        table = Joined(Files(paths, encoder.options.member, stack, is_part=True), template.hints, 0, template)
        reads = [encoder.read(lot.parse(lot.pieces, plain, encoder.decimal)) for lot in table.lots()]
    frame = _frame([read.rows.X for read in reads], encoder.encoding)
    y, *others = _vectors(reads, classes)
    return (
        frame,
        y if is_single else encoder.recipe.named(y.reshape(-1, len(encoder.places.targets))),
        *others,
    ), Notes(_skipped(reads), encoder.recipe.spellings, told)


def _skipped(reads: list[Read]) -> int:
    return sum(int(np.sum(~read.are_kept)) for read in reads)


def _vectors(reads: list[Read], classes: list[Any] | None) -> list[Any]:
    if not reads:
        return [np.zeros(0), None, None, None]
    vectors = zip(*(read.rows[1:] for read in reads), strict=True)
    y, *others = (None if each[0] is None else np.concatenate(each) for each in vectors)
    assert y is not None
    return [np.array(classes, object)[y.astype(int)] if classes else y, *others]


def _frame(parts: list[Parsed], encoding: Encoding) -> pa.Table:
    """Text is categorical, since the command has already told it from identifiers."""
    gaps, found = {level(word).lower() for word in (*MISSING, *encoding.missing)}, {}
    for feature in encoding.features:
        if feature.levels is None:
            found[feature.name] = np.concatenate(
                [[], *(part.numbers([feature.name], slice(None))[:, 0] for part in parts)]
            )
            continue
        chunks = []
        for words in (part.texts[feature.name] for part in parts):
            distinct = pa.array(
                [*(None if level(word).lower() in gaps else word for word in words.distinct), None], pa.string()
            )
            chunks.append(distinct.take(words.codes % len(distinct)))
        found[feature.name] = pa.chunked_array(chunks, pa.string()).combine_chunks().dictionary_encode()
    return pa.table(found)
