"""The steps that only a loss with a kink needs, since it is solved with the kink rounded off."""

from dataclasses import replace

import numpy as np

from ...._arrays import Host
from ...._losses.base import Smoothing
from ...._losses.target import sorted_quantile
from . import design, newton, tableau
from .design import Columns
from .objective import Objective, support

# This quantile of the residuals' sizes is a Gaussian's standard deviation.
_SCALE_LEVEL = 0.68
# The least scale of an exact fit: a share of the target's spread; if that is zero, of its size; or else a constant.
_LEAST_OF_SPREAD, _LEAST_OF_SIZE, _LEAST_SCALE = 1e-7, 1e-9, 1e-30
# The bandwidth is half the distance within which a share of the rows lie. That share is this many times the thinner
# tail's, times (parameters / rows in that tail) to this power. Smoothing pushes a quantile outward, and overfitting
# pulls it inward. At this width they nearly cancel.
_WINDOW, _NARROWING = 1.4, 0.3
# The window holds at least this many rows for each parameter, which can fit one exactly, and this many more.
_ROWS_PER_PARAMETER, _SPARE_ROWS = 2, 8
# Where all targets are tied at the constant, the bandwidth is this share of that for a Gaussian.
_TIED_WIDTH = 0.1
# In scales of the residuals, which few rows are beyond.
_MAX_STEP = 4
# The dispersion is at least this share of the loss's scale, or the share of the targets that are tied if that is more.
_LEAST_DISPERSION = 0.25
# The bandwidth is narrowed by this factor, at most this many times,
_NARROWER, _MOST_NARROWINGS = 0.25, 8
# while that would move the number of some group's rows below the fit by a standard error, and this many rows more.
_BIAS_ROWS = 2
# The noise of the draws must not pass for such a move, so it counts this many times.
_DRAW_ERRORS = 3


def smoothed(objective: Objective, predictions: Host, size: int) -> Objective:
    """Fit the smoothing to the residuals of a model with `size` slopes."""
    if not objective.loss.has_kink:
        return objective
    weights, units, tied = objective.weights.standing * objective.weights.heeded, objective.units, objective.tied
    rows, tail, residuals = objective.observations, objective.loss.tail, objective.y - predictions
    gaps = abs(residuals - objective.loss.best_shift(residuals, weights))
    order = np.argsort(gaps)
    gaps, weights, tied = gaps[order], weights[order], tied[order]
    scale = float(sorted_quantile(gaps[~tied], weights[~tied], _SCALE_LEVEL)) if not tied.all() else 0.0
    scale = max(scale, _LEAST_OF_SPREAD * units.unit) or _LEAST_OF_SIZE * abs(units.y_origin) or _LEAST_SCALE
    narrowing = min((size + np.log(rows + 1)) / (rows * tail), 1) ** _NARROWING
    counts = (objective.weights.own / objective.weights.single)[order]
    enough = min((_ROWS_PER_PARAMETER * size + _SPARE_ROWS) / counts.sum(), 1)
    window = max(sorted_quantile(gaps, weights, _WINDOW * tail * narrowing), sorted_quantile(gaps, counts, enough))
    least = scale * narrowing * max(_TIED_WIDTH * _tied_share(objective), _LEAST_OF_SPREAD)
    bandwidth = max(float(window) / 2, least)
    return replace(objective, smoothing=Smoothing(np.float64(bandwidth), np.float64(scale * _MAX_STEP)))


def least_dispersion(objective: Objective) -> float:
    """Residuals that pile up at the kink would make its curvature infinite, and any gain significant."""
    tail, scale = objective.loss.tail, objective.smoothing.max_step / _MAX_STEP
    return tail * (1 - tail) * scale * max(_tied_share(objective), _LEAST_DISPERSION)


def _tied_share(objective: Objective) -> float:
    return float(np.average(objective.tied, weights=objective.weights.standing))


def sharpened(objective: Objective, theta: Host, tolerance: float) -> tuple[Objective, Host]:
    """Narrow the bandwidth until it biases no group of rows. A linear term keeps the shrinkage of `theta`."""
    places, tilt = support(theta), np.zeros(len(theta))
    Z = objective.design.columns(places)
    tilt[places[1:]] = -objective.gradient(theta, objective.derivatives(theta[places] @ Z).slope, places, Z)[1:]
    objective = replace(objective, tilt=tilt)
    for _ in range(_MOST_NARROWINGS):
        bandwidth, max_step = objective.smoothing
        narrower = replace(objective, smoothing=Smoothing(bandwidth * _NARROWER, max_step))
        if not _is_biased(objective, narrower, theta[places] @ Z, Z):
            break
        objective, tolerance = narrower, tolerance * _NARROWER
        theta = newton.minimise(objective, theta, places, tolerance)
    return objective, theta


def _is_biased(objective: Objective, narrower: Objective, predictions: Host, Z: Columns) -> bool:
    """A row's group is the rows like it: with indicators for columns, those of its level."""
    weights, found = objective.weights, objective.derivatives(predictions)
    change = narrower.derivatives(predictions).slope - found.slope
    drawn = (weights.standing - weights.own) * (_DRAW_ERRORS * change) ** 2
    root = tableau.inverse_root(design.gram(Z, weights.standing * (weights.single * found.variance + drawn)))
    variances = 1 / design.squared_lengths(root, Z)
    biases = (root @ (Z @ (weights.standing * change))) @ root @ Z * variances
    return bool((abs(biases) > np.sqrt(variances) + _BIAS_ROWS * weights.single).any())
