"""The objective F. Coefficients are (heads, 1 + dim), in the units of the design, and predictions (heads, rows)."""

import functools
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from saew_jax._arrays import Host
from saew_jax._losses import Loss
from saew_jax._losses.base import FIRST_SMOOTHING, Expansion, Group, Smoothing

from .. import summary as summaries
from ..config import Config
from ..linear import Linear
from ..summary import Summary
from ..summary.dropped import Dropped
from . import design as designs
from .design import Columns, Design, WorkingSet, support

# So many extreme observations may not decide what is chosen, however large their weights or their gains.
TRIMMED = 4
# Newton's steps use the true curvature and this share of what the safe one adds, and a line search.
_DAMPING = 0.1
# The few rows at a kink give a noisy curvature, and a longer move meets others. This share of it is spread over all.
_EVENED = 0.15


class Weights(NamedTuple):
    """For each row of the sample, relative to the mean weight of an observation."""

    own: Host
    total: Host  # times its inverse-probability weight: of all the rows that it stands for
    fitting: Host  # in the objective: the total, or its own if the others are in Q
    single: Host  # of one of its observations
    trim: Host  # the share that counts when models are compared: below one for the few heaviest


class Draws(NamedTuple):
    """What the draws did to the objective."""

    gradient: Host  # g
    ipw: Host  # these three are as in `Held`
    derivatives: Host
    squared_derivatives: Host


class Quadratic(NamedTuple):
    """Q, in standard units. Heads that are solved together have none."""

    slots: Host  # each index's row of the matrix. The last row is zero, for indices that it lacks.
    matrix: Host
    linear: Host  # for each index
    constant: float
    unsampled_weight: float
    unsampled_noise: float

    def between(self, rows: Host, columns: Host) -> Host:
        return self.matrix[np.ix_(self.slots[rows], self.slots[columns])]

    def times(self, theta: Host) -> Host:
        """The matrix times theta, for each of its rows."""
        used = np.flatnonzero(theta.any(0))
        return theta[:, used] @ self.matrix[self.slots[used]]


