"""Keeping a forecaster up with a learner, and feeding rows so that each is forecast before it is learned."""

import collections
from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from typing import NamedTuple, TypeAlias

import numpy as np
from jax.sharding import Mesh

from saew_jax import _intervals as intervals
from saew_jax._arrays import Host

from . import compiling, feeding, final, forecaster, lateness, paging, solver, stream
from .feeding import Learner
from .forecaster import Forecaster
from .lateness import Owed, Span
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
    config, heads = learner.config, len(learner.config.losses)
    for rows in chunk:
        while len(rows.y):
            if learner.rows:
                part = rows.head(_rows_to_anchor(learner, rows))
                earlier, spans = _spans(learner, caught_up(learner, earlier), part)
            else:
                part, spans = rows.head(1), [Span(1, ())]
            owed = learner.owed or Owed.at_first(config.delay, heads)
            linear, has_model, left = lateness.predicted((*owed.spans, *spans), part, heads)
            values = config.predictions(linear if part.offsets is None else linear + part.offsets[:, None])
            tracker, radii = _tracked(learner, owed.radii, values, part, has_model)
            if record:
                record(Forecasts(values, radii[: len(values)]))
            learner = learner._replace(tracker=tracker, owed=Owed(left, radii[len(values) :]) if left else None)
            learner, rows = feeding.feed(learner, [part], mesh, show), rows.cut(len(part.y), len(rows.y))
    return learner, earlier


def _rows_to_anchor(learner: Learner, rows: Rows) -> int:
    """How many of these rows are sure to be forecast before the next scheduled one."""
    config, room = learner.config, paging.Fill().plus(*learner.pending).room(rows, learner.config, learner.learned)
    return min(forecaster.anchors(config, learner.learned, learner.rows)[1] - learner.rows, room + 1)


def _spans(learner: Learner, present: Forecaster, rows: Rows) -> tuple[Forecaster, list[Span]]:
    """The forecaster of the last of these rows, and the model of all rows before each."""
    but_last = list(for_engine([rows.head(len(rows.y) - 1)], learner.config))
    ahead = learner._replace(pending=(*learner.pending, *but_last))
    known, spans, start = learner.rows + np.cumsum(rows.weights > 0) - (rows.weights > 0), [], 0
    for later in _following(ahead, present):
        if (stop := int(np.searchsorted(known, later.rows))) > start:
            spans.append(Span(stop - start, present.heads))
        present, start = later, stop
    return present, [*spans, Span(len(rows.y) - start, present.heads)]


def _tracked(
    learner: Learner, owed: Host, values: Host, rows: Rows, has_model: Host
) -> tuple[intervals.Tracker[Host] | None, Host]:
    """With these rows' radii, and then those that are owed. An error without a model behind it tells nothing."""
    config, radii = learner.config, np.vstack([owed, np.full(values.shape, np.inf)])
    if config.coverage is None:
        return None, radii
    tracker = learner.tracker or intervals.init(np.zeros(values.shape[1]), config.coverage)
    for row, (forecasts, units, y) in enumerate(zip(values, config.error_units(values), rows.y, strict=True)):
        radii[row + config.delay] = tracker.radii
        if has_model[row] and rows.weights[row] > 0 and units.all():
            tracker = intervals.learn(tracker, forecasts, radii[row], units, y, config.coverage, config.delay)
    return tracker, radii
