"""`saew fit --scheduler`: each file is a partition, which a worker reads."""

import argparse
import contextlib
import functools
import os
import sys
from collections.abc import Callable, Mapping
from dataclasses import replace

from saew_jax import _extras

from ..files import notices, parts
from ..files.sources import Reading
from ..files.tables import Files
from ..inputs.classes import Label
from ..model.model import Model
from . import interrupts, labels, opening, scores, svmlight, training, workers
from .columns import ColumnReader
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
        reader = None if opening.is_svmlight(files, options, Reading()) else opening.of_files(files, options, None, 0)
        try:
            stack.enter_context(Client(options.scheduler))
        except (OSError, ValueError) as error:
            raise ValueError(f"There is no Dask scheduler at --scheduler {options.scheduler}: {error}") from None
        found = (
            _of_columns(reader, files, options) if isinstance(reader, ColumnReader) else _of_svmlight(files, options)
        )
        return training.scored(*found, None)


def _partitions(
    read: Callable[..., object], paths: Mapping[str, Mapping[str, str]], *shared: object
) -> list[Partition]:
    arguments = [dask.delayed(each, traverse=False) for each in shared]
    reads = (dask.delayed(read, nout=2)({path: constants}, *arguments) for path, constants in paths.items())
    return [Partition(repr(path), *each) for path, each in zip(paths, reads, strict=True)]


def _of_svmlight(files: Files, options: argparse.Namespace) -> tuple[Model, Recipe]:
    """The width takes a pass of its own, as on one machine."""
    surveys = dask.compute(*(dask.delayed(workers.surveyed)({path: {}}, options) for path in files.paths))
    survey = functools.reduce(svmlight.Survey.plus, surveys)
    reader, notes = svmlight.SvmlightReader(files, options, None, 0, 0, survey), list[workers.Notes]()
    partitions = _partitions(workers.of_svmlight, files.paths, options, reader.recipe, survey.width)
    chosen = replace(training.chosen(options, reader), progress=sys.stderr.isatty())
    return Model(entry.of_partitions(chosen, partitions, note=notes.append).solved()), _with_notes(reader.recipe, notes)


def _of_columns(reader: ColumnReader, files: Files, options: argparse.Namespace) -> tuple[Model, Recipe]:
    """The opened parts settle the levels and the classes."""
    recipe, notes = reader.recipe, list[workers.Notes]()

    def ordered(found: tuple[Label, ...]) -> tuple[Label, ...]:
        spellings, words = _with_notes(recipe, notes).spellings, list(map(str, found))
        recipe.classes = labels.of([spellings[each] for each in words], options.positive, reader.roles.loss.is_joint)
        labels.numbers(words, recipe.classes)
        if None in recipe.classes:
            raise ValueError(f"The target has only the class {spellings[words[0]]!r} in the parts that were opened.")
        return tuple(labels.label(str(each)) for each in recipe.classes)

    shared = options.member, reader.table.template, reader.roles, reader.encoding
    partitions = _partitions(workers.of_columns, files.paths, *shared)
    chosen = replace(training.chosen(options, reader), progress=sys.stderr.isatty())
    learned = entry.of_partitions(chosen, partitions, reader.asked, notes.append, ordered)
    if recipe.classes:
        learned = entry.relabelled(learned, labels.for_model(recipe.classes, options.loss))
    return Model(learned.solved()), _with_notes(recipe, notes)


def _with_notes(recipe: Recipe, notes: list[workers.Notes]) -> Recipe:
    for message in (message for each in notes for message in each.notices):
        notices.tell(message)
    spellings = {label: word for each in reversed(notes) for label, word in each.spellings.items()}
    return replace(recipe, skipped=sum(each.skipped for each in notes), spellings=spellings)
