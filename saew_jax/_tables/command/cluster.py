"""`saew fit --scheduler`: each file is a partition, which a worker reads."""

import argparse
import contextlib
import functools
import os
import sys
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from saew_jax import _extras

from ..files import notices, parts
from ..files.sources import Reading
from ..files.tables import Files
from ..model import fitting
from ..model.describing import Arguments
from ..model.model import Model
from . import columns, interrupts, labels, opening, scores, svmlight, training, workers
from .recipe import Recipe

with _extras.needing("dask"):
    import dask
    from distributed import Client

    from ..cluster import entry
    from ..cluster.collections import Partition

_REFUSED = {
    "half_life": "the parts are learned at once, in no order",
    "holdout": "each part is read once. Keep a part aside, and predict it",
    "resume": "the scheduler repeats the work of a lost worker, and there is no checkpoint",
    "checkpoint": "the scheduler repeats the work of a lost worker, and there is none",
}


def fitted(options: argparse.Namespace) -> tuple[Model, scores.Points]:
    for name, reason in _REFUSED.items():
        if getattr(options, name):
            raise ValueError(f"--{name.replace('_', '-')} cannot go with --scheduler: {reason}.")
    paths = {os.path.abspath(path): constants for path, constants in parts.paths(options.files).items()}
    if not all(map(parts.is_regular, paths)):
        raise ValueError("--scheduler needs files that its workers can open, not a pipe.")
    with interrupts.allowed(), contextlib.ExitStack() as stack:
        files = Files(paths, options.member, stack)
        fit = _of_svmlight if opening.is_svmlight(files, options, Reading()) else _of_columns
        return training.scored(*fit(files, options, functools.partial(_connect, options.scheduler, stack)), None)


def _connect(address: str, stack: contextlib.ExitStack) -> None:
    try:
        stack.enter_context(Client(address))
    except (OSError, ValueError) as error:
        raise ValueError(f"There is no Dask scheduler at --scheduler {address}: {error}") from None


def _partitions(read: Callable[..., Any], paths: Mapping[str, Mapping[str, str]], *shared: object) -> list[Partition]:
    arguments = [dask.delayed(each, traverse=False) for each in shared]
    reads = (dask.delayed(read, nout=2)({path: constants}, *arguments) for path, constants in paths.items())
    return [Partition(repr(path), *each) for path, each in zip(paths, reads, strict=True)]


def _given(options: argparse.Namespace, keep: list[Any], classes: list[Any] | None = None) -> Arguments:
    return fitting.arguments(
        None, None, **training.settings(options), keep=keep, classes=classes, progress=sys.stderr.isatty()
    )


def _of_svmlight(files: Files, options: argparse.Namespace, connect: Callable[[], None]) -> tuple[Model, Recipe]:
    """The width takes a pass of its own, as on one machine."""
    connect()
    surveys = dask.compute(*(dask.delayed(workers.surveyed)({path: {}}, options) for path in files.paths))
    survey = functools.reduce(svmlight.Survey.plus, surveys)
    reader, notes = svmlight.Reader(files, options, None, 0, 0, survey), list[workers.Notes]()
    partitions = _partitions(workers.of_svmlight, files.paths, options, reader.recipe, survey.width)
    given = _given(options, reader.kept(), labels.for_model(reader.recipe.classes, options.loss))
    model = fitting.solved(entry.of_partitions(given, partitions, entry.Plan(notes.append)))
    return model, _with_notes(reader.recipe, notes)


def _of_columns(files: Files, options: argparse.Namespace, connect: Callable[[], None]) -> tuple[Model, Recipe]:
    """The first rows settle what each column is. The opened parts settle the levels and the classes."""
    reader, notes = opening.of_files(files, options, None, 0), list[workers.Notes]()
    assert isinstance(reader, columns.Reader)
    recipe, keep = reader.recipe, reader.kept()

    def classes(found: list[str]) -> list[str]:
        spellings = _with_notes(recipe, notes).spellings
        recipe.classes = labels.of(
            [spellings[each] for each in found], options.positive, labels.is_joint(None, options.loss)
        )
        labels.numbers(found, recipe.classes)
        if None in recipe.classes:
            raise ValueError(f"The target has only the class {spellings[found[0]]!r} in the parts that were opened.")
        return [labels.label(str(each)) for each in recipe.classes]

    connect()
    partitions = _partitions(workers.of_columns, files.paths, reader.table.template, reader.encoder, reader.plain)
    plan = entry.Plan(notes.append, options.max_levels, options.missing, classes, reader.encoding.calendars)
    learned = entry.of_partitions(_given(options, keep), partitions, plan)
    if recipe.classes:
        learned = entry.relabelled(learned, labels.for_model(recipe.classes, options.loss))
    return fitting.solved(learned), _with_notes(recipe, notes)


def _with_notes(recipe: Recipe, notes: list[workers.Notes]) -> Recipe:
    for message in (message for each in notes for message in each.notices):
        notices.tell(message)
    spellings = {label: word for each in reversed(notes) for label, word in each.spellings.items()}
    return replace(recipe, skipped=int(np.sum([each.skipped for each in notes])), spellings=spellings)
