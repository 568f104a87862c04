"""The one kind of model that every expert gives, and all conversions between units."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from .._arrays import Host
from .scaling import Columns

# An expert with less than this share of the favourite's weight stays out of a mixture, which keeps that sparse.
_LEAST_SHARE = 0.1
# Keeps a mean size that is whole, but for rounding, from being rounded up.
_ROUNDING = 1e-6


class Linear(NamedTuple):
    """A model in the data's units."""

    level: float  # the prediction at the origin
    slopes: Host  # (dim,)


class Units(NamedTuple):
    """In standard units, columns have mean 0 and deviation 1, and a model is its slopes and then its intercept."""

    origin: Host  # a point amid the first rows, from which columns are measured to avoid cancellation
    y_origin: float  # the same for predictions
    columns: Columns
    offset: float  # the prediction that is 0 in standard units
    unit: float  # and the change in it that is 1


def level_at_means(units: Units, model: Linear) -> float:
    return float(model.level + (units.columns.mean - units.origin) @ model.slopes)


def to_standard(units: Units, model: Linear) -> Host:
    slopes, intercept = units.columns.variance**0.5 * model.slopes, level_at_means(units, model) - units.offset
    return np.append(slopes, intercept) / units.unit


def through_means(units: Units, level: float, slopes: Host) -> Linear:
    """The model that predicts `level` at the columns' means."""
    return Linear(level - slopes @ (units.columns.mean - units.origin), slopes)


def from_standard(units: Units, theta: Host) -> Linear:
    theta = theta.astype(float)
    slopes = theta[:-1] * units.unit * units.columns.inverse_sd
    return through_means(units, units.offset + units.unit * theta[-1], slopes)


def intercept(units: Units, model: Linear) -> float:
    """The prediction at zero."""
    return float(model.level - model.slopes @ units.origin)


def cut(units: Units, model: Linear, size: int, keep: Sequence[int] = ()) -> Linear:
    """The kept slopes and then the strongest, `size` in all, with the same prediction at the means."""
    slopes, strengths = model.slopes.copy(), np.abs(model.slopes) * np.sqrt(units.columns.variance)
    strengths[list(keep)] = np.inf
    slopes[np.argsort(-strengths, kind="stable")[max(size, len(keep)) :]] = 0
    return through_means(units, level_at_means(units, model), slopes)


def mixture(units: Units, models: Sequence[Linear], weights: Host, cap: int, keep: Sequence[int] = ()) -> Linear:
    """The favourites among the models, mixed, then cut to their mean number of columns."""
    weights = np.maximum(weights - _LEAST_SHARE * weights.max(), 0)
    weights /= weights.sum()
    slopes = np.stack([model.slopes for model in models])
    size = int(np.ceil(weights @ np.count_nonzero(slopes, axis=1) - _ROUNDING))
    return cut(units, Linear(weights @ [model.level for model in models], weights @ slopes), min(size, cap), keep)
