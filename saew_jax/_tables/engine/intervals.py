"""Intervals around forecasts, whose long-run coverage holds on any sequence.

Errors are in units of the noise at their forecast. The radius is the quantile of the latest errors, times exp(a).
After each row, a += RATE (miss - (1 - coverage)). So over T rows, the share of misses is (1 - coverage) + a / (RATE T).
And a stops rising once the radius passes every error, so it is at most
RATE + ln(the largest error / the smallest quantile).
"""

from typing import NamedTuple

import numpy as np

from saew_jax._arrays import Host

# A larger rate corrects the coverage sooner, and makes the radius jitter.
_RATE = 0.05
# The window of latest errors is long enough to hold this many misses, within these numbers of rows.
_MISSES, _WINDOW_ROWS = 10, (50, 2000)
# Errors that tie at zero cannot be missed. They must not lower the factor without end. This only adds coverage.
_LEAST_LOG_FACTOR = -5.0


class Tracker(NamedTuple):
    errors: (
        Host  # (up to a window of rows, heads): their sizes, the oldest first, after NaN for those that a head lacks
    )
    scales: Host  # (heads,): their quantile, or its last positive value
    log_factors: Host

    @property
    def radii(self) -> Host:
        return np.where(np.isnan(self.errors[-1:]).all(0), np.inf, self.scales * np.exp(self.log_factors))


def init(heads: int) -> Tracker:
    return Tracker(np.zeros((0, heads)), np.zeros(heads), np.zeros(heads))


def learn(tracker: Tracker, forecasts: Host, y: float | Host, units: Host, coverage: float) -> Tracker:
    """From one row, with a forecast and its unit for each head. A head whose target has a gap stays as it is."""
    widths, error = tracker.radii * units, abs(y - forecasts) / units
    missed, known = (y < forecasts - widths) | (y > forecasts + widths), ~np.isnan(error)
    window = min(max(round(_MISSES / (1 - coverage)), _WINDOW_ROWS[0]), _WINDOW_ROWS[1])
    errors = np.concatenate([tracker.errors, error[None]])
    errors = np.where(known, errors, np.roll(errors, 1, 0))[-window:]
    counts = np.count_nonzero(~np.isnan(errors), 0)
    ranks = np.minimum((coverage * (counts + 1)).astype(int), counts - 1).clip(0)
    quantiles = np.partition(errors, np.unique(ranks), 0)[ranks, np.arange(len(ranks))]
    scales = np.where(quantiles > 0, quantiles, np.where(tracker.scales > 0, tracker.scales, np.nan_to_num(error)))
    steps = _RATE * known * (missed - (1 - coverage) * (quantiles > 0))
    return Tracker(errors, scales, np.maximum(tracker.log_factors + steps, _LEAST_LOG_FACTOR))
