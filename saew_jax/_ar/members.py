"""The members that `ar` mixes. Each forecasts the change from the last value, so arrays are (..., horizon, series)."""

from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._algorithms.control import varying_like
from .._algorithms.sums import ratio, root_mean_square
from .._glm import learner as glm
from .history import History, pushed

# A row's scalings: by the series' mean absolute change, its unit; or by its own window's root mean square.
_BY_UNIT, _BY_WINDOW = 0, 1
# A flat window still has this share of the unit.
_FLOOR = 0.1
# What forgets does so over this many times the number of columns, in steps.
_MEMORY = 8
# Each glm's scaling and half-life: those that all series share, and those that each has of its own.
_SHARED = (_BY_UNIT, np.inf), (_BY_WINDOW, np.inf), (_BY_WINDOW, _MEMORY)
_OWN = (_BY_WINDOW, np.inf), (_BY_UNIT, _MEMORY)
# They learn when the waiting rows are this share of all so far, or a block: a solve costs more than its rows.
_SHARE, _BLOCK = 1 / 8, 384
# A row weighs its window's share of known values to this power, so the first ones, which are mostly filled, fade.
_COMPLETENESS = 4
# A glm on a few rows may say anything, so it abstains until it has so many.
_LEAST_ROWS = 8
# A change of over this many times the widest that a series has made is neither forecast nor learned.
_BEYOND = 2.0
_REPEATS = 3  # the members that are no glm


class Rows(NamedTuple):
    """One for each series, in its own units."""

    X: Array  # (series, columns)
    scales: Array  # (series, scalings)
    w: Array  # (series,)
    limit: Array  # (series,): of a change


class Trend(NamedTuple):
    """Running means, and a maximum, for each series."""

    unit: Array
    reach: Array  # the widest change so far, over any distance
    level: Array  # less the last value
    drift: Array  # (distances, series): of the change over each distance from 1, in the last `lags` steps
    errors: Array  # (2, distances, series): the root mean square of that change, and of it less the drift


class Members(NamedTuple):
    trend: Trend
    issued: Rows  # the last `horizon`, whose targets have not all come
    waiting: tuple[Rows, Array]  # a block, with its targets
    filled: Array  # its number of rows
    due: Array  # how many it must have, which grows with the steps
    shared: glm.State  # with a leading axis of members
    own: glm.State | None  # with axes of members and of series, if there are several


_Learning: TypeAlias = tuple[Array, glm.State, glm.State | None]


def count(series: int) -> int:
    return _REPEATS + len(_SHARED) + len(_OWN) * (series > 1)


def init(series: int, horizon: int, lags: int, covariates: int, dtype: np.dtype) -> Members:
    dim = lags + 2 * horizon * covariates

    def zeros(*shape: int) -> Array:
        return jnp.zeros(shape, dtype)

    def rows(length: int) -> Rows:
        return Rows(zeros(length, series, dim), zeros(length, series, 2), *zeros(2, length, series))

    def model(half_life: Array) -> glm.State:
        return glm.init(glm.Params(dim, targets=horizon, half_life=dim * half_life, dtype=dtype))

    shared = jax.vmap(model)(series * jnp.array(_SHARED, dtype)[:, 1])
    own = jax.vmap(jax.vmap(model))(jnp.array(_OWN, dtype)[:, 1:].repeat(series, 1)) if series > 1 else None
    line, distances = zeros(series), lags + horizon - 1
    trend = Trend(line, line, line, zeros(distances, series), zeros(2, distances, series))
    waiting = rows(_BLOCK), zeros(_BLOCK, series, horizon)
    return Members(trend, rows(horizon), waiting, jnp.zeros((), jnp.int32), zeros(), shared, own)


def step(old: Members, history: History, path: Array, ahead: Array | None) -> tuple[Members, Array]:
    """After the history's last value, with each member's forecast. `ahead` has the covariates of the next steps."""
    horizon = len(old.issued.w)
    lags = len(path) - horizon
    trend = _followed(old.trend, path, history.ages, lags)
    rows = _rows(trend, history, path[:lags], ahead)
    new = _learned(old, (path[:horizon] - path[None, horizon])[::-1].T, history.is_known[:horizon][::-1].T)
    found = [_repeated(trend, path, horizon), _predicted(new.shared, _SHARED, rows, None)]
    found += [] if new.own is None else [_predicted(new.own, _OWN, rows, 0)]
    return new._replace(trend=trend, issued=pushed(old.issued, rows)), jnp.concatenate(found)


