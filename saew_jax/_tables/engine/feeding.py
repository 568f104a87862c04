"""Feeding chunks to the engine. The last page is held back until more rows come, or the model is read."""

from collections.abc import Callable, Iterable
from dataclasses import replace
from typing import NamedTuple, TypeAlias

import numpy as np
from jax.sharding import Mesh

from saew_jax import _intervals as intervals
from saew_jax._arrays import Host
from saew_jax._drivers import sharding
from saew_jax._losses import target
from saew_jax._warning import warn

from . import compiling, final, paging, stream
from .config import Config
from .lateness import Owed
from .paging import for_engine
from .result import Fitted
from .rows import Rows, joined
from .state import Stream

# The latest held parts are joined once there are this many, so that a stream of single rows keeps few objects.
_MOST_PARTS = 16
# Enough for a last page to show how long a sparse row is.
_LAST_ROWS = 256
_UNSETTLED = (
    "The penalties of the dense part of this model did not settle, so a small change in the rows could move its "
    "coefficients much. Check its loss on held-out rows."
)
_SORTED = (
    "The rows seem to be sorted, by target, time or group, and this model has too many features, or no refit, to make "
    "up for that in one pass. Its loss may be over 5% higher than it need be. Shuffle the rows."
)


# After each page, it gets the number of rows learned and the progressive loss.
Show: TypeAlias = Callable[[int, float], None]


class SampleSize(NamedTuple):
    observations: float
    effective: float  # Kish's: the number of equally weighted ones whose mean would be as precise


class Learner(NamedTuple):
    config: Config
    stream: Stream | None  # None until the first page is full
    pending: tuple[Rows, ...]  # at most a page
    tracker: intervals.Tracker[Host] | None = None
    owed: Owed | None = None  # once rows have been forecast under a delay

    @property
    def learned(self) -> int:
        return self.stream.summary.rows if self.stream else 0

    @property
    def rows(self) -> int:
        return self.learned + sum(len(part.y) for part in self.pending)

    @property
    def radii(self) -> Host:
        return self.tracker.radii if self.tracker else np.full(len(self.config.losses), np.inf)

    def with_intervals_of(self, other: "Learner") -> "Learner":
        owed = self.owed and other.owed and self.owed._replace(radii=other.owed.radii)
        return self._replace(tracker=other.tracker, owed=owed)

    def between(self, start: int, stop: int) -> Rows:
        """Pending rows, by their indices in the stream."""
        parts, first = [], self.learned
        for part in self.pending:
            if start < first + len(part.y) and first < stop:
                parts.append(part.cut(max(start - first, 0), min(stop - first, len(part.y))))
            first += len(part.y)
        return paging.page_of(parts)

    def sample_size(self) -> SampleSize:
        learned = self.stream and self.stream.summary
        past = learned.target.at(self.config.loss.column) if learned else target.init(0.0)
        weights = np.concatenate([[], *(part.weights for part in self.pending)])
        counts = np.concatenate([[], *(part.counts for part in self.pending)])
        weight = (learned.row_weight * learned.rows if learned else 0) + weights.sum()
        observations, squared = past.observations + counts.sum(), past.squared_weight + np.sum(weights**2 / counts)
        return SampleSize(observations, weight**2 / squared if squared else observations)

    @property
    def progressive_loss(self) -> float | None:
        """Of the first head, over the pages learned so far."""
        return self.stream and self.stream.history.loss[0, -1] / (self.stream.history.weight[0, -1] or 1)


def feed(learner: Learner, chunk: Iterable[Rows], mesh: Mesh | None = None, show: Show | None = None) -> Learner:
    if mesh is not None and not isinstance(mesh, Mesh):
        raise ValueError(f"mesh must be a jax.sharding.Mesh or None, got {mesh!r}.")
    config, state, pending = learner.config, learner.stream, list(learner.pending)
    mesh, fill, owned = None if mesh is None else sharding.flat(mesh), paging.Fill().plus(*pending), len(pending)
    for rows in for_engine(chunk, config):
        while len(rows.y) > (room := fill.room(rows, config, state.summary.rows if state else 0)):
            page = paging.page_of([*pending, rows.cut(0, room)])
            rows, pending, fill, owned = rows.cut(room, len(rows.y)), [], paging.Fill(), 0
            state = state and stream.with_columns_of(config, state, page)  # which frees the narrower state first
            state = _learn(Learner(config, state, (page,)), mesh, is_last=False)
            if show:
                show(state.summary.rows, Learner(config, state, ()).progressive_loss or 0.0)
        pending.append(rows)
        fill = fill.plus(rows)
    if pending[owned:]:
        pending[owned:] = [joined(pending[owned:])]  # the caller may reuse its buffers
    if len(pending) > _MOST_PARTS:
        pending = _fewer(pending)
    if mesh is not None and state is not learner.stream:
        # Off the mesh, so that any one process can read or save the model without the others.
        with compiling.engine_settings():
            state = sharding.to_host(state)
    return learner._replace(stream=state, pending=tuple(pending))


def _fewer(parts: list[Rows]) -> list[Rows]:
    """A part is joined with all that follow once those are as long, so a row is copied only a few times."""
    sizes = [len(part.y) for part in parts]
    first = next((k for k, size in enumerate(sizes) if size <= sum(sizes[k + 1 :])), len(parts) - 2)
    return [*parts[:first], joined(parts[first:])]


def flushed(learner: Learner) -> Learner:
    """With all but a few of the pending rows learned, as a short page. Those remain for the last one."""
    page = paging.page_of(learner.pending)
    cut = len(page.y) - min(_LAST_ROWS, (len(page.y) + 1) // 2)
    if learner.stream is not None and len(page.y) <= _LAST_ROWS:
        return learner
    state = _learn(learner._replace(pending=(page.head(cut),)), None, is_last=False)
    return learner._replace(stream=state, pending=(joined([page.cut(cut, len(page.y))]),))


def finished(learner: Learner, is_quiet: bool = False) -> Fitted:
    """The model, as if the stream ended here. One that users never see `is_quiet`."""
    state = _learn(learner, None, is_last=True)
    if not is_quiet and final.suffered_from_order(learner.config, state):
        warn(_SORTED)
    if not is_quiet and any(each.has_settled is False for each in state.solutions):
        warn(_UNSETTLED)
    with compiling.engine_settings():
        return replace(final.fitted(learner.config, state), radii=learner.radii)


def shifted(learner: Learner, shift: Host) -> Learner:
    """The learner as if every row so far, all dense, had been moved by `shift`."""
    state = learner.stream and learner.stream.shifted(learner.config, shift)
    return learner._replace(stream=state, pending=tuple(part._replace(X=part.X + shift) for part in learner.pending))


def _learn(learner: Learner, mesh: Mesh | None, is_last: bool) -> Stream:
    config, page = learner.config, paging.page_of(learner.pending)
    with compiling.engine_settings():
        return stream.learn(config, learner.stream or Stream.before(config, page), page, is_last, mesh)
