"""The location and scale of the columns."""

from typing import NamedTuple

import numpy as np

from saew_jax._arrays import Host

from . import tables
from .rows import Csr

# A column whose deviation is below this share of its mean differs by float64's rounding alone.
_ROUNDING = 1e-15
# Stands in for zero below a variance, with room to divide by it.
_TINY = 1e-290


class Moments(NamedTuple):
    weight: float
    mean: Host  # (dim,), as are the others
    variance: Host
    # Bounds on the distance of a dense column's values from its mean: in the rows merged last, and in any.
    latest_radius: Host
    radius: Host

    @property
    def sd(self) -> Host:
        return np.sqrt(self.variance)

    @property
    def varies(self) -> Host:
        return self.variance > (_ROUNDING * self.mean) ** 2 + _TINY

    @property
    def inverse_sd(self) -> Host:
        """Zero for a constant column."""
        return self.varies / np.sqrt(self.variance + _TINY)


def init(origin: Host) -> Moments:
    return Moments(np.float64(0), origin, *np.zeros((3, len(origin))))


def of(X: Host | Csr, weights: Host, near: Host, centred: bool) -> Moments:
    """From sums around a point `near` the means. Unless `centred`, that is zero, and a variance is a mean square."""
    first, second, radius = tables.moments(tables.table(X, len(near)), weights / weights.sum(), near)
    first = first * centred
    radius = radius if isinstance(X, Csr) else radius + abs(first)
    return Moments(weights.sum(), near + first, np.maximum(second - first**2, 0), radius, radius)


def merge(a: Moments, b: Moments) -> Moments:
    weight, gap = a.weight + b.weight, b.mean - a.mean
    share, rest = b.weight / weight, a.weight / weight
    variance = rest * a.variance + share * b.variance + share * rest * gap**2
    latest = b.radius + rest * abs(gap)
    earlier = a.radius + share * abs(gap) if a.weight else latest
    return Moments(weight, a.mean + share * gap, variance, latest, np.maximum(earlier, latest))
