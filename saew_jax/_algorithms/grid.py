"""The instances of `auto`: SAEW whose `alpha` and `B` are multiples of what the gradients show.

Each function is written for one instance. `auto` maps it over the grid.
"""

import math
from dataclasses import replace

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import DTypeLike

from . import ball, focused, saew
from .contract import pytree
from .control import when
from .gradient import Gradient
from .sums import ratio, summed

SIZE = 48  # a multiple of 16, which is how many rows a CPU's matrix kernels take at a time
# Too large a U costs a few short sessions, and too small a one loses the optimum. So the range reaches high.
_U_RANGE = 0.3, 600.0
_D0_RANGE = 4, 96
# Low values make wide balls and long steps, which suit correlated columns. High ones make the least noise.
_ALPHA_RANGE = 55.0, 400.0
# Those are for d0 = 8. The theory widens the ball in proportion to d0, but few of a large support's
# coordinates are wrong at once, and a higher alpha takes that back in part.
_TYPICAL_D0, _ALPHA_GROWTH = 8, 0.4
# About the largest of a few hundred gradients. It keeps a session from ending on a few small ones.
_B = 6.0
# The t-th measurement has the weight _RECENCY / (t + _RECENCY - 1), so that the latest fifth or so counts.
_RECENCY = 5
# A loss that shows no curvature counts as having this much, in units of |grad| / U. No session ends on so little,
# but epsilon stays finite, and the estimate follows the average.
_LEAST_CURVATURE = 1e-4
# A secant is negative, beyond rounding, below this share of the gradients' size times the distance. That distance must
# be at least this share of the mixture's norm.
_NEGATIVE = 0.01
# While the optimum is in the ball, a coordinate's summed gradient stays near the root of the summed |grad|_inf^2. Past
# this many times that, it presses on the edge.
_PRESSING = 1.75
# It is then widened by so many sessions, which is a factor of 8.
_LEAP = 6


def default_points() -> np.ndarray:
    """(SIZE, 4) rows of (d0, alpha, U, B), spread evenly on a logarithmic scale.

    No two share a value of U or alpha. Whatever range of one axis suits the data, its instances cover the others,
    and their sessions end at different times, which BOA's average gains from.
    """
    index = np.arange(SIZE)

    def spread(span: tuple[float, float], shares: np.ndarray) -> np.ndarray:
        return span[0] * (span[1] / span[0]) ** shares

    # Multiples of these two numbers fill the unit square about as evenly as any can.
    first, second = (index * (math.sqrt(5) - 1) / 2) % 1, (index * (math.sqrt(2) - 1) + 0.5) % 1
    d0 = spread(_D0_RANGE, first).round()
    alpha = spread(_ALPHA_RANGE, second) * (d0 / _TYPICAL_D0) ** _ALPHA_GROWTH
    return np.column_stack([d0, alpha, spread(_U_RANGE, index / (SIZE - 1)), np.full(SIZE, _B)])


@pytree
class Instance:
    learner: saew.State
    curvature: Array  # of the loss, between the iterate and the mixture: a recent mean
    gradient_size: Array  # a recent mean of |grad|_inf


def init(point: Array, dim: int, subroutine: ball.Subroutine, dtype: DTypeLike | None) -> Instance:
    """An instance for one row of (d0, alpha, U, B)."""
    d0, alpha, U, B = point
    learner = saew.init(saew.Params(dim, jnp.minimum(d0, dim), alpha, U, B, subroutine=subroutine, dtype=dtype))
    return Instance(learner, jnp.zeros_like(U), jnp.zeros_like(U))


def learn(
    instance: Instance, point: Array, grad: Gradient, mixture: Array, mixture_grad: Gradient, t: Array, is_taken: Array
) -> tuple[Instance, Array]:
    """Take the t-th step. Both gradients are of the same loss, so they show its curvature. Is it negative?"""
    learner = instance.learner
    rise, run = grad.secant(learner.iterate, mixture_grad, mixture), summed((learner.iterate - mixture) ** 2)

    def measured(_: object) -> tuple[Array, Array, Array, Array]:
        share = _RECENCY / (t.astype(mixture.dtype) + _RECENCY - 1)
        curvature = instance.curvature + share * (ratio(rise, run) - instance.curvature)
        size = instance.gradient_size + share * (grad.largest - instance.gradient_size)
        return curvature, size, *_alpha_and_B(point, curvature, size)

    old = instance.curvature, instance.gradient_size, jnp.asarray(learner.params.alpha), jnp.asarray(learner.params.B)
    curvature, size, alpha, B = when(is_taken, measured, old)
    is_apart = is_taken & (run > _NEGATIVE**2 * summed(mixture**2))
    is_negative = is_apart & (rise < -_NEGATIVE * (grad.largest + mixture_grad.largest) * jnp.sqrt(run))
    return Instance(saew.learn(saew.recalibrated(learner, alpha, B), grad, is_taken), curvature, size), is_negative


def in_other_units(instance: Instance, factors: Array) -> Instance:
    """The same centre, means and gradients under `FOCUSED`, once each coefficient's unit is times its factor."""
    learner, current = instance.learner, instance.learner.current
    inner = focused.in_other_units(current.inner, factors)
    current = replace(current, inner=inner, mean=current.mean.times(1 / factors))
    return replace(instance, learner=replace(learner, current=current, estimate=learner.estimate / factors))


def is_pressing(instance: Instance) -> Array:
    """Under `FOCUSED`, whether the optimum is outside its ball, and a wider one's distances could still be squared."""
    inner = instance.learner.current.inner
    has_room = inner.radius < jnp.finfo(inner.radius.dtype).max ** 0.4
    return has_room & (jnp.abs(inner.total.whole).max() > _PRESSING * inner.norm.value)


def widened(instance: Instance) -> Instance:
    """SAEW alone only ever shrinks its ball."""
    return replace(instance, learner=saew.reopened(instance.learner, instance.learner.session - _LEAP))


def with_point(instance: Instance, point: Array) -> Instance:
    """Go on with the U of another point. Its `alpha` and `B` apply from the next step."""
    return replace(instance, learner=saew.with_params(instance.learner, replace(instance.learner.params, U=point[2])))


def _alpha_and_B(point: Array, curvature: Array, size: Array) -> tuple[Array, Array]:
    _, alpha, U, B = point
    size = jnp.where(size > 0, size, 1)  # while all gradients are zero, any unit will do
    return alpha * jnp.maximum(curvature, _LEAST_CURVATURE * size / U), B * size
