"""Feeding chunks to the one-pass state, which holds back the last page until more rows come."""

import warnings
from collections.abc import Iterable
from typing import NamedTuple

import jax
import numpy as np
from jax.sharding import Mesh

from .._calibration import ensemble, scaling, stream
from .._calibration.config import Config
from .._calibration.ensemble import INSTANCES
from .._drivers import sharding
from . import paging
from .progress import Bar


class Learner(NamedTuple):
    config: Config
    stream: stream.Stream | None  # None until the first page is full
    pending: tuple[paging.Rows, ...]  # at most a page

    @property
    def rows(self) -> int:
        return (int(self.stream.rows) if self.stream else 0) + sum(len(part.y) for part in self.pending)


def feed(learner: Learner, chunks: Iterable[paging.Chunk], mesh: Mesh | None, bar: Bar | None) -> Learner:
    config, state, pending = learner.config, learner.stream, list(learner.pending)
    mesh = None if mesh is None else sharding.flat(mesh)
    count, read = sum(len(part.y) for part in pending), 0
    for chunk in chunks:
        owned = len(pending)
        for rows in paging.rows_of(chunk, config, read):
            room = config.page_rows - count
            if len(rows.y) > room:
                _warn_if_sorted(config, state, (*pending, rows))
                before = state and (int(state.rows) - learner.rows, state.heads[0].ensemble.totals)
                state = _learn(Learner(config, state, (*pending, rows.cut(0, room))), mesh, last=False)
                rows, pending, count, owned = rows.cut(room, len(rows.y)), [], 0, 0
                # The host prepares one page while the device works on another, and runs no further ahead.
                jax.block_until_ready(before)
                if bar and before:
                    bar.show(*before)
            pending.append(rows)
            count += len(rows.y)
        if pending[owned:]:
            # The caller may reuse its buffers.
            pending[owned:] = [paging.joined(pending[owned:])]
        if len(pending) > 64:
            pending = [paging.joined(pending)]
        read += chunk.table.rows
    if mesh is not None and state is not None:
        state = _gathered(state)
    return Learner(config, state, tuple(pending))


def finished(learner: Learner) -> stream.Stream:
    """The state as if the stream ended here."""
    return _learn(learner, None, last=True)


def shifted(learner: Learner, shift: np.ndarray) -> Learner:
    """The learner as if every row so far, all dense, had been moved by `shift`."""
    state = learner.stream
    if state is not None:
        columns = state.columns._replace(mean=np.asarray(state.columns.mean) + shift)
        state = state._replace(origin=state.origin + shift, columns=columns)
    return Learner(learner.config, state, tuple(part._replace(X=part.X + shift) for part in learner.pending))


def _learn(learner: Learner, mesh: Mesh | None, last: bool) -> stream.Stream:
    config, state, parts = learner
    with jax.enable_x64(), jax.numpy_rank_promotion("allow"), sharding.outside_context_mesh():
        if state is None:
            learners = ensemble.init(config.dim, len(stream.FURTHER_EXPERTS))
            state = stream.init(config, *paging.origin_of(parts, config), learners)
        count = sum(len(part.y) for part in parts)
        return stream.learn(config, state, paging.page_of(parts, config), count, last, mesh)


def _warn_if_sorted(config: Config, state: stream.Stream | None, parts: tuple[paging.Rows, ...]) -> None:
    """Only the square loss, with every column in the working set, owes nothing to the order of the rows."""
    if state is not None or (config.refit and config.loss == "square" and config.largest_working_set == config.dim):
        return
    y = np.concatenate([part.y for part in parts])[: config.page_rows]
    if scaling.is_sorted(y):
        warnings.warn(
            f"The first {len(y):,} targets are constant or sorted. If the rows are sorted by target, shuffle them: "
            "early rows are summarised around a fit that has not seen the later ones.",
            stacklevel=5,
        )


def _gathered(state: stream.Stream) -> stream.Stream:
    """Off the mesh, so that any one process can read or save the model without the others."""
    with jax.enable_x64():
        heads = sharding.to_host(state.heads)
    grids = (head.ensemble._replace(grid=sharding.join(head.ensemble.grid, INSTANCES)) for head in heads)
    return state._replace(heads=tuple(h._replace(ensemble=e) for h, e in zip(heads, grids, strict=True)))
