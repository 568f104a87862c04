"""The one kind of model that the solver and the online learners give, and the conversions between its units."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import sparse

from saew_jax._arrays import Host
from saew_jax._losses.base import Expansion, Smoothing, sigmoid

from . import tables
from .config import Config
from .constraints import Constraints
from .moments import Moments


class Linear(NamedTuple):
    """A model in the data's units."""

    intercept: float  # the prediction at the origin
    coef: Host  # (dim,)

    @property
    def size(self) -> int:
        return int(np.count_nonzero(self.coef))


class Solution(NamedTuple):
    model: Linear
    smoothing: Smoothing  # that suits its residuals
    sampling_cost: float = np.float64(0)  # the share by which the sample's draws are estimated to have raised its loss
    has_settled: bool | None = None  # of a dense part's sweeps. Only a final solve has one, so it is never saved.

    def moved(self, mapping: sparse.sparray) -> "Solution":
        """For the columns X @ mapping."""
        return self._replace(model=self.model._replace(coef=self.model.coef @ mapping))


class Units(NamedTuple):
    """In standard units, columns have mean 0 and deviation 1, and a model is its coefficients and its intercept."""

    origin: Host  # a point amid the first rows, from which columns are measured to avoid cancellation
    columns: Moments
    baseline: float  # the prediction that is 0 in standard units
    unit: float  # and the change in it that is 1


def predictions(models: Sequence[Linear], X: tables.Table, origin: Host) -> Host:
    """(heads, rows)."""
    if len(models) > tables.FEW_VECTORS:
        intercepts, coef = map(np.array, zip(*models, strict=True))
        return intercepts[:, None] + tables.predictions(X, coef.T, origin).T
    return np.stack([model.intercept + tables.predictions(X, model.coef, origin) for model in models])


def expansion(config: Config, solutions: Sequence[Solution], made: Host, y: Host) -> Expansion[Host]:
    """Of each head's loss at the predictions that were `made`, (heads, rows). It is zero at a gap."""
    targets = config.targets(y)
    found = [
        loss.expansion(made[heads], targets[heads], solutions[heads][0].smoothing) for loss, heads in config.groups
    ]
    whole = found[0] if len(found) == 1 else Expansion(*map(np.concatenate, zip(*found, strict=True)))
    return Expansion(*np.where(np.isnan(y.T), 0, whole)) if y.ndim > 1 and np.isnan(y).any() else whole


def at_means(units: Units, model: Linear) -> float:
    return float(model.intercept + (units.columns.mean - units.origin) @ model.coef)


def at_zero(units: Units, model: Linear) -> float:
    return float(model.intercept - model.coef @ units.origin)


def through_means(units: Units, prediction: float, coef: Host) -> Linear:
    """The model that has this `prediction` at the columns' means."""
    return Linear(prediction - coef @ (units.columns.mean - units.origin), coef)


def from_standard(units: Units, theta: Host) -> Linear:
    theta = theta.astype(float)
    coef = theta[:-1] * units.unit * units.columns.inverse_sd
    return through_means(units, units.baseline + units.unit * theta[-1], coef)


def cut(units: Units, models: Sequence[Linear], constraints: Constraints, size: float = np.inf) -> list[Linear]:
    """On the `size` strongest columns that the constraints allow, with the same predictions at the means."""
    strengths = np.linalg.norm([model.coef * units.columns.sd for model in models], axis=0)
    if np.count_nonzero(strengths) <= min(size, constraints.cap):
        return list(models)
    chosen = constraints.strongest(strengths, size)
    return [through_means(units, at_means(units, model), model.coef * chosen) for model in models]


def as_scores(config: Config, solutions: Sequence[Solution], units: Sequence[Units]) -> list[Solution]:
    """For a softmax, from each class's log-odds against the rest. Near a chance p, a score moves 1 - p times as far."""
    if not config.loss.is_joint:
        return list(solutions)
    scores, constraints = [], config.constraints
    for (model, *_), own in zip(solutions, units, strict=True):
        p = float(sigmoid(np.asarray(own.baseline))) if constraints.intercept else 1 / len(units)
        score = np.log(p) + (1 - p) * (at_means(own, model) - own.baseline)
        scores.append(through_means(own, score * constraints.intercept, (1 - p) * model.coef))
    pairs = zip(solutions, cut(units[0], scores, constraints), strict=True)
    return [solution._replace(model=model) for solution, model in pairs]
