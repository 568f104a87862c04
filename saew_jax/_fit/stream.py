"""The one-pass fit as a state transition: one page of rows in, the next state out.

Everything here runs with 64-bit types enabled. The grid itself stays in float32.
"""

from typing import Any, NamedTuple

import jax
import numpy as np
from jax.sharding import Mesh

from .._drivers import sharding
from . import diagonal, ensemble, refit, scaling
from .config import Config
from .ensemble import INSTANCES
from .pages import Page

FURTHER_EXPERTS = ("refit", "diagonal")
_HISTORY = 128


class Head(NamedTuple):
    """The learners for one quantile, or for the one loss."""

    ensemble: ensemble.Ensemble
    refit: refit.Refit
    diagonal: diagonal.Diagonal
    experts: np.ndarray  # (further experts, 1 + dim): the intercept at the origin, then the slopes
    history: np.ndarray  # one row a renewal: the rows seen, the ensemble's totals, BOA's weights


class Stream(NamedTuple):
    rows: Any
    renewed: Any  # the value of `rows` at the last renewal
    row_weight: Any  # the mean weight of a row
    origin: np.ndarray  # a point amid the first rows, from which columns are measured to avoid cancellation
    y_origin: Any
    columns: scaling.Columns
    target: scaling.Target
    heads: tuple[Head, ...]


def init(config: Config, origin: np.ndarray, y_origin: float, first: float, learners: ensemble.Ensemble) -> Stream:
    further, zero = len(FURTHER_EXPERTS), np.float64(0)
    head = Head(
        learners,
        refit.init(config.dim, config.first_working_set if config.refit else 0),
        diagonal.init(config.dim),
        np.zeros((further, 1 + config.dim)),
        np.zeros((0, 4 + INSTANCES + further)),
    )
    columns, target = scaling.Columns(zero, origin, np.zeros(config.dim)), scaling.Target.start(first)
    y_origin = np.float64(0 if config.loss == "logistic" else y_origin)
    return Stream(np.int64(0), np.int64(0), zero, origin, y_origin, columns, target, (head,) * len(config.quantiles))


def learn(config: Config, stream: Stream, page: Page, count: int, last: bool, mesh: Mesh | None = None) -> Stream:
    """Learn from the first `count` rows of a page. After the `last` one, the state is only fit to be read."""
    cuts = [stop for stop in config.first_stops if stop < count and stream.rows == 0]
    for start, stop in zip([0, *cuts], [*cuts, count], strict=True):
        stream = _learn_rows(config, stream, page, start, stop, stop == count, last and stop == count, mesh)
    return stream


def context(config: Config, stream: Stream, quantile: float, earlier: scaling.Columns | None = None) -> refit.Context:
    baseline = scaling.baseline(stream.target, config.loss, quantile, stream.rows)
    spread = scaling.spread(stream.target, config.loss)
    return refit.Context(
        config, quantile, stream.origin, stream.y_origin, stream.columns, earlier or stream.columns, baseline, spread
    )


def _learn_rows(
    config: Config, old: Stream, page: Page, start: int, stop: int, whole: bool, last: bool, mesh: Mesh | None
) -> Stream:
    position, rows = np.arange(len(page.y)), old.rows + stop - start
    y, weights = np.asarray(page.y), np.asarray(page.weights)
    fresh = weights * ((position >= start) & (position < stop))
    decay = _decay(config, stop - start)
    due = last or not whole or start > 0 or rows >= _next_renewal(config, old.renewed)
    page = page._replace(weights=weights * (position < stop))
    columns, Z = scaling.standardise(old.columns, page, fresh, decay)
    part = page._replace(weights=fresh, Z=Z)
    new = old._replace(
        rows=rows,
        renewed=rows if due else old.renewed,
        row_weight=(old.row_weight * old.rows + fresh.sum()) / rows,
        columns=columns,
        target=scaling.update_target(old.target, y[start:stop], weights[start:stop], decay, config.loss),
    )
    seen = part._replace(weights=page.weights * _decay(config, np.maximum(stop - 1 - position, 0)))
    heads = []
    for head, quantile in zip(old.heads, config.quantiles, strict=True):
        now = context(config, new, quantile, old.columns)
        task = _task(config, old, new, head, now, start, stop)
        mixed = ensemble.learn(head.ensemble, part, new.columns, task, config.loss, config.blocks, mesh)
        head = head._replace(ensemble=mixed)
        if config.refit:
            # A short last page cannot vouch for a new column, and those that it drove out would be lost.
            closed = last and stop < len(y) and 8 * stop < rows
            head = _refitted(head, seen, now, decay, closed, due, whole)
        heads.append(head._replace(history=_recorded(head, rows)) if due else head)
    return new._replace(heads=tuple(heads))