@dataclass(frozen=True)
class Objective:
    loss: Loss
    design: Design
    y: Host  # (heads, rows), from the target's origin
    tied: Host  # whether each target equals the best constant, for a loss with a kink
    weights: Weights
    draws: Draws
    quadratic: Quadratic
    origin: Host
    y_origins: Host  # for each head
    baselines: Host  # the intercepts of the stream's best constant
    unit: float
    smoothing: Smoothing = FIRST_SMOOTHING
    control: float = 1.0  # c
    penalty: float = 0.0  # lambda
    tilt: Host | float = 0.0  # a further linear term

    @staticmethod
    def of(config: Config, summary: Summary, design: Design, group: Group) -> "Objective":
        (loss, heads), held, units = group, design.held, summaries.units(config, summary, group.heads)
        mean_weight = (design.weights @ held.ipw) / (held.rows.counts @ held.ipw)
        own = design.weights / mean_weight
        single, ipw = own / held.rows.counts, np.ones(len(own)) if config.is_exact else held.ipw
        trim = np.minimum(trimmed_max(single, held.rows.counts) / single, 1)
        shift, gradient = design.centre - summary.origin, np.stack([each.gradient for each in summary.dropped[heads]])
        gradient[:, 1:] = (gradient[:, 1:] - gradient[:, :1] * shift) / design.scale
        draws = Draws(gradient / mean_weight, ipw, *(each[:, heads].T * (ipw > 1) for each in held[-2:]))
        baselines, unit = np.array([each.baseline for each in units]), units[0].unit
        y_origins = np.broadcast_to(summary.y_origin, len(config.losses))[heads]
        y = loss.winsorised(config.targets(held.rows.y, heads), baselines[0], unit) - y_origins[:, None]
        quadratic = _quadratic(summary.dropped[heads][0], shift, design.scale, mean_weight)
        weights, placed = Weights(own, own * held.ipw, own * ipw, single, trim), (summary.origin, y_origins)
        tied = y[0] == loss.best_shift(y[0], weights.total) if loss.has_kink else np.zeros(len(own), bool)
        found = Objective(loss, design, y, tied, weights, draws, quadratic, *placed, baselines - y_origins, unit)
        if not loss.pseudo_observations:
            return found
        constants = loss.constants(baselines) * config.constraints.intercept
        return replace(found.with_pseudo_observations(loss.pseudo_observations), baselines=constants)

    @functools.cached_property
    def observations(self) -> float:
        """Their effective number."""
        trimmed, unsampled = self.weights.total * self.weights.trim, self.quadratic.unsampled_weight
        return (trimmed.sum() + unsampled) ** 2 / (trimmed @ (self.weights.single * self.weights.trim) + unsampled)

    def with_pseudo_observations(self, count: float) -> "Objective":
        """They would dominate a row with an outlying value, which gets none."""
        y = self.loss.with_pseudo_observations(self.y, self.weights.total, count / self.observations)
        return replace(self, y=np.where(self.design.outliers, self.y, y))

    def constant(self) -> Host:
        return np.column_stack([self.baselines, np.zeros((len(self.y), len(self.origin)))])

    def models(self, theta: Host) -> list[Linear]:
        coef = theta[:, 1:] / self.design.scale
        intercepts = theta[:, 0] + self.y_origins - coef @ (self.design.centre - self.origin)
        return list(map(Linear, intercepts, coef))

    def theta(self, models: Sequence[Linear]) -> Host:
        intercepts, coef = map(np.array, zip(*models, strict=True))
        intercepts = intercepts - self.y_origins + coef @ (self.design.centre - self.origin)
        return np.column_stack([intercepts, coef * self.design.scale])

    def sizes(self, theta: Host) -> Host:
        """For each head, the number of columns in use, but for the kept ones."""
        return np.count_nonzero((theta * ~self.design.kept)[:, 1:], axis=1)

    def losses(self, predictions: Host) -> Host:
        """For each row."""
        return self.loss.smooth_value(predictions, self.y, self.smoothing).sum(0)

    def expansion(self, predictions: Host) -> Expansion[Host]:
        found = self.loss.expansion(predictions, self.y, self.smoothing)
        return found._replace(curvature=found.curvature + _DAMPING * (found.safe_curvature - found.curvature))

    def long_expansion(self, predictions: Host) -> Expansion[Host]:
        """By which to judge moves longer than a Newton step."""
        found = self.expansion(predictions)
        if not self.loss.has_kink:
            return found
        mean = np.average(found.curvature[0], weights=self.weights.total)
        return found._replace(curvature=found.curvature + _EVENED * (mean - found.curvature))

    def l1(self, indices: Host) -> Host:
        return self.penalty * self.design.penalty_factors[indices]

    def value(self, theta: Host, predictions: Host) -> float:
        used = np.flatnonzero(theta.any(0))
        sizes = abs(theta[:, used])
        penalty = np.sum(self.l1(used) * sizes * (1 + self.loss.elastic / 2 * sizes))
        return float(self.weights.fitting @ self.losses(predictions) + penalty) + self.beyond_sample(theta)

    def beyond_sample(self, theta: Host) -> float:
        """c g' theta + Q(theta), and the tilt."""
        curved = self.quadratic.times(theta)[:, self.quadratic.slots] / 2
        return float(np.vdot(self._linear + curved, theta) + self.quadratic.constant)

    def gradient(self, theta: Host, derivatives: Host, indices: Host, Z: Columns) -> Host:
        """Of all but the l1 penalty, at the `indices`, whose columns are Z."""
        found = (self.weights.fitting * derivatives) @ Z.T + self._linear[:, indices]
        found += self.quadratic.times(theta)[:, self.quadratic.slots[indices]]
        found[:, 0] *= self.design.constraints.intercept
        return found + self.loss.elastic * self.l1(indices) * theta[:, indices]

    def whole_gradient(self, theta: Host, derivatives: Host) -> Host:
        """Without the penalty, well enough to screen columns. It is zero for those that cannot be used, or move."""
        found = self.design.correlations(self.weights.fitting * derivatives) + self._linear
        found += self.quadratic.times(theta)[:, self.quadratic.slots]
        return self.design.constraints.projected_gradient(theta, found * self.design.usable)

    def hessian(self, curvatures: Host, indices: Host, Z: Columns) -> Host:
        """One head's block. An intercept that must stay at zero has no gradient and no tie, so no step moves it."""
        weights = self.weights.fitting * curvatures
        found = self.design.fixed_gram(indices, Z, weights) if self.loss.is_quadratic else designs.gram(Z, weights)
        found = found + self.quadratic.between(indices, indices) + np.diag(self.loss.elastic * self.l1(indices))
        if not self.design.constraints.intercept:
            found[0, 1:] = found[1:, 0] = 0
        return found

    def blocks(self, curvatures: Host, working: WorkingSet) -> list[Host]:
        return [self.hessian(each, *working.of(head)) for head, each in enumerate(curvatures)]

    def used(self, theta: Host) -> WorkingSet:
        return self.design.working_set(support(theta))

    @property
    def has_control(self) -> bool:
        return bool(self.control and self.draws.gradient.any())

    def without_control(self) -> "Objective":
        gradient, ipw, sums, squares = self.draws
        return replace(self, draws=Draws(0 * gradient, ipw, 0 * sums, 0 * squares))

    def best_control(self, derivatives: Host) -> float:
        """The c of least noise. It is low if the draws were made under solutions far from this one."""
        weights = self.weights.own**2 * self.draws.ipw
        total, shared = (np.sum(each @ weights) for each in (self.draws[-1], derivatives * self.draws.derivatives))
        return float(np.clip(shared / total, 0, 1)) if total > 0 else 1.0

    @functools.cached_property
    def _linear(self) -> Host:
        return self.quadratic.linear + self.control * self.draws.gradient + self.tilt


def trimmed_max(values: Host, counts: Host) -> float:
    """The largest value that is left once the `TRIMMED` observations with the largest are gone."""
    top = np.argpartition(-values, min(TRIMMED, len(values) - 1))[: TRIMMED + 1]
    top = top[np.argsort(-values[top])]
    return float(values[top[np.count_nonzero(np.cumsum(counts[top])[:-1] <= TRIMMED)]])


def _quadratic(dropped: Dropped, shifts: Host, scales: Host, weight: float) -> Quadratic:
    columns, size = dropped.columns, len(dropped.columns) + 1
    matrix, shift = dropped.matrix / weight, np.concatenate([[0], shifts[columns], [0]])
    matrix -= np.outer(shift, matrix[0])
    matrix -= np.outer(matrix[:, 0], shift)
    scale = np.concatenate([[1], scales[columns], [1]])
    matrix = matrix / scale / scale[:, None]
    slots = np.full(1 + len(scales), size)
    slots[np.append(0, 1 + columns)] = np.arange(size)
    linear, constant = np.append(-matrix[-1, :-1], 0)[slots], matrix[-1, -1] / 2
    matrix[-1] = matrix[:, -1] = 0
    unsampled = dropped.unsampled_weight / weight, dropped.unsampled_noise / weight**2
    return Quadratic(slots, matrix, linear, constant, *unsampled)
