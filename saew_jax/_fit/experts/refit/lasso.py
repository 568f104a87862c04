"""The lasso's path on the objective, for as long as its estimated risk may still fall."""

import numpy as np

from ...._arrays import Host
from . import kinks, newton, risk, tableau
from .objective import Objective, support
from .risk import Rated

# Penalties are in standard deviations of a useless column's gradient. Each is this share of the last: small steps
# where the best one usually lies, and long ones elsewhere.
_FINE_RANGE, _FINE, _COARSE, _FAR, _FAR_STEP = (0.4, 5), 0.75, 0.5, 20, 0.25
_MOST_PENALTIES = 60
# Below this penalty, the path ends with the first step that gains less than this much deviance.
_LOW_PENALTY, _STILL_GAINING = 0.02, 0.5
# It also ends at this many columns a row, beyond which its risk cannot be estimated. A tail has fewer rows.
_COLUMNS_PER_ROW = 0.7
# A solve takes in as many new columns as are in use, and this many more. It is repeated while others have a gradient
# of this many penalties, at most this often.
_NEWCOMERS, _OVERLOOKED, _MOST_REPEATS = 32, 1.1, 4
# Few useless columns pass this penalty.
_CLEAR = 4
# A step is costly once its rows times its columns squared pass this, or the second number on a path that is not
# thorough. Only a thorough path takes such a step,
_COSTLY, _COSTLY_DRAFT = 3e7, 3e6
# and only if this many times its last gain would catch up: gains from less shrinkage fall off, and add up to less.
_GAINS_TO_COME = 3
# Nor does it take one after two solutions in a row that are this much deviance worse than the best.
# Once there is no such hope, a path that is not thorough takes no step at all.
_HOPELESS = 10
# Solutions get the weight exp(-excess deviance / this), less this cut, which keeps their mean sparse.
_TEMPERATURE, _CUT = 4, 0.2
# In dispersions.
TOLERANCE = 0.05


class Path:
    """Solutions at falling penalties, computed as they are asked for."""

    def __init__(self, objective: Objective, largest: int, thorough: bool) -> None:
        rows = min(
            2 * objective.loss.tail * objective.observations - 1, len(objective.y) + len(objective.summary.matrix)
        )
        self._objective, self._largest, self._thorough = objective, min(largest, _COLUMNS_PER_ROW * rows), thorough
        self.best = _constant(objective)
        self.solutions, self._gradient = [self.best], objective.whole_gradient(self.best.theta, self.best.slopes)
        self._penalty, self._gain, self._worse, self._full = abs(self._gradient).max(), 0.0, 0, False

    @property
    def _strictness(self) -> float:
        return self._penalty / np.sqrt(self.solutions[-1].noise)

    def start(self) -> None:
        """Go as far as it takes to find the clear effects."""
        while self._strictness > _CLEAR and self._goes_on():
            self._step()

    def chase(self, rival: Rated, allowance: float) -> None:
        """Go on while there is hope of coming within `allowance` of the rival's deviance."""
        while self._goes_on():
            behind = risk.excess(self._objective, self.best, rival) - allowance
            hopeless = self._worse >= 2 or behind > _GAINS_TO_COME * max(self._gain, 0)
            coming = np.count_nonzero(abs(self._gradient) > self._next_penalty())
            work = coming**2 * len(self._objective.y)
            if (hopeless and work > _COSTLY) if self._thorough else (hopeless or work > _COSTLY_DRAFT):
                return
            self._step()

    def _goes_on(self) -> bool:
        settled = self._strictness < _LOW_PENALTY and self._gain < _STILL_GAINING
        return not (settled or self._full or len(self.solutions) > _MOST_PENALTIES)

    def _next_penalty(self) -> float:
        fine = self._thorough and _FINE_RANGE[0] < self._strictness < _FINE_RANGE[1]
        return self._penalty * (_FAR_STEP if self._strictness > _FAR else _FINE if fine else _COARSE)

    def _step(self) -> None:
        last, self._penalty = self.solutions[-1], self._next_penalty()
        self._objective = objective = kinks.smoothed(self._objective, last.predictions, last.size)
        theta, self._gradient = _solved(objective, last, self._gradient, self._penalty, self._largest)
        self._full = bool(np.count_nonzero(theta[1:]) > self._largest)
        if not self._full:
            self.solutions.append(new := risk.rate(objective, theta))
            self._gain = risk.excess(objective, self.best, new)
            self._worse = self._worse + 1 if self._gain < -_HOPELESS else 0
            self.best = new if self._gain > 0 else self.best

    def average(self, objective: Objective) -> Host:
        """Exponential weights along the path vary less than its minimum does."""
        deviances = np.array([risk.excess(objective, each, self.best) for each in self.solutions])
        weights = np.maximum(np.exp((deviances.min() - deviances) / _TEMPERATURE) - _CUT, 0)
        return weights @ np.stack([each.theta for each in self.solutions]) / weights.sum()


def _constant(objective: Objective) -> Rated:
    """With the kept columns."""
    theta = objective.constant()
    if objective.loss.has_kink and objective.design.config.intercept and not objective.summary.unsampled_weight:
        theta[0] = objective.loss.best_shift(objective.y, objective.weights.standing)
    objective = kinks.smoothed(objective, objective.predictions(theta), 0)
    tolerance = TOLERANCE * risk.rate(objective, theta).dispersion
    return risk.rate(objective, newton.minimise(objective, theta, np.append(0, objective.design.kept), tolerance))


def _solved(objective: Objective, last: Rated, gradient: Host, penalty: float, largest: float) -> tuple[Host, Host]:
    """The lasso's solution, and the whole gradient there."""
    theta, penalties = last.theta, np.append(0, penalty * tableau.tie_breaks(len(gradient) - 1))
    penalties[objective.design.kept] = 0
    for _ in range(_MOST_REPEATS):
        places = with_newcomers(objective, theta, gradient, _FINE * penalty)
        theta = newton.minimise(objective, theta, places, TOLERANCE * last.dispersion, penalties[places])
        gradient = objective.whole_gradient(theta, objective.derivatives(objective.predictions(theta)).slope)
        if (
            np.count_nonzero(theta[1:]) > largest
            or np.delete(abs(gradient), places).max(initial=0) < _OVERLOOKED * penalty
        ):
            break
    return theta, gradient


def with_newcomers(objective: Objective, theta: Host, gradient: Host, least: float) -> Host:
    """The places in use or kept, and those with the largest gradients above `least`."""
    used, merits = np.union1d(support(theta), objective.design.kept), abs(gradient) / tableau.tie_breaks(len(gradient))
    others = np.flatnonzero((merits > least) & (theta == 0))
    return np.union1d(used, others[np.argsort(-merits[others], kind="stable")[: len(used) + _NEWCOMERS]])
