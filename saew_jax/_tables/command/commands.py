"""`saew fit`, `saew update`, `saew predict` and `saew show`."""

import argparse
import contextlib
import math
import os
from collections.abc import Sequence

from saew_jax import _losses as losses

from ..engine import settings
from ..engine.config import Config
from ..files import parts
from ..learning.contents import Contents
from ..model.model import Model, contents, load
from ..storage import archive
from ..storage.description import Description
from . import inference, opening, picture, predicting, report
from .recipe import Recipe, each_target


def fit(options: argparse.Namespace) -> None:
    _check(options)
    from ..engine import threads
    from . import training  # the only part of the command that needs JAX

    with contextlib.ExitStack() as stack:
        stack.enter_context(threads.single())  # or idle threads would spin on the reader's cores
        if options.scheduler:
            from . import cluster

            (model, points), is_checkpointed, again = cluster.fitted(options), False, None
        else:
            start, pieces = training.resumed(options)
            reader = opening.reader(options, stack, start, pieces)
            if options.inference:
                _check_inference(options, reader.recipe.classes, len(reader.encoding.labels) if reader.encoding else 0)
            run = training.Training(reader, options, start)
            (model, points), is_checkpointed = run.run(stack), run.checkpointed
            again = run.again if opening.has_second_pass(options) else None
        if options.out:
            model.save(options.out, resumable=not options.model_only)
        if is_checkpointed:
            os.unlink(training.checkpoint_path(options))
        inferred = []
        try:
            inferred = inference.facts(model, options, again) if options.inference else []
        finally:  # the fit is not lost with it
            print(report.describe(model, options.json, inferred))
            if options.plot:
                picture.draw(model, options.plot, points)


def update(options: argparse.Namespace) -> None:
    """The model's file changes only once every row is learned."""
    from ..engine import threads
    from . import training

    out, before = options.out or options.model, _identity(options.model)
    _check_outputs(options.files, [out])
    model = load(options.model)
    description, known = contents(model).description, opening.recipe_of(model)
    if "checkpoint" in description.notes:
        raise ValueError(f"{options.model} is a checkpoint. Finish its run with `saew fit --resume`.")
    _take_from_model(options, description, known or Recipe())
    with contextlib.ExitStack() as stack:
        stack.enter_context(threads.single())
        model = Model(Contents(description, contents(model).live))  # which refuses one that was saved without its rows
        reader = opening.reader(options, stack, model)
        learned = training.Training(reader, options, model).run(stack)[0]
    if not (known or description.encoding):  # a recipe would change how svmlight's indices are read
        learned = Model(Contents(description, contents(learned).live))
    if os.path.realpath(out) == os.path.realpath(options.model) and _identity(out) != before:
        raise ValueError(f"{out} has changed since it was read, so it is left as it is. Run the update again.")
    learned.save(out)
    print(report.describe(learned, options.json))


def _identity(path: str) -> tuple[int, int]:
    return (found := os.stat(path)).st_ino, found.st_mtime_ns


def _take_from_model(options: argparse.Namespace, description: Description, recipe: Recipe) -> None:
    """The columns' roles, unless flags name others."""
    config, own = description.config, each_target(recipe.target) or list(description.targets.names or ())
    given = own if sorted(options.target or own) == sorted(own) else options.target
    if given and len(given) != description.targets.size:
        raise ValueError(f"The model has {description.targets.size} target(s), and --target names {len(given)}.")
    options.target, options.loss, options.checkpoint_every = (
        given if given[1:] else next(iter(given), None),
        config.loss.name,
        math.inf,
    )
    options.weight, options.counts = options.weight or recipe.weight, options.counts or recipe.counts
    _check_offset(config, bool(options.offset or recipe.offset))


