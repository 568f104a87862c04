"""The hard threshold [theta]_d0."""

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from .contract import varying_like


@jax.jit
def truncate(theta: Array, d0: ArrayLike) -> Array:
    """Keep the `d0` largest coordinates of the last axis. Among equals, the first ones stay.

    Magnitudes order like their bit patterns, so the d0-th largest is found one bit at a time. That takes a
    traced `d0`, which `top_k` does not, and is linear in the dimension, which a sort is not.
    """
    width = 8 * theta.dtype.itemsize
    bits = lax.bitcast_convert_type(jnp.abs(theta), jnp.dtype(f"int{width}"))
    d0 = jnp.broadcast_to(jnp.asarray(d0, jnp.int32), theta.shape[:-1])[..., None]

    def count(mask: Array) -> Array:
        # Sums of floats are several times faster on a CPU, and exact up to 2^24.
        return mask.sum(-1, keepdims=True, dtype=jnp.float32 if theta.shape[-1] < 2**24 else jnp.int32)

    def try_bit(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        threshold, bit, passing = carry
        fewer = count(bits >= threshold | bit)
        return jnp.where(fewer >= d0, threshold | bit, threshold), bit >> 1, jnp.where(fewer >= d0, fewer, passing)

    def undecided(carry: tuple[Array, Array, Array]) -> Array:
        return (carry[1] > 0) & jnp.any((carry[2] > d0) & (d0 > 0))

    start = jnp.zeros_like(bits[..., :1]), jnp.asarray(1 << (width - 2), bits.dtype), count(bits >= 0)
    threshold = lax.while_loop(undecided, try_bit, varying_like(start, bits, d0))[0]
    above, tied = bits > threshold, bits == threshold
    return jnp.where((above & (d0 > 0)) | (tied & (jnp.cumsum(tied, -1, jnp.int32) <= d0 - count(above))), theta, 0)
