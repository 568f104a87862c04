"""The bounded set of columns on which second-order statistics are kept, and how it changes."""

from typing import NamedTuple

import numpy as np

from ...arrays import Device, Host
from ...scaling import TINY_VARIANCE
from .. import surrogate
from ..surrogate import Quadratic

# Columns are collinear if their correlation matrix has an eigenvalue below this, as two correlated at 0.985 do.
_COLLINEAR = 0.015
# Merits that agree to this many digits are tied, so that rounding does not choose between copies of a column.
_DIGITS = 9
_TINY = 1e-300  # stands in for zero under a division


class WorkingSet(NamedTuple):
    columns: Host  # in increasing order
    past: Quadratic[Device]  # the pages before the present one
    unseen: Host  # the weight of the rows that passed before each column joined


def empty(columns: Host) -> WorkingSet:
    return WorkingSet(columns, surrogate.nothing(len(columns)), np.zeros(len(columns)))


def carried(values: Host, old: Host, new: Host, default: float) -> Host:
    """Values for the `old` columns, laid out for the `new` ones."""
    slot = np.minimum(np.searchsorted(old, new), len(old) - 1)
    return np.where(old[slot] == new, values[slot], default)


def collinear(total: Quadratic[Host]) -> bool:
    """Whether some combination of the columns is nearly constant."""
    matrix = total.matrix[:-1, :-1]
    centred = matrix[1:, 1:] - np.outer(matrix[0, 1:], matrix[0, 1:]) / matrix[0, 0]
    sd = np.sqrt(np.maximum(np.diagonal(centred), _TINY))
    return bool(np.linalg.eigvalsh(centred / sd / sd[:, None])[0] < _COLLINEAR)


def screen(z: Host, protected: Host, size: int) -> Host:
    """The protected columns, then those with the largest residual correlations."""
    merit = np.abs(z) / (1 + np.abs(z))  # below one
    merit[protected] += 1
    return np.sort(np.argsort(-merit.round(_DIGITS), kind="stable")[:size])


def move(
    old: WorkingSet, columns: Host, in_use: Host, recent: Quadratic[Host], means: Host, variances: Host
) -> WorkingSet:
    """Carry the statistics over to other columns, which had these `means` (from the origin) and `variances`.

    Past rows say nothing of a new column beyond what the columns then `in_use` said of it. So in the past it
    stands as its regression on those, learned from the `recent` page. That keeps the matrix positive, and
    keeps a column that was a proxy for the new one from being counted twice.
    """
    past = old.past.on_host()
    slot = carried(np.arange(1, len(old.columns) + 1), old.columns, columns, 0)
    kept = np.concatenate([[0], slot, [len(old.columns) + 1]])
    matrix = past.matrix[np.ix_(kept, kept)]
    new, used = 1 + np.flatnonzero(slot == 0), 1 + np.flatnonzero(np.isin(columns, in_use))
    slopes = _regression(recent, used, new, variances[used - 1])
    # The stand-in may not vary more than the column did: one that was constant stays so.
    used_means = matrix[0, used] / matrix[0, 0]
    covariance = matrix[np.ix_(used, used)] / matrix[0, 0] - np.outer(used_means, used_means)
    explained = np.sum(slopes * (covariance @ slopes), 0)
    slopes *= np.sqrt(variances[new - 1] / np.maximum(explained, variances[new - 1] + _TINY))
    known, regression = np.append(0, used), np.vstack([means[new - 1] - used_means @ slopes, slopes])
    matrix[:, new] = matrix[:, known] @ regression
    matrix[new] = regression.T @ matrix[known]
    unseen = carried(old.unseen, old.columns, columns, float(past.weight))
    return WorkingSet(columns, past._replace(matrix=matrix).on_device(), unseen)


def _regression(recent: Quadratic[Host], used: Host, new: Host, variances: Host) -> Host:
    """The slopes of the `new` columns on the `used` ones, which have these variances."""
    page = recent.matrix
    covariance = page[used] - np.outer(page[used, 0], page[0] / page[0, 0])
    # The ridge is a prior that the columns in use explain at most the new column's own variance.
    rows = recent.weight**2 / recent.squared_weight
    sd = np.sqrt(variances + TINY_VARIANCE)[:, None]
    system = covariance[:, used] / sd / sd.T + np.eye(len(used)) * page[0, 0] * len(used) / rows
    return np.linalg.solve(system, covariance[:, new] / sd) / sd
