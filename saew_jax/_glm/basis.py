"""Curves and pairs for `glm`, as more columns."""

from collections.abc import Sequence

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from .._basis import products, ramps


def basis(X: ArrayLike, knots: ArrayLike, pairs: Sequence[tuple[int, int]] = ()) -> Array:
    r"""The columns on which a linear model has a curve for each of X's, as in `fit(curves=True)`.

    Each column is clipped to its first and last knot, and gets a *ramp* between each knot and the next:

    .. math:: r_i(x) = \operatorname{clip}\big((x - k_i) / (k_{i+1} - k_i),\, 0,\, 1\big)

    The result has the :math:`d` clipped columns, then the :math:`m` ramps of each, then the :math:`m^2` columns of each
    pair. Those are the products of its ramps, each less :math:`1 - (i + 1/2) / m`, which is its mean if the knots are
    evenly spaced quantiles. A NaN stays one, in every column that it enters.

    Args:
        X: A row of :math:`d` numbers, or any batch of them.
        knots: :math:`(m + 1, d)`, in increasing order, as `jnp.quantile` gives them. Equal ones make a ramp of zeros.
        pairs: The numbers of the columns that interact. They are static under `jit`.

    >>> import jax.numpy as jnp
    >>> from saew_jax import glm
    >>> glm.basis(jnp.array([[1.5], [99.0]]), jnp.array([[0.0], [1.0], [2.0]])).tolist()
    [[1.5, 1.0, 0.5], [2.0, 1.0, 1.0]]
    """
    X, knots = jnp.asarray(X), jnp.asarray(knots)
    if knots.ndim != 2 or len(knots) < 2 or X.shape[-1:] != knots.shape[1:]:
        raise ValueError(
            f"knots must have at least two rows, and a column for each of X's, got shapes {knots.shape} and {X.shape}."
        )
    intervals, width = len(knots) - 1, knots.shape[1]
    if wrong := [pair for pair in pairs if len(pair) != 2 or not all(0 <= column < width for column in pair)]:
        raise ValueError(f"pairs must each have two columns' numbers, from 0 to {width - 1}, got {wrong[0]}.")
    own = ramps(X, knots.T)
    centred = own - jnp.broadcast_to(1 - (jnp.arange(intervals, dtype=own.dtype) + 0.5) / intervals, own.shape)
    blocks = [
        X.clip(*(jnp.broadcast_to(knots[end], X.shape) for end in (0, -1))),
        own.reshape(*X.shape[:-1], width * intervals),
    ]
    return jnp.concatenate([*blocks, *(products(centred[..., a, :], centred[..., b, :]) for a, b in pairs)], -1)
