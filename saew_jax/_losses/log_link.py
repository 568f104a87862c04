"""What the losses share that predict the logarithm of a mean, with a variance that follows the mean to a `power`.

The factor on that variance is read from the residuals, so overdispersion needs no setting.
"""

from abc import abstractmethod
from dataclasses import dataclass

import numpy as np

from .._arrays import Host, Side
from .base import Loss, Smoothing
from .target import Target

# Past this exponent an exponential goes on as its tangent, so that a far prediction overflows nothing.
_STEEPEST = 80.0
# Targets and offsets are within these, which keeps their log rates below that.
LARGEST_TARGET, _LARGEST_OFFSET = 1e18, 35.0
# A mean below this share of the largest target is the rounding of zero.
_ROUNDING = 1e-14
# An online log rate stays within this much above that of the largest target so far, and this much below.
_ABOVE, _BELOW = 0.1, 20.0


@dataclass(frozen=True)
class LogLink(Loss):
    common_name = "mean deviance"
    meaning = "Coefficients act on the logarithm of the prediction."
    in_target_units = False
    online_limit = 7.0  # a thousand times the mean rate
    signal_variance = 2.0
    least_target = 0.0
    offset_rule = f"the logarithm of the exposure, within ±{_LARGEST_OFFSET:g} or -inf,"

    @property
    @abstractmethod
    def variance_power(self) -> float: ...

    def accepts(self, y: Side) -> Side:
        return (y >= 0) & (y < LARGEST_TARGET)

    def accepts_offsets(self, offsets: Host) -> Host:
        return (abs(offsets) <= _LARGEST_OFFSET) | (offsets == -np.inf)

    def without_offsets(self, y: Host, weights: Host, offsets: Host) -> tuple[Host, Host]:
        """A target over an exposure has the deviance of its rate, times that exposure to the power 2 - p."""
        exposures = np.exp(offsets)
        return (y.T / exposures).T, weights * exposures ** (2 - self.variance_power)

    def first_target(self, y: Host, weights: Host) -> float:
        """A positive one, since a rate of zero tells nothing of the units."""
        return float(y[np.argmax(y > 0)] or 1 / weights[0])

    def standardised(self, y: Host, baseline: float, unit: float) -> tuple[Host, float]:
        return y / np.exp(baseline), 0

    def inverse_link(self, predictions: Side) -> Side:
        return slope(predictions)

    def smooth_value(self, predictions: Side, y: Side, smoothing: Smoothing) -> Side:
        return self.value(predictions, y) / 2

    def baseline(self, target: Target) -> float:
        """Until the first event, it allows for half of one."""
        has_events = target.mean > _ROUNDING * target.most
        return float(np.log(target.mean if has_events else target.most / 2 / (target.observations + 1)))

    def falling_sides(self, y: Host) -> Host:
        return -1.0 * (y == 0)

    def with_pseudo_observations(self, y: Host, weights: Host, share: Host | float) -> Host:
        """Or a category without events would have a log rate of minus infinity. The total stays as it is.

        Each is at the overall rate, but has one event at most: more would swamp the quiet categories.
        """
        if not (mean := np.sum(y @ weights) / weights.sum()):
            return y
        added = share * min(mean, self.one_event(y[0], weights))
        return (y + added) / (1 + added / mean)

    @abstractmethod
    def one_event(self, y: Host, weights: Host) -> float:
        """What it adds to the target of a row of average weight."""

    def noise_sizes(self, forecasts: Host) -> Host:
        return forecasts ** (self.variance_power / 2)

    def plausible(self, least: Host, most: Host) -> tuple[Host, Host]:
        return np.log(most) - _BELOW, np.log(most) + _ABOVE


def exponential(x: Side) -> Side:
    return slope(x) * (1 + x.__array_namespace__().maximum(x - _STEEPEST, 0))


def slope(x: Side) -> Side:
    """Of `exponential`."""
    xp = x.__array_namespace__()
    return xp.exp(xp.minimum(x, _STEEPEST))


def log_of_positive(y: Side) -> Side:
    """Zero for the others."""
    xp = y.__array_namespace__()
    return xp.log(xp.where(y > 0, y, 1))
