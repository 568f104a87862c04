"""The lasso's path on the objective, for as long as its estimated risk may still fall."""

from dataclasses import replace

import numpy as np

from . import kinks, loo, newton
from .design import support
from .loo import Candidate
from .objective import Objective

# Penalties are in standard deviations of a useless column's gradient. Each is this share of the last: small steps
# where the best one usually lies, and long ones elsewhere.
_FINE_RANGE, _FINE, _COARSE, _FAR, _FAR_STEP = (0.4, 5), 0.75, 0.5, 20, 0.25
_MOST_PENALTIES = 60
# Below this penalty, the path ends with the first step that gains less than this much deviance.
_LOW_PENALTY, _STILL_GAINING = 0.02, 0.5
# It also ends at this many columns a row, beyond which its risk cannot be estimated. A tail has fewer rows.
_COLUMNS_PER_ROW = 0.7
# A solve is repeated while columns outside its working set have a gradient of this many penalties, at most this often.
_OVERLOOKED, _MOST_REPEATS = 1.1, 4
# Few useless columns pass this penalty.
_CLEAR = 4
# Once the observations times a step's columns squared pass this, steps are dear and their gains fall off steadily. One
# is then taken only if this many times the last gain would catch up,
_COSTLY, _GAINS_TO_COME = 3e7, 3
# and not after a solution that is this much deviance worse than the best.
_HOPELESS = 30
# In dispersions, for each head.
TOLERANCE = 0.05


class Path:
    """Solutions at falling penalties, computed as they are asked for. It starts with those of the clear effects."""

    def __init__(self, objective: Objective, largest: float) -> None:
        rows = min(
            2 * objective.loss.tail * objective.observations - 1, objective.y.shape[1] + len(objective.quadratic.matrix)
        )
        self._objective, self._largest = objective, min(largest, _COLUMNS_PER_ROW * rows)
        self.first = self.best = _constant(objective)
        self._last, self._steps = self.best, 0
        self._gradient = objective.whole_gradient(self.best.theta, self.best.derivatives)
        self._penalty, self._gain, self._is_full = abs(self._gradient).max(), 0.0, False
        while self._strictness > _CLEAR and self._goes_on():
            self._step()

    @property
    def _strictness(self) -> float:
        return self._penalty / np.sqrt(self._last.noise)

    def chase(self, rival: Candidate, allowance: float) -> None:
        """Go on while there is hope of coming within `allowance` of the rival's deviance."""
        while self._goes_on():
            behind = loo.excess(self._objective, self.best, rival) - allowance
            coming = np.count_nonzero(abs(self._gradient) > self._next_penalty())
            is_hopeless = self._gain < -_HOPELESS or behind > _GAINS_TO_COME * max(self._gain, 0)
            if is_hopeless and coming**2 * self._objective.observations > _COSTLY:
                return
            self._step()

    def _goes_on(self) -> bool:
        is_settled = self._strictness < _LOW_PENALTY and self._gain < _STILL_GAINING
        return not (is_settled or self._is_full or self._steps >= _MOST_PENALTIES)

    def _next_penalty(self) -> float:
        is_fine = _FINE_RANGE[0] < self._strictness < _FINE_RANGE[1]
        return self._penalty * (_FAR_STEP if self._strictness > _FAR else _FINE if is_fine else _COARSE)

    def _step(self) -> None:
        last, self._penalty = self._last, self._next_penalty()
        self._objective = kinks.smoothed(self._objective, last.predictions, last.size)
        objective, theta = replace(self._objective, penalty=self._penalty), last.theta
        for _ in range(_MOST_REPEATS):
            free = newton.with_violators(objective, theta, self._gradient, _FINE * self._penalty)
            theta = newton.minimise(objective, theta, free, TOLERANCE * len(theta) * last.dispersion)
            if np.count_nonzero(theta[:, 1:], axis=1).max() > self._largest:
                self._is_full = True
                return
            derivatives = objective.expansion(objective.design.predictions(theta)).derivative
            self._gradient = objective.whole_gradient(theta, derivatives)
            if abs(self._gradient[~free]).max(initial=0) < _OVERLOOKED * self._penalty:
                break
        self._last = new = loo.assessed(objective, theta)
        self._steps += 1
        self._gain = loo.excess(objective, self.best, new)
        self.best = new if self._gain > 0 else self.best


def _constant(objective: Objective) -> Candidate:
    """With the kept columns."""
    theta, design = objective.constant(), objective.design
    if objective.loss.has_kink and design.constraints.intercept and not objective.quadratic.unsampled_weight:
        theta[0, 0] = objective.loss.best_shift(objective.y[0], objective.weights.total)
    objective = kinks.smoothed(objective, design.predictions(theta), 0)
    tolerance = TOLERANCE * loo.dispersion_at(objective, theta)
    return loo.assessed(objective, newton.minimise(objective, theta, support(theta) | design.kept, tolerance))