def _followed(old: Trend, path: Array, ages: Array, lags: int) -> Trend:
    age, changes = jnp.maximum(ages, 1).astype(path.dtype), -path[1:]
    slow, quick = (1 / jnp.minimum(age, memory) for memory in (_MEMORY * lags, lags))
    errors = jnp.stack([changes, changes - old.drift])
    return Trend(
        unit=old.unit + (jnp.abs(changes[0]) - old.unit) / age,
        reach=jnp.maximum(old.reach, jnp.abs(changes).max(0)),
        level=(1 - slow) * (old.level - changes[0]),
        drift=old.drift + quick[None] * (changes - old.drift),
        errors=jnp.hypot(jnp.sqrt(1 - slow)[None, None] * old.errors, jnp.sqrt(slow)[None, None] * errors),
    )


def _repeated(trend: Trend, path: Array, horizon: int) -> Array:
    """The last value; the one whose distance from the target has served best, as a season's; and that, drifting."""
    distances = np.arange(horizon)[:, None] + np.arange(len(path) - horizon)[None]  # less one, of each step and lag
    plain, drifting = trend.errors[:, distances].argmin(2)
    drift = jnp.take_along_axis(trend.drift, drifting + distances[:, :1], 0)
    values = (jnp.take_along_axis(path, lag, 0) for lag in (plain, drifting))
    return jnp.stack([jnp.zeros_like(drift), next(values), next(values) + drift])


def _rows(trend: Trend, history: History, window: Array, ahead: Array | None) -> Rows:
    """The level takes the place of the last value, which is zero. Covariates are changes from the present too."""
    X, spread = window.at[0].set(trend.level).T, root_mean_square(window, jnp.asarray(1 / len(window), window.dtype))
    if ahead is not None and history.covariates is not None:
        around = jnp.concatenate([ahead, history.covariates[1 : len(ahead) + 1]]) - history.covariates[:1]
        X = jnp.hstack([X, jnp.where(jnp.isfinite(around), around, 0).swapaxes(0, 1).reshape(len(X), -1)])
    known = history.is_known[: len(window)].mean(0, window.dtype)
    w = jnp.where(history.is_known[0] & (trend.unit > 0), known**_COMPLETENESS, 0)
    return Rows(X, jnp.stack([trend.unit, spread + _FLOOR * trend.unit], 1), w, _BEYOND * trend.reach)


def _scales(rows: Rows, grid: tuple[tuple[int, float], ...]) -> Array:
    """(members, ..., series, 1)"""
    return jnp.stack([rows.scales[..., scaling, None] for scaling, _ in grid])


def _predicted(models: glm.State, grid: tuple[tuple[int, float], ...], rows: Rows, series_axis: int | None) -> Array:
    def predict(model: glm.State, x: Array, scale: Array, limit: Array) -> Array:
        changes = jnp.nan_to_num(scale * model.predict(ratio(x, scale))).clip(-limit, limit)
        return jnp.where(model.count.rows >= _LEAST_ROWS, changes, 0)

    over_series = jax.vmap(predict, (series_axis, 0, 0, 0), 1)
    return jax.vmap(over_series, (0, None, 0, None))(models, rows.X, _scales(rows, grid), rows.limit)


def _learned(old: Members, targets: Array, is_known: Array) -> Members:
    """The oldest issued rows have all their targets now."""
    oldest = jax.tree.map(lambda queue: queue[-1], old.issued)
    w = jnp.where(jnp.abs(targets).max(1) <= oldest.limit, oldest.w, 0)
    newest = oldest._replace(w=w), jnp.where(is_known, targets, jnp.inf)
    rows, Y = jax.tree.map(lambda block, row: block.at[old.filled].set(row), old.waiting, newest)
    filled, due = old.filled + 1, jnp.minimum(old.due + _SHARE, _BLOCK)

    def scaled(grid: tuple[tuple[int, float], ...]) -> tuple[Array, Array, Array]:
        """(members, block, series, ...)"""
        scales, w = _scales(rows, grid), jnp.where(jnp.arange(_BLOCK)[:, None] < filled, rows.w, 0)
        return ratio(rows.X[None], scales), ratio(Y[None], scales), jnp.stack([w] * len(grid))

    def stepped(now: _Learning) -> _Learning:
        left, shared, own = now
        pooled = tuple(lax.collapse(each, 1, 3) for each in scaled(_SHARED))
        own = own and jax.vmap(jax.vmap(glm.step, (0, 1)))(own, scaled(_OWN))
        return 0 * left, jax.vmap(glm.step)(shared, pooled), own

    # It runs once at most. Under a caller's `vmap`, a `cond` would solve at every step.
    start = varying_like((filled, old.shared, old.own), Y)
    left, shared, own = lax.while_loop(lambda now: now[0] >= due, stepped, start)
    return old._replace(waiting=(rows, Y), filled=left, due=due, shared=shared, own=own)
