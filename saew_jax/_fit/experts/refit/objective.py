"""The loss of the whole stream, estimated from the sample and the summary of the dropped rows."""

import functools
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ...._arrays import Host
from ...._losses import Loss
from ...._losses.base import Derivatives, Smoothing
from ...linear import Linear, Units
from . import design as designs
from .design import Columns, Design
from .state import FIRST_SMOOTHING, Dropped

# So few observations are a handful. They may not decide what is chosen, however large their weights or their gains.
HANDFUL = 4
# Newton's steps use the true curvature and this share of what the safe one adds, and a line search.
_DAMPING = 0.1
# The few rows at a kink give a noisy curvature, and a longer move meets others. This share of it is spread over all.
_EVENED = 0.15


class Weights(NamedTuple):
    """For each row of the sample, relative to the mean weight of an observation."""

    own: Host
    fitting: Host  # in the objective
    standing: Host  # of all the rows that it stands for
    single: Host  # of one of its observations
    heeded: Host  # the share of its weight that counts when models are compared: below one for the heaviest handful


class Draws(NamedTuple):
    """What the draws did to the objective."""

    gradient: Host  # for each place
    multiples: Host
    slopes: Host  # as in `Held`
    squared_slopes: Host


class Summary(NamedTuple):
    """The rows that were summarised whole, in standard units."""

    slots: Host  # each place's row of the matrix. The last row is zero, for places that it lacks.
    matrix: Host
    linear: Host  # for each place
    constant: float
    unsampled_weight: float
    unsampled_noise: float


