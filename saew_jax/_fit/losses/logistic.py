"""The log loss of log-odds, for targets of 0 and 1."""

from dataclasses import dataclass

import numpy as np

from ..arrays import Host, Side
from ..target import Target
from .base import LASSO_HANDICAP, LEAST_CURVATURE, Derivatives, Loss, Smoothing, sigmoid, softplus, step_limited

# With few rows in doubt, a subset is overconfident in a way that its deviance does not show. Up to the first of
# these sums of p (1 - p) the lasso has a head start, and from the second on it has its usual handicap.
_FEW_IN_DOUBT, _ENOUGH_IN_DOUBT = 60, 250
_HEAD_START = 10.0


@dataclass(frozen=True)
class Logistic(Loss):
    name = "logistic"
    caution = 1.1
    in_target_units = False
    is_binary = True
    settles_lasso_first = True
    target_rule = "0 or 1"

    def accepts(self, y: Host) -> Host:
        return (y == 0) | (y == 1)

    def inverse_link(self, predictions: Host) -> Host:
        return np.exp(-softplus(-predictions))

    def value(self, predictions: Side, y: Side) -> Side:
        return softplus(predictions) - y * predictions

    def slope(self, predictions: Side, y: Side) -> Side:
        return sigmoid(predictions) - y

    def derivatives(self, predictions: Side, y: Side, smoothing: Smoothing) -> Derivatives[Side]:
        p = sigmoid(predictions)
        variance = p * (1 - p) + LEAST_CURVATURE
        return Derivatives(p - y, variance, variance, step_limited(p - y, variance, smoothing))

    def baseline(self, target: Target) -> float:
        """The log-odds under Jeffreys' prior, which are finite while only one class has been seen."""
        share = (target.mean * target.observations + 0.5) / (target.observations + 1)
        return float(np.log(share / (1 - share)))

    def lasso_handicap(self, information: float, subset: int, noise: float) -> float:
        if not subset:
            return super().lasso_handicap(information, subset, noise)
        return float(np.interp(information, [_FEW_IN_DOUBT, _ENOUGH_IN_DOUBT], [-_HEAD_START, LASSO_HANDICAP + noise]))
