"""Algorithm 1: online convex optimisation in an l1 ball."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any, TypeVar

import chex
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike, DTypeLike

from . import boa, eg, focused
from .contract import check_size, float_type, guarded, leaf, pytree, static, unshared
from .control import portable, select
from .gradient import Dense, Gradient
from .sums import Sum, increment, settled

Inner = TypeVar("Inner")


@dataclass(frozen=True)
class Subroutine:
    r"""A learner in an l1 ball that meets the paper's regret bound, for SAEW to accelerate.

    On the gradients :math:`g_t`, against any point of a ball of radius :math:`\varepsilon`,

    .. math:: \mathrm{regret} \le a \varepsilon \sqrt{\sum_t \|g_t\|_\infty^2} + b \varepsilon B.

    Args:
        init: From (center, radius, B) to a pytree with an `iterate` in the ball.
        step: From (state, grad) to the next one.
        constants: From the dimension to :math:`(a, b)`.

    >>> import jax.numpy as jnp
    >>> from saew_jax import ball
    >>> optimistic = ball.Subroutine(ball.BOA.init, ball.BOA.step, constants=lambda dim: (1.0, 1.0))
    >>> optimistic.init(jnp.ones(2), 0.5, 1.0).iterate.tolist()
    [1.0, 1.0]
    """

    init: Callable[..., Any]  # of the centre, the radius and the gradients' bound
    step: Callable[[Any, Array], Any]
    constants: Callable[[int], tuple[float, float]]


@pytree
class Corners:
    """A simplex learner over the 2 * dim corners of a ball."""

    center: Array  # (dim,)
    radius: Array
    learner: Any

    @property
    def iterate(self) -> Array:
        plus, minus = jnp.split(self.learner.weights, 2, axis=-1)
        return self.center + self.radius[..., None] * (plus - minus)


@dataclass(frozen=True)
class _Bound:
    """`function` with its first argument given. Unlike a closure or a partial, it is equal to its pickled copy."""

    function: Callable[..., Any]
    first: Callable[..., Any] = field(hash=False)  # a caller's own need not be hashable

    def __call__(self, *rest: object) -> Any:
        return self.function(self.first, *rest)


def _init_corners(init: Callable[[int, DTypeLike], Inner], center: Array, radius: Array, B: Array) -> Corners:
    return Corners(center, jnp.asarray(radius, center.dtype), init(2 * center.size, center.dtype))


def _step_corners(step: Callable[[Inner, Array], Inner], state: Corners, grad: Array) -> Corners:
    return replace(state, learner=step(state.learner, jnp.concatenate([grad, -grad])))


def _corner_constants(constants: Callable[[int], tuple[float, float]], dim: int) -> tuple[float, float]:
    return constants(2 * dim)


def lift(
    init: Callable[[int, DTypeLike], Inner],
    step: Callable[[Inner, Array], Inner],
    constants: Callable[[int], tuple[float, float]],
) -> Subroutine:
    r"""Lift a learner on the simplex to any l1 ball, by mixing the ball's corners (Kivinen and Warmuth, 1997).

    The learner has :math:`2d` weights :math:`(w^+, w^-)`, and sees the gradients :math:`(g, -g)` whatever the radius.
    In the ball of centre :math:`c` and radius :math:`\varepsilon`, the iterate is :math:`c + \varepsilon (w^+ - w^-)`.

    Args:
        init: From (n_experts, dtype) to a pytree with `weights`.
        step: From (state, grad) to the next one.
        constants: From n_experts to the regret constants :math:`(a, b)` of `Subroutine`.

    >>> import math
    >>> from saew_jax import ball, eg
    >>> fast = ball.lift(lambda n, dtype: eg.init(eg.Params(n, rate=4.0, dtype=dtype)), eg.step,
    ...                  lambda n: (4.25 * math.sqrt(math.log(n)) + 2, 0.0))
    >>> ball.init(ball.Params(dim=2, radius=1.0, subroutine=fast)).iterate.tolist()
    [0.0, 0.0]
    """
    return Subroutine(_Bound(_init_corners, init), _Bound(_step_corners, step), _Bound(_corner_constants, constants))


def _uniform_boa(n_experts: int, dtype: DTypeLike) -> boa.State:
    return boa.init(boa.Params(n_experts, dtype=dtype))


def _uniform_eg(n_experts: int, dtype: DTypeLike) -> eg.State:
    return eg.init(eg.Params(n_experts, dtype=dtype))


BOA = lift(_uniform_boa, boa.advance, boa.constants)
EG = lift(_uniform_eg, eg.advance, eg.constants)
FOCUSED = Subroutine(focused.init, focused.advance, focused.constants)


@pytree
class Params:
    """An l1 ball, and the subroutine that runs in it.

    Args:
        dim: The number of coefficients.
        radius, center: Of the ball, which is around zero by default.
        B: Bounds the gradients, for a subroutine that needs it: `BOA`, `EG` and `FOCUSED` do not.
        subroutine: One of those, or your own.
        dtype: The state's float type: float32, or float64 in JAX's 64-bit mode.

    >>> from saew_jax import ball
    >>> ball.init(ball.Params(dim=2, radius=0.5, center=[1.0, 2.0], subroutine=ball.EG)).iterate.tolist()
    [1.0, 2.0]
    """

    dim: int = static()
    radius: ArrayLike
    center: ArrayLike | None = None
    B: ArrayLike = 1.0
    subroutine: Subroutine = static(default=BOA)
    dtype: DTypeLike | None = static(default=None)


@pytree
class State:
    """Where the subroutine stands in its ball.

    Attributes:
        params: Those of `init`.
        iterate: The point to play, where the next gradient is due.
        estimate: The mean of those played.
        steps: Their number.
        skipped: The number of non-finite gradients, which changed nothing else.

    >>> import jax.numpy as jnp
    >>> from saew_jax import ball
    >>> int(ball.step(ball.init(ball.Params(dim=2, radius=1.0)), jnp.ones(2)).steps)
    1
    """

    params: Params
    inner: Any  # the subroutine's own state
    mean: Sum  # (dim,)
    steps: Array
    skipped: Array

    @property
    def iterate(self) -> Array:
        return self.inner.iterate

    @property
    def estimate(self) -> Array:
        return self.mean.whole


def init(params: Params) -> State:
    """Start the subroutine at the centre of its ball.

    Args:
        params: The settings, which are checked unless they are traced.

    >>> from saew_jax import ball
    >>> ball.init(ball.Params(dim=2, radius=1.0)).iterate.tolist()
    [0.0, 0.0]
    """
    check_size("dim", params.dim)
    if not isinstance(params.subroutine, Subroutine):
        raise ValueError(
            f"subroutine must be ball.BOA, ball.EG, ball.FOCUSED or a ball.Subroutine, got {params.subroutine!r}."
        )
    dtype = float_type(params.dtype)
    center = jnp.zeros(params.dim, dtype)
    if params.center is not None:
        center = leaf("center", params.center, dtype, "finite", (params.dim,))
    radius, B = leaf("radius", params.radius, dtype), leaf("B", params.B, dtype)
    inner = params.subroutine.init(center, radius, B)
    _check_iterate(inner, params.dim)
    state = State(
        params=replace(params, center=center, radius=radius, B=B),
        inner=inner,
        mean=Sum(center, jnp.zeros_like(center)),
        steps=jnp.zeros((), jnp.int32),
        skipped=jnp.zeros((), jnp.int32),
    )
    return unshared(state)


def advance(state: State, grad: Array) -> State:
    """Take a step of the subroutine, and add the point that was played to the mean.

    Args:
        state: From `init` or the last `step`.
        grad: That of the loss at `state.iterate`, of shape (dim,).

    >>> import jax.numpy as jnp
    >>> from saew_jax import ball
    >>> state = ball.step(ball.init(ball.Params(dim=2, radius=1.0)), jnp.array([-1.0, 0.0]))
    >>> bool(state.iterate[0] > 0)
    True
    """
    return settled(learn(state, Dense.of(grad), jnp.array(True)))


def learn(state: State, grad: Gradient, is_taken: Array) -> State:
    """`advance` if the step is taken, with its sums deferred."""
    steps = increment(state.steps, is_taken)
    inner = _inner_step(state.params.subroutine.step, state.inner, grad, is_taken)
    _check_iterate(inner, state.params.dim)
    share = jnp.where(is_taken, 1 / jnp.maximum(steps, 1).astype(state.estimate.dtype), 0)
    return replace(state, inner=inner, mean=state.mean.defer(share * (state.iterate - state.estimate)), steps=steps)


def _inner_step(step: Callable[[Inner, Array], Inner], inner: Any, grad: Gradient, is_taken: Array) -> Any:
    """A subroutine that is built in has a `learn`, which does the same in fewer passes."""
    if step is focused.advance:
        return focused.learn(inner, grad, is_taken)
    if step == BOA.step:
        return replace(inner, learner=boa.learn(inner.learner, grad.mirrored(), is_taken, -grad.largest, grad.largest))
    if step == EG.step:
        return replace(inner, learner=eg.learn(inner.learner, grad.mirrored(), is_taken))
    return select(is_taken, step(inner, jnp.where(is_taken, grad.array, 0)), inner)


step = guarded(portable(advance))


def with_params(state: State, params: Params) -> State:
    """Go on with another radius or B. A subroutine that is not built in restarts if its radius changes."""
    center, radius = jnp.asarray(state.params.center), jnp.asarray(params.radius)
    if isinstance(state.inner, Corners | focused.State):
        inner = replace(state.inner, radius=radius)
    else:
        resized = ~jnp.isclose(radius, state.params.radius, atol=0)
        inner = select(resized, params.subroutine.init(center, radius, params.B), state.inner)
    return replace(state, params=replace(params, center=center), inner=inner)


def _check_iterate(inner: Any, dim: int) -> None:
    chex.assert_shape(inner.iterate, (dim,), custom_message="The subroutine's iterate", exception_type=ValueError)