def _decay(config: Config, age: Any) -> Any:
    return np.float64(1) if config.half_life is None else np.exp2(-age / config.half_life)


def _next_renewal(config: Config, renewed: int) -> float:
    """Exact statistics lose nothing by waiting. Others need a fresh fit to expand around, or fresh columns."""
    exact = not config.refit or (config.loss == "square" and config.first_working_set == config.dim)
    return renewed + min(renewed * (1 if exact else 0.5), (config.half_life or np.inf) / 2)


def _task(
    config: Config, old: Stream, new: Stream, head: Head, now: refit.Context, start: int, stop: int
) -> ensemble.Task:
    on_grid = np.arange(INSTANCES + len(FURTHER_EXPERTS)) < INSTANCES
    prior = on_grid / INSTANCES
    if config.refit:
        wide = _overflows(config, head.refit)
        prior = 0.1 * prior + np.append(np.zeros(INSTANCES), [0.9 - 0.2 * wide, 0.2 * wide])
    memory = np.full(len(prior), 0.0 if old.rows == 0 else 0.3 if config.refit else 0.9)
    restart, reset = old.rows == old.renewed, None
    if config.half_life is not None:
        # SAEW never widens its ball, so it cannot follow a drift. Halves of the grid start afresh in turn.
        period = max(4 * config.half_life, 2 * config.page_rows)
        turn = old.rows // period
        reset = (np.arange(len(prior)) % 2 == turn % 2) & on_grid
        reset &= turn > max(old.rows - config.page_rows, 0) // period
        memory, restart = memory * ~reset, restart or reset.any()
    offset = np.float64(scaling.baseline(old.target, config.loss, now.quantile, old.rows))
    experts = head.experts.copy()
    if old.rows == 0:
        experts[:, 0] = offset
    return ensemble.Task(
        start=np.int32(start),
        stop=np.int32(stop),
        level=np.int32(config.block_level(int(old.rows))),
        offset=offset,
        unit=np.float64(now.spread or 1),
        quantile=np.float64(now.quantile),
        row_weight=new.row_weight,
        experts=experts,
        origin=new.origin,
        prior=prior,
        memory=memory,
        restart=np.bool_(restart),
        reset=reset,
    )


def _refitted(
    head: Head, page: Page, now: refit.Context, decay: float, closed: bool, due: bool, whole: bool
) -> Head:
    """Bring the further experts up to date with the page, which is only absorbed once it is `whole`."""
    config, experts, marginal = now.config, head.experts, head.diagonal
    state = head.refit if config.half_life is None else refit.age(head.refit, decay)
    if due:
        state = refit.renew(state, page, now, closed, hurried=not whole)
    if whole:
        state = refit.absorb(state, page, now)
    if due:
        experts = np.zeros_like(experts)
        experts[:, 0], experts[:, 1 + state.work.columns] = state.theta[0] + now.y_origin, state.theta[1:]
    if whole and _overflows(config, state):
        start, view = np.float64(now.baseline - now.y_origin), refit.view_of(state, now)
        marginal = diagonal.learn(marginal, page, view, now.columns, start, decay, config.loss)
        theta, mean = jax.device_get((marginal.theta, now.columns.mean))
        intercept = theta[0] + now.y_origin - np.sum(theta[1:] * (mean - now.origin))
        experts = np.stack([experts[0], np.append(intercept, theta[1:])])
    return head._replace(refit=state, diagonal=marginal, experts=experts)


def _overflows(config: Config, state: refit.Refit) -> bool:
    """Whether the working set is as large as it gets, and still leaves columns out."""
    return config.largest_working_set == len(state.work.columns) < config.dim


def _recorded(head: Head, rows: int) -> np.ndarray:
    totals, weights = sharding.to_host((head.ensemble.totals, head.ensemble.mixer.weights))
    history = head.history if len(head.history) < _HISTORY else head.history[::2]
    return np.vstack([history, np.concatenate([[rows], totals, weights])])
