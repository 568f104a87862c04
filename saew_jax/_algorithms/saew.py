"""Algorithm 2: Sparse Accelerated Exponential Weights."""

from dataclasses import replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike, DTypeLike

from . import ball
from .contract import check, float_type, guarded_in_place, leaf, pytree, static, unshared
from .control import after, portable, select, when
from .gradient import Gradient
from .rare import Event, rarely
from .sums import Norm, Sum, settled, sums_in, with_sums
from .truncate import truncate

# A session's sums are deferred for this many steps. Float32 then loses at most 3e-5 of what those steps add.
_SETTLING = 1024


@pytree
class Params:
    r"""The paper's parameters. All but `dim`, `subroutine` and `dtype` may be traced.

    Args:
        dim: The number of coefficients.
        d0: A bound on the non-zeros of the optimum :math:`\theta^*`.
        alpha: The risk's strong convexity: its excess at :math:`\theta` is at least
            :math:`\alpha \|\theta - \theta^*\|_2^2`.
        U: A bound on :math:`\|\theta^*\|_1`.
        B: A bound on every coordinate of a gradient.
        delta: The probability that the guarantee fails.
        subroutine: What runs inside each session.
        dtype: The state's float type: float32, or float64 in JAX's 64-bit mode.

    >>> from saew_jax import saew
    >>> saew.init(saew.Params(dim=500, d0=5, alpha=30.0, U=1.0, B=1.0, delta=0.05)).iterate.shape
    (500,)
    """

    dim: int = static()
    d0: ArrayLike
    alpha: ArrayLike
    U: ArrayLike
    B: ArrayLike
    delta: ArrayLike = 0.05
    subroutine: ball.Subroutine = static(default=ball.BOA)
    dtype: DTypeLike | None = static(default=None)


@pytree
class State:
    r"""Where SAEW stands. Its size is proportional to `dim`, however many steps were taken.

    Attributes:
        params: Those of `init`.
        iterate: :math:`\hat\theta`, where the next gradient is due.
        average: :math:`\bar\theta`, the mean of this session's iterates.
        epsilon: :math:`\varepsilon`, the latest confidence radius.
        radius: The smallest one that a step has given, or `U` before the first.
        estimate: :math:`\tilde\theta`, the average at that step.
        sparse_estimate: Its `d0` largest coordinates, which are within `radius` of the optimum in l1 norm.
        session: The session's number, :math:`i`.
        center: The centre of its ball.
        skipped: The number of non-finite gradients, which changed nothing else.

    >>> from saew_jax import saew
    >>> state = saew.init(saew.Params(dim=3, d0=1, alpha=1.0, U=2.0, B=1.0))
    >>> float(state.radius), int(state.session), state.sparse_estimate.tolist()
    (2.0, 0, [0.0, 0.0, 0.0])
    """

    params: Params
    current: ball.State  # S_i
    norm: Norm  # the root of the sum of |grad|_inf^2 over the session
    session: Array
    epsilon: Array
    radius: Array
    estimate: Array  # (dim,)
    skipped: Array

    @property
    def iterate(self) -> Array:
        return self.current.iterate

    @property
    def average(self) -> Array:
        return self.current.estimate

    @property
    def center(self) -> Array:
        return jnp.asarray(self.current.params.center)

    @property
    def sparse_estimate(self) -> Array:
        return truncate(self.estimate, self.params.d0)


class _Bound(NamedTuple):
    """What a step makes of the confidence radius."""

    norm: Norm
    epsilon: Array
    radius: Array
    improves: Array  # epsilon is the smallest so far
    is_due: Array  # the session is over, or its sums must be settled


class _Session(NamedTuple):
    """What starts afresh when a session ends."""

    number: Array
    current: ball.State
    norm: Norm


class _Renewal(NamedTuple):
    is_over: Array
    number: Array
    ball: ball.Params
    sums: list[Sum]  # the present session's, settled


