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
from ..terms.encoding import Encoding
from . import columns, interrupts, svmlight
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
    """One of its lots ends after `cut` pieces."""
    pa.enable_signal_handlers(False)  # Arrow's would turn Ctrl-C into a file that cannot be read
    paths = parts.paths(options.files)
    with interrupts.allowed(not all(map(parts.is_regular, paths))):
        return of_files(Files(paths, options.member, stack), options, model, cut)


def of_files(files: Files, options: argparse.Namespace, model: Model | None, cut: int) -> Reader:
    fitting, recipe = options.command == "fit", recipe_of(model) if model else None
    usual, description = Reading(**recipe.reading if recipe else {}), contents(model).description if model else None
    if fitting and (options.holdout or has_second_pass(options) or losses.named(options.loss).is_joint):
        files.keep()
    if is_svmlight(files, options, usual):
        if fitting and isinstance(options.target, list):
            raise ValueError("An svmlight file has one target, and needs no --target.")
        if fitting and options.cluster:
            raise ValueError("--cluster needs a column of labels, which an svmlight file does not have.")
        if description and description.names:
            raise ValueError("The model was fitted on named columns, which an svmlight file does not have.")
        return svmlight.Reader(files, options, recipe, description.config.dim if description else 0, cut)
    if fitting and not options.target:
        raise ValueError("Name the column to predict with --target.")
    encoding = description and description.encoding
    expected = each_target(options.target) if fitting else list(dict.fromkeys(encoding.sources)) if encoding else []
    usual = Reading() if fitting else usual
    hints = Hints(
        asked(options),
        usual,
        expected,
        [*options.missing, *(encoding.missing if encoding else ())],
        each_target(recipe.target if recipe else None),
        not fitting,
    )
    table = Joined(files, hints, cut)
    return columns.Reader(table, options, recipe, encoding or (_by_position(table, options, model) if model else None))


def has_second_pass(options: argparse.Namespace) -> bool:
    return bool(options.cluster) or options.max_lag is not None


def asked(options: argparse.Namespace) -> Reading:
    return Reading(**{field.name: getattr(options, field.name) for field in fields(Reading)})


def is_svmlight(files: Files, options: argparse.Namespace, usual: Reading) -> bool:
    if options.format:
        return options.format == svmlight.NAME
    source = next((part.source for part in files if part.source.head), None)
    return source is not None and svmlight.looks_like(source.name, source.head, usual.format == svmlight.NAME)


def _by_position(table: Joined, options: argparse.Namespace, model: Model) -> Encoding:
    lookup, dim, fitted = Lookup(table.names), contents(model).description.config.dim, contents(model).fitted
    others = {
        *lookup.ordered(options.id, "for --id"),
        *lookup.ordered([options.offset] if options.offset else [], "for --offset"),
    }
    names = [name for j, name in enumerate(table.names) if name and j not in others and name not in table.index]
    if len(names) != dim:
        raise ValueError(
            f"The model has {dim} unnamed columns, so the file must have exactly those: it has {len(names)}."
        )
    return Encoding.of_numbers(names, fitted.columns, fitted.means)
