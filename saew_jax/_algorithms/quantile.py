"""Quantiles of a few numbers, for use at every step."""

import math

import jax.numpy as jnp
from jax import Array

from .sums import greatest, summed

# Up to this many, comparing all pairs is faster than a CPU's sort.
_FEW = 128


def quantile(sizes: Array, level: float) -> Array:
    """`jnp.quantile` of a vector of non-negative numbers."""
    if len(sizes) > _FEW:
        return jnp.quantile(sizes, level)
    smaller = summed((sizes[:, None] > sizes[None]).astype(sizes.dtype))
    rank = level * (len(sizes) - 1)
    below, above = (greatest(jnp.where(smaller <= k, sizes, 0)) for k in (math.floor(rank), math.ceil(rank)))
    return below + rank % 1 * (above - below)
