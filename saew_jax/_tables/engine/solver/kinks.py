"""The steps that only a loss with a kink needs, since it is solved with the kink rounded off."""

from dataclasses import replace

import numpy as np

from saew_jax._arrays import Host
from saew_jax._losses import Loss
from saew_jax._losses.base import MAX_STEP, Smoothing
from saew_jax._losses.target import sorted_quantile, weighted_quantile

from . import design, newton, tableau
from .design import Columns, support
from .objective import Objective

# This quantile of the residuals' sizes is a Gaussian's standard deviation.
_ONE_DEVIATION = 0.68
# The least scale of an exact fit: a share of the target's spread; if that is zero, of its size; or else a constant.
_LEAST_OF_SPREAD, _LEAST_OF_SIZE, _LEAST_SCALE = 1e-7, 1e-9, 1e-30
# The bandwidth is half the distance within which share = c min(q, 1 - q) (k / n_tail)^p of the rows lie, with these c
# and p, for k coefficients. Smoothing pushes a quantile outward, and overfitting inward. At this width they cancel.
_WINDOW, _NARROWING = 1.4, 0.3
# The window holds at least this many rows for each parameter, which can fit one exactly, and this many more.
_ROWS_PER_PARAMETER, _SPARE_ROWS = 2, 8
# Where all targets are tied at the constant, the bandwidth is this share of that for a Gaussian.
_TIED_WIDTH = 0.1
# The dispersion is at least this share of the loss's scale, or the share of the targets that are tied if that is more.
_LEAST_DISPERSION = 0.25
# The bandwidth is narrowed by this factor, at most this many times,
_NARROWER, _MOST_NARROWINGS = 0.25, 8
# while that would move the number of some group's rows below the fit by a standard error, and this many rows more.
_BIAS_ROWS = 2
# The noise of the draws must not pass for such a move, so it counts this many times.
_DRAW_ERRORS = 3


def is_rounded_to_solve(loss: Loss) -> bool:
    """Whether the rounding is only a device, so that the less of it is left, the better."""
    return loss.has_kink and not loss.threshold


def smoothed(objective: Objective, predictions: Host, size: int) -> Objective:
    """Fit the smoothing to the residuals of a model with `size` columns."""
    loss, weights = objective.loss, objective.weights
    if not loss.has_kink:
        return objective
    rows, trimmed, residuals = objective.observations, weights.total * weights.trim, (objective.y - predictions)[0]
    gaps = abs(residuals - loss.best_shift(residuals, trimmed))
    order = np.argsort(gaps)
    gaps, trimmed, tied, counts = (
        each[order] for each in (gaps, trimmed, objective.tied, weights.own / weights.single)
    )
    scale = float(sorted_quantile(gaps[~tied], trimmed[~tied], _ONE_DEVIATION)) if not tied.all() else 0.0
    scale = (
        max(scale, _LEAST_OF_SPREAD * objective.unit) or _LEAST_OF_SIZE * abs(objective.y_origins[0]) or _LEAST_SCALE
    )
    narrowing = min((size + np.log(rows + 1)) / (rows * loss.tail), 1) ** _NARROWING
    enough = min((_ROWS_PER_PARAMETER * size + _SPARE_ROWS) / counts.sum(), 1)
    window = max(sorted_quantile(gaps, trimmed, _WINDOW * loss.tail * narrowing), sorted_quantile(gaps, counts, enough))
    least = scale * narrowing * max(_TIED_WIDTH * _tied_share(objective), _LEAST_OF_SPREAD)
    bandwidth = loss.threshold * scale or max(float(window) / 2, least)
    return replace(objective, smoothing=Smoothing(np.float64(bandwidth), np.float64(scale * MAX_STEP)))


def least_dispersion(objective: Objective) -> float:
    """Residuals that pile up at the kink would make its curvature infinite, and any gain significant."""
    tail, scale = objective.loss.tail, objective.smoothing.max_step / MAX_STEP
    return tail * (1 - tail) * scale * max(_tied_share(objective), _LEAST_DISPERSION)


def _tied_share(objective: Objective) -> float:
    return float(np.average(objective.tied, weights=objective.weights.total))


def sharpened(objective: Objective, theta: Host, tolerance: float) -> tuple[Objective, Host]:
    """Narrow the bandwidth until it biases no group of rows. A linear term keeps the shrinkage of `theta`."""
    (indices, Z, _), free, tilt = objective.used(theta), support(theta), np.zeros_like(theta)
    derivatives = objective.expansion(theta[:, indices] @ Z).derivative
    tilt[:, indices[1:]] = -objective.gradient(theta, derivatives, indices, Z)[:, 1:]
    objective = replace(objective, tilt=tilt)
    for _ in range(_MOST_NARROWINGS):
        bandwidth, max_step = objective.smoothing
        narrower = replace(objective, smoothing=Smoothing(bandwidth * _NARROWER, max_step))
        if not _is_biased(objective, narrower, theta[:, indices] @ Z, Z):
            break
        objective, tolerance = narrower, tolerance * _NARROWER
        theta = newton.minimise(objective, theta, free, tolerance)
    return objective, theta


def covering(objective: Objective, theta: Host) -> Host:
    """With an intercept that leaves as many rows below the fit as the exact loss could: the quantile's share, give or
    take one for each column, which can fit a row exactly. On a few rows, the rounding is as wide as they are.
    """
    weights, quantile = objective.weights, objective.loss.quantile
    if quantile is None or not objective.design.constraints.intercept or objective.quadratic.unsampled_weight:
        return theta
    residuals = (objective.y - objective.design.predictions(theta))[0]
    drawn = np.sqrt(quantile * (1 - quantile) * (weights.total - weights.own) @ weights.total)
    leeway = (np.count_nonzero(theta[:, 1:]) * weights.single.max() + _DRAW_ERRORS * drawn) / weights.total.sum()
    # Where the share falls between two rows, any value between them is exact.
    least = weighted_quantile(residuals, weights.total, max(quantile - leeway, 0))
    most = -weighted_quantile(-residuals, weights.total, max(1 - quantile - leeway, 0))
    return theta + np.clip(0, least, most) * (np.arange(theta.shape[1]) == 0)


def _is_biased(objective: Objective, narrower: Objective, predictions: Host, Z: Columns) -> bool:
    """A row's group is the rows like it: with indicators for columns, those of its category."""
    weights, found = objective.weights, objective.expansion(predictions)
    change = (narrower.expansion(predictions).derivative - found.derivative)[0]
    drawn = (weights.total - weights.own) * (_DRAW_ERRORS * change) ** 2
    root = tableau.inverse_root(design.gram(Z, weights.total * (weights.single * found.variance[0] + drawn)))
    variances = 1 / design.squared_lengths(root, Z)
    biases = (root @ (Z @ (weights.total * change))) @ root @ Z * variances
    return bool((abs(biases) > np.sqrt(variances) + _BIAS_ROWS * weights.single).any())