@dataclass(frozen=True)
class Objective:
    """Coefficients are in the units of `design`, with the intercept first."""

    loss: Loss
    design: Design
    y: Host
    tied: Host  # whether each target equals the best constant, for a loss with a kink
    weights: Weights
    draws: Draws
    summary: Summary
    units: Units
    smoothing: Smoothing = FIRST_SMOOTHING
    trust: float = 1.0  # the share of the draws' gradient that is added back
    tilt: Host | float = 0.0  # a further linear term

    @staticmethod
    def of(design: Design, head: int, dropped: Dropped, units: Units) -> "Objective":
        held, weights, loss = design.held, design.weights, design.config.losses[head]
        counts, exact = held.rows.counts, design.config.is_exact
        unit = (weights @ held.multiples) / (counts @ held.multiples)
        own = weights / unit
        standing, single = own * held.multiples, own / counts
        heeded = np.minimum(past_a_handful(single, counts) / single, 1)
        gradient = dropped.gradient / unit
        gradient[1:] = (gradient[1:] - gradient[0] * (design.centre - units.origin)) / design.scale
        draws = Draws(gradient, held.multiples, held.slopes[:, head], held.squared_slopes[:, head])
        if exact:
            draws = Draws(gradient, np.ones(len(own)), *np.zeros((2, len(own))))
        y = loss.tamed(loss.own_target(held.rows.y), units.offset, units.unit) - units.y_origin
        row_weights = Weights(own, own if exact else standing, standing, single, heeded)
        tied = y == loss.best_shift(y, standing) if loss.has_kink else np.zeros(len(y), bool)
        return Objective(loss, design, y, tied, row_weights, draws, _summary(dropped, design, units, unit), units)

    @functools.cached_property
    def observations(self) -> float:
        """Their effective number."""
        heeded = self.weights.standing * self.weights.heeded
        unsampled = self.summary.unsampled_weight
        return (heeded.sum() + unsampled) ** 2 / (heeded @ (self.weights.single * self.weights.heeded) + unsampled)

    def softened(self, observations: float) -> Host:
        """The targets with that many made-up observations mixed in. They would dominate a row with a wild value."""
        soft = self.loss.softened(self.y, self.weights.standing, observations / self.observations)
        return np.where(self.design.wild, self.y, soft)

    def constant(self) -> Host:
        """The coefficients of the stream's best constant."""
        return np.append(self.units.offset - self.units.y_origin, np.zeros(len(self.design.scale)))

    def model(self, theta: Host) -> Linear:
        slopes = theta[1:] / self.design.scale
        return Linear(theta[0] + self.units.y_origin - slopes @ (self.design.centre - self.units.origin), slopes)

    def coefficients(self, model: Linear) -> Host:
        level = model.level - self.units.y_origin + model.slopes @ (self.design.centre - self.units.origin)
        return np.append(level, model.slopes * self.design.scale)

    def predictions(self, theta: Host) -> Host:
        return self.design.predictions(theta, support(theta))

    def losses(self, predictions: Host) -> Host:
        return self.loss.smooth_value(predictions, self.y, self.smoothing)

    def derivatives(self, predictions: Host) -> Derivatives[Host]:
        found = self.loss.derivatives(predictions, self.y, self.smoothing)
        return found._replace(curvature=found.curvature + _DAMPING * (found.safe_curvature - found.curvature))

    def expansion(self, predictions: Host) -> Derivatives[Host]:
        """The derivatives by which to judge moves longer than a Newton step."""
        found = self.derivatives(predictions)
        if not self.loss.has_kink:
            return found
        mean = np.average(found.curvature, weights=self.weights.standing)
        return found._replace(curvature=found.curvature + _EVENED * (mean - found.curvature))

    def value(self, theta: Host, predictions: Host) -> float:
        return float(self.weights.fitting @ self.losses(predictions)) + self.beyond_sample(theta)

    def beyond_sample(self, theta: Host) -> float:
        places = support(theta)
        curved = theta[places] @ self._summarised(places, places) @ theta[places]
        return float(self._linear() @ theta + curved / 2 + self.summary.constant)

    def gradient(self, theta: Host, slopes: Host, places: Host, Z: Columns) -> Host:
        """At the `places`, whose columns are Z."""
        used = support(theta)
        found = (
            Z @ (self.weights.fitting * slopes) + self._linear()[places] + self._summarised(places, used) @ theta[used]
        )
        found[0] *= self.design.config.intercept
        return found

    def whole_gradient(self, theta: Host, slopes: Host) -> Host:
        """At every place, well enough to screen columns. It is zero for those that cannot be used, or cannot move."""
        used, summary = support(theta), self.summary
        curved = (theta[used] @ summary.matrix[summary.slots[used]])[summary.slots]
        found = (self.design.correlations(self.weights.fitting * slopes) + self._linear() + curved) * self.design.usable
        return np.where(theta > 0, found, np.minimum(found, 0)) if self.design.config.nonnegative else found

    def hessian(self, curvatures: Host, places: Host, Z: Columns) -> Host:
        """An intercept that must stay at zero has no gradient, and no tie to the slopes. So no step moves it."""
        weights = self.weights.fitting * curvatures
        found = self.design.fixed_gram(places, weights) if self.loss.is_quadratic else designs.gram(Z, weights)
        found = found + self._summarised(places, places)
        if not self.design.config.intercept:
            found[0, 1:] = found[1:, 0] = 0
        return found

    def bounded(self, places: Host) -> Host:
        """Whether the coefficient at each must not be negative."""
        return (places > 0) & self.design.config.nonnegative

    def chosen(self, theta: Host) -> int:
        """The number of slopes in use, but for the kept ones."""
        return int(np.count_nonzero(theta[1:]) - np.count_nonzero(theta[self.design.kept]))

    def sampling_noise(self, slopes: Host) -> Host:
        """For each row, an unbiased estimate of the variance that the draws add to the summed slopes."""
        draws, trust = self.draws, self.trust
        gaps = (draws.multiples - 1) * slopes**2 - 2 * trust * slopes * draws.slopes + trust**2 * draws.squared_slopes
        return self.weights.own**2 * draws.multiples * np.maximum(gaps, 0)

    def best_trust(self, slopes: Host) -> float:
        """The one of least noise. It is low if the draws were made under solutions far from this one."""
        weights = self.weights.own**2 * self.draws.multiples
        total = weights @ self.draws.squared_slopes
        return float(np.clip(weights @ (slopes * self.draws.slopes) / total, 0, 1)) if total > 0 else 1.0

    def _linear(self) -> Host:
        return self.summary.linear + self.trust * self.draws.gradient + self.tilt

    def _summarised(self, rows: Host, columns: Host) -> Host:
        return self.summary.matrix[np.ix_(self.summary.slots[rows], self.summary.slots[columns])]


def support(theta: Host) -> Host:
    """The places in use, and always the intercept's."""
    return np.append(0, 1 + np.flatnonzero(theta[1:]))


def past_a_handful(values: Host, counts: Host) -> float:
    """The largest value that is left without the handful of observations that have the largest."""
    top = np.argpartition(-values, min(HANDFUL, len(values) - 1))[: HANDFUL + 1]
    top = top[np.argsort(-values[top])]
    return float(values[top[np.count_nonzero(np.cumsum(counts[top])[:-1] <= HANDFUL)]])


def _summary(dropped: Dropped, design: Design, units: Units, unit: float) -> Summary:
    columns, size = dropped.columns, len(dropped.columns) + 1
    matrix, shift = dropped.matrix / unit, np.concatenate([[0], (design.centre - units.origin)[columns], [0]])
    matrix -= np.outer(shift, matrix[0])
    matrix -= np.outer(matrix[:, 0], shift)
    scale = np.concatenate([[1], design.scale[columns], [1]])
    matrix = matrix / scale / scale[:, None]
    slots = np.full(1 + len(design.scale), size)
    slots[np.append(0, 1 + columns)] = np.arange(size)
    linear, constant = np.append(-matrix[-1, :-1], 0)[slots], matrix[-1, -1] / 2
    matrix[-1] = matrix[:, -1] = 0
    return Summary(slots, matrix, linear, constant, dropped.unsampled_weight / unit, dropped.unsampled_noise / unit**2)
