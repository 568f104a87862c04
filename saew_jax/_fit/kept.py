"""Unshrunk coefficients for the kept columns when the grid runs alone, since SAEW shrinks them all.

The loss is expanded around each row's online forecast. Only the kept columns' rows of that Hessian are held, which is
enough to solve for them beside any other slopes. Under the square loss this is exact.
"""

from typing import NamedTuple

import numpy as np

from .._arrays import Host
from .._losses import Loss
from . import tables
from .config import Config
from .experts.refit import tableau
from .experts.sparse.steps import smoothing
from .linear import Linear, Units
from .rows import Rows


class Sums(NamedTuple):
    """A row for the intercept and for each kept column. Columns and predictions are measured from their origins."""

    hessian: Host  # (1 + kept, 1 + dim)
    right: Host


def is_needed(config: Config) -> bool:
    return bool(config.keep) and not config.refit


def init(config: Config) -> Sums | None:
    size = 1 + len(config.keep)
    return Sums(np.zeros((size, 1 + config.dim)), np.zeros(size)) if is_needed(config) else None


def learn(old: Sums, rows: Rows, forecasts: Host, loss: Loss, units: Units, config: Config) -> Sums:
    """The forecasts are in standard units."""
    X, kept = tables.table(rows.X, config.dim), np.array(config.keep)
    predictions = units.offset + units.unit * forecasts.astype(float)
    gap = np.median(abs(rows.y - predictions)) / units.unit
    found = loss.derivatives(predictions, rows.y, smoothing(loss, gap, units.unit))
    curvatures = found.curvature.mean() if loss.has_kink else found.safe_curvature
    Z = np.vstack([np.ones(len(rows.y)), (tables.dense(X[:, kept]) - units.origin[kept]).T]) * rows.weights
    hessian = tables.sums(X.astype(float), Z * curvatures, units.origin)
    right, decay = Z @ (curvatures * (predictions - units.y_origin) - found.slope), config.decay(len(rows.y))
    return Sums(decay * old.hessian + hessian, decay * old.right + right)


def refitted(sums: Sums, model: Linear, units: Units, config: Config) -> Linear:
    places = np.append(0, 1 + np.array(config.keep))
    rows = np.flatnonzero(np.append(config.intercept, units.columns.varies[places[1:] - 1]))
    theta, places = np.append(model.level - units.y_origin, model.slopes), places[rows]
    gradient, hessian = (sums.hessian @ theta - sums.right)[rows], sums.hessian[np.ix_(rows, places)]
    if len(rows):
        bounded = config.nonnegative & (places > 0)
        theta[places] = tableau.lasso(hessian, gradient, theta[places], np.zeros(len(rows)), bounded)
    return Linear(theta[0] + units.y_origin, theta[1:])
