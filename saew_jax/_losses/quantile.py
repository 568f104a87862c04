"""The pinball loss, which the refit smooths with a logistic kernel."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from .._arrays import Host, Side
from .base import LEAST_CURVATURE, Derivatives, Loss, Smoothing, sigmoid, softplus, step_limited
from .target import Target, weighted_quantile

# Half the range between the first pair is the standard deviation of a Gaussian. The others serve if most values tie.
_TAILS = 0.16, 0.04, 0.01
# This many spreads from the baseline, a target is beyond any prediction: moving an outlier there only drops a constant.
_FAR = 1e9


@dataclass(frozen=True)
class Quantile(Loss):
    level: float = 0.5

    name = "quantile"
    common_name = "pinball loss"
    has_kink = True
    needs_target_quantiles = True

    @classmethod
    def heads(cls, quantile: object, classes: int = 0) -> tuple[Self, ...]:
        levels = np.atleast_1d(np.asarray(cls.level if quantile is None else quantile))
        if levels.dtype.kind not in "biuf":
            raise ValueError(f"quantile must be a number, got {quantile!r}.")
        if (outside := ~((levels > 0) & (levels < 1))).any():
            raise ValueError(f"quantile must be strictly between 0 and 1, got {levels[outside][0]}.")
        if levels.ndim != 1 or not len(levels) or len(set(levels)) < len(levels):
            raise ValueError(f"quantile must be a level or a list of different levels, got {quantile!r}.")
        return tuple(cls(float(level)) for level in levels)

    @property
    def quantile(self) -> float:
        return self.level

    @property
    def tail(self) -> float:
        return min(self.level, 1 - self.level)

    def value(self, predictions: Side, y: Side) -> Side:
        return (predictions - y) * self.slope(predictions, y)

    def slope(self, predictions: Side, y: Side) -> Side:
        return (y < predictions).astype(predictions.dtype) - self.level

    def smooth_value(self, predictions: Side, y: Side, smoothing: Smoothing) -> Side:
        residuals = y - predictions
        return self.level * residuals + smoothing.bandwidth * softplus(-residuals / smoothing.bandwidth)

    def derivatives(self, predictions: Side, y: Side, smoothing: Smoothing) -> Derivatives[Side]:
        gap = (predictions - y) / smoothing.bandwidth
        p = sigmoid(gap)
        variance = self.level * (1 - self.level) * y.__array_namespace__().ones_like(y)
        curvature = (p * (1 - p) + LEAST_CURVATURE) / smoothing.bandwidth
        # The same peak of 1/4 with heavier tails, so that rows far from the kink still hold the step back.
        envelope = 1 / (smoothing.bandwidth * (4 + gap**2))
        return Derivatives(p - self.level, variance, curvature, step_limited(p - self.level, envelope, smoothing))

    def baseline(self, target: Target) -> float:
        return target.quantile(self.level)

    def best_shift(self, residuals: Host, weights: Host) -> float:
        return float(weighted_quantile(residuals, weights, self.level))

    def tamed(self, y: Host, baseline: float, spread: float) -> Host:
        return y.clip(baseline - _FAR * spread, baseline + _FAR * spread) if spread else y

    def spread(self, target: Target) -> float:
        """Deaf to outliers, as the loss is."""
        widths = (target.quantile(1 - tail) - target.quantile(tail) for tail in _TAILS)
        return next((width / 2 for width in widths if width > 0), super().spread(target))
