"""Running location and scale of the columns and the target, which make the grid free of units."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .pages import Page

_LEVELS = (np.arange(256) + 0.5) / 256


class Columns(NamedTuple):
    weight: Any
    mean: Any  # (dim,)
    variance: Any  # (dim,)

    @property
    def varies(self) -> Any:
        """A column whose values differ by rounding alone counts as constant."""
        return self.variance > (1e-15 * self.mean) ** 2 + 1e-290


@jax.jit
def standardise(past: Columns, page: Page, weights: Array, decay: Array) -> tuple[Columns, Any]:
    """Add the page's rows with these `weights` to the moments, then put all its rows in standard units."""
    weight = past.weight * decay + weights.sum()
    first, second = page.X.moments(weights, past.mean)
    shift, squares = first / weight, second + past.variance * past.weight * decay
    columns = Columns(weight, past.mean + shift, jnp.maximum(squares / weight - shift**2, 0))
    inverse_sd = jnp.where(columns.varies, 1 / jnp.sqrt(columns.variance), 0)
    return columns, page.X.standardised(columns.mean, inverse_sd, page.weights > 0)


class Target(NamedTuple):
    weight: Any
    mean: Any
    variance: Any
    sketch: np.ndarray  # the quantiles at _LEVELS, kept for the quantile loss alone

    @staticmethod
    def start(first: float) -> "Target":
        return Target(np.float64(0), np.float64(first), np.float64(0), np.full(len(_LEVELS), first))


def update_target(past: Target, y: np.ndarray, weights: np.ndarray, decay: float, loss: str) -> Target:
    old = past.weight * decay
    weight = old + weights.sum()
    shift = np.sum(weights * (y - past.mean)) / weight
    variance = (np.sum(weights * (y - past.mean) ** 2) + old * past.variance) / weight - shift**2
    sketch = past.sketch
    if loss == "quantile":
        masses = np.full(len(sketch), old / len(sketch))
        sketch = weighted_quantile(np.append(sketch, y), np.append(masses, weights), _LEVELS)
    return Target(weight, past.mean + shift, np.maximum(variance, 0), sketch)


def is_sorted(y: np.ndarray) -> bool:
    return bool((y[1:] >= y[:-1]).all() or (y[1:] <= y[:-1]).all())


def weighted_quantile(values: np.ndarray, weights: np.ndarray, levels: Any) -> Any:
    order = np.argsort(values)
    cumulated = np.cumsum(weights[order])
    # The allowance settles a level that falls exactly between two values the same way in any units.
    return values[order[np.searchsorted(cumulated, levels * cumulated[-1] * (1 - 1e-9))]]


def baseline(target: Target, loss: str, quantile: float, rows: int) -> float:
    """The best constant prediction."""
    if loss == "quantile":
        return float(np.interp(quantile, _LEVELS, target.sketch))
    if loss == "logistic":
        share = (target.mean * rows + 0.5) / (rows + 1)
        return float(np.log(share / (1 - share)))
    return float(target.mean)


def spread(target: Target, loss: str) -> float:
    """The unit of the predictions: zero for a constant target, and deaf to outliers under the quantile loss."""
    if loss == "logistic":
        return 1.0
    if loss == "quantile":
        for tail in (0.16, 0.04, 0.01):
            low, high = np.interp([tail, 1 - tail], _LEVELS, target.sketch)
            if high > low:
                return float(high - low) / 2
    return float(np.sqrt(target.variance))
