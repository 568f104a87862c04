"""The log loss of log-odds, for targets of 0 and 1."""

from dataclasses import dataclass

import numpy as np

from .._arrays import Host, Side
from .base import LEAST_CURVATURE, Expansion, Loss, Smoothing, listed, sigmoid, softplus, step_limited
from .target import Target

# Log-odds of one in nine million. No stream vouches for more.
_SUREST = 16.0


@listed
@dataclass(frozen=True)
class Logistic(Loss):
    name = "logistic"
    common_name = "log loss"
    in_target_units = False
    has_classes = True
    takes_offsets = False
    meaning = "Coefficients are log-odds of {1!r} against {0!r}."
    signal_variance = 12.0
    target_rule = "0 or 1 (or name all the labels in fit's `classes`)"

    def accepts(self, y: Side) -> Side:
        return (y == 0) | (y == 1)

    def inverse_link(self, predictions: Side) -> Side:
        return predictions.__array_namespace__().exp(-softplus(-predictions))

    def moderation(self, variance: Side | float) -> Side | float:
        """The mean probability, by the probit approximation (MacKay, 1992)."""
        return (1 + np.pi / 8 * variance) ** -0.5

    def value(self, predictions: Side, y: Side) -> Side:
        return softplus(predictions) - y * predictions

    def derivative(self, predictions: Side, y: Side) -> Side:
        return sigmoid(predictions) - y

    def expansion(self, predictions: Side, y: Side, smoothing: Smoothing) -> Expansion[Side]:
        return expansion_at(sigmoid(predictions), y, smoothing)

    def baseline(self, target: Target) -> float:
        """The log-odds under Jeffreys' prior, which are finite while only one class has been seen."""
        share = (self.frequency(target) * target.observations + 0.5) / (target.observations + 1)
        return float(np.log(share / (1 - share)))

    def frequency(self, target: Target) -> float:
        return target.mean

    def falling_sides(self, y: Host) -> Host:
        return 2 * y - 1

    def with_pseudo_observations(self, y: Host, weights: Host, share: Host | float) -> Host:
        """At the overall rate (Clogg and others, 1991)."""
        return (y + share * np.sum(y @ weights) / weights.sum()) / (1 + share)

    def plausible(self, least: Host, most: Host) -> tuple[Host, Host]:
        return np.full_like(least, -_SUREST), np.full_like(most, _SUREST)


def expansion_at(p: Side, y: Side, smoothing: Smoothing) -> Expansion[Side]:
    """For a predicted probability p."""
    variance = p * (1 - p) + LEAST_CURVATURE
    return Expansion(p - y, variance, variance, step_limited(p - y, variance, smoothing))
