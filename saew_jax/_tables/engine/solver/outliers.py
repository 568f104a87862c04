"""Columns with outliers. One would inflate its column's scale, and so its penalty.

The scale of the clipped values puts that right, but lets the column fit its outliers for next to nothing. Hundreds of
such columns would fill the lasso and the working sets. So of m, a column gets that scale only if its other rows go with
the target by more than the best of m would by chance: z^2 >= 2 ln m.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from saew_jax._arrays import Host

# A value is an outlier if it is this many times as far from the median as this quantile of those that differ from it.
_OUTLYING, _USUAL = 20, 0.9


class Limits(NamedTuple):
    column: int
    least: float
    most: float


def worth_clipping(X: Host, suspects: Host, targets: Host, shares: Host) -> list[Limits]:
    """`targets` is (heads, rows), and `shares` are the rows' weights."""
    found = list(_limits(X, suspects))
    return [each for each in found if _z2(X[:, each.column], each, targets, shares) >= 2 * np.log(len(found))]


def _limits(X: Host, suspects: Host) -> Iterator[Limits]:
    for column in suspects:
        values = X[:, column].astype(float)
        middle = np.partition(values, len(values) // 2)[len(values) // 2]
        gaps = abs(values - middle)
        gaps = np.sort(gaps[gaps > 0])
        if len(gaps) and gaps[-1] > (limit := _OUTLYING * gaps[int(_USUAL * (len(gaps) - 1))]):
            yield Limits(column, middle - limit, middle + limit)


def _z2(values: Host, limits: Limits, targets: Host, shares: Host) -> float:
    """Of the covariance within the limits, under its sandwich variance: the largest over the heads."""
    values = values.astype(float)
    within = (limits.least <= values) & (values <= limits.most)
    shares, values, targets = shares[within] / shares[within].sum(), values[within], targets[:, within]
    terms = (targets - (targets @ shares)[:, None]) * (shares * (values - values @ shares))
    terms /= abs(terms).max() or 1
    return float(np.max(terms.sum(1) ** 2 / np.maximum(np.sum(terms**2, 1), np.finfo(float).tiny)))
