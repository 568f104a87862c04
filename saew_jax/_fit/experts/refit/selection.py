"""Two sparse models on a working set, a subset and a lasso solution, and how much of each to take."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ...arrays import Host
from ...losses import Loss
from ..surrogate import Quadratic
from . import paths

# A column that keeps less than this share of its squares after centring is constant, up to rounding.
_CONSTANT = 1e-13
# The lasso stops at this many columns a row, beyond which its risk cannot be estimated.
_LASSO_COLUMNS_PER_ROW = 0.7
# Keeps generalised cross-validation finite when the degrees of freedom reach the rows.
_MOST_FREEDOM = 0.99
# Solutions along the path get the weight exp(-excess risk / this), less this cut, which keeps their mean sparse.
_TEMPERATURE, _CUT = 4, 0.2
# The lasso's share grows from none to all over this much deviance.
_BLEND_RANGE = 10
# Of the useless columns that only just pass a penalty, screening misses about this share.
_MISSED_BY_SCREENING = 1 / 3
# A column that only just got into a subset costs this many degrees of freedom. The cost fades like a Gaussian of
# this width in the column's z-score.
_SEARCH_COST, _SEARCH_WIDTH = 5, 2


class Candidates(NamedTuple):
    """Models are an intercept followed by one slope per column."""

    subset: Host
    lasso: Host
    share: float  # of the lasso, in the best blend
    dispersion: float  # by how much a useless column is expected to lower the objective

    @property
    def size(self) -> int:
        """The number of columns in the one with the larger share."""
        return int(np.count_nonzero(self._larger(self.share)[1:]))

    def blend(self, share: float, cap: int) -> Host:
        theta = share * self.lasso + (1 - share) * self.subset
        return theta if np.count_nonzero(theta[1:]) <= cap else self._larger(share)

    def _larger(self, share: float) -> Host:
        return self.lasso if share > 1 / 2 else self.subset


class _Solutions(NamedTuple):
    """The lasso path, with the subset as a last row."""

    thetas: Host
    sizes: Host
    objectives: Host
    worth: Host  # by how much the objective would rise without each of the subset's columns
    penalties: Host


def solve(
    total: Quadratic[Host], sd: Host, dim: int, largest: int, loss: Loss, deviances: Callable[[Host], Host]
) -> Candidates:
    """Solve on the quadratic, and rate the solutions by their estimated risk on new rows.

    `sd` scales the l1 penalty, and is zero for a column to leave out. The working set was chosen from `dim`
    columns. `deviances` gives twice the loss of models, where the quadratic only approximates it.
    """
    per_row = total.squared_weight / total.weight
    rows = total.weight / per_row
    noise = paths.Noise(rows, total.variance / total.matrix[0, 0] * per_row, np.float64(dim))
    found = _solutions(total.matrix, sd, largest, noise)
    if loss.is_quadratic:
        deviance = rows * np.log(found.objectives)
        dispersion = found.objectives[-1] / max(rows - 1 - found.sizes[-1], 1)
    else:
        dispersion = total.variance / total.curvature * per_row
        deviance = deviances(found.thetas) / dispersion

    # Penalties and strengths are in standard deviations of a useless column's correlation.
    penalties = found.penalties / np.sqrt(dispersion * total.curvature)
    strengths = np.sqrt(found.worth / (noise.dispersion or dispersion))
    freedom = found.sizes + np.append(_screening(penalties, len(sd), dim), _searching(strengths, dim))

    def risk(caution: float) -> Host:
        """Generalised cross-validation, in units of deviance."""
        return deviance - 2 * rows * np.log1p(-np.minimum(caution * freedom / max(rows - 1, 1), _MOST_FREEDOM))

    # Exponential weights along the path vary less than its minimum does.
    along = risk(loss.caution)[:-1]
    best, weights = along.argmin(), np.maximum(np.exp((along.min() - along) / _TEMPERATURE) - _CUT, 0)
    lasso = np.sum(weights[:, None] * found.thetas[:-1], 0) / weights.sum()
    # The noise in the estimate of the lasso's risk grows with the columns that it adds.
    added = max(found.sizes[best] - found.sizes[-1], 0)
    handicap = loss.lasso_handicap(float(total.variance / per_row), found.sizes[-1], np.sqrt(added))
    share = np.clip((risk(1)[-1] - risk(1)[best] - handicap) / _BLEND_RANGE, 0, 1)
    return Candidates(found.thetas[-1], lasso, float(share), float(dispersion))


def _solutions(full: Host, sd: Host, largest: int, noise: paths.Noise) -> _Solutions:
    """Take the intercept out and scale the columns, solve, and undo both."""
    means = full[0, 1:] / full[0, 0]
    centred = full[1:, 1:] - np.outer(full[0, 1:], means)
    usable = (sd > 0) & (np.diagonal(centred)[:-1] > _CONSTANT * np.diagonal(full)[1:-1])
    unit = np.append(usable / np.where(usable, sd, 1) * paths.tie_breaks(len(sd)), 1)
    matrix = centred * np.outer(unit, unit)
    # The intercept and the noise each take a row, and a subset leaves one more to be judged by.
    limits = np.array([min(largest, _LASSO_COLUMNS_PER_ROW * (noise.rows - 2)), min(largest, noise.rows - 3)], int)
    solutions, objectives, worth = map(np.asarray, paths.solve(matrix, *limits, noise))
    slopes = solutions * unit[:-1]
    return _Solutions(
        thetas=np.column_stack([means[-1] - np.sum(slopes * means[:-1], 1), slopes]),
        sizes=np.count_nonzero(solutions, axis=1),
        objectives=np.maximum(objectives, paths.least_objective(matrix[-1, -1])),
        worth=worth[solutions[-1] != 0],
        penalties=np.abs(matrix[-1, :-1]).max() * paths.PENALTIES,
    )


def _screening(penalties: Host, size: int, dim: int) -> Host:
    """The degrees of freedom that screening adds to the lasso's.

    A lasso on the whole table would also pay for the useless columns that only just pass its penalty. Those that
    screening misses would flatter the lasso on the working set.
    """
    passing = np.array([math.erfc(penalty / math.sqrt(2)) for penalty in penalties])
    return max(dim - size, 0) * passing * _MISSED_BY_SCREENING


def _searching(strengths: Host, dim: int) -> float:
    """The degrees of freedom that the search adds to a subset's."""
    threshold = np.sqrt(2 * np.log(dim / max(len(strengths), 1)) + paths.ENTRY)
    return float(_SEARCH_COST * np.sum(np.exp(-((np.maximum(strengths - threshold, 0) / _SEARCH_WIDTH) ** 2) / 2)))
