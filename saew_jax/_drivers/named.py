"""`glm`'s losses by their names, for the learners of gradients."""

import functools

import jax
import jax.numpy as jnp
from jax import Array

from .. import _losses
from .._algorithms.losses import Loss
from .._losses.base import Smoothing

# Beyond this log of a mean, a loss's slope is held. A wide ball's gradients would overflow.
_FARTHEST = 25.0


def joint(scores: Array, y: Array) -> Array:
    """The log loss of a softmax over the last axis but one, spread over the classes. The last axis is of rows."""
    classes = jnp.arange(scores.shape[-2]).reshape(*[1] * (scores.ndim - 2), -1, 1)
    return jnp.where(classes == y, -jax.nn.log_softmax(scores, -2), 0)


@functools.cache  # the same function for the same name, so that nothing compiles twice
def loss(name: str) -> Loss:
    own = _losses.named(name)()
    if own.is_joint:
        return joint
    limit = _FARTHEST if own.online_limit < jnp.inf else jnp.inf
    if own.threshold:
        return lambda predictions, y: own.smooth_value(predictions, y, Smoothing(own.threshold, jnp.inf))
    value = jax.custom_jvp(lambda predictions, y: own.value(predictions, y))
    value.defjvps(lambda change, _, predictions, y: change * own.derivative(predictions.clip(-limit, limit), y), None)
    return value
