"""The hot loop of `fit`: a grid of SAEW instances, mixed by BOA with any further experts.

All works in standard units, where the columns and the target have mean 0 and spread 1, and the last
coordinate of a model is its intercept.
"""

import functools
import itertools
from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.sharding import Mesh

from .._algorithms import ball, boa, eg, losses, saew
from .._algorithms.contract import select
from .._drivers import sharding
from .._drivers.loop import matmul
from . import compiling
from .pages import Page
from .scaling import Columns

_RATE = 4.0
_SUBROUTINE = ball.lift(
    lambda n, dtype: eg.init(eg.Params(n, rate=_RATE, dtype=dtype)),
    eg.advance,
    functools.partial(eg.constants, rate=_RATE),
)
_AXES = (4, 12, 36, 108), (2.0, 8.0), (2.0, 6.0, 18.0), (0.5, 4.0)  # d0, U, pace, B
INSTANCES = int(np.prod([len(axis) for axis in _AXES]))
_CLIP = 10.0


class Ensemble(NamedTuple):
    grid: saew.State  # each leaf has a leading axis of instances
    mixer: boa.State  # over the instances, then the further experts
    totals: Any  # the weighted sums of: 1, the loss of the mixture, the loss of the baseline


class Task(NamedTuple):
    """What to learn from one page."""

    start: Any  # the first row
    stop: Any
    level: Any  # which of the block sizes to use
    offset: Any  # the baseline's prediction, in the units of the loss
    unit: Any
    quantile: Any
    row_weight: Any  # the mean weight of a row so far
    experts: Any  # (further experts, 1 + dim): intercept at `origin` and slopes, in the data's units
    origin: Any
    prior: Any  # over all experts
    memory: Any  # the share of its weight that each expert keeps when BOA restarts
    restart: Any
    reset: Any  # which instances start afresh, or None


def grid_params(dim: int) -> saew.Params:
    """The (d0, alpha, U, B) grid.

    A session i lasts about 2^i (pace * |grad|)^2 steps, where pace = 16 d0 a' / (alpha U). The pace is
    what decides an instance's fate, so the grid is regular in it, and alpha follows.
    """
    d0, U, pace, B = np.array(list(itertools.product(*_AXES))).T
    d0 = np.minimum(d0, dim + 1)
    alpha = 16 * d0 * (_SUBROUTINE.constants(dim + 1)[0] + 4) / (pace * U)
    return saew.Params(dim + 1, d0, alpha, U, B, np.full(INSTANCES, 0.05), _SUBROUTINE, np.float32)


@functools.partial(jax.jit, static_argnums=(0, 1))
def init(dim: int, further: int) -> Ensemble:
    mixer = boa.init(boa.Params(INSTANCES + further, np.ones(INSTANCES + further), np.float32))
    return Ensemble(jax.vmap(saew.init)(grid_params(dim)), mixer, jnp.zeros(3, jnp.float64))


def learn(
    state: Ensemble, page: Page, columns: Columns, task: Task, loss: str, blocks: tuple[int, ...], mesh: Mesh | None
) -> Ensemble:
    """Predict each block of the page with the mixture, then step BOA and every instance."""
    page = page._replace(X=None)  # type: ignore[arg-type]
    if mesh is None:
        return _learn_alone(state, page, columns, task, loss, blocks)
    grid = state.grid
    if getattr(getattr(grid.session, "sharding", None), "mesh", None) != mesh:
        grid = sharding.split(sharding.join(grid, INSTANCES), mesh)
    rest = sharding.replicate((state.mixer, state.totals, page, columns, task), mesh)
    return _learn_sharded(Ensemble(grid, *rest[:2]), *rest[2:], loss, blocks, mesh)


@functools.partial(jax.jit, static_argnames=("loss", "blocks", "mesh"))
def _learn_sharded(
    state: Ensemble, page: Page, columns: Columns, task: Task, loss: str, blocks: tuple[int, ...], mesh: Mesh
) -> Ensemble:
    layout = Ensemble(sharding.SPLIT, sharding.WHOLE, sharding.WHOLE)  # type: ignore[arg-type]
    return jax.shard_map(
        functools.partial(_learn, loss=loss, blocks=blocks, axis=sharding.AXIS),
        mesh=mesh,
        in_specs=(layout, sharding.WHOLE, sharding.WHOLE, sharding.WHOLE),
        out_specs=layout,
        check_vma=False,
    )(state, page, columns, task)


