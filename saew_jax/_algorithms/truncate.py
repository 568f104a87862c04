"""The hard threshold [theta]_d0."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from .control import is_branchless, select, varying_like


class _Search(NamedTuple):
    """The next `bit` to try, the key so far, and how many non-zero coordinates are at least that."""

    bit: Array
    size: Array
    place: Array
    passing: Array


@jax.jit
def truncate(theta: Array, d0: ArrayLike) -> Array:
    """Keep the `d0` largest coordinates of the last axis. Among equals, the first ones stay.

    Magnitudes order like their bit patterns. With the bits of its place after them, each coordinate has a key of its
    own, and the d0-th largest key is found one bit at a time. That takes a traced `d0`, which `top_k` does not, and
    is linear in the dimension, which a sort is not. An accelerator sorts all the same, to spare the loop.
    """
    width, dim = 8 * theta.dtype.itemsize, theta.shape[-1]
    sizes = lax.bitcast_convert_type(jnp.abs(lax.stop_gradient(theta)), jnp.dtype(f"int{width}"))
    places, place_bits = dim - 1 - lax.broadcasted_iota(sizes.dtype, theta.shape, theta.ndim - 1), dim.bit_length()
    d0 = jnp.broadcast_to(jnp.asarray(d0, jnp.int32), theta.shape[:-1])[..., None]

    def at_least(size: Array, place: Array) -> Array:
        return (sizes > size) | ((sizes == size) & (places >= place) & (size > 0))

    def count(mask: Array) -> Array:
        # Sums of floats are several times faster on a CPU, and exact up to 2^24.
        return mask.sum(-1, keepdims=True, dtype=jnp.float32 if dim < 2**24 else jnp.int32)

    def try_bit(search: _Search) -> _Search:
        in_size = search.bit >= place_bits
        size = search.size | jnp.where(in_size, 1 << (search.bit - place_bits), 0)
        place = search.place | jnp.where(in_size, 0, 1 << search.bit)
        passing = count(at_least(size, place))
        higher = _Search(search.bit, size, place, passing)
        return select(passing >= d0, higher, search)._replace(bit=search.bit - 1)

    def undecided(search: _Search) -> Array:
        return (search.bit >= 0) & jnp.any((search.passing > d0) & (d0 > 0))

    if is_branchless():
        rank = (dim - d0).clip(0, dim - 1)
        size, place = (jnp.take_along_axis(each, rank, -1) for each in lax.sort((sizes, places), num_keys=2))
    else:
        zero = jnp.zeros_like(sizes[..., :1])
        start = _Search(jnp.asarray(width - 2 + place_bits, sizes.dtype), zero, zero, count(sizes > 0))
        _, size, place, _ = lax.while_loop(undecided, try_bit, varying_like(start, sizes, d0))
    return jnp.where(at_least(size, place) & (d0 > 0), theta, 0)
