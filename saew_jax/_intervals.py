"""Intervals around forecasts, whose long-run coverage holds on any sequence. For NumPy and JAX alike.

Errors are in units of the noise at their forecast. The radius is the quantile of the latest errors, times exp(a).
With each target, a += rate (miss - (1 - coverage)). So of T targets, the share of misses is
(1 - coverage) + a / (rate T). And a stops rising once the radii that are issued pass every error, so it is at most
rate (delay + 1) + ln(the largest error / the smallest quantile).
"""

from typing import Generic, NamedTuple

import numpy as np

from ._arrays import Side

# A larger rate corrects the coverage sooner, and makes the radius jitter. Under a delay the misses come in runs, so it
# is divided by sqrt(delay + 1).
_RATE = 0.05
# The window of latest errors is long enough to hold this many misses, within these numbers of rows.
_MISSES, _WINDOW_ROWS = 10, (50, 2000)
# Errors that tie at zero cannot be missed. They must not lower the factor without end. This only adds coverage.
_LEAST_LOG_FACTOR = -5.0
ABSENT = -1.0  # in the window of a head that has had fewer errors


class Tracker(NamedTuple, Generic[Side]):
    errors: Side  # (window, *heads): their sizes, the oldest first
    scales: Side  # (*heads,): their quantile, or its last positive value
    log_factors: Side

    @property
    def radii(self) -> Side:
        xp = self.scales.__array_namespace__()
        return xp.where(self.errors[-1] == ABSENT, np.inf, self.scales * xp.exp(self.log_factors))


def init(zeros: Side, coverage: float) -> Tracker[Side]:
    """With a head for each of the `zeros`."""
    xp, window = zeros.__array_namespace__(), round(np.clip(_MISSES / (1 - coverage), *_WINDOW_ROWS))
    return Tracker(xp.full((window, *zeros.shape), ABSENT, dtype=zeros.dtype), zeros, zeros)


def learn(
    tracker: Tracker[Side], forecasts: Side, radii: Side, units: Side, y: Side, coverage: float, delay: Side | int
) -> Tracker[Side]:
    """From a forecast of each head, with the radius and the unit that it was issued with. A gap in y is left out."""
    xp, error = forecasts.__array_namespace__(), abs(y - forecasts) / units
    missed, known = (y < forecasts - radii * units) | (y > forecasts + radii * units), xp.isfinite(error)
    errors = xp.where(known[None], xp.concat([tracker.errors[1:], error[None]]), tracker.errors)
    quantiles = _quantiles(errors, tracker.scales, coverage)
    scales = xp.where(quantiles > 0, quantiles, xp.where(tracker.scales > 0, tracker.scales, error))
    steps = _RATE / (delay + 1) ** 0.5 * (missed.astype(error.dtype) - (1 - coverage) * (quantiles > 0))
    log_factors = xp.maximum(tracker.log_factors + steps, _LEAST_LOG_FACTOR)
    return Tracker(errors, xp.where(known, scales, tracker.scales), xp.where(known, log_factors, tracker.log_factors))


def _quantiles(errors: Side, scales: Side, coverage: float) -> Side:
    """One error has come, and one may have left. So each is the last quantile or a neighbour, and needs no sort."""
    xp = errors.__array_namespace__()
    absent = xp.sum(errors == ABSENT, 0)
    rank = xp.minimum(absent + (coverage * (len(errors) - absent + 1)).astype(int), len(errors) - 1)
    last = xp.where(xp.sum(errors <= 0, 0) >= rank, 0, scales)
    are_below, are_above = errors < last[None], errors > last[None]
    below, above = xp.where(are_below, errors, 0).max(0), xp.where(are_above, errors, np.inf).min(0)
    return xp.where(xp.sum(are_below, 0) > rank, below, xp.where(xp.sum(~are_above, 0) <= rank, above, last))
