"""Bernstein Online Aggregation on the simplex, fully adaptive."""

import math
from dataclasses import replace

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike, DTypeLike

from . import simplex
from .contract import float_type, guarded, pytree, static, unshared
from .control import after, select
from .gradient import Dense, Gradient
from .sums import Sum, greatest, larger, ratio, reciprocal, settled, summed

# exp(x - x^2) <= 1 + x holds for x >= -0.68, which is all that the proof asks of rate * regret.
_CAP = 2 / 3
# An expert that has always agreed with the mixture would otherwise get an infinite rate, and all the weight.
_LEAST_SPREAD = 1 / 8
_LARGEST_POTENTIAL = 4.0


@pytree
class Params:
    """The settings of Bernstein Online Aggregation.

    Args:
        n_experts: How many are mixed.
        prior: Their first weights, uniform by default.
        dtype: The state's float type: float32, or float64 in JAX's 64-bit mode.
        names: Theirs, by which `aggregate` matches the columns of a frame.

    >>> from saew_jax import boa
    >>> boa.init(boa.Params(n_experts=2, prior=[3, 1])).weights.tolist()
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

    >>> from saew_jax import boa
    >>> boa.init(boa.Params(n_experts=4)).weights.shape
    (4,)
    """

    params: Params
    weights: Array  # (n_experts,)
    spread: Array  # E, (n_experts,)
    regret: Sum  # R / E
    variance: Sum  # V / E^2
    cautious: Array
    skipped: Array

    @property
    def iterate(self) -> Array:
        return self.weights


def init(params: Params) -> State:
    """Start from the prior.

    Args:
        params: The settings, which are checked unless they are traced.

    >>> from saew_jax import boa
    >>> boa.init(boa.Params(n_experts=2)).weights.tolist()
    [0.5, 0.5]
    """
    dtype = float_type(params.dtype)
    prior = simplex.normalised_prior(params.n_experts, params.prior, dtype)
    state = State(
        params=replace(params, prior=prior, names=simplex.checked_names(params.n_experts, params.names)),
        weights=simplex.first_weights(params.n_experts, prior, dtype),
        spread=jnp.zeros(params.n_experts, dtype),
        regret=Sum.zeros((params.n_experts,), dtype),
        variance=Sum.zeros((params.n_experts,), dtype),
        cautious=jnp.zeros((), bool),
        skipped=jnp.zeros((), jnp.int32),
    )
    return unshared(state)


def advance(state: State, grad: Array) -> State:
    r"""Move the weights by Bernstein Online Aggregation (Wintenberger, 2017).

    An expert with the prior :math:`\pi` has the regret :math:`r = \langle w, g \rangle - g_k` on the gradient
    :math:`g`. With :math:`E` its largest :math:`|r|` so far,

    .. math::
        R \leftarrow R + r - \eta r^2, \quad V \leftarrow V + r^2, \quad
        \eta = \min\left(\frac{2}{3E}, \sqrt{\frac{\ln(1/\pi)}{V}}\right), \quad w \propto \pi \eta e^{\eta R}.

    The regret bound follows from a small potential, :math:`\sum \pi e^{\eta R}`. Should that ever pass 4, the learner
    turns cautious for good, which keeps it small by proof: all experts share one :math:`E`, and a step that raises
    :math:`E` is first scaled back to the old one.

    Args:
        state: From `init` or the last `step`.
        grad: That of the loss in the weights, at `state.weights`. For a linear loss, each expert's own loss.

    >>> import jax.numpy as jnp
    >>> from saew_jax import boa
    >>> state = boa.step(boa.init(boa.Params(n_experts=2)), jnp.array([0.0, 1.0]))
    >>> int(state.weights.argmax())
    0
    """
    return settled(learn(state, Dense.of(grad), jnp.array(True), -greatest(-grad), greatest(grad)))


def learn(state: State, grad: Gradient, is_taken: Array, lowest: Array, highest: Array) -> State:
    """`advance` if the step is taken, with its sums deferred. The gradient runs from `lowest` to `highest`."""
    # Clipping undoes rounding, so that equal losses give a regret of exactly zero.
    mixture = jnp.clip(grad.dot(state.weights), lowest, highest)
    largest, widest = jnp.maximum(mixture - lowest, highest - mixture), greatest(state.spread)
    floor = jnp.where(state.cautious, jnp.maximum(largest, widest), largest * _LEAST_SPREAD)
    # The first cautious step only makes E common to all experts.
    scale = jnp.where(is_taken & state.cautious & (state.spread.min() == widest), ratio(widest, floor), 1)

    def least_spread(is_taken: Array) -> Array:
        return jnp.where(is_taken, larger(jnp.abs(mixture - grad.array), floor), 0)

    per_spread = reciprocal(larger(state.spread, least_spread(is_taken)))
    regret = jnp.where(is_taken, mixture - grad.array, 0) * per_spread
    # The sums are in units of E, so they shrink as it grows.
    shrink = jnp.where(least_spread(is_taken) > state.spread, state.spread * per_spread, 1)
    slowness = _inverse_rate(state)
    total = state.regret.defer((shrink - 1) * state.regret.whole + scale * (regret - regret**2 / slowness))
    variance = state.variance.defer((shrink**2 - 1) * state.variance.whole + (scale * regret) ** 2)
    state = replace(state, regret=total, variance=select(after(slowness, is_taken), variance, state.variance))

    widest = jnp.maximum(widest, largest)
    weights, potential = _weighed(state, jnp.where(widest > 0, widest * per_spread, 1))
    cautious = state.cautious | (is_taken & (potential > _LARGEST_POTENTIAL))
    spread = jnp.maximum(state.spread, least_spread(after(potential, is_taken)))
    return replace(state, weights=select(is_taken, weights, state.weights), spread=spread, cautious=cautious)


step = guarded(advance)


def awake_weights(state: State, awake: Array) -> Array:
    """The weights among the experts that are awake, exact even where `state.weights` has underflowed."""
    per_spread = jnp.where(state.spread > 0, ratio(greatest(state.spread), state.spread), 1)
    return jax.nn.softmax(_exponent(state) + jnp.log(per_spread / _inverse_rate(state)), where=awake)


def constants(n_experts: int) -> tuple[float, float]:
    """(a, b) such that regret <= a sqrt(sum |grad|_inf^2) + b max |grad|_inf. docs/paper.md has the proof."""
    complexity = math.log(max(n_experts, 2))
    root, log_potential = math.sqrt(complexity), 4.0
    return 2 * (3 * root + _CAP + log_potential / root), 2 * ((complexity + log_potential) / _CAP + 1)


def _inverse_rate(state: State) -> Array:
    """1 / (eta E)."""
    complexity = simplex.complexity(state.params.n_experts, state.params.prior)
    return jnp.sqrt(larger(state.variance.whole * (1 / complexity), 1 / _CAP**2))


def _exponent(state: State) -> Array:
    """ln(prior) + eta R."""
    return simplex.log_prior(state.params.n_experts, state.params.prior) + state.regret.whole / _inverse_rate(state)


def _weighed(state: State, per_spread: Array) -> tuple[Array, Array]:
    """The weights and the potential that the sums give. `per_spread` is in proportion to 1 / E."""
    exponent = _exponent(state)
    peak = greatest(exponent)
    terms = jnp.exp(exponent - peak)
    weights = terms * per_spread / _inverse_rate(state)
    return weights * (1 / summed(weights)), summed(terms) * jnp.exp(peak)
