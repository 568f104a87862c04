"""Keeping a forecaster up with a learner, and feeding rows so that each is forecast before it is learned."""

import collections
from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from typing import NamedTuple, TypeAlias

import numpy as np
from jax.sharding import Mesh

from saew_jax._arrays import Host

from . import compiling, feeding, final, forecaster, intervals, paging, solver, stream
from .feeding import Learner
from .forecaster import Forecaster
from .paging import for_engine
from .rows import Rows
from .state import Stream


class Forecasts(NamedTuple):
    """For some rows, from the rows before each. Both are (rows, heads)."""

    values: Host
    radii: Host


Record: TypeAlias = Callable[[Forecasts], None]


def caught_up(learner: Learner, earlier: Forecaster | None) -> Forecaster:
    """The learner's forecaster. One for the first of the same rows saves work, and changes nothing."""
    anchor = forecaster.anchors(learner.config, learner.learned, learner.rows)[0]
    found = earlier if earlier is not None and earlier.anchor == anchor else _anchored(learner, anchor)
    return collections.deque(_following(learner, found), maxlen=1)[0]


def _anchored(learner: Learner, anchor: int) -> Forecaster:
    config, page = learner.config, learner.between(learner.learned, anchor)
    with compiling.engine_settings():
        before = learner.stream or Stream.before(config, page)
        if not before.learners:
            now = stream.summarised(config, before, page)
            if not (state := stream.solved(replace(config, is_sparse_only=True), now, is_final=True)).learners:
                return forecaster.anchored(config, state.summary, state.solutions, anchor)
        return forecaster.frozen(final.fitted(config, stream.learn(config, before, page, True, None)))


def _following(learner: Learner, present: Forecaster) -> Iterator[Forecaster]:
    """It, and each that follows it over the learner's rows, none of which is a scheduled anchor."""
    yield present
    config, stop = learner.config, learner.rows
    while present.steps and present.rows < stop:
        rows = learner.between(present.rows, min(present.rows + present.step_rows, stop))
        later, violators = forecaster.advanced(config, present, rows)
        if later is present:
            return
        yield (present := later if violators is None else _extended(learner, later, violators))


def _extended(learner: Learner, present: Forecaster, violators: Host) -> Forecaster:
    config, page = learner.config, learner.between(learner.learned, present.rows)
    with compiling.engine_settings():
        now = stream.summarised(config, learner.stream or Stream.before(config, page), page).summary
        solutions = solver.refitted(config, now, forecaster.solutions(present, now.origin), violators)
        return forecaster.anchored(config, now, solutions, present.anchor)


def feed(
    learner: Learner,
    earlier: Forecaster | None,
    chunk: Iterable[Rows],
    mesh: Mesh | None,
    show: feeding.Show | None,
    record: Record | None,
) -> tuple[Learner, Forecaster | None]:
    """`feeding.feed`, which also tracks the forecasts' errors if the settings ask for intervals."""
    config = learner.config
    for rows in chunk:
        while len(rows.y):
            if learner.rows:
                part = rows.head(_rows_to_anchor(learner, rows))
                earlier, linear = _forecast(learner, caught_up(learner, earlier), part)
            else:
                part, linear = rows.head(1), np.zeros((1, len(config.losses)))
            values = config.predictions(linear if part.offsets is None else linear + part.offsets[:, None])
            tracker, radii = _tracked(learner, values, part)
            if record:
                record(Forecasts(values, radii))
            learner = feeding.feed(learner._replace(tracker=tracker), [part], mesh, show)
            rows = rows.cut(len(part.y), len(rows.y))
    return learner, earlier


def _rows_to_anchor(learner: Learner, rows: Rows) -> int:
    """How many of these rows are sure to be forecast before the next scheduled one."""
    config, room = learner.config, paging.Fill().plus(*learner.pending).room(rows, learner.config, learner.learned)
    return min(forecaster.anchors(config, learner.learned, learner.rows)[1] - learner.rows, room + 1)


def _forecast(learner: Learner, present: Forecaster, rows: Rows) -> tuple[Forecaster, Host]:
    """The forecaster of the last of these rows, and their linear predictions, each from the rows before it."""
    but_last = list(for_engine([rows.head(len(rows.y) - 1)], learner.config))
    ahead = learner._replace(pending=(*learner.pending, *but_last))
    known, made, start = learner.rows + np.cumsum(rows.weights > 0) - (rows.weights > 0), [], 0
    for later in _following(ahead, present):
        if (stop := int(np.searchsorted(known, later.rows))) > start:
            made.append(present.predict(rows.cut(start, stop).X))
        present, start = later, stop
    return present, np.hstack([*made, present.predict(rows.cut(start, len(rows.y)).X)]).T


def _tracked(learner: Learner, values: Host, rows: Rows) -> tuple[intervals.Tracker | None, Host]:
    """The first row has no model behind its forecast, so its error tells nothing."""
    coverage, radii = learner.config.coverage, np.full(values.shape, np.inf)
    if coverage is None:
        return None, radii
    tracker = learner.tracker or intervals.init(values.shape[1])
    units = learner.config.error_units(values)
    for row, (forecasts, y, weight) in enumerate(zip(values, rows.y, rows.weights, strict=True)):
        radii[row] = tracker.radii
        if learner.rows and weight > 0 and units[row].all():
            tracker = intervals.learn(tracker, forecasts, y, units[row], coverage)
    return tracker, radii
