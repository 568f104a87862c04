"""The progressive loss: that of predictions which have not seen their rows, beside the running baseline's."""

import numpy as np

from saew_jax._arrays import Host
from saew_jax._losses import Loss, target

from . import schedule, summary
from .config import Config
from .result import EXPERTS, History
from .rows import Rows

# It is held to this many times the baseline's. What is above one pays for trying a young model.
_ALLOWANCE = 1.05
# An entry of the history stays if it has this many times the rows of the one before.
_SPACING = 1.25


def init(heads: int, entries: int = 0) -> History:
    zeros = np.zeros((heads, entries))
    return History(zeros, zeros, zeros, zeros, np.zeros((heads, entries, len(EXPERTS))))


def update(config: Config, history: History, past: target.Target, rows: Rows, forecasts: Host, shares: Host) -> History:
    """For rows that follow the targets `past`, with each head's `forecasts`, (heads, rows)."""
    for start, stop in schedule.short_pages(int(_last(history.rows)[0]), len(rows.y), every=2):
        y, weights, counts = (values[start:stop] for values in (rows.y, rows.weights, rows.counts))
        past = target.started(past, y)
        covers, sums, own_weights = _ALLOWANCE * _last(history.baseline_loss) - _last(history.loss), [], []
        for loss, own, cover in zip(config.losses, forecasts[:, start:stop], covers, strict=True):
            baseline, own_y = summary.baseline(config, loss, past), np.ascontiguousarray(loss.own_target(y))
            bounds = np.stack(loss.plausible(*target.ranges(past.at(loss.column), own_y)))
            own_weights.append(loss.own_weights(y, weights))
            sums.append(_hedged(loss, own_y, own_weights[-1], baseline, own, bounds, cover))
        history = appended(history, len(y), np.array([each.sum() for each in own_weights]), np.array(sums), shares)
        if stop < len(rows.y):
            past = target.update(past, y, weights, counts, 1, config.loss.needs_target_quantiles)
    return history


def _hedged(
    loss: Loss, y: Host, weights: Host, baseline: float, forecasts: Host, bounds: Host, cover: float
) -> tuple[float, float]:
    """The summed loss of predictions that leave the baseline only as far as past gains can cover, and the baseline's.

    The loss is convex, so a share of a move costs at most that share of the whole move's cost. The allowance then
    holds for as long as targets stay within the `bounds`.
    """
    forecasts, constant = forecasts.clip(*bounds), np.full(len(y), baseline)
    naive, bold = (weights * loss.value(each, y) for each in (constant, forecasts))

    def risks(forecasts: Host, bounds: Host) -> Host:
        extremes = loss.inverse_link(bounds)
        return np.max(loss.value(forecasts, extremes) - loss.value(np.full_like(forecasts, baseline), extremes), 0)

    least_cover = cover + np.cumsum(_ALLOWANCE * naive - bold).min(initial=0)
    if least_cover >= weights.max() * risks(np.array([forecasts.min(), forecasts.max()]), bounds[:, -1:]).max():
        return bold.sum(), naive.sum()
    shares = []
    for risk, ours, theirs in np.column_stack([weights * risks(forecasts, bounds), bold, naive]).tolist():
        shares.append(share := 1 if risk <= max(cover, 0) else max(cover, 0) / risk)
        cover += (_ALLOWANCE - 1) * theirs + share * (theirs - ours)
    return weights @ loss.value(constant + np.array(shares) * (forecasts - baseline), y), naive.sum()


def appended(history: History, rows: int, weight: Host, losses: Host, shares: Host) -> History:
    """After more rows, with the summed `losses` of each head and of its baseline, (heads, 2)."""
    totals = (_last(past) + more for past, more in zip(history, (rows, weight, *losses.T), strict=False))
    earlier = history.rows[0, -2:]
    stop = -1 if len(earlier) == 2 and earlier[1] < _SPACING * earlier[0] else None
    pairs = zip(history, (*totals, shares), strict=True)
    return History(*(np.concatenate([past[:, :stop], new[:, None]], 1) for past, new in pairs))


def _last(totals: Host) -> Host:
    """Zero before the first entry."""
    return totals[:, -1:].sum(1)
