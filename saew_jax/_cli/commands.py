"""`saew fit`, `saew predict` and `saew show`."""

import argparse
import contextlib
import io
import os
import sys
import warnings
from typing import Any

import numpy as np

from .._api.model import Model, contents, load
from .._display import text
from .._fit import losses, settings
from .._storage import archive
from . import delimited, encoder, report, sources, streams, svmlight
from .recipe import Recipe
from .schema import Feature


def fit(options: argparse.Namespace) -> None:
    _check(options)
    from . import cache, training  # the only parts of the command that need JAX

    start = training.resumed(options)
    with contextlib.ExitStack() as stack:
        stack.enter_context(warnings.catch_warnings())
        warnings.showwarning = lambda message, *_, **__: text.notice(f"warning: {_in_flags(str(message))}")
        stack.enter_context(cache.kept(not options.no_cache))
        run = training.Training(_open(options, stack, start), options, start)
        model = run.run()
        description = report.describe(model, options.json)
    if options.out:
        model.save(options.out, resumable=not options.model_only)
    if run.checkpointed:
        os.unlink(training.checkpoint_path(options))
    _publish(model, description, options)


def predict(options: argparse.Namespace) -> None:
    model = load(options.model)
    description = contents(model).description
    levels = description.config.quantiles if description.several else None
    header = [f"q{level:g}" for level in levels] if levels else ["prediction"]
    with contextlib.ExitStack() as stack:
        reader = _open(options, stack, model)
        print(",".join(header))
        for piece in reader.pieces():
            for _, rows in reader.rows(piece, 0):
                predictions = model.predict(rows.X).reshape(-1, len(header)).tolist()
                sys.stdout.write("".join(",".join(map(repr, row)) + "\n" for row in predictions))
    if reader.recipe.filled or reader.recipe.unlisted:
        filled, unlisted = reader.recipe.filled, reader.recipe.unlisted
        text.notice(f"Missing values filled: {filled:,}. Text values without an indicator: {unlisted:,}.")


def show(options: argparse.Namespace) -> None:
    if options.plot:
        report.image_format(options.plot)
    model = load(options.model)
    _publish(model, report.describe(model, options.json), options)


def _in_flags(message: str) -> str:
    """The library's warning about weights, in the command's words."""
    return message.replace("sample_weight", "--weight").replace("as counts", "as --counts")


def _publish(model: Model, description: str, options: argparse.Namespace) -> None:
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")
    print(description)
    if options.plot:
        report.draw(model, options.plot)


def _check(options: argparse.Namespace) -> None:
    """Whatever can be refused before a long pass over the file."""
    options.loss = options.loss or (losses.DEFAULT_WITH_LEVELS if options.quantile else losses.DEFAULT)
    config = settings.configure(1, False, options.loss, options.quantile, True, options.max_features, options.half_life)
    holdout = options.holdout
    if holdout is not None and not (0 <= holdout < 1 or (holdout >= 1 and holdout.is_integer())):
        raise ValueError(f"--holdout must be a number of rows, or a share below 1, got {holdout:g}.")
    if options.max_levels < 1 or not options.checkpoint_every >= 0:
        raise ValueError("--max-levels must be at least 1, and --checkpoint-every at least 0.")
    if options.positive is not None and not config.loss.is_binary:
        raise ValueError("--positive needs --loss logistic.")
    if options.model_only and not options.out:
        raise ValueError("--model-only needs --out.")
    if options.plot:
        report.image_format(options.plot)
    outputs = [path for path in (options.out, options.plot, options.checkpoint) if path]
    for path in outputs:
        archive.destination(path)
    if len({os.path.realpath(path) for path in (options.file, *outputs)}) <= len(outputs):
        raise ValueError("FILE, --out, --plot and --checkpoint must all be different files.")


def _open(options: argparse.Namespace, stack: contextlib.ExitStack, model: Model | None) -> Any:
    """An encoder for the file, which follows the model's recipe if there is a model."""
    source, fitting = streams.Input(options.file, stack), options.command == "fit"
    kind = options.format or (
        "parquet" if source.head.startswith(b"PAR1\x15") or source.head == b"PAR1"
        else "svmlight" if svmlight.looks_like(options.file, source.head)
        else "csv"
    )  # fmt: skip
    if fitting and options.holdout:
        source.keep()
    recipe, dim = (_recipe(model, fitting), contents(model).description.config.dim) if model else (None, 0)
    if kind == "svmlight":
        if model and model.feature_names:
            raise ValueError("The model was fitted on named columns, which an svmlight file does not have.")
        return svmlight.Encoder(source, options, recipe, dim)
    if fitting and not options.target:
        raise ValueError("Name the column to predict with --target.")
    expected = [f.name for f in recipe.features] if recipe else (model and model.feature_names) or []
    table: sources.Source = (
        sources.Parquet(source) if kind == "parquet"
        else delimited.Delimited(source, options.encoding, options.delimiter, [options.target] if fitting else expected)
    )  # fmt: skip
    if model and not (recipe and recipe.features):
        names = model.feature_names or [name for name in table.names if name]
        if len(names) != dim:
            raise ValueError(
                f"The model has {dim} unnamed columns, so the file must have exactly those: it has {len(names)}."
            )
        fitted = contents(model).fitted
        means = fitted.spread_out(fitted.means, dim)
        recipe = Recipe([Feature(name) for name in names], sums=means, counts=np.ones(dim))
    return encoder.Encoder(table, options, recipe)


def _recipe(model: Model, fitting: bool) -> Recipe | None:
    notes = contents(model).description.notes
    if "recipe" not in notes:
        return None
    try:
        recipe = Recipe.restored(notes["recipe"])
    except (KeyError, TypeError) as error:
        raise ValueError(f"The model's record of its columns is corrupt: {error}") from None
    if not fitting:
        recipe.filled = recipe.unlisted = 0
    return recipe
