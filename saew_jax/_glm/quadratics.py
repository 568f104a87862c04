"""The quadratic that stands in for a row's loss.

With g and lambda the loss's slope and curvature, averaged over the posterior of the row's prediction, the row has
the target prediction - g / lambda and the weight w lambda.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from .._algorithms.sums import ratio, root_mean_square
from .._losses.kinked import MEAN_GAP
from .loss import RowLoss

# Gauss-Hermite quadrature. It takes the curvature from the slopes (Stein's lemma), so it cannot miss a sharp bend.
_NODES, _MASSES = np.polynomial.hermite_e.hermegauss(6)
# In units: how far a row's quadratic may pull its prediction, and the largest sd. Rows on a straight part of
# the loss would pull without end once closed, and an exponential's average overflows.
REACH = 3.0
# A kink is rounded over this share of the mean |residual|, times n^(-1/4). More biases a tail quantile, and with much
# less, tied targets take all the curvature. Residuals count as at least _EXACT units and at most one.
_BANDWIDTH, _EXACT = 0.1, 1e-3


class Open(NamedTuple):
    """Rows whose quadratics follow the fit."""

    X: Array
    y: Array
    w: Array
    extra: Array  # the weight of the closed rows that each stands for, as one of a sample
    prediction: Array  # linear
    sd: Array  # its posterior standard deviation
    rivals: Array | None = None  # under a softmax, ln sum exp of the other classes' predictions

    @property
    def total(self) -> Array:
        return self.w + self.extra


class Quadratics(NamedTuple):
    slope: Array
    curvature: Array
    size: Array  # the root mean square of the slope


def expansion(loss: RowLoss, rows: Open, unit: Array, n: Array) -> Callable[[Open], Quadratics]:
    """g = E slope(p + sd xi) and lambda = E xi slope(p + sd xi) / sd, for a standard normal xi.

    Any kink is rounded to suit these `rows`.
    """
    residual = ratio(rows.total @ jnp.clip(jnp.abs(rows.y - rows.prediction), _EXACT * unit, unit), rows.total.sum())
    share = jnp.maximum(_BANDWIDTH * n**-0.25, loss.threshold / MEAN_GAP)
    bandwidth = jnp.maximum(share * residual, jnp.finfo(n.dtype).tiny)
    nodes, masses = (jnp.asarray(each, unit.dtype)[:, None] for each in (_NODES, _MASSES / _MASSES.sum()))

    def quadratics(rows: Open) -> Quadratics:
        centre = rows.prediction if rows.rivals is None else rows.prediction - rows.rivals
        least = 2 * jnp.finfo(unit.dtype).eps * jnp.abs(centre)  # or the nodes coincide
        predictions = centre[None] + nodes * (sd := jnp.maximum(rows.sd, least))[None]
        slopes = loss.slope(predictions, jnp.broadcast_to(rows.y, predictions.shape), bandwidth)
        g = jnp.sum(masses * slopes, 0)
        curvature = ratio(jnp.sum(masses * nodes * (slopes - g[None]), 0), sd)
        curvature = jnp.maximum(curvature, ratio(jnp.abs(g), REACH * unit))
        if loss.is_quadratic:  # which is its own stand-in
            curvature = jnp.broadcast_to(loss.slope(jnp.ones_like(n), jnp.zeros_like(n), bandwidth), g.shape)
        return Quadratics(g, curvature, root_mean_square(slopes, masses))

    return quadratics
