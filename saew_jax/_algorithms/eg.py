"""Exponentiated gradient on the simplex, with an adaptive learning rate."""

import math
from dataclasses import replace

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike, DTypeLike

from . import simplex
from .contract import float_type, guarded, leaf, pytree, static, unshared
from .control import select
from .gradient import Dense, Gradient
from .sums import Norm, Sum, greatest, ratio, settled, summed


@pytree
class Params:
    """The settings of exponentiated gradient.

    Args:
        n_experts: How many are mixed.
        prior: Their first weights, uniform by default.
        rate: A factor on the learning rate. 1 has the best worst case, and more learns faster from i.i.d. gradients.
        dtype: The state's float type: float32, or float64 in JAX's 64-bit mode.

    >>> from saew_jax import eg
    >>> eg.init(eg.Params(n_experts=2, prior=[3, 1], rate=4.0)).weights.tolist()
    [0.75, 0.25]
    """

    n_experts: int = static()
    prior: ArrayLike | None = None
    rate: ArrayLike = 1.0
    dtype: DTypeLike | None = static(default=None)


@pytree
class State:
    """A mixture of experts.

    Attributes:
        params: Those of `init`.
        weights: The mixture to play, which sums to one.
        iterate: The same, under the name that every algorithm has.
        skipped: The number of non-finite gradients, which changed nothing else.

    >>> from saew_jax import eg
    >>> eg.init(eg.Params(n_experts=4)).weights.shape
    (4,)
    """

    params: Params
    weights: Array  # (n_experts,)
    total: Sum  # the sum of the gradients
    norm: Norm  # the root of the sum of |grad|_inf^2
    skipped: Array

    @property
    def iterate(self) -> Array:
        return self.weights


def init(params: Params) -> State:
    """Start from the prior.

    Args:
        params: The settings, which are checked unless they are traced.

    >>> from saew_jax import eg
    >>> eg.init(eg.Params(n_experts=2)).weights.tolist()
    [0.5, 0.5]
    """
    dtype = float_type(params.dtype)
    prior = simplex.normalised_prior(params.n_experts, params.prior, dtype)
    state = State(
        params=replace(params, prior=prior, rate=leaf("rate", params.rate, dtype)),
        weights=simplex.first_weights(params.n_experts, prior, dtype),
        total=Sum.zeros((params.n_experts,), dtype),
        norm=Norm.zero(dtype),
        skipped=jnp.zeros((), jnp.int32),
    )
    return unshared(state)


def advance(state: State, grad: Array) -> State:
    r"""Move the weights by exponentiated gradient (Kivinen and Warmuth, 1997).

    For :math:`K` experts with the prior :math:`\pi`, and the gradients :math:`g_t` so far,

    .. math::
        \eta = \mathrm{rate} \cdot \sqrt{\frac{\ln K}{\sum_t \|g_t\|_\infty^2}}, \qquad
        w \propto \pi \exp\left(-\eta \sum_t g_t\right).

    Args:
        state: From `init` or the last `step`.
        grad: That of the loss in the weights, at `state.weights`. For a linear loss, each expert's own loss.

    >>> import jax.numpy as jnp
    >>> from saew_jax import eg
    >>> state = eg.step(eg.init(eg.Params(n_experts=2)), jnp.array([0.0, 1.0]))
    >>> int(state.weights.argmax())
    0
    """
    return settled(learn(state, Dense.of(grad), jnp.array(True)))


def learn(state: State, grad: Gradient, is_taken: Array) -> State:
    """`advance` if the step is taken, with its sums deferred."""
    params = state.params
    total, norm = select(
        is_taken, (state.total.defer(grad.array), state.norm.add(grad.largest)), (state.total, state.norm)
    )
    eta = ratio(jnp.asarray(params.rate * math.sqrt(math.log(max(params.n_experts, 2)))), norm.value)
    exponent = simplex.log_prior(params.n_experts, params.prior) - eta * total.whole
    weights = jnp.exp(exponent - greatest(exponent))
    return replace(state, weights=select(is_taken, weights / summed(weights), state.weights), total=total, norm=norm)


step = guarded(advance)


def constants(n_experts: int, rate: float = 1.0) -> tuple[float, float]:
    """(a, b) such that regret <= a sqrt(sum |grad|_inf^2) + b max |grad|_inf. docs/paper.md has the proof."""
    return (rate + 1 / rate) * math.sqrt(math.log(max(n_experts, 2))) + 2, 0.0
