"""Targets that miss some of the rows, under the square loss, where all targets share the columns' moments.

Such a target meets a block with a summary of its own, made from the shared one. Afterwards its residuals' moments are
carried back onto the shared columns. So its gradient stays that of its own rows, and only the curvature of its past
ones is borrowed. An error in that multiplies the later moves of the fit alone.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from .._algorithms.sums import Sum, matmul, ratio
from .summary import Summary


class View(NamedTuple):
    """A target's quadratic, in the shared columns' standard units and its own `unit`."""

    G: Array
    b: Array
    varies: Array  # 1 for each column that does in its rows, or else 0
    unit: Array
    mean: Array  # of its rows' [z, y]

    @staticmethod
    def of(own: Summary, shared: Summary) -> "View":
        (G, b), dim = own.correlations(), own.dim
        varies = own.spread[:dim] > 0
        scale = jnp.where(varies, ratio(own.spread[:dim], shared.spread[:dim]), 1)
        mean = jnp.append(shared.standardised(own.mean.value[None, :dim])[0], own.mean.value[dim])
        return View(G * jnp.outer(scale, scale), b[0] * scale, varies.astype(G.dtype), own.spread[dim], mean)


class Fit(NamedTuple):
    """Of coefficients mu to a `View`."""

    unit: Array
    level: Array  # the prediction at the shared columns' mean
    pull: Array  # b - G mu

    @staticmethod
    def of(view: View, mu: Array, pull: Array) -> "Fit":
        return Fit(view.unit, view.mean[-1] - view.unit * (view.mean[:-1] @ mu), pull)


def of_target(shared: Summary, target: Array, weight: Array) -> Summary:
    """With that one target, on rows of that weight."""
    dim = shared.dim

    def own(leaf: Array) -> Array:
        return jnp.concatenate([leaf[..., :dim], jnp.take(leaf, dim + target[None], -1)], -1)

    mean, variance, covariance = (Sum(*map(own, each)) for each in (shared.mean, shared.variance, shared.covariance))
    return Summary(Sum(weight, jnp.zeros_like(weight)), mean, own(shared.unit), variance, covariance)


def carried(shared: Summary, has_gaps: Array, mu: Array, fits: Fit, explained: Array) -> Summary:
    """With those targets' moments as if each shared row had the target z' mu, plus a residual like their own."""
    dim, image = shared.dim, matmul(mu, shared.correlations()[0])
    variance = jnp.where(fits.unit > 0, jnp.sum(mu * (image + 2 * fits.pull), 1) + jnp.maximum(1 - explained, 0), 0)
    covariance = (image + fits.pull).T * ratio(shared.spread[:dim], shared.unit[:dim])[:, None]

    def placed(old: Array, new: Array) -> Array:
        return old.at[..., dim:].set(jnp.where(has_gaps.reshape(*[1] * (old.ndim - 1), -1), new, old[..., dim:]))

    def summed(old: Sum, new: Array) -> Sum:
        return Sum(placed(old.value, new), placed(old.excess, jnp.zeros_like(new)))

    sums = (summed(*pair) for pair in ((shared.variance, variance), (shared.covariance, covariance)))
    return Summary(shared.weight, summed(shared.mean, fits.level), placed(shared.unit, fits.unit), *sums)
