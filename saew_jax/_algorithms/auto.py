"""SAEW with nothing to tune: a self-calibrating grid of instances, mixed by BOA."""

from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike, DTypeLike

from . import ball, boa, grid, saew, spare, units
from .contract import check, check_size, float_type, guarded_in_place, leaf, pytree, static, unshared
from .control import after, portable, seldom, select, varying_like, when
from .gradient import Gradient
from .quantile import quantile
from .sums import increment, matmul, summed
from .truncate import truncate

# An instance's loss counts for at most this many times the median one. Otherwise those that are still far away
# would set BOA's range, and with it a rate too low to tell the good ones apart.
_CLIP = 2.0
# The best instance changes as sessions end, so BOA restarts at each power of two from this step on.
_FIRST_RESTART = 16
# The share of the instances that a restart counts as near the mixture.
_NEAR = 0.1
# An optimum with less than this share of the smallest U takes many rows to close in on.
_SMALLEST_NORM = 1 / 32
# One beyond the largest U draws the estimate to more than this share of it.
_LARGEST_NORM = 1 / 3
# Balls are checked for widening every 2^this many steps, and later 2^this many times for each doubling of the steps.
_CHECKS = 4


@pytree
class Params:
    r"""Only `dim` is needed.

    Args:
        dim: The number of coefficients.
        grid: Rows of (d0, alpha, U, B), as in `saew.Params`, except that alpha is a multiple of the loss's measured
            curvature, and B one of the mean :math:`\|g\|_\infty`. The default has 48 rows. It serves an optimum with
            up to about 100 non-zeros, and starts with l1 norms from 0.01 to 200, times `scale`.
        scale: Multiplies each U.
        subroutine: What each instance runs inside a session.
        dtype: The state's float type: float32, or float64 in JAX's 64-bit mode.
        rescale: Whether to find a unit for each coefficient, and an optimum beyond the grid's range. By default it
            does, unless you pass a `grid` or a `subroutine`. It needs `ball.FOCUSED` and five instances.

    >>> from saew_jax import auto
    >>> auto.init(auto.Params(dim=500)).iterate.shape
    (49, 500)
    >>> auto.init(auto.Params(dim=500, grid=[(5, 200.0, 2.0, 6.0), (20, 200.0, 2.0, 6.0)])).weights.tolist()
    [0.5, 0.5]
    """

    dim: int = static()
    grid: Any = None  # (instances, 4)
    scale: ArrayLike = 1.0
    subroutine: ball.Subroutine = static(default=ball.FOCUSED)
    dtype: DTypeLike | None = static(default=None)
    rescale: bool | None = static(default=None)


@pytree
class State:
    """The instances of SAEW, one for each row of the grid, and their mixture.

    Attributes:
        params: Those of `init`.
        iterate: A row for each instance, and the mixture last. One gradient is due at each row.
        weights: BOA's, for each instance.
        estimate: The mixture of the instances' estimates under those weights.
        sparse_estimate: Its largest coordinates, as many as the instances' mean d0 under those weights.
        out_of_range: Without rescaling, whether the estimate's l1 norm is outside what the grid serves. Read it at the
            end. If it is set, start again with that norm as `scale`.
        nonconvex: Whether the loss has shown negative curvature. The estimate may then be useless.
        steps: The number of steps taken.
        skipped: The number of steps with a non-finite gradient, which changed nothing else.

    >>> from saew_jax import auto
    >>> state = auto.init(auto.Params(dim=3))
    >>> state.estimate.shape, state.weights.shape, bool(state.out_of_range)
    ((3,), (48,), False)
    """

    params: Params
    instances: grid.Instance  # each leaf has a leading axis of instances
    mixer: boa.State
    estimate: Array  # (dim,)
    steps: Array
    skipped: Array

    @property
    def iterate(self) -> Array:
        own = self.instances.learner.iterate * spare.unit(self.instances)[..., None, :]
        return jnp.concatenate([own, self.estimate[..., None, :]], -2)

    @property
    def weights(self) -> Array:
        return self.mixer.weights

    @property
    def sparse_estimate(self) -> Array:
        size = jnp.round(jnp.sum(self.weights * self.instances.learner.params.d0, -1))
        return jnp.where(truncate(self.estimate / spare.unit(self.instances), size) != 0, self.estimate, 0)

    @property
    def out_of_range(self) -> Array:
        norm, U = jnp.abs(self.estimate).sum(-1), jnp.asarray(self.instances.learner.params.U)
        is_outside = ((norm > 0) & (norm < _SMALLEST_NORM * U.min(-1))) | (norm > _LARGEST_NORM * U.max(-1))
        return is_outside & ~spare.has(self.instances, spare.RESCALES)

    @property
    def nonconvex(self) -> Array:
        return spare.has(self.instances, spare.NONCONVEX)