def checked(params: Params) -> Params:
    """The same parameters, validated, as arrays of the state's dtype."""
    dtype = float_type(params.dtype)
    check("d0", params.d0, "a non-negative integer")
    return replace(
        params,
        d0=leaf("d0", params.d0, np.int32, "a non-negative integer"),
        alpha=leaf("alpha", params.alpha, dtype),
        U=leaf("U", params.U, dtype),
        B=leaf("B", params.B, dtype),
        delta=leaf("delta", params.delta, dtype, "strictly between 0 and 1"),
    )


def init(params: Params) -> State:
    """Open session 0, in the ball of radius `params.U` around zero.

    Args:
        params: The settings, which are checked unless they are traced.

    >>> from saew_jax import saew
    >>> saew.init(saew.Params(dim=2, d0=1, alpha=1.0, U=1.0, B=1.0)).iterate.tolist()
    [0.0, 0.0]
    """
    params = checked(params)
    U, zero = jnp.asarray(params.U), jnp.zeros((), jnp.int32)
    current = ball.init(ball.Params(params.dim, U, None, params.B, params.subroutine, params.dtype))
    return unshared(State(params, current, Norm.zero(U.dtype), zero, U, U, current.estimate, zero))


def learn(state: State, grad: Gradient, is_taken: Array) -> State:
    r"""Learn from a gradient, and end every session that it ends.

    After :math:`n` gradients :math:`g_t` in session :math:`i`, with :math:`a'` and :math:`b'` as in the proof of
    Theorem 1,

    .. math::
        \mathrm{Err} = a' \sqrt{\sum_t \|g_t\|_\infty^2} + b' B, \qquad
        \varepsilon = 2 \sqrt{\frac{2 d_0 U 2^{-i/2} \, \mathrm{Err}}{\alpha n}}.

    Once :math:`\varepsilon \le U 2^{-(i+1)/2}`, the subroutine restarts in that smaller ball, around the `d0` largest
    coordinates of its average. This is Algorithm 2 of Gaillard and Wintenberger (2017).

    Args:
        state: From `init` or the last `step`.
        grad: That of the loss at `state.iterate`, of shape (dim,).

    >>> import jax.numpy as jnp
    >>> from saew_jax import saew
    >>> state = saew.init(saew.Params(dim=3, d0=1, alpha=300.0, U=1.0, B=1.0))
    >>> for _ in range(200):
    ...     state = saew.step(state, 2 * (state.iterate - jnp.array([0.0, 0.5, 0.0])))
    >>> [round(x, 2) for x in state.sparse_estimate.tolist()]
    [0.0, 0.5, 0.0]
    """
    # The subroutine's step, and theta bar.
    current = ball.learn(state.current, grad, is_taken)
    # Epsilon, and theta tilde.
    no = jnp.zeros((), bool)
    old = _Bound(state.norm, state.epsilon, state.radius, improves=no, is_due=no)
    bound = when(is_taken, lambda _: _next_bound(state, current.steps, grad.largest), old)
    estimate = select(bound.improves, current.estimate, state.estimate)
    # The `while` test, and the next session.
    session = _Session(state.session, current, bound.norm)
    is_due = after(jnp.abs(estimate), bound.is_due)
    number, current, norm = rarely(Event(_next_session, _renewed), is_due, session, (state.params, bound.epsilon))
    return State(state.params, current, norm, number, bound.epsilon, bound.radius, estimate, state.skipped)


step = guarded_in_place(portable(learn))


def with_params(state: State, params: Params) -> State:
    """Go on with other checked parameters. The present ball follows `U`."""
    state = replace(state, params=params)
    resized = replace(state.current.params, radius=_ball_radius(params, state.session), B=params.B)
    return replace(state, current=ball.with_params(state.current, resized))


def recalibrated(state: State, alpha: Array, B: Array) -> State:
    """Go on with another `alpha` and `B`, which leave the ball as it is."""
    current = replace(state.current, params=replace(state.current.params, B=B))
    return replace(state, params=replace(state.params, alpha=alpha, B=B), current=current)


