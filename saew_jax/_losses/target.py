"""A running summary of the target, from which each loss reads its best constant and its unit."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from .._arrays import Host

# Enough to place a constant within half a percent of any quantile.
_QUANTILES = (np.arange(256) + 0.5) / 256
# Settles a quantile that falls exactly between two values the same way in any units.
_TIE_ALLOWANCE = 1e-9
# The target drifts if this share of its variance lies between pages, beyond the error that chance gives to that:
# as much as this many rows hold, or this many times the root of all rows.
_DRIFT, _CHANCE_ROWS, _CHANCE_ROOTS = 0.05, 25, 0.2


class Target(NamedTuple):
    """Of many targets, each field has a leading axis of them, and `at` gives one."""

    observations: float
    squared_weight: float  # summed over those. A half-life discounts neither.
    weight: float
    mean: float
    variance: float
    between: float  # the part of the variance that lies between pages, less what chance puts there
    least: float
    most: float
    sketch: Host  # the quantiles at _QUANTILES, kept up only for a loss that asks for them
    shares: Host  # of each class, if there is a head for each
    gaps: float  # the rows that lack it, which only one of many may

    def at(self, column: int | None) -> "Target":
        return self if column is None else Target._make(np.asarray(each)[column] for each in self)

    @property
    def drifts(self) -> bool:
        """A rare event's variance is far more than the square of its rate, and it is the rate that matters."""
        if np.ndim(self.mean):
            return any(each.drifts for each in _apart(self) if each.observations)
        scale = min(self.variance, (self.mean - self.least) ** 2, (self.most - self.mean) ** 2)
        chance = max(_CHANCE_ROWS, _CHANCE_ROOTS * self.observations**0.5) / self.observations
        return self.between > _DRIFT * scale + chance * self.variance

    def quantile(self, quantile: float) -> float:
        return float(np.interp(quantile, _QUANTILES, self.sketch))


def _apart(many: Target) -> Iterable[Target]:
    return map(Target._make, zip(*map(np.asarray, many), strict=True))


def _stacked(targets: Iterable[Target]) -> Target:
    return Target._make(map(np.array, zip(*targets, strict=True)))


def init(first: float | Host, classes: int = 0) -> Target:
    if np.ndim(first):
        return _stacked(map(init, np.asarray(first)))
    zero, first = np.float64(0), np.float64(first)
    sketch = np.full(len(_QUANTILES), first)
    return Target(zero, zero, zero, first, zero, zero, first, first, sketch, np.zeros(classes), zero)


def update(past: Target, y: Host, weights: Host, counts: Host, decay: float, with_sketch: bool) -> Target:
    if y.ndim > 1:
        pairs = zip(_apart(past), np.ascontiguousarray(y.T), strict=True)
        return _stacked(_update_one(*pair, weights, counts, decay, with_sketch) for pair in pairs)
    old = past.weight * decay
    weight = old + weights.sum()
    shift = np.sum(weights * (y - past.mean)) / weight
    variance = (np.sum(weights * (y - past.mean) ** 2) + old * past.variance) / weight - shift**2
    by_chance = variance * np.sum(weights**2 / counts) / weights.sum() * (old > 0)
    between = (past.between * old + shift**2 * weight * old / weights.sum() - by_chance) / weight
    sketch = past.sketch
    if with_sketch:
        masses = np.full(len(sketch), old / len(sketch))
        sketch = weighted_quantile(np.append(sketch, y), np.append(masses, weights), _QUANTILES)
    sums = past.observations + counts.sum(), past.squared_weight + np.sum(weights**2 / counts), weight
    extremes = y.min(initial=past.least), y.max(initial=past.most)
    shares = past.shares
    if len(shares):
        shares = (old * shares + np.bincount(y.astype(int), weights, len(shares))) / weight
    return Target(*sums, past.mean + shift, np.maximum(variance, 0), between, *extremes, sketch, shares, past.gaps)


def _update_one(past: Target, y: Host, weights: Host, counts: Host, decay: float, with_sketch: bool) -> Target:
    """Of many."""
    past, known = started(past, y), ~np.isnan(y)
    past = past._replace(gaps=past.gaps + np.count_nonzero(~known))
    if not known.any():
        return past._replace(weight=past.weight * decay)
    return update(past, y[known], weights[known], counts[known], decay, with_sketch)


def started(past: Target, y: Host) -> Target:
    """One of many that has had only gaps starts at its first value among these, or the first that is not zero."""
    if y.ndim > 1:
        return past if np.all(past.observations) else _stacked(map(started, _apart(past), y.T))
    if past.observations or not (past.gaps and (values := y[~np.isnan(y)]).any()):
        return past
    return init(values[np.argmax(values != 0)])._replace(gaps=past.gaps)


def merged(a: Target, b: Target) -> Target:
    """Of rows that have no order, so that a difference between the two is no drift."""
    if np.ndim(a.mean):
        return _stacked(map(merged, _apart(a), _apart(b)))
    if not (a.weight and b.weight):
        return (a if a.weight else b)._replace(gaps=a.gaps + b.gaps)
    weight, gap = a.weight + b.weight, b.mean - a.mean
    share = b.weight / weight
    masses = np.repeat([a.weight, b.weight], len(_QUANTILES))
    return Target(
        observations=a.observations + b.observations,
        squared_weight=a.squared_weight + b.squared_weight,
        weight=weight,
        mean=a.mean + share * gap,
        variance=(1 - share) * a.variance + share * b.variance + share * (1 - share) * gap**2,
        between=(1 - share) * a.between + share * b.between,
        least=min(a.least, b.least),
        most=max(a.most, b.most),
        sketch=weighted_quantile(np.append(a.sketch, b.sketch), masses, _QUANTILES),
        shares=(1 - share) * a.shares + share * b.shares,
        gaps=a.gaps + b.gaps,
    )


def ranges(past: Target, y: Host) -> tuple[Host, Host]:
    """The least and the largest target before each of these, or before all if that is the same."""
    if past.least <= y.min() and y.max() <= past.most:
        y = y[:1]
    return np.minimum.accumulate(np.append(past.least, y[:-1])), np.maximum.accumulate(np.append(past.most, y[:-1]))


def weighted_quantile(values: Host, weights: Host, quantiles: ArrayLike) -> Host:
    order = np.argsort(values)
    return sorted_quantile(values[order], weights[order], quantiles)


def sorted_quantile(values: Host, weights: Host, quantiles: ArrayLike) -> Host:
    cumulated = np.cumsum(weights)
    return values[np.searchsorted(cumulated, np.asarray(quantiles) * cumulated[-1] * (1 - _TIE_ALLOWANCE))]
