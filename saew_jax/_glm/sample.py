"""Which rows stay open: a weighted sample of the whole stream, which favours those that bear most on the fit.

A closed row keeps the quadratic that it had, which is as good as its loss while the fit stays near. On sorted rows
the fit moves on. The sample shows when it has, and then takes the closed rows' place.
"""

import math

import jax
import jax.numpy as jnp
from jax import Array, lax

from .._algorithms.sums import matmul, ratio
from .quadratics import Open, Quadratics
from .solution import Solution
from .summary import Summary

# Closed rows are given up once their bias costs more than the sample's variance would, by this much deviance. On
# shuffled rows that would waste most of the stream, so chance must all but never reach it.
_MARGIN = 20.0
# Those of MurmurHash3's finaliser, under which every bit of a number bears on every other.
_MIXERS = (16, 0x85EBCA6B), (13, 0xC2B2AE35), (16, 1)
_BITS = 20  # of a step's number, which are exact in a float32


def joined(old: Array, new: Array) -> Array:
    """In alternating groups, so that rows that are split over devices stay on theirs."""
    groups, shape = math.gcd(len(old), len(new)), old.shape[1:]
    return jnp.concatenate([each.reshape(groups, -1, *shape) for each in (old, new)], 1).reshape(-1, *shape)


def following_step(step: Array) -> Array:
    return (jnp.floor(lax.stop_gradient(step)) + 1) % 2**_BITS


def lots(step: Array, old: int, new: int) -> Array:
    """A pseudo-random number in (0, 1] for each of the `joined` rows. It depends on no value of theirs."""

    def mixed(bits: Array) -> Array:
        for shift, factor in _MIXERS:
            bits = (bits ^ (bits >> shift)) * jnp.uint32(factor)
        return bits

    places = joined(*jnp.split(jnp.arange(old + new, dtype=jnp.uint32), [old]))
    return (mixed(places + mixed(step.astype(jnp.uint32))).astype(step.dtype) + 1) / 2.0**32


def drawn(rows: Open, sizes: Array | None, lots: Array, size: int) -> tuple[Array, Open]:
    """The places of the rows that stay open, and those rows, by priority sampling (Duffield, Lund and Thorup, 2007).

    Their `total` weights are unbiased for all. Half of them are drawn evenly, and half by any `sizes` of their slopes,
    which keeps a rare class.
    """
    shares = ratio(rows.total, rows.total.sum())
    merits = jnp.ones_like(shares) if sizes is None else 1 + lax.stop_gradient(ratio(sizes, shares @ sizes))
    priorities = jnp.where(shares > 0, shares * merits, 0) / lots
    places = lax.top_k(priorities.astype(jnp.float32), size + 1)[1]
    kept = jax.tree.map(lambda leaf: leaf[places[:-1]], rows)
    least = priorities[places[-1]] * rows.total.sum() / merits[places[:-1]]
    return places[:-1], kept._replace(extra=jnp.where(kept.w > 0, jnp.maximum(kept.extra, least - kept.w), 0))


def gap(
    closed: Summary, fit: Solution, start: Solution, rows: Open, found: Quadratics, now: Summary, Z: Array
) -> Array:
    """The closed rows' gradient at the `fit`, less the sample's estimate of it, over the curvature of all rows.

    It is in the standard units of `now` and Z, and the intercept's comes last.
    """
    dim, unit, slopes = closed.dim, fit.unit[0], found.slope
    level = fit.at_mean_of(closed)[0] - closed.mean.value[-1]
    if closed.has_products:
        coefficients = jnp.append(fit.estimate[0], -1) * (closed.unit / unit)
    else:  # it has residuals from the `start`, and the sample moves its gradient from there
        coefficients, level = -closed.unit[-1:] / unit, -closed.mean.value[-1]
        slopes -= found.curvature * (rows.prediction - start.linear(rows.X)[0])
    slope = matmul(closed.covariance.value, coefficients) * ratio(closed.unit[:dim], now.spread[:dim])
    slope = (
        jnp.where(now.spread[:dim] > 0, slope, 0) + level / unit * now.standardised(closed.mean.value[None, :dim])[0]
    )
    pulls = ratio(rows.extra, now.weight.value) * (slopes / unit)
    own = ratio(closed.weight.value, now.weight.value) * jnp.append(slope, level / unit)
    return own - jnp.append(matmul(pulls, Z), pulls.sum())


def is_stale(distance: Array, rows: Open, sizes: Array, variances: Array, freedom: Array) -> Array:
    """Whether the `gap`, whose squared length under the posterior's covariance is given, is far more than the draws'.

    `sizes` are the rows' slopes in its units. The sample may have missed a rare column, so on average no row counts
    as less than ordinary.
    """
    noises = (rows.extra * sizes) * (rows.total * sizes)
    variance = jnp.maximum(noises @ (1 + variances), noises.sum() * (1 + freedom))
    return (distance > variance * (2 + _MARGIN / (1 + freedom))) & (variance > 0)