def started_at(state: State, estimate: Array, radius: Array) -> State:
    """A new state, as if session 0 had ended with this estimate and radius."""
    session = jnp.ones_like(state.session)
    where = replace(
        state.current.params, center=truncate(estimate, state.params.d0), radius=_ball_radius(state.params, session)
    )
    return replace(state, current=ball.init(where), session=session, radius=radius, estimate=estimate)


def reopened(state: State, session: Array) -> State:
    """In the ball of another session, which may be a wider one, around the average. No earlier radius holds."""
    radius = _ball_radius(state.params, session)
    current = ball.init(replace(state.current.params, center=state.average, radius=radius))
    largest = jnp.full_like(radius, jnp.finfo(radius.dtype).max)
    return replace(state, current=current, norm=Norm.zero(radius.dtype), session=session, radius=largest)


def has_started(state: State) -> Array:
    return (state.session > 0) | (state.current.steps > 0)


def _next_bound(state: State, steps: Array, gradient_size: Array) -> _Bound:
    """Err and epsilon, at the session's step of this number."""
    params, norm = state.params, state.norm.add(gradient_size)
    n, i = steps.astype(gradient_size.dtype), state.session.astype(gradient_size.dtype)
    a, b = params.subroutine.constants(params.dim)
    # delta_{i+1} = delta / (i + 2)^2. Only a session that was `reopened` has a negative number.
    confidence = jnp.log1p(jnp.log(n / 2) / 2) - jnp.log(params.delta) + 2 * jnp.log(jnp.abs(i) + 2)
    error = (a + jnp.sqrt(2 * confidence)) * norm.value + (b + 0.5 + confidence) * params.B
    epsilon = 2 * jnp.sqrt(2 * (error / params.alpha) * params.d0 * state.current.params.radius / n)
    # Epsilon_0 = U does not compete, as in the proof: it says nothing of the risk at zero.
    improves = (epsilon < state.radius) | ~has_started(state)
    # With this remainder, a count that has stopped at the largest integer settles at every step.
    is_due = (_session_for(params, epsilon) > state.session) | (steps % _SETTLING == _SETTLING - 1)
    return _Bound(norm, epsilon, jnp.where(improves, epsilon, state.radius), improves, is_due)


@jax.jit
def _next_session(session: _Session, given: tuple[Params, Array]) -> _Renewal:
    """The first session whose `while` test holds, which may be the present one."""
    params, epsilon = given
    number = _session_for(params, epsilon)
    is_over = number > session.number
    center = truncate(session.current.estimate, is_over * params.d0)
    where = replace(session.current.params, center=center, radius=_ball_radius(params, number))
    return _Renewal(is_over, number, where, settled(sums_in(session.current)))


@jax.jit
def _renewed(session: _Session, plan: _Renewal) -> _Session:
    session = session._replace(current=with_sums(session.current, plan.sums))
    # Theta bar stays readable: the first step of the new session overwrites it.
    fresh = replace(ball.init(plan.ball), mean=session.current.mean)
    return select(plan.is_over, _Session(plan.number, fresh, Norm.zero(fresh.estimate.dtype)), session)


def _ball_radius(params: Params, session: Array) -> Array:
    """U 2^(-i/2)."""
    U = jnp.asarray(params.U)
    return jnp.exp2(-session.astype(U.dtype) / 2) * U


def _session_for(params: Params, epsilon: Array) -> Array:
    """The smallest i with epsilon > U 2^(-(i+1)/2)."""
    # With d0 = 0, epsilon is zero and the paper's loop never ends. Stop where 2^(-i/2) would underflow.
    last = -2 * jnp.finfo(epsilon.dtype).minexp - 2
    return jnp.clip(jnp.floor(-2 * jnp.log2(epsilon / params.U)), -last, last).astype(jnp.int32)
