"""Exponential weights over the corners of a ball, with half of the prior on the support of its centre.

A coordinate's two corners have opposite gradients and equal priors, so one number serves for both.
"""

import math
from dataclasses import replace

import jax.numpy as jnp
from jax import Array

from .contract import pytree
from .control import select, when
from .gradient import Dense, Gradient
from .sums import Norm, Sum, greatest, ratio, reciprocal, settled, summed

# The factor on the rate with the best worst case. A typical coordinate's gradient is about a third of the largest,
# by which that rate is set. From 3 on, useless corners draw so much weight that their noise costs more.
RATE = 2.0
# The rate starts as if this many steps had been taken, so that the first gradient does not throw the iterate
# into a corner of the ball, where it would spoil the session's average.
WARM_UP = 8.0


@pytree
class State:
    center: Array  # (dim,)
    radius: Array
    support: Array  # the number of non-zeros in the centre
    total: Sum  # (dim,), the sum of the gradients
    norm: Norm  # the root of the sum of |grad|_inf^2
    direction: Array  # (dim,), in the unit ball

    @property
    def iterate(self) -> Array:
        return self.center + self.radius[..., None] * self.direction


def init(center: Array, radius: Array, B: Array) -> State:
    """Start at the centre. The rate adapts to the gradients, so `B` is not used."""
    dtype = center.dtype
    support = jnp.sum(center != 0, dtype=dtype)
    total = Sum.zeros(center.shape, dtype)
    return State(center, jnp.asarray(radius, dtype), support, total, Norm.zero(dtype), jnp.zeros_like(center))


def advance(state: State, grad: Array) -> State:
    """`learn`, as a subroutine's `step`."""
    return settled(learn(state, Dense.of(grad), jnp.array(True)))


def learn(state: State, grad: Gradient, is_taken: Array) -> State:
    """Learn from a gradient taken at `state.iterate`, if the step is taken.

    With G_t = |grad|_inf at step t, the two corners of coordinate j get

        weight ~ prior_j * exp(-+ eta * sum grad_j),   eta = RATE * sqrt(ln(4 dim) / (sum G_t^2 + WARM_UP max G_t^2)).
    """

    def rated(old: tuple[Norm, Array]) -> tuple[Norm, Array]:
        norm = old[0].add(grad.largest)
        return norm, _relative_rate(state, norm) * reciprocal(norm.largest)

    total = select(is_taken, state.total.defer(grad.array), state.total)
    norm, eta = when(is_taken, rated, (state.norm, jnp.zeros_like(state.radius)))
    score = -eta * total.whole
    # The mean score under the last weights. By Gibbs' inequality it is within about ln(4 dim) of the largest, and it
    # costs less than a maximum.
    direction = select(is_taken, _direction(state, score, summed(state.direction * score)), state.direction)
    return replace(state, total=total, norm=norm, direction=direction)


def in_other_units(state: State, factors: Array) -> State:
    """Once each coefficient's unit is multiplied by its factor. The weights follow, since `learn` relies on them."""
    state = replace(state, center=state.center / factors, total=state.total.times(factors))
    score = -_relative_rate(state, state.norm) * ratio(state.total.whole, state.norm.largest)
    return replace(state, direction=_direction(state, score, greatest(jnp.abs(score))))


def _relative_rate(state: State, norm: Norm) -> Array:
    """eta, times the largest G."""
    return RATE * jnp.sqrt(_complexity(state.center.size) / (norm.squares.value + WARM_UP))


def _direction(state: State, score: Array, shift: Array) -> Array:
    """prior * sinh(score) / sum(prior * cosh(score)), by one exponential for each coordinate.

    The `shift` must be near the largest |score|, to keep the exponentials in range.
    """
    prior, heavier = _prior(state), jnp.exp(jnp.abs(score) - shift)
    # The product of a coordinate's two weights is known. A weight below eps^2 is too small to matter.
    lighter = jnp.exp(-2 * shift) / (heavier + jnp.finfo(score.dtype).eps ** 2)
    both = prior * (heavier + lighter)
    size = (2 * prior * heavier - both) * (1 / summed(both))
    return jnp.where(score > 0, size, 0) - jnp.where(score < 0, size, 0)


def constants(dim: int) -> tuple[float, float]:
    """(a, b) of the regret bound. docs/paper.md has the proof."""
    root = math.sqrt(_complexity(dim))
    return (RATE + 1 / RATE) * root + 2, math.sqrt(WARM_UP) / RATE * root


def _complexity(dim: int) -> float:
    """ln(1 / prior) of the least likely corner."""
    return math.log(4 * dim)


def _prior(state: State) -> Array:
    """In proportion to 1 / dim + [center_j != 0] / support, which is uniform around a centre of zero."""
    return 1 + jnp.where(state.center != 0, state.center.size / jnp.maximum(state.support, 1), 0)
