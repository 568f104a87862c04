"""A running summary of the target, from which each loss reads its best constant and its unit."""

from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from .arrays import Host

# Enough levels to place a constant within half a percent of any quantile.
_LEVELS = (np.arange(256) + 0.5) / 256
# Settles a level that falls exactly between two values the same way in any units.
_TIE_ALLOWANCE = 1e-9


class Target(NamedTuple):
    observations: float
    squared_weight: float  # summed over those. A half-life discounts neither.
    weight: float
    mean: float
    variance: float
    sketch: Host  # the quantiles at _LEVELS, kept up only for a loss that asks for them

    def quantile(self, level: float) -> float:
        return float(np.interp(level, _LEVELS, self.sketch))


def init(first: float) -> Target:
    zero = np.float64(0)
    return Target(zero, zero, zero, np.float64(first), zero, np.full(len(_LEVELS), first))


def update(past: Target, y: Host, weights: Host, counts: Host, decay: float, with_sketch: bool) -> Target:
    old = past.weight * decay
    weight = old + weights.sum()
    shift = np.sum(weights * (y - past.mean)) / weight
    variance = (np.sum(weights * (y - past.mean) ** 2) + old * past.variance) / weight - shift**2
    sketch = past.sketch
    if with_sketch:
        masses = np.full(len(sketch), old / len(sketch))
        sketch = weighted_quantile(np.append(sketch, y), np.append(masses, weights), _LEVELS)
    squared_weight = past.squared_weight + np.sum(weights**2 / counts)
    return Target(
        past.observations + counts.sum(), squared_weight, weight, past.mean + shift, np.maximum(variance, 0), sketch
    )


def is_sorted(y: Host) -> bool:
    return bool((y[1:] >= y[:-1]).all() or (y[1:] <= y[:-1]).all())


def weighted_quantile(values: Host, weights: Host, levels: ArrayLike) -> Host:
    order = np.argsort(values)
    cumulated = np.cumsum(weights[order])
    return values[order[np.searchsorted(cumulated, np.asarray(levels) * cumulated[-1] * (1 - _TIE_ALLOWANCE))]]
