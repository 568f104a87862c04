"""Slopes for columns that a worker's rows are the first to show, such as the indicator of their own group.

Without them the present fit would be wrong about all those rows, and its gradients would say little of the final one.
"""

import numpy as np
from scipy import optimize, sparse

from ..._arrays import Host
from ..._losses import Loss
from .. import tables
from ..linear import Linear
from ..rows import Rows
from ..scaling import Columns
from .brief import Brief, Guide

# A column is new if these rows hold more of its squares than all earlier ones, and this many times as much a row.
_SURPRISE = 10
# It must also be in about this many rows, or its slope would only fit their noise.
_LEAST_ROWS = 16
_MOST_STEPS = 25


def of(X: tables.Table, here: Columns, known: Columns, mean_weight: float) -> Host:
    """Their numbers."""
    squares = here.variance + (here.mean - known.mean) ** 2
    new = np.flatnonzero(squares > known.variance * max(_SURPRISE, known.weight / here.weight))
    if not len(new):
        return new
    return new[here.weight * squares[new] > _LEAST_ROWS * mean_weight * _largest(_gaps(X, new, known)) ** 2]


def fitted(X: tables.Table, rows: Rows, new: Host, predictions: Host, loss: Loss, guide: Guide, brief: Brief) -> Guide:
    """The guide, whose `predictions` are given, with the slopes of the `new` columns fitted to these rows."""
    known, model = brief.columns, guide.model
    Z, y = _gaps(X, new, known), loss.own_target(rows.y) - brief.y_origin
    # What earlier rows know of each slope, and one more row's worth.
    prior = guide.curvature * (known.weight * known.variance[new] + rows.weights.mean() * _largest(Z) ** 2)
    start = loss.derivatives(predictions, y, guide.smoothing).slope
    noise = start**2 @ rows.weights**2 / rows.weights.sum() / guide.curvature or 1.0
    scale = np.sqrt(noise / (prior + guide.curvature * (rows.weights @ Z**2)))

    def objective(steps: Host) -> tuple[float, Host]:
        moves = steps * scale
        moved = predictions + Z @ moves
        value = rows.weights @ loss.smooth_value(moved, y, guide.smoothing) + prior @ moves**2 / 2
        slopes = rows.weights * loss.derivatives(moved, y, guide.smoothing).slope
        return value / noise, (slopes @ Z + prior * moves) * scale / noise

    bounds = optimize.Bounds(-model.slopes[new] / scale) if brief.config.nonnegative else None
    steps = optimize.minimize(
        objective, np.zeros(len(new)), jac=True, method="L-BFGS-B", bounds=bounds, options={"maxiter": _MOST_STEPS}
    ).x
    slopes, doubts = model.slopes.copy(), guide.doubts.copy()
    slopes[new], doubts[new] = slopes[new] + steps * scale, 0
    level = model.level + (steps * scale) @ (brief.origin[new] - (0 if sparse.issparse(X) else known.mean[new]))
    return guide._replace(model=Linear(level, slopes), doubts=doubts)


def _gaps(X: tables.Table, new: Host, known: Columns) -> tables.Table:
    return X[:, new] if sparse.issparse(X) else X.take(new, 1) - known.mean[new]


def _largest(Z: tables.Table) -> Host:
    return tables.dense(abs(Z).max(0))
