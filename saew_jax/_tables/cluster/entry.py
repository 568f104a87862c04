"""The ways in: `fit`, `update`, and the command."""

import itertools
import warnings
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from saew_jax import _losses as losses
from saew_jax._warning import warn

from ..engine.config import Config
from ..inputs import classes
from ..inputs.classes import Label
from ..learning import describing
from ..learning.chunks import Chunk
from ..learning.contents import Contents, Live
from ..learning.describing import Options
from ..learning.progress import Bar, bar_for
from ..storage.description import Description
from ..terms.column import Asked
from . import collections
from .collections import Partition
from .rounds import Job
from .tasks import Look

_IN_ORDER = "Pass an iterator of chunks instead."


def fitted(given: Chunk, options: Options) -> Contents:
    _refuse(replace(options.config(), coverage=options.coverage, delay=options.delay or 0), options.mesh)
    kept = list(map(str, options.kept(list(map(str, getattr(given.X, "columns", ()))))))
    asked = Asked(options.calendar_columns(given.X), kept=kept)
    return of_partitions(options, _partitions(given), asked, bar=bar_for(given.X, options.progress))


def of_partitions(
    options: Options,
    partitions: Sequence[Partition],
    asked: Asked | None = None,
    note: Callable[[Any], None] = lambda _: None,
    ordered: Callable[[tuple[Label, ...]], tuple[Label, ...]] = lambda found: found,
    bar: Bar | None = None,
) -> Contents:
    """`note` gets the notes of each partition that has some, and `ordered` the classes that were found."""
    options.config()
    with_labels = losses.named(options.loss).has_classes and options.classes is None
    job = Job(partitions, with_labels, asked.named if asked else None, note)

    def described(looks: list[Look]) -> Description:
        if not (filled := [look for look in looks if look.rows]):
            raise ValueError("X is empty: it has no rows, or sample_weight is zero for all of them, or counts is.")
        parts, labels = (
            [look.columns for look in filled if look.columns],
            itertools.chain(*(look.labels for look in looks)),
        )
        encoding = (
            describing.surveyed(parts, replace(asked, is_whole=True, share=job.opened_share))
            if parts and asked
            else None
        )
        found = np.array(list(labels), object)
        return describing.described(
            options, filled[0].layout, encoding, lambda: ordered(classes.listed(found, "y")), job.sampled
        )

    with warnings.catch_warnings(record=True) as told:  # it may describe more than once
        warnings.simplefilter("always")
        description = job.opened(described)
    for message in dict.fromkeys(str(each.message) for each in told):
        warn(message)
    return job.learned(describing.blank(description), bar or bar_for(None, options.progress))


def updated(old: Contents, given: Chunk, mesh: object, progress: bool) -> Contents:
    _refuse(old.live.learner.config, mesh)
    job = Job(_partitions(given), with_labels=False, named=None)
    job.opened(lambda _: old.description)
    return job.learned(old, bar_for(given.X, progress))


def _partitions(given: Chunk) -> list[Partition]:
    if given.y is None:
        raise ValueError("y is missing. Pass a Dask array or series with the partitions of X.")
    return collections.partitions(given.X, dict(zip(Chunk._fields[1:], given[1:], strict=True)))


def _refuse(settings: Config, mesh: object) -> None:
    if settings.half_life is not None:
        raise ValueError(f"half_life cannot go with Dask: partitions are learned at once, in no order. {_IN_ORDER}")
    if settings.coverage is not None or settings.delay:
        name = "delay" if settings.coverage is None else "coverage"
        raise ValueError(f"{name} cannot go with Dask: each row must be forecast in its turn. {_IN_ORDER}")
    if settings.uses_grid:
        raise ValueError(f"refit=False cannot go with Dask: the grid steps through the rows in turn. {_IN_ORDER}")
    if mesh is not None:
        raise ValueError("mesh cannot go with Dask: a mesh splits the grid, and every process must read every row.")


def relabelled(model: Contents, labels: Sequence[Label] | None) -> Contents:
    """With other names for the same classes."""
    description, learner = model.description, model.live.learner
    config = replace(description.config, classes=tuple(labels) if labels else None)
    return Contents(replace(description, config=config), Live(learner._replace(config=config)))
