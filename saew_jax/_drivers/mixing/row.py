"""One row of forecasts, which may have more digits than the weights."""

import jax.numpy as jnp
from jax import Array

from saew_jax._algorithms.losses import Loss, slope


def mixed(weights: Array, forecasts: Array) -> Array:
    """The weights are normalised again, or their rounding would be multiplied by the forecasts' offset."""
    weights = weights.astype(forecasts.dtype)
    return jnp.sum(weights * jnp.nan_to_num(forecasts)) / weights.sum()


def regrets(weights: Array, forecasts: Array, y: Array, loss: Loss) -> Array:
    """By how much each expert beat the mixture, on the loss's tangent. A sleeper is deemed to agree with it."""
    prediction = mixed(weights, forecasts)
    gaps = jnp.where(jnp.isnan(forecasts), 0, prediction - jnp.nan_to_num(forecasts))
    return (slope(loss, prediction, y) * gaps).astype(weights.dtype)
