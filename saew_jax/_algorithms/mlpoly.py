"""ML-Poly on the simplex, as the R package opera runs it."""

from dataclasses import replace

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike, DTypeLike

from . import simplex
from .contract import float_type, guarded, pytree, static, unshared
from .sums import Sum, greatest, ratio


@pytree
class Params:
    """The settings of ML-Poly.

    Args:
        n_experts: How many are mixed.
        prior: Their first weights, uniform by default.
        dtype: The state's float type: float32, or float64 in JAX's 64-bit mode.
        names: Theirs, by which `aggregate` matches the columns of a frame.

    >>> from saew_jax import mlpoly
    >>> mlpoly.init(mlpoly.Params(n_experts=2, prior=[3, 1])).weights.tolist()
    [0.75, 0.25]
    """

    n_experts: int = static()
    prior: ArrayLike | None = None
    dtype: DTypeLike | None = static(default=None)
    names: tuple[str, ...] | None = static(default=None)


@pytree
class State:
    """A mixture of experts.

    Attributes:
        params: Those of `init`.
        weights: The mixture to play, which sums to one.
        iterate: The same, under the name that every algorithm has.
        skipped: The number of non-finite gradients, which changed nothing else.

    >>> from saew_jax import mlpoly
    >>> mlpoly.init(mlpoly.Params(n_experts=4)).weights.shape
    (4,)
    """

    params: Params
    weights: Array  # (n_experts,)
    spread: Array  # sqrt(B). The sums are in this unit, so that no square overflows.
    regret: Sum  # R / sqrt(B)
    variance: Sum  # S / B
    skipped: Array

    @property
    def iterate(self) -> Array:
        return self.weights


def init(params: Params) -> State:
    """Start from the prior.

    Args:
        params: The settings, which are checked unless they are traced.

    >>> from saew_jax import mlpoly
    >>> mlpoly.init(mlpoly.Params(n_experts=2)).weights.tolist()
    [0.5, 0.5]
    """
    size, dtype = params.n_experts, float_type(params.dtype)
    prior = simplex.normalised_prior(size, params.prior, dtype)
    state = State(
        params=replace(params, prior=prior, names=simplex.checked_names(size, params.names)),
        weights=simplex.first_weights(size, prior, dtype),
        spread=jnp.zeros((), dtype),
        regret=Sum.zeros((size,), dtype),
        variance=Sum.zeros((size,), dtype),
        skipped=jnp.zeros((), jnp.int32),
    )
    return unshared(state)


def advance(state: State, grad: Array) -> State:
    r"""Move the weights by ML-Poly (Gaillard, Stoltz and van Erven, 2014).

    An expert with the prior :math:`\pi` has the regret :math:`r = \langle w, g \rangle - g_k` on the gradient
    :math:`g`. With :math:`B` the largest :math:`r^2` of any expert so far,

    .. math:: R \leftarrow R + r, \quad S \leftarrow S + r^2, \quad w \propto \pi \frac{\max(R, 0)}{B + S}.

    While no :math:`R` is positive, the weights are the prior.

    Args:
        state: From `init` or the last `step`.
        grad: That of the loss in the weights, at `state.weights`. For a linear loss, each expert's own loss.

    >>> import jax.numpy as jnp
    >>> from saew_jax import mlpoly
    >>> mlpoly.step(mlpoly.init(mlpoly.Params(n_experts=2)), jnp.array([0.0, 1.0])).weights.tolist()
    [1.0, 0.0]
    """
    # Clipping undoes rounding, so that equal losses give a regret of exactly zero.
    return with_regret(state, jnp.clip(jnp.sum(state.weights * grad), -greatest(-grad), greatest(grad)) - grad)


step = guarded(advance)


def with_regret(state: State, regret: Array) -> State:
    spread = jnp.maximum(state.spread, greatest(jnp.abs(regret)))
    shrink, regret = jnp.where(spread > state.spread, ratio(state.spread, spread), 1), ratio(regret, spread)
    total, variance = state.regret.times(shrink).add(regret), state.variance.times(shrink**2).add(regret**2)
    state = replace(state, spread=spread, regret=total, variance=variance)
    return replace(state, weights=awake_weights(state, jnp.ones_like(regret)))


def awake_weights(state: State, confidence: Array) -> Array:
    """The weights when each expert is awake to a degree, from 0 to 1. Its regret must count to the same degree."""
    prior = confidence * simplex.first_weights(state.params.n_experts, state.params.prior, state.weights.dtype)
    weights = prior * jnp.maximum(state.regret.value, 0) / (1 + state.variance.value)
    weights = jnp.where(weights.sum() > 0, weights, prior)
    return weights / weights.sum()


def discounted(state: State, factor: Array) -> State:
    """R, S and B times the factor, which leaves the weights as they are."""
    return replace(state, spread=state.spread * jnp.sqrt(factor), regret=state.regret.times(jnp.sqrt(factor)))
