"""The location and scale of the columns."""

from typing import NamedTuple

import numpy as np

from saew_jax._arrays import Host

from . import tables
from .rows import Csr
from .threads import entrywise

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
        return _varies(self.mean, self.variance)

    @property
    def inverse_sd(self) -> Host:
        """Zero for a constant column."""
        return entrywise(lambda mean, square: [_varies(mean, square) / np.sqrt(square + _TINY)], *self[1:3])[0]


def _varies(mean: Host, variance: Host) -> Host:
    return variance > (_ROUNDING * mean) ** 2 + _TINY


def init(origin: Host) -> Moments:
    return Moments(np.float64(0), origin, *np.zeros((3, len(origin))))


def of(X: Host | Csr, weights: Host, near: Host, centred: bool) -> Moments:
    """From sums around a point `near` the means. Unless `centred`, that is zero, and a variance is a mean square."""
    first, second, radius = tables.moments(tables.table(X, len(near)), weights / weights.sum(), near)
    radius = radius if isinstance(X, Csr) else radius + abs(first * centred)

    def central(near: Host, first: Host, second: Host) -> tuple[Host, Host]:
        return near + first * centred, np.maximum(second - centred * first**2, 0)

    return Moments._make([weights.sum(), *entrywise(central, near, first, second), radius, radius])


def merge(a: Moments, b: Moments) -> Moments:
    weight = a.weight + b.weight
    share, rest = b.weight / weight, a.weight / weight

    def pooled(mean: Host, variance: Host, radius: Host, *others: Host) -> tuple[Host, ...]:
        gap = others[0] - mean
        latest = others[2] + rest * abs(gap)
        earlier = radius + share * abs(gap) if a.weight else latest
        variance = rest * variance + share * others[1] + share * rest * gap**2
        return mean + share * gap, variance, latest, np.maximum(earlier, latest)

    return Moments._make([weight, *entrywise(pooled, a.mean, a.variance, a.radius, b.mean, b.variance, b.radius)])
