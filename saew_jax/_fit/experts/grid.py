"""The grid of `auto`, run in standard units on blocks of rows. It is the hot loop of `fit`."""

import functools
from dataclasses import replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.sharding import Mesh

from ..._algorithms import auto
from ..._algorithms.gradient import Dense
from ..._algorithms.grid import SIZE
from ..._arrays import Device, Host, Side
from ..._drivers import sharding
from ..._losses import Loss
from .. import compiling, linear, online
from ..config import Config
from ..linear import Linear, Units
from ..pages import Page
from ..result import History
from ..standard import Standard
from .protocol import Context, States

NAME = "grid"
# The refit is nearly always better, once it has a few rows.
_PRIOR = 0.1
# In standard units a model's l1 norm is seldom above 50. Instances far wider than that spoil the first predictions.
_SCALE = 1 / 4
# Among BOA's experts.
_PLACE = 0
# It learns at least this many rows. The leader falters if its loss between renewals grows by this factor.
_ROWS_AWAKE, _FALTERING = 4096, 1.2
# With less of BOA's weight, it has lost.
_LEADING = 0.5


class _Limits(NamedTuple):
    """A point of the grid stands for the nearest model that is allowed, and is never pushed further from that."""

    nonnegative: bool
    intercept: bool

    def allowed(self, thetas: Side) -> tuple[Side, Side]:
        """The slopes and the intercepts."""
        slopes = thetas[..., :-1]
        return slopes.clip(min=0) if self.nonnegative else slopes, thetas[..., -1:] * self.intercept

    def heeded(self, thetas: Device, of_slopes: Device, of_intercepts: Device) -> Device:
        if self.nonnegative:
            of_slopes = jnp.where(thetas[:, :-1] < 0, jnp.minimum(of_slopes, 0), of_slopes)
        return jnp.column_stack([of_slopes, of_intercepts * self.intercept])


def init(config: Config) -> auto.State:
    return _init(config.grid_width)


@functools.partial(compiling.jit, static=("dim",))
def _init(dim: int) -> auto.State:
    return auto.init(auto.Params(dim + 1, scale=_SCALE, dtype=np.float32))


def prior(config: Config, states: States, history: History) -> float:
    return 0 if _sleeps(config, history) else _PRIOR


def _sleeps(config: Config, history: History) -> bool:
    """It costs more than all the rest. So once BOA has turned from it, it sleeps until the leader falters."""
    if not config.refit or len(history.rows) < 3 or history.rows[-1] < _ROWS_AWAKE:
        return False
    before, since = np.diff(history.loss[-3:]) / np.diff(history.weight[-3:])
    return bool(history.shares[-1, _PLACE] < _LEADING and since <= _FALTERING * before)


def learn(state: auto.State, page: Page[Standard], context: Context) -> tuple[auto.State, online.Forecast]:
    history, stretch = context.history, context.stretch
    if stretch.restarts_mixer and len(history.rows) and history.shares[-1, _PLACE] == 0:
        state = _reset(sharding.to_host(state), np.ones(SIZE, bool))  # it has just woken, to another stream
    elif stretch.reset_half is not None:
        state = _reset(sharding.to_host(state), np.arange(SIZE) % 2 == stretch.reset_half)
    blocks, mesh, size = context.config.blocks, context.mesh, context.config.blocks[-1]
    limits = _Limits(context.config.nonnegative, context.config.intercept)
    forecasts: online.Forecast = np.zeros(len(page.y), np.float32)
    for start in range(stretch.start // size * size, stretch.stop, size):
        data = forecasts, np.int32(start), page.on_device(start), context.batch.window(start, size), context.loss
        if mesh is None:
            state, forecasts = _learn(state, *data, blocks, limits, None)
        else:
            state, forecasts = _learn(sharding.onto(state, mesh), *sharding.replicate(data, mesh), blocks, limits, mesh)
            forecasts = sharding.to_host(forecasts)
    return state, forecasts


_reset = compiling.jit(auto.reset)


@functools.partial(compiling.jit, static=("blocks", "limits", "mesh"))
def _learn(
    state: auto.State,
    of_page: Device,
    first_row: Device,
    Z: Standard,
    batch: online.Batch,
    loss: Loss,
    blocks: tuple[int, ...],
    limits: _Limits,
    mesh: Mesh | None,
) -> tuple[auto.State, Device]:
    """Learn the window Z of a page, and put its forecasts among the page's."""

    def gradients(size: int, start: Device, thetas: Device, forecasts: Device) -> tuple[Device, Device]:
        """For all rows of `thetas` at once, in two matrix products. The last one is the mixture."""
        block, (coefficients, intercepts) = Z.rows(start, size), limits.allowed(thetas)
        predictions = online.limited(loss, block.predict(coefficients, size) + intercepts)
        y, weights = (lax.dynamic_slice_in_dim(values, start, size) for values in (batch.y, batch.weights))
        slopes = loss.slope(predictions + batch.offset, y) * (weights / size)
        grads = limits.heeded(thetas, block.gradient(slopes), slopes.sum(1))
        return grads, lax.dynamic_update_slice_in_dim(forecasts, predictions[-1], start, 0)

    size = jnp.asarray(blocks)[batch.block]

    def learn_block(index: Device, carry: tuple[auto.State, Device]) -> tuple[auto.State, Device]:
        state, forecasts = carry
        branches = [functools.partial(gradients, size) for size in blocks]
        iterate = sharding.spread(state.iterate, mesh)
        grads, forecasts = lax.switch(batch.block, branches, batch.start + index * size, iterate, forecasts)
        state = auto.learn(state, Dense.of(grads), jnp.array(True))
        return replace(state, instances=sharding.spread(state.instances, mesh)), forecasts

    state, forecasts = lax.fori_loop(0, batch.steps(size), learn_block, (state, jnp.zeros_like(batch.y)))
    return state, lax.dynamic_update_slice_in_dim(of_page, forecasts, first_row, 0)


def model(state: auto.State, units: Units, config: Config) -> Linear:
    """`state.sparse_estimate`, except that the intercept and the kept columns always stay."""
    size = round(np.asarray(state.weights) @ np.asarray(state.instances.learner.params.d0))
    slopes, intercept = _Limits(config.nonnegative, config.intercept).allowed(np.asarray(state.estimate))
    whole = linear.from_standard(units, np.append(slopes[: config.dim], intercept))
    return linear.cut(units, whole, size + len(config.keep), config.keep)


def started_at(state: auto.State, theta: Host, radius: float) -> auto.State:
    """A new state, moved to a model in standard units."""
    estimate = np.insert(theta, -1, np.zeros(len(state.estimate) - len(theta))).astype(np.float32)
    return jax.jit(auto.started_at)(state, estimate, np.float32(radius))


def members(state: auto.State) -> dict[str, float]:
    points, scale = np.asarray(state.params.grid).tolist(), np.asarray(state.params.scale)
    names = (f"saew(d0={d0:g}, alpha={alpha:.0f}, U={U * scale:.3g}, B={B:g})" for d0, alpha, U, B in points)
    return dict(zip(names, np.asarray(state.weights).tolist(), strict=True))
