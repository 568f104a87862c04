"""The grid of `auto`, run in standard units on blocks of rows. Each head has a state of its own."""

import bisect
import functools
import itertools
import math
from collections.abc import Sequence
from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.sharding import Mesh

from saew_jax._algorithms import auto, quick
from saew_jax._algorithms.gradient import Dense
from saew_jax._algorithms.grid import SIZE
from saew_jax._arrays import Device, Host
from saew_jax._drivers import sharding
from saew_jax._losses import Loss

from .. import compiling, linear
from ..config import Config
from ..constraints import Constraints
from ..linear import Linear, Units
from ..rows import Rows
from . import targets, windows

# In standard units a model's l1 norm is seldom above 50. Instances far wider than that spoil the first predictions.
_SCALE = 1 / 4
# Rows for each step. Small blocks learn faster, and large ones make faster matrix products. A step on sparse rows costs
# the same for any block, so those are larger. The last is also the length of a window.
_DENSE_BLOCKS, _SPARSE_BLOCKS = (16, 256, 1024), (256, 1024, 4096)
# The blocks grow at these numbers of rows.
_AGES = 8192, 131_072
# SAEW never widens its ball, so it cannot follow a drift. Halves of the grid start afresh in turn, this many
# half-lives apart, or this many pages if that is longer.
_RESET_HALF_LIVES, _RESET_PAGES = 4, 2


def init(config: Config) -> auto.State:
    """Its columns, with the intercept, are widened to a prime number.

    XLA would split them over a mesh whose size divides it, by an exchange in which CPU devices can deadlock.
    """
    totals = itertools.count(compiling.shared_width(config.dim) + 1)
    return _init(next(total for total in totals if all(total % k for k in range(2, math.isqrt(total) + 1))))


@functools.partial(quick.jit, static=("dim",))
def _init(dim: int) -> auto.State:
    return auto.init(auto.Params(dim, scale=_SCALE, dtype=np.float32, rescale=False))


def learn(
    config: Config,
    old: Sequence[auto.State],
    rows: Rows,
    units: Sequence[Units],
    row_weight: float,
    before: int,
    mesh: Mesh | None,
) -> tuple[tuple[auto.State, ...], Host]:
    """From a page that follows `before` rows. Also gives the forecasts, (heads, rows)."""
    states, made = list(old), [list[targets.Made]() for _ in old]
    if (half := half_to_reset(config, before)) is not None:
        states = [_reset(sharding.to_host(state), np.arange(SIZE) % 2 == half) for state in states]
    blocks = _SPARSE_BLOCKS if config.sparse else _DENSE_BLOCKS
    limits = replace(
        config.constraints, keep=(), max_features=None, barred=()
    )  # all that a step heeds, and is compiled for
    age, length = np.int32(bisect.bisect(_AGES, before % _reset_period(config))), blocks[-1]
    for part in (rows.cut(start, start + length) for start in range(0, len(rows.y), length)):
        Z = windows.of(part.X, units[0].columns, length, len(old[0].estimate) - 1)
        for head, loss in enumerate(config.losses):
            state, data = states[head], (Z, targets.of(part, loss, units[head], row_weight, length), age, loss)
            if mesh is not None:
                state, data = sharding.onto(state, mesh), sharding.replicate(data, mesh)
            states[head], forecasts = _learn(state, *data, blocks, limits, mesh)
            made[head].append((forecasts if mesh is None else sharding.to_host(forecasts), len(part.y)))
    return tuple(states), np.stack(list(map(targets.in_data_units, made, units)))


def _reset_period(config: Config) -> float:
    return max(_RESET_HALF_LIVES * (config.half_life or np.inf), _RESET_PAGES * config.page_rows)


def half_to_reset(config: Config, before: int) -> int | None:
    turn, earlier = (int(max(at, 0) // _reset_period(config)) for at in (before, before - config.page_rows))
    return turn % 2 if turn > earlier else None


_reset = quick.jit(auto.reset)


@functools.partial(quick.jit, static=("blocks", "limits", "mesh"))
def _learn(
    state: auto.State,
    Z: windows.Window,
    known: targets.Targets,
    age: Device,
    loss: Loss,
    blocks: tuple[int, ...],
    limits: Constraints,
    mesh: Mesh | None,
) -> tuple[auto.State, Device]:
    """A point of the grid stands for the nearest model that is allowed, and is never pushed further from that."""

    def gradients(size: int, start: Device, thetas: Device, forecasts: Device) -> tuple[Device, Device]:
        """For all rows of `thetas` at once, in two matrix products. The last one is the mixture."""
        block, coef, intercepts = Z.rows(start, size), thetas[:, :-1], thetas[:, -1:] * limits.intercept
        predictions = targets.limited(loss, block.predict(limits.projected(coef), size) + intercepts)
        y, weights = (lax.dynamic_slice_in_dim(values, start, size) for values in (known.y, known.weights))
        derivatives = loss.derivative(predictions + known.offset, y) * (weights / size)
        grads = limits.projected_gradient(coef, block.gradient(derivatives)), derivatives.sum(1) * limits.intercept
        return jnp.column_stack(grads), lax.dynamic_update_slice_in_dim(forecasts, predictions[-1], start, 0)

    size = jnp.asarray(blocks)[age]

    def learn_block(index: Device, carry: tuple[auto.State, Device]) -> tuple[auto.State, Device]:
        state, forecasts = carry
        branches = [functools.partial(gradients, size) for size in blocks]
        grads, forecasts = lax.switch(age, branches, index * size, sharding.spread(state.iterate, mesh), forecasts)
        state = auto.learn_unscaled(state, Dense.of(grads), jnp.array(True))
        return replace(state, instances=sharding.spread(state.instances, mesh)), forecasts

    return lax.fori_loop(0, (known.stop + size - 1) // size, learn_block, (state, jnp.zeros_like(known.y)))


def model(config: Config, state: auto.State, units: Units) -> Linear:
    """`state.sparse_estimate`, except that the intercept and the kept columns always stay."""
    size, limits = round(np.asarray(state.weights) @ np.asarray(state.instances.learner.params.d0)), config.constraints
    estimate = np.asarray(state.estimate)
    whole = linear.from_standard(
        units, np.append(limits.projected(estimate[: config.dim]), estimate[-1] * limits.intercept)
    )
    return linear.cut(units, [whole], limits, size + len(limits.keep))[0]


def started_at(state: auto.State, model: Linear, units: Units, radius: float) -> auto.State:
    """A new state, moved to a model."""
    estimate = np.zeros(len(state.estimate))
    estimate[: len(model.coef)], estimate[-1] = (
        model.coef * units.columns.sd,
        linear.at_means(units, model) - units.baseline,
    )
    return jax.jit(auto.started_at)(state, np.float32(estimate / (units.unit or 1)), np.float32(radius))


def members(state: auto.State) -> dict[str, float]:
    points, scale = np.asarray(state.params.grid).tolist(), np.asarray(state.params.scale)
    names = (f"saew(d0={d0:g}, alpha={alpha:.0f}, U={U * scale:.3g}, B={B:g})" for d0, alpha, U, B in points)
    return dict(zip(names, np.asarray(state.weights).tolist(), strict=True))