def predict(options: argparse.Namespace) -> None:
    model = load(options.model)
    config = contents(model).description.config
    options.loss = config.loss.name
    if options.labels and not config.loss.has_classes:
        raise ValueError(f"--labels needs a model of classes, and this one has the {options.loss} loss.")
    if options.labels and config.has_many_targets:
        raise ValueError("--labels needs a model of a single target.")
    with contextlib.ExitStack() as stack:
        reader = opening.reader(options, stack, model)
        _check_offset(config, bool(options.offset or reader.recipe.offset))
        predicting.write(model, reader, options)


def _check_offset(config: Config, is_given: bool) -> None:
    if config.offset and not is_given:
        raise ValueError("The model was fitted with an offset. Name its column with --offset.")
    if is_given and not config.offset:
        raise ValueError("The model was fitted without an offset, so it takes no --offset.")


def show(options: argparse.Namespace) -> None:
    if options.plot:
        picture.image_format(options.plot)
    model = load(options.model)
    if options.plot and contents(model).description.config.has_many_targets:
        raise ValueError("--plot draws a model of a single target.")
    print(report.describe(model, options.json, inference.facts(model, options) if options.inference else ()))
    if options.plot:
        picture.draw(model, options.plot)


def _check(options: argparse.Namespace) -> None:
    """Whatever can be refused before a long pass over the file."""
    options.target = options.target[0] if len(options.target or ()) == 1 else options.target  # as a checkpoint has it
    options.loss = options.loss or losses.implied(options.quantile, options.power)
    chosen = options.loss, options.quantile, True, options.max_features, options.half_life
    config = settings.configure(1, False, *chosen, power=options.power)
    options.loss, options.power = config.loss.name, config.loss.power  # a power of 1 or 2 is another loss
    if isinstance(options.target, list):
        settings.with_targets(config, len(options.target))
        if options.positive is not None or options.plot:
            raise ValueError("--positive and --plot need a single --target. Several must be numbers, or 0 and 1.")
    if options.offset and not config.loss.takes_offsets:
        raise ValueError(f"--offset cannot go with --loss {options.loss}. Pass that column to --keep instead.")
    if options.cluster and options.max_lag is not None:
        raise ValueError("Pass --cluster or --max-lag, not both. Clusters allow for any dependence within each.")
    if options.scheduler and opening.has_second_pass(options):
        raise ValueError("--cluster and --max-lag take a second pass, which does not run with --scheduler.")
    options.inference |= opening.has_second_pass(options)
    if options.inference:
        _check_inference(options)
    holdout = options.holdout
    if holdout is not None and not (0 <= holdout < 1 or (holdout >= 1 and holdout.is_integer())):
        raise ValueError(f"--holdout must be a number of rows, or a share below 1, got {holdout:g}.")
    if options.holdout_seed is not None and not holdout:
        raise ValueError("--holdout-seed needs --holdout.")
    if options.max_levels < 1 or not options.checkpoint_every >= 0:
        raise ValueError("--max-levels must be at least 1, and --checkpoint-every at least 0.")
    if options.positive is not None and (not config.loss.has_classes or config.loss.is_joint):
        raise ValueError("--positive needs --loss logistic.")
    if (options.curves and options.curve) or (options.pairs and options.pair):
        raise ValueError("--curves and --pairs look at every column, so they cannot go with --curve and --pair.")
    if options.model_only and not options.out:
        raise ValueError("--model-only needs --out.")
    if options.plot:
        picture.image_format(options.plot)
    _check_outputs(options.files, [path for path in (options.out, options.plot, options.checkpoint) if path])


def _check_outputs(files: Sequence[str], outputs: Sequence[str]) -> None:
    for path in outputs:
        archive.destination(path)
    inputs = set(map(os.path.realpath, parts.paths(files)))
    if len(inputs.union(map(os.path.realpath, outputs))) < len(inputs) + len(outputs):
        raise ValueError("FILE, --out, --plot and --checkpoint must all be different files.")


def _check_inference(options: argparse.Namespace, classes: Sequence[object] | None = None, width: int = 0) -> None:
    """The first rows show the classes and the columns."""
    from ..learning import inferring

    inferring.require(losses.named(options.loss).is_joint or len(classes or ()) > 2, width, "--inference")
