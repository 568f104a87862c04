"""The bounded set of columns on which second-order statistics are kept, and how it changes."""

from typing import Any, NamedTuple

import jax
import numpy as np

from .surrogate import Quadratic, Scores


class WorkingSet(NamedTuple):
    columns: np.ndarray  # in increasing order
    past: Quadratic  # the pages before the present one
    unseen: np.ndarray  # the weight of the rows that passed before each column joined


def empty(columns: np.ndarray) -> WorkingSet:
    size, zero = len(columns), np.float64(0)
    return WorkingSet(columns, Quadratic(np.zeros((size + 2, size + 2)), zero, zero, zero, zero), np.zeros(size))


def carried(values: np.ndarray, old: np.ndarray, new: np.ndarray, default: Any) -> np.ndarray:
    """Values for the `old` columns, laid out for the `new` ones."""
    slot = np.minimum(np.searchsorted(old, new), len(old) - 1)
    return np.where(old[slot] == new, values[slot], default)


def z_scores(scores: Scores) -> np.ndarray:
    """The scores in standard deviations of a useless column's."""
    total, variance = jax.device_get(scores)
    return total / np.sqrt(variance or 1)


def collinear(total: Quadratic) -> bool:
    """Whether some combination of the columns is nearly constant."""
    matrix = total.matrix[:-1, :-1]
    centred = matrix[1:, 1:] - np.outer(matrix[0, 1:], matrix[0, 1:]) / matrix[0, 0]
    sd = np.sqrt(np.maximum(np.diagonal(centred), 1e-300))
    return bool(np.linalg.eigvalsh(centred / sd / sd[:, None])[0] < 0.015)


def screen(z: np.ndarray, in_use: np.ndarray, size: int) -> np.ndarray:
    """The columns in use, then the largest residual correlations."""
    merit = np.abs(z) / (1 + np.abs(z))
    merit[in_use] += 2
    return np.sort(np.argsort(-merit.round(9), kind="stable")[:size])


def move(
    old: WorkingSet,
    columns: np.ndarray,
    in_use: np.ndarray,
    recent: Quadratic,
    means: np.ndarray,
    variances: np.ndarray,
) -> WorkingSet:
    """Carry the statistics over to other columns, which had these `means` (from the origin) and `variances`.

    Past rows say nothing of a new column beyond what the columns then `in_use` said of it. So in the past it
    stands as its regression on those, learned from the `recent` page. That keeps the matrix positive, and
    keeps a column that was a proxy for the new one from being counted twice.
    """
    slot = carried(np.arange(1, len(old.columns) + 1), old.columns, columns, 0)
    kept = np.concatenate([[0], slot, [len(old.columns) + 1]])
    matrix = old.past.matrix[np.ix_(kept, kept)]
    new, used = 1 + np.flatnonzero(slot == 0), 1 + np.flatnonzero(np.isin(columns, in_use))
    page = recent.matrix
    covariance = page[used] - np.outer(page[used, 0], page[0] / page[0, 0])
    # The ridge is a prior that the columns in use explain at most the new column's own variance.
    rows = recent.weight**2 / recent.squared_weight
    sd = np.sqrt(variances[used - 1] + 1e-290)[:, None]
    system = covariance[:, used] / sd / sd.T + np.eye(len(used)) * page[0, 0] * len(used) / rows
    slopes = np.linalg.solve(system, covariance[:, new] / sd) / sd
    # The stand-in may not vary more than the column did: one that was constant stays so.
    past = matrix[np.ix_(used, used)] / matrix[0, 0] - np.outer(matrix[0, used], matrix[0, used]) / matrix[0, 0] ** 2
    slopes *= np.sqrt(variances[new - 1] / np.maximum(np.sum(slopes * (past @ slopes), 0), variances[new - 1] + 1e-300))
    intercepts = means[new - 1] - matrix[0, used] / matrix[0, 0] @ slopes
    known, regression = np.append(0, used), np.vstack([intercepts, slopes])
    matrix[:, new] = matrix[:, known] @ regression
    matrix[new] = regression.T @ matrix[known]
    unseen = carried(old.unseen, old.columns, columns, old.past.weight)
    return WorkingSet(columns, old.past._replace(matrix=matrix), unseen)
