"""The basis of curves and pairs, for NumPy and JAX alike."""

from ._arrays import Side


def ramps(x: Side, knots: Side) -> Side:
    """clip((x - k[i]) / (k[i + 1] - k[i]), 0, 1) along a new last axis. Between equal knots it is zero."""
    xp, knots = x.__array_namespace__(), knots.reshape(*[1] * (x.ndim + 1 - knots.ndim), *knots.shape)
    low, high = knots[..., :-1], knots[..., 1:]
    return (xp.minimum(xp.maximum(x[..., None], low), high) - low) / xp.where(high > low, high - low, 1)


def products(first: Side, second: Side) -> Side:
    """Of each column of the first with each of the second, which varies faster."""
    return (first[..., :, None] * second[..., None, :]).reshape(*first.shape[:-1], first.shape[-1] * second.shape[-1])