def checked(params: Params) -> Params:
    """The same parameters, validated, as arrays of the state's dtype."""
    check_size("dim", params.dim)
    dtype = float_type(params.dtype)
    rows = _checked_rows(grid.default_points() if params.grid is None else params.grid)
    rows = leaf("grid", rows, dtype, shape=rows.shape)
    is_default = params.grid is None and params.subroutine == ball.FOCUSED
    rescale = is_default if params.rescale is None else bool(params.rescale)
    return replace(params, grid=rows, scale=leaf("scale", params.scale, dtype), rescale=rescale)


def _checked_rows(rows: Any) -> Array | np.ndarray:
    try:
        traced = any(isinstance(entry, jax.core.Tracer) for entry in jax.tree.leaves(rows))
        rows = jnp.asarray(rows) if traced else np.asarray(rows, float)
    except (TypeError, ValueError) as error:
        raise ValueError(f"grid must hold rows of four numbers, (d0, alpha, U, B): {error}") from None
    if rows.ndim != 2 or rows.shape[1] != 4 or not len(rows):
        raise ValueError(f"grid must hold rows of (d0, alpha, U, B), got shape {rows.shape}.")
    check("grid's d0", rows[:, 0], "a non-negative integer")
    return rows


def init(params: Params) -> State:
    """Start every instance at zero, with equal weights.

    Args:
        params: The settings, which are checked unless they are traced.

    >>> from saew_jax import auto
    >>> auto.init(auto.Params(dim=2)).estimate.tolist()
    [0.0, 0.0]
    """
    instances = _first_instances(params := checked(params))
    if params.rescale and not spare.can_rescale(instances):
        raise ValueError("rescale=True needs ball.FOCUSED as the subroutine, and a grid of at least five rows.")
    if params.rescale:
        instances = spare.with_rows(instances, spare.rows(instances), units.Units.first(instances.learner.estimate[0]))
        instances = spare.with_flags(instances, spare.flags(instances) | spare.RESCALES)
    mixer = boa.init(boa.Params(len(params.grid), np.ones(len(params.grid)), params.dtype))
    zero = jnp.zeros((), jnp.int32)
    return unshared(State(params, instances, mixer, instances.learner.estimate[0], zero, zero))


def learn(state: State, grad: Gradient, is_taken: Array) -> State:
    r"""Take a step of `saew` in each instance, and one of BOA over them.

    Each instance measures the loss's curvature by the secant from the mixture :math:`m` to its own iterate :math:`x`,

    .. math:: \frac{\langle \nabla\ell(x) - \nabla\ell(m),\, x - m \rangle}{\|x - m\|_2^2},

    and sets its `alpha` and `B` from recent means of that and of :math:`\|\nabla\ell(x)\|_\infty`. BOA then steps on
    the instances' linearised losses, :math:`\langle \nabla\ell(m),\, \tilde\theta - m \rangle`. So multiplying the
    loss by a constant changes nothing.

    With `rescale`, the instances learn each coefficient in a unit in which the coordinates of :math:`\nabla\ell(m)`
    vary alike, and one whose gradients keep pressing on its ball reopens in a wider one.

    Args:
        state: From `init` or the last `step`.
        grad: The gradients of one loss at the rows of `state.iterate`, in the same shape.

    >>> import jax
    >>> import jax.numpy as jnp
    >>> from saew_jax import auto
    >>> optimum = jnp.array([0.0, 25.0, 0.0])
    >>> state = auto.init(auto.Params(dim=3))
    >>> for _ in range(300):
    ...     state = auto.step(state, jax.vmap(jax.grad(lambda theta: jnp.sum((theta - optimum) ** 2)))(state.iterate))
    >>> [round(abs(x), 1) for x in state.sparse_estimate.tolist()]
    [0.0, 25.0, 0.0]
    """
    if not spare.can_rescale(state.instances):
        return learn_unscaled(state, grad, is_taken)
    rows, flags = spare.rows(state.instances), spare.flags(state.instances)
    rescales = is_taken & spare.has(state.instances, spare.RESCALES)
    found, revision = units.step(spare.units(state.instances), grad.at(-1).array, state.steps, rescales)
    # The zeros spare the loops a leaf that no instance reads.
    instances = spare.with_rows(state.instances, jnp.zeros_like(rows))
    scaled = replace(state, instances=instances, estimate=state.estimate / found.unit)
    scaled = _learned(scaled, grad.times(found.unit * revision.damping), is_taken)
    flags = jnp.where(revision.is_damped, flags, spare.flags(scaled.instances))  # damping bends the secants
    scaled = _mixed(_reviewed(scaled, revision, found.hits, rescales), is_taken)
    found = units.revised(found, revision.factors)
    instances = spare.with_flags(spare.with_rows(scaled.instances, rows, found), flags)
    return replace(scaled, instances=instances, estimate=select(is_taken, scaled.estimate * found.unit, state.estimate))


