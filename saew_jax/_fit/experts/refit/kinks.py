"""The steps of a renewal that only a loss with a kink needs, since its curvature depends on a bandwidth."""

import numpy as np

from ... import target
from ...arrays import Host
from ...losses.base import Smoothing
from ...losses.square import Square
from ...pages import Page
from ..protocol import Context
from . import working_set
from .state import State, expanded, residuals, solve

# For a page to speak for the spread of the residuals.
_LEAST_ROWS = 200
# Half the range between these is a Gaussian's standard deviation.
_CENTRAL = 0.16, 0.84
# Where most residuals are tied, this share of a wider range serves instead.
_WIDE, _WIDE_SHARE = (0.04, 0.96), 1 / 20
# The least scale of an exact fit: a share of the target's spread; if that is zero, of its size; or else a constant.
_LEAST_OF_SPREAD, _LEAST_OF_SIZE, _LEAST_SCALE = 1e-7, 1e-9, 1e-30
# The bandwidth is this share of the scale, times (parameters / rows) to this power. Smoothing pushes a quantile
# outward, and overfitting pulls it inward. At this width they nearly cancel.
_BANDWIDTH, _NARROWING = 0.5, 0.3
# In scales of the residuals, which few rows are beyond.
_MAX_STEP = 4
# Past rows are discounted once today's have less than this share of their curvature.
_STALE = 0.25


def smoothed(state: State, page: Page, left: Host, context: Context) -> State:
    """Fit the smoothing to the residuals `left`, and narrow it as rows come."""
    past, weights, units = state.work.past, page.weights, context.after
    if state.has_past and page.observations.sum() < _LEAST_ROWS:
        return state
    low, high, lowest, highest = target.weighted_quantile(left, weights, [*_CENTRAL, *_WIDE])
    scale = max((high - low) / 2, (highest - lowest) * _WIDE_SHARE, _LEAST_OF_SPREAD * units.unit)
    scale = scale or _LEAST_OF_SIZE * abs(units.y_origin) or _LEAST_SCALE
    rows = (float(past.weight) + weights.sum()) ** 2 / (float(past.squared_weight) + page.squared_weights.sum())
    narrowing = min((len(state.in_use) + np.log(rows + 1)) / rows, 1) ** _NARROWING
    return state._replace(smoothing=Smoothing(*np.array([scale * narrowing * _BANDWIDTH, scale * _MAX_STEP])))


def loosened(state: State, page: Page, context: Context) -> State:
    """Rows that were fitted far more closely than today's, as under a target constant at first, would pin the model."""
    if page.observations.sum() < _LEAST_ROWS:
        return state
    alone = smoothed(state, page, residuals(state, page, context), context)
    recent = expanded(alone._replace(work=working_set.empty(state.work.columns)), page, context).on_host()
    past = state.work.past.on_host()
    factor = (recent.curvature / recent.weight) / (past.curvature / past.weight)
    if factor > _STALE:
        return state
    past = past._replace(matrix=past.matrix * factor, curvature=past.curvature * factor)
    return state._replace(work=state.work._replace(past=past.on_device()))


def warm_started(state: State, page: Page, context: Context) -> State:
    """Least squares, if its loss is lower. Steps on a loss with a kink are short, and this one is not."""
    found, rivals = solve(state, page, context._replace(loss=Square()))[0], []
    for theta in (state.theta, found.blend(found.share, context.config.cap)):
        left = residuals(state._replace(theta=theta), page, context)
        shift = context.loss.best_shift(left, page.weights)
        suffered = np.sum(page.weights * context.loss.value(np.full_like(left, shift), left))
        rivals.append((suffered, np.append(theta[0] + shift, theta[1:]), left - shift))
    _, theta, left = min(rivals, key=lambda rival: rival[0])
    return smoothed(state._replace(theta=theta), page, left, context)
