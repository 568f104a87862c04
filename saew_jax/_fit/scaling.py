"""The running location and scale of the columns."""

from typing import NamedTuple

import numpy as np

from .._arrays import Host
from . import tables
from .rows import Csr

# A column whose deviation is below this share of its mean differs by float64's rounding alone.
_ROUNDING = 1e-15
# Stands in for zero below a variance, with room to divide by it.
TINY_VARIANCE = 1e-290


class Columns(NamedTuple):
    weight: float
    mean: Host  # (dim,)
    variance: Host  # (dim,)
    # (dim,): bounds on the distance of a dense column's values from its mean, in the latest stretch and in any
    latest_reach: Host
    reach: Host

    @property
    def varies(self) -> Host:
        return self.variance > (_ROUNDING * self.mean) ** 2 + TINY_VARIANCE

    @property
    def inverse_sd(self) -> Host:
        """Zero for a constant column."""
        return self.varies / np.sqrt(self.variance + TINY_VARIANCE)


def init(origin: Host) -> Columns:
    return Columns(np.float64(0), origin, *np.zeros((3, len(origin))))


def updated(past: Columns, X: Host | Csr, weights: Host, decay: float, centred: bool = True) -> Columns:
    """Unless they are `centred`, the means stay at zero, and a variance is a mean square."""
    weight = past.weight * decay + weights.sum()
    first, second, reach = tables.moments(tables.table(X, len(past.mean)), weights / weight, past.mean)
    first = first * centred
    variance = np.maximum(second + past.variance * (past.weight * decay / weight) - first**2, 0)
    if isinstance(X, Csr):
        return past._replace(weight=weight, mean=past.mean + first, variance=variance)
    return Columns(weight, past.mean + first, variance, reach + abs(first), np.maximum(past.reach, reach) + abs(first))


def merged(a: Columns, b: Columns) -> Columns:
    weight, gap = a.weight + b.weight, b.mean - a.mean
    share = b.weight / weight
    variance = (1 - share) * a.variance + share * b.variance + share * (1 - share) * gap**2
    reach = np.maximum(a.reach + share * abs(gap), b.reach + (1 - share) * abs(gap))
    return Columns(weight, a.mean + share * gap, variance, reach, reach)