def learn_unscaled(state: State, grad: Gradient, is_taken: Array) -> State:
    return _mixed(_learned(state, grad, is_taken), is_taken)


def _learned(state: State, grad: Gradient, is_taken: Array) -> State:
    """BOA's step, and each instance's."""
    steps, mixture, mixture_grad = increment(state.steps, is_taken), state.estimate, grad.at(-1)
    losses = mixture_grad.dot(state.instances.learner.estimate) - mixture_grad.dot(mixture)
    limit = _CLIP * quantile(jnp.abs(losses), 0.5)
    mixer = when(is_taken & (limit > 0), lambda mixer: boa.advance(mixer, jnp.clip(losses, -limit, limit)), state.mixer)
    instances, are_negative = jax.vmap(grid.learn, (0, 0, grad.axes, None, None, None, None))(
        state.instances, _points(state.params), grad.at(slice(-1)), mixture, mixture_grad, steps, after(limit, is_taken)
    )
    instances = spare.with_flags(instances, spare.flags(instances) | are_negative * spare.NONCONVEX)
    return replace(state, instances=instances, mixer=mixer, steps=steps)


def _reviewed(state: State, revision: units.Revision, hits: Array, rescales: Array) -> State:
    """In any new units, and now and then with wider balls."""
    period = jnp.maximum(1 << (31 - lax.clz(state.steps)) >> _CHECKS, 1 << _CHECKS)
    is_checked, factors = rescales & (state.steps & (period - 1) == 0), jnp.where(hits > units.FEW, revision.factors, 1)
    nobody = jnp.zeros_like(state.weights, bool)
    pressing = when(is_checked, lambda _: jax.vmap(grid.is_pressing)(state.instances), nobody)

    def reviewed(instances: grid.Instance) -> grid.Instance:
        instances = jax.vmap(grid.in_other_units, (0, None))(instances, factors)
        instances = jax.vmap(select)(pressing, jax.vmap(grid.widened)(instances), instances)
        return select(revision.is_due & (state.steps <= units.FEW), _first_instances(state.params), instances)

    instances = seldom(revision.is_due | pressing.any(), reviewed, state.instances)
    return replace(state, instances=instances, estimate=state.estimate / factors)


def _mixed(state: State, is_taken: Array) -> State:
    estimates, steps, mixture = state.instances.learner.estimate, state.steps, state.estimate
    restart = is_taken & (steps >= _FIRST_RESTART) & (steps & (steps - 1) == 0)
    mixer = when(restart, lambda mixer: _restarted(mixer, estimates - mixture[None]), state.mixer)
    return replace(state, mixer=mixer, estimate=select(is_taken, matmul(mixer.weights, estimates), mixture))


def _predictions(state: State, row: Array) -> Array:
    """`state.iterate @ row`, without a copy of the instances' iterates."""
    own = matmul(state.instances.learner.iterate, row * spare.unit(state.instances))
    return jnp.append(own, matmul(state.estimate, row))


step = guarded_in_place(portable(learn), rank=2, predict=_predictions)


def with_params(state: State, params: Params) -> State:
    """Go on with other checked parameters."""
    return replace(state, params=params, instances=jax.vmap(grid.with_point)(state.instances, _points(params)))


def reset(state: State, which: Array) -> State:
    """Start these instances afresh, and BOA at the next step."""
    instances = jax.vmap(select)(which, _first_instances(state.params), state.instances)
    return replace(state, instances=instances, steps=jnp.full_like(state.steps, _FIRST_RESTART - 1))


def started_at(state: State, estimate: Array, radius: Array) -> State:
    """A new state, moved to an `estimate` that each instance keeps until its own radius is below `radius`."""
    learners = jax.vmap(saew.started_at, (0, None, None))(state.instances.learner, estimate, radius)
    return replace(state, instances=replace(state.instances, learner=learners), estimate=estimate)


def _first_instances(params: Params) -> grid.Instance:
    return jax.vmap(lambda point: grid.init(point, params.dim, params.subroutine, params.dtype))(_points(params))


def _points(params: Params) -> Array:
    """The grid, with `scale` applied to U."""
    return params.grid.at[:, 2].multiply(params.scale)


def _restarted(mixer: boa.State, gaps: Array) -> boa.State:
    """BOA afresh, from a prior that falls with the fourth power of an instance's distance from the mixture.

    So the mixture hardly moves. A uniform prior would hand it to instances that are lost, for many steps.
    """
    squares = summed(gaps**2)
    near = quantile(squares, _NEAR) + jnp.finfo(squares.dtype).tiny
    return varying_like(boa.init(replace(mixer.params, prior=(near / (near + squares)) ** 2)), gaps)
