"""Two sparse models on a working set, a subset and a lasso solution, and how much of each to take."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from . import paths
from .surrogate import Quadratic

# Plain generalised cross-validation undershrinks when noise is uneven, so each degree of freedom counts more.
_CAUTION = {"square": 1.5, "quantile": 1.25, "logistic": 1.1}


class Candidates(NamedTuple):
    """Models are an intercept followed by one slope per column."""

    subset: np.ndarray
    lasso: np.ndarray
    share: float  # of the lasso, in the best blend
    dispersion: float  # by how much a useless column is expected to lower the objective

    def blend(self, share: float, cap: int) -> np.ndarray:
        theta = share * self.lasso + (1 - share) * self.subset
        if np.count_nonzero(theta[1:]) <= cap:
            return theta
        return self.lasso if share > 0.5 else self.subset


def solve(
    total: Quadratic, sd: np.ndarray, dim: int, largest: int, loss: str, rate: Callable[[np.ndarray], np.ndarray] | None
) -> Candidates:
    """Solve on the quadratic, and rate the solutions by their estimated risk on new rows.

    `sd` scales the l1 penalty, and is zero for a column to leave out. The working set was chosen from `dim`
    columns. `rate` gives twice the loss of models, where the quadratic only approximates it.
    """
    per_row, full = total.squared_weight / total.weight, total.matrix
    rows, means = total.weight / per_row, full[0, 1:] / full[0, 0]
    centred = full[1:, 1:] - np.outer(full[0, 1:], means)
    usable = (sd > 0) & (np.diagonal(centred)[:-1] > 1e-13 * np.diagonal(full)[1:-1])
    unit = np.append(usable / np.where(usable, sd, 1) * paths.tilt(len(sd)), 1)
    matrix = centred * np.outer(unit, unit)

    noise = paths.Noise(rows, total.variance / full[0, 0] * per_row, np.float64(dim))
    sizes = np.array([min(largest, 0.7 * (rows - 2)), min(largest, rows - 3)], int)
    solutions, objectives, worth = map(np.asarray, paths.solve(matrix, sizes, noise))
    slopes, sizes = solutions * unit[:-1], np.count_nonzero(solutions, axis=1)
    thetas = np.column_stack([means[-1] - np.sum(slopes * means[:-1], 1), slopes])
    if rate is None:
        left = np.maximum(objectives, paths.EXACT * matrix[-1, -1] + 1e-300)
        deviance, dispersion = rows * np.log(left), left[-1] / max(rows - 1 - sizes[-1], 1)
    else:
        dispersion = total.variance / total.curvature * per_row
        deviance = rate(thetas) / dispersion

    # Penalties and strengths are in standard deviations of a useless column's correlation.
    penalties = np.abs(matrix[-1, :-1]).max() * paths.PENALTIES / np.sqrt(dispersion * total.curvature)
    strengths = np.sqrt(worth[solutions[-1] != 0] / (noise.dispersion or dispersion))
    freedom = sizes + np.append(_screening(penalties, len(sd), dim), _searching(strengths, dim))

    def risk(caution: float) -> np.ndarray:
        """Generalised cross-validation, in units of deviance."""
        return deviance - 2 * rows * np.log1p(-np.minimum(caution * freedom / max(rows - 1, 1), 0.99))

    # Exponential weights along the path vary less than its minimum does. The cut keeps the mean sparse.
    along = risk(_CAUTION[loss])[:-1]
    best, weights = along.argmin(), np.maximum(np.exp((along.min() - along) / 4) - 0.2, 0)
    lasso = np.sum(weights[:, None] * thetas[:-1], 0) / weights.sum()
    handicap = _handicap(loss, total.variance / per_row, sizes[-1], sizes[best])
    share = np.clip((risk(1)[-1] - risk(1)[best] - handicap) / 10, 0, 1)
    return Candidates(thetas[-1], lasso, float(share), float(dispersion))


def _handicap(loss: str, information: float, subset: int, lasso: int) -> float:
    """The deviance by which the lasso must beat the subset to get a share, given their numbers of columns."""
    # The noise in the estimate of the lasso's risk grows with the columns that it adds.
    chance = np.sqrt(max(lasso - subset, 0))
    if not subset:
        return 4 + 5 * chance
    if loss == "logistic":
        # With few rows in doubt, a subset is overconfident in a way that its deviance does not show.
        return float(np.interp(information, [60, 250], [-10, 4 + chance]))
    return 4 + 2.5 * chance


def _screening(penalties: np.ndarray, size: int, dim: int) -> np.ndarray:
    """The degrees of freedom that screening adds to the lasso's.

    A lasso on the whole table would also pay for the useless columns that only just pass its penalty.
    Screening misses about a third of those, which would flatter the lasso on the working set.
    """
    passing = np.array([math.erfc(penalty / math.sqrt(2)) for penalty in penalties])
    return max(dim - size, 0) * passing / 3


def _searching(strengths: np.ndarray, dim: int) -> float:
    """The degrees of freedom that the search adds to a subset's. Columns that only just got in cost most."""
    threshold = np.sqrt(2 * np.log(dim / max(len(strengths), 1)) + paths.ENTRY)
    return float(5 * np.sum(np.exp(-(np.maximum(strengths - threshold, 0) ** 2) / 8)))
