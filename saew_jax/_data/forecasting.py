"""Keeping a forecaster up with a learner, and feeding rows so that each is forecast before it is learned."""

import itertools
from collections.abc import Callable, Iterable
from typing import NamedTuple, TypeAlias

import numpy as np
from jax.sharding import Mesh

from .._arrays import Host
from .._fit import compiling, final, forecaster, intervals, stream
from .._fit.forecaster import Forecaster
from .._fit.rows import Rows
from . import feeding, paging
from .feeding import Learner


class Forecasts(NamedTuple):
    """For some rows, from the rows before each. Both are (rows, heads)."""

    values: Host
    radii: Host


Record: TypeAlias = Callable[[Forecasts], None]


def caught_up(learner: Learner, earlier: Forecaster | None) -> Forecaster:
    """The learner's forecaster. One for the first of the same rows saves work, and changes nothing."""
    config, rows = learner.config, learner.rows
    anchor = forecaster.anchors(config, learner.learned, rows)[0]
    found = earlier if earlier is not None and earlier.anchor == anchor else _anchored(learner, anchor)
    while found.rows + found.step_rows <= rows:
        found = forecaster.stepped(config, found, learner.between(found.rows, found.rows + int(found.step_rows)))
    return found


def _anchored(learner: Learner, anchor: int) -> Forecaster:
    config, page = learner.config, learner.between(learner.learned, anchor)
    with compiling.engine_settings():
        before = learner.stream or feeding.started(config, page)
        if forecaster.takes_steps(config):
            state = stream.refitted(config, before, page)
            if not any(each.is_crowded(config) for each in stream.refits(state).states):
                return forecaster.stepping(config, state)
        return forecaster.frozen(final.fitted(config, stream.learn(config, before, page, True, None, False)))


def feed(
    learner: Learner,
    earlier: Forecaster | None,
    chunks: Iterable[Iterable[Rows]],
    mesh: Mesh | None,
    show: Callable[[int, float], None] | None,
    record: Record | None,
) -> tuple[Learner, Forecaster | None]:
    """`feeding.feed`, which also tracks the forecasts' errors if the settings ask for intervals."""
    config = learner.config
    for rows in itertools.chain.from_iterable(chunks):
        while len(rows.y):
            earlier = caught_up(learner, earlier) if learner.rows else None
            part = rows.head(_steady_rows(learner, earlier, rows))
            linear = earlier.predict(part.X) if earlier else np.zeros((len(part.y), len(config.losses)))
            values = config.predictions(linear if part.offsets is None else linear + part.offsets[:, None])
            tracker, radii = _tracked(learner, values, part)
            if record:
                record(Forecasts(values, radii))
            learner = feeding.feed(learner._replace(tracker=tracker), [[part]], mesh, show)
            rows = rows.cut(len(part.y), len(rows.y))
    return learner, earlier


def _steady_rows(learner: Learner, present: Forecaster | None, rows: Rows) -> int:
    """How many of these rows the forecaster is sure to serve."""
    if present is None:
        return 1
    change = min(forecaster.anchors(learner.config, learner.learned, learner.rows)[1], present.rows + present.step_rows)
    return min(
        int(change) - learner.rows, paging.Fill().plus(*learner.pending).room(rows, learner.config, learner.learned) + 1
    )


def _tracked(learner: Learner, values: Host, rows: Rows) -> tuple[intervals.Tracker | None, Host]:
    """The first row has no model behind its forecast, so its error tells nothing."""
    coverage, radii = learner.config.coverage, np.full(values.shape, np.inf)
    if coverage is None:
        return None, radii
    tracker = learner.tracker or intervals.init(values.shape[1])
    for row, (forecasts, y, weight) in enumerate(zip(values, rows.y, rows.weights, strict=True)):
        radii[row] = tracker.radii
        if learner.rows and weight > 0:
            tracker = intervals.learn(tracker, forecasts, y, coverage)
    return tracker, radii
