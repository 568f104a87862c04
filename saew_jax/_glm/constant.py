"""The best constant under any convex loss, and the scale of predictions around it. Neither needs a first guess."""

from collections.abc import Callable

import jax.numpy as jnp
from jax import Array, lax

from .._algorithms.control import varying_like
from .._algorithms.sums import ratio, root_mean_square

Slopes = Callable[[Array], Array]  # of each row's loss, at one prediction


def best(slopes: Slopes, shares: Array, n: Array) -> Array:
    """Where the mean slope is zero.

    Before the first event of a count or a class it never is. Then it is where 1 / (n + 1) of the slope at zero is
    left, which for a class is Jeffreys' rule.
    """

    def mean(at: Array) -> Array:
        return jnp.sum(shares * slopes(at))

    at_zero = mean(jnp.zeros_like(n))
    side = -jnp.sign(at_zero)
    has_no_root = side * mean(side * jnp.finfo(n.dtype).max) <= 0
    left = jnp.where(has_no_root, at_zero / (n + 1), 0)
    return side * _largest(lambda size: side * (mean(side * size) - left) <= 0, at_zero)


def unit(slopes: Slopes, shares: Array, y: Array, at: Array) -> Array:
    """The width of the interval around `at` over which the mean slope changes by a typical row's slope.

    That is the target's standard deviation under the square loss, its interquartile range under the median's,
    and 2.2 for even odds. Targets that tie with `at` are left out: on a kink they would make it zero.
    """
    limits = jnp.finfo(at.dtype)
    shares = jnp.where(jnp.abs(y - at) > 2 * limits.eps * jnp.abs(at) + limits.tiny / limits.eps, shares, 0)
    shares = ratio(shares, shares.sum())
    typical = root_mean_square(slopes(at), shares)
    return 2 * _largest(lambda half: jnp.sum(shares * (slopes(at + half) - slopes(at - half))) < typical, at)


def _largest(holds: Callable[[Array], Array], like: Array) -> Array:
    """The largest float that meets a condition which holds from zero up to it. Floats order like their bits."""
    width = 8 * like.dtype.itemsize

    def try_bit(_: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        found, bit = carry
        return jnp.where(holds(lax.bitcast_convert_type(found | bit, like.dtype)), found | bit, found), bit >> 1

    start = jnp.zeros((), f"int{width}"), jnp.asarray(1 << (width - 2), f"int{width}")
    return lax.bitcast_convert_type(lax.fori_loop(1, width, try_bit, varying_like(start, like))[0], like.dtype)
