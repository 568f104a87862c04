"""From the options, and a model if there is one, to a reader."""

import argparse
import contextlib
from dataclasses import fields

import pyarrow as pa

from saew_jax import _losses as losses

from ..files import parts
from ..files.sources import Hints, Lookup, Reading
from ..files.tables import Files, Joined
from ..model.model import Model, contents
from ..terms import number
from ..terms.encoding import Encoding
from . import interrupts, svmlight
from .columns import ColumnReader
from .recipe import Reader, Recipe, each_target


def recipe_of(model: Model) -> Recipe | None:
    notes = contents(model).description.notes
    try:
        recipe = Recipe(**notes["recipe"]) if "recipe" in notes else None
        Reading(**recipe.reading if recipe else {})
    except TypeError as error:
        raise ValueError(f"The model's record of its file is corrupt: {error}") from None
    return recipe


def reader(options: argparse.Namespace, stack: contextlib.ExitStack, model: Model | None, cut: int = 0) -> Reader:
    """One of its batches ends after `cut` pieces."""
    pa.enable_signal_handlers(False)  # Arrow's would turn Ctrl-C into a file that cannot be read
    paths = parts.paths(options.files)
    with interrupts.allowed(not all(map(parts.is_regular, paths))):
        return of_files(Files(paths, options.member, stack), options, model, cut)


def of_files(files: Files, options: argparse.Namespace, model: Model | None, cut: int) -> Reader:
    is_fit, recipe = options.command == "fit", recipe_of(model) if model else None
    usual, description = Reading(**recipe.reading if recipe else {}), contents(model).description if model else None
    classes, encoding = (description.config.classes, description.encoding) if description else (None, None)
    has_more_passes = options.holdout or has_second_pass(options) or has_shapes(options)
    if is_fit and (has_more_passes or losses.named(options.loss).is_joint):
        files.keep()
    if is_svmlight(files, options, usual):
        if isinstance(options.target, list):
            raise ValueError("An svmlight file has one target, and needs no --target.")
        if options.cluster:
            raise ValueError("--cluster needs a column of labels, which an svmlight file does not have.")
        if description and description.names:
            raise ValueError("The model was fitted on named columns, which an svmlight file does not have.")
        found = svmlight.SvmlightReader(files, options, recipe, description.config.dim if description else 0, cut)
        found.recipe.classes = found.recipe.classes or list(classes or ()) or None
        return found
    if options.command != "predict" and not options.target:
        raise ValueError("Name the column to predict with --target.")
    expected = [*each_target(options.target), *(encoding.sources if encoding and not is_fit else ())]
    missing, targets = (
        [*options.missing, *(encoding.missing if encoding else ())],
        each_target((recipe or Recipe()).target),
    )
    hints = Hints(
        asked(options), Reading() if is_fit else usual, expected, missing, targets, options.command == "predict"
    )
    table = Joined(files, hints, cut)
    encoding = _by_position(table, options, model) if model and not encoding else encoding
    return ColumnReader(table, options, recipe, encoding, classes)


def has_second_pass(options: argparse.Namespace) -> bool:
    return bool(options.cluster) or options.max_lag is not None


def has_shapes(options: argparse.Namespace) -> bool:
    return any((options.curves, options.curve, options.pairs, options.pair))


def asked(options: argparse.Namespace) -> Reading:
    return Reading(**{field.name: getattr(options, field.name) for field in fields(Reading)})


def is_svmlight(files: Files, options: argparse.Namespace, usual: Reading) -> bool:
    if options.format:
        return options.format == svmlight.NAME
    source = next((part.source for part in files if part.source.head), None)
    return source is not None and svmlight.looks_like(source.name, source.head, usual.format == svmlight.NAME)


def _by_position(table: Joined, options: argparse.Namespace, model: Model) -> Encoding:
    lookup, dim, fitted = Lookup(table.names), contents(model).description.config.dim, contents(model).fitted
    named = filter(None, [*each_target(options.target), options.weight, options.counts, options.offset])
    others = {*lookup.ordered(options.id, "for --id"), *(lookup.one(name, "for its option") for name in named)}
    names = [name for j, name in enumerate(table.names) if name and j not in others and name not in table.index]
    if len(names) != dim:
        raise ValueError(
            f"The model has {dim} unnamed columns, so the file must have exactly those: it has {len(names)}."
        )
    return number.of_columns(names, fitted.columns, fitted.means)
