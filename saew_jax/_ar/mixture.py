"""ML-Poly for one step ahead of one series, under that step's delay.

A late row is learned as if it had come on time. The weights then follow errors that persist, and those may have turned
by the time that they are used. So the forecasts use their running mean over several delays.

A rule that forgets would keep readmitting a poor member. So it heeds each only to a degree: the lowest recent loss of
any member, over that member's own, squared.

On a random walk, every move away from the last value is a loss. So the mixture's change is shrunk by the slope, from 0
to 1, of the real changes on those that it had issued.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._algorithms import losses, mlpoly
from .._algorithms.control import select
from .._algorithms.sums import ratio
from .._drivers.mixing import row

# The running mean spans this many delays. Regrets and losses are forgotten over those, and this many more steps.
_DELAYS, _STEPS = 10, 100
# Neither spans more than this share of the series, since the members were still learning at its start.
_LATEST = 1 / 3
_LEAST_CONFIDENCE = 1e-9


class Mixture(NamedTuple):
    learner: mlpoly.State
    losses: Array  # (members,)
    weights: Array  # (members,): the running mean
    moments: Array  # (2,): the means of its issued change times the real one, and times itself


def init(members: int, dtype: np.dtype) -> Mixture:
    learner = mlpoly.init(mlpoly.Params(members, dtype=dtype))
    return Mixture(learner, jnp.zeros(members, dtype), learner.weights, jnp.zeros(2, dtype))


def step(old: Mixture, forecasts: Array, issued: Array, y: Array, delay: Array, age: Array) -> Mixture:
    """From the members' `forecasts` of a change y, and their mix as `issued`. In a gap y is NaN."""
    span, memory = (1 + jnp.minimum(_DELAYS * delay + more, _LATEST * age) for more in (0, _STEPS))
    before = _confidences(old.losses)
    regrets = before * row.regrets(mlpoly.awake_weights(old.learner, before), forecasts, y, losses.square)
    learner = mlpoly.with_regret(mlpoly.discounted(old.learner, 1 - 1 / memory), regrets)
    recent = old.losses + ((forecasts - y) ** 2 - old.losses) / memory
    weights = old.weights + (mlpoly.awake_weights(learner, _confidences(recent)) - old.weights) / span
    moments = old.moments + (issued * jnp.stack([y, issued]) - old.moments) / age
    return select(jnp.isfinite(regrets + recent).all(), Mixture(learner, recent, weights, moments), old)


def trust(mixtures: Mixture) -> Array:
    """The factor on each mixture's change."""
    product, square = jnp.moveaxis(mixtures.moments, -1, 0)
    return jnp.where(square > 0, ratio(product, square).clip(0, 1), 1)


def _confidences(recent: Array) -> Array:
    return jnp.where(recent > recent.min(), ratio(recent.min(), recent) ** 2, 1).clip(_LEAST_CONFIDENCE)


# Over axes of steps ahead and of series.
step_each = jax.vmap(jax.vmap(step, (0, 0, 0, 0, None, 0)), (0, 0, 0, 0, 0, None))
mixed_each = jax.vmap(jax.vmap(row.mixed))