def _learn(
    state: Ensemble,
    page: Page,
    columns: Columns,
    task: Task,
    loss: str,
    blocks: tuple[int, ...],
    axis: str | None = None,
) -> Ensemble:
    local = len(state.grid.session)
    mine = jnp.arange(local) + (local * lax.axis_index(axis) if axis else 0)
    sd = jnp.sqrt(columns.variance)
    intercepts = task.experts[:, 0] + matmul(task.experts[:, 1:], columns.mean - task.origin) - task.offset
    experts = (jnp.column_stack([task.experts[:, 1:] * sd, intercepts]) / task.unit).astype(jnp.float32)
    # The log loss keeps its labels, and takes the offset on the side of the prediction.
    offset = task.offset.astype(jnp.float32) if loss == "logistic" else 0
    y = page.y if loss == "logistic" else jnp.clip((page.y - task.offset) / task.unit, -1e30, 1e30)
    y, weights = y.astype(jnp.float32), (page.weights / task.row_weight).astype(jnp.float32)
    pointwise = loss_function(loss, task.quantile.astype(jnp.float32))

    def gradients(size: int, start: Array, thetas: Array, forecasts: Array) -> tuple[Array, Array]:
        block = page.Z.rows(start, size)
        predictions = block.predict(thetas[:, :-1], size) + thetas[:, -1:]
        if loss == "square":
            predictions = jnp.clip(predictions, -_CLIP, _CLIP)
        targets, shares = (lax.dynamic_slice_in_dim(a, start, size) for a in (y, weights))
        slopes = losses.slope(pointwise, predictions + offset, targets) * (shares / size)
        grads = jnp.column_stack([block.gradient(slopes), slopes.sum(1)])
        return grads, lax.dynamic_update_slice_in_dim(forecasts, predictions[-1], start, 0)

    size = jnp.asarray(blocks)[task.level]

    def learn_block(index: Array, carry: tuple[saew.State, boa.State, Array]) -> Any:
        grid, mixer, forecasts = carry
        # An instance's vote is the centre of its ball: its latest sparse estimate, at no further cost.
        mixture = matmul(jnp.where(mine < INSTANCES, mixer.weights[mine], 0), grid.center)
        mixture = (lax.psum(mixture, axis) if axis else mixture) + matmul(mixer.weights[INSTANCES:], experts)
        grads, forecasts = lax.switch(
            task.level,
            [functools.partial(gradients, size) for size in blocks],
            task.start + index * size,
            jnp.vstack([grid.iterate, mixture]),
            forecasts,
        )
        votes = matmul(grid.center, grads[-1])
        votes = lax.all_gather(votes, axis, tiled=True)[:INSTANCES] if axis else votes
        mixer = boa.advance(mixer, jnp.concatenate([votes, matmul(experts, grads[-1])]))
        return jax.vmap(saew.advance)(grid, grads[:-1]), mixer, forecasts

    grid = state.grid
    if task.reset is not None:
        grid = jax.vmap(lambda reset, old: select(reset, saew.init(old.params), old))(task.reset[mine], grid)
    prior = task.memory * state.mixer.weights + (1 - task.memory.max()) * task.prior
    mixer = select(task.restart, boa.init(replace(state.mixer.params, prior=prior)), state.mixer)
    steps = (task.stop - task.start + size - 1) // size
    grid, mixer, forecasts = lax.fori_loop(0, steps, learn_block, (grid, mixer, jnp.zeros_like(y)))
    predictions = task.offset + task.unit * jnp.stack([forecasts, 0 * forecasts]).astype(jnp.float64)
    suffered = jnp.vstack([jnp.ones_like(page.y), loss_function(loss, task.quantile)(predictions, page.y)])
    return Ensemble(grid, mixer, state.totals + jnp.sum(suffered * page.weights, 1))


_learn_alone = compiling.jit(_learn, static_argnames=("loss", "blocks"))


def loss_function(loss: str, quantile: Any) -> Callable[[Any, Any], Array]:
    if loss == "quantile":
        return functools.partial(losses.pinball_at, quantile)
    return losses.logistic if loss == "logistic" else losses.square
