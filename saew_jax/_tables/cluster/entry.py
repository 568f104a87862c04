"""The ways in: `fit`, `update`, and the command."""

import itertools
import warnings
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from saew_jax import _losses as losses
from saew_jax._warning import warn

from ..engine import settings
from ..inputs import classes
from ..model import describing, reading, updating
from ..model.contents import Contents, Live
from ..storage.description import Description
from ..terms import survey
from ..terms.calendars import Calendar
from . import collections
from .collections import Partition
from .rounds import Job
from .tasks import Look

_VECTORS = "y", "sample_weight", "counts", "offset"
_IN_ORDER = "Pass an iterator of chunks instead."


class Plan(NamedTuple):
    """What the command adds."""

    note: Callable[[Any], None] = lambda _: None
    most_levels: int | None = None
    missing: Sequence[str] = ()
    classes: Callable[[list[str]], list[str]] | None = None  # puts the labels that were found in order
    calendars: Sequence[Calendar] = ()  # whose terms the partitions have


def fitted(given: describing.Arguments) -> Contents:
    _refuse(given.half_life, given.coverage, given.refit, given.mesh)
    return of_partitions(given, _partitions(given.X, [getattr(given, name) for name in _VECTORS]), Plan())


def of_partitions(given: describing.Arguments, partitions: Sequence[Partition], plan: Plan) -> Contents:
    # To refuse at once.
    settings.configure(1, False, given.loss, given.quantile, given.refit, given.max_features, None, power=given.power)
    with_labels = losses.named(given.loss).has_classes and given.classes is None
    job = Job(
        partitions,
        with_labels,
        with_columns=True,
        note=plan.note,
        calendar=reading.calendar_columns(given.calendar, given.X),
    )
    with warnings.catch_warnings(record=True) as told:  # it may describe more than once
        warnings.simplefilter("always")
        description = job.opened(lambda looks: _described(given, looks, job.opened_share, plan))
    for message in dict.fromkeys(str(each.message) for each in told):
        warn(message)
    return job.learned(describing.blank(description), updating.bar_for(given.X, given.progress))


def updated(old: Contents, X: Any, vectors: Sequence[Any], mesh: Any, progress: bool) -> Contents:
    config = old.live.learner.config
    _refuse(config.half_life, config.coverage, config.refit, mesh)
    job = Job(_partitions(X, vectors), with_labels=False, with_columns=False)
    job.opened(lambda _: old.description)
    return job.learned(old, updating.bar_for(X, progress))


def _partitions(X: Any, vectors: Sequence[Any]) -> list[Partition]:
    if vectors[0] is None:
        raise ValueError("y is missing. Pass a Dask array or series with the partitions of X.")
    return collections.partitions(X, dict(zip(_VECTORS, vectors, strict=True)))


def _refuse(half_life: object, coverage: object, refit: object, mesh: object) -> None:
    if half_life is not None:
        raise ValueError(f"half_life cannot go with Dask: partitions are learned at once, in no order. {_IN_ORDER}")
    if coverage is not None:
        raise ValueError(f"coverage cannot go with Dask: each error must be known before the next row. {_IN_ORDER}")
    if not refit:
        raise ValueError(f"refit=False cannot go with Dask: the grid steps through the rows in turn. {_IN_ORDER}")
    if mesh is not None:
        raise ValueError("mesh cannot go with Dask: a mesh splits the grid, and every process must read every row.")


def _described(given: describing.Arguments, looks: list[Look], share: float, plan: Plan) -> Description:
    if not (filled := [look for look in looks if look.rows]):
        raise ValueError("X is empty: it has no rows, or sample_weight is zero for all of them, or counts is.")
    layout: Any = filled[0].width, filled[0].is_sparse
    if parts := [look.columns for look in looks if look.columns]:
        layout = survey.widened(describing.surveyed(parts, True, True, plan.most_levels), parts, share)
        layout.missing, layout.calendars = list(plan.missing), plan.calendars or layout.calendars
    labels = np.array(list(itertools.chain(*(look.labels for look in looks))), object)

    def labelled() -> tuple[classes.Label, ...]:
        found = classes.listed(labels, "y")
        return tuple(plan.classes(list(map(str, found)))) if plan.classes else found

    return describing.described(
        given, layout, filled[0].targets, labelled, filled[0].has_offset, list(parts[0]) if parts else ()
    )


def relabelled(model: Contents, labels: Sequence[Any] | None) -> Contents:
    """With other names for the same classes."""
    description, learner = model.description, model.live.learner
    config = replace(description.config, classes=tuple(labels) if labels else None)
    return Contents(replace(description, config=config), Live(learner._replace(config=config)))
