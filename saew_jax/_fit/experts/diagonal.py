"""An expert for when more columns matter than the refit may use.

It keeps the diagonal of the second-order statistics, for every column, and takes one thresholded Newton step
a page. That suits columns that are nearly independent. Elsewhere BOA ignores it.
"""

import math
from typing import NamedTuple

import numpy as np

from ..._arrays import Host
from .. import linear, online, tables
from ..config import Config
from ..linear import Linear, Units
from ..pages import Page
from ..result import History
from . import refit
from .protocol import Context, States

NAME = "diagonal"
# Beside the refit's 0.9, once that is crowded. Until then this expert sleeps.
_PRIOR = 0.25
# A column is kept if its z-score passes the lowest of these at which at most this share of those kept are expected
# to be useless (Benjamini and Hochberg).
_THRESHOLDS, _FALSE_DISCOVERIES = np.arange(1, 6.1, 0.25), 0.2
_CHANCES = np.array([math.erfc(threshold / math.sqrt(2)) for threshold in _THRESHOLDS])  # of a useless column
# One or two tiny entries that meet a large residual would give a column an enormous slope.
_LEAST_ROWS = 6
# The step goes up to twice the page's own best length, which leaves that page no worse off, and never stalls.
_OVERSHOOT, _SHORTEST_STEP = 2, 0.1
# These stand in for zero under a division.
_TINY, _TINY_DISPERSION = 1e-300, 1e-100


class State(NamedTuple):
    """Each array has the intercept first. It applies at the columns' means."""

    theta: Host  # (1 + dim,)
    evidence: Host  # precision times the unshrunk estimate
    precision: Host
    non_zeros: Host


def init(config: Config) -> State:
    return State(*np.zeros((4, 1 + config.dim)))


def prior(config: Config, states: States, history: History) -> float:
    return _PRIOR * states[refit.NAME].is_crowded(config)


def learn(state: State, page: Page, context: Context) -> tuple[State, online.Forecast]:
    forecast = online.forecast(model(state, context.before, context.config), page, context.units)
    return _step(state, page, context) if context.stretch.ends_page else state, forecast


def model(state: State, units: Units, config: Config) -> Linear:
    theta, has_learned = state.theta, state.precision[0] > 0
    return linear.through_means(units, theta[0] + units.y_origin if has_learned else units.offset, theta[1:])


def members(state: State) -> dict[str, float]:
    return {NAME: 1.0}


def _step(state: State, page: Page, context: Context) -> State:
    rows, units, columns, config = page.rows, context.after, context.after.columns, context.config
    X, decay = tables.table(rows.X, len(columns.mean)), config.decay(len(rows.y))
    weights = rows.weights * config.decay(np.arange(len(rows.y))[::-1])

    def predict(theta: Host) -> Host:
        return theta[0] + tables.predictions(X, theta[1:], columns.mean)

    theta = np.append(state.theta[0] if state.precision[0] > 0 else units.offset - units.y_origin, state.theta[1:])
    smoothing = context.states[refit.NAME].smoothing
    slopes, _, _, safe = context.loss.derivatives(predict(theta), rows.y - units.y_origin, smoothing)
    dispersion = max(slopes**2 @ (weights**2 / rows.counts) / (weights @ safe), _TINY_DISPERSION)
    gradient = tables.sums(X, weights * slopes, columns.mean) / dispersion
    curvature = np.append(weights @ safe, tables.moments(X, weights * safe, columns.mean).second) / dispersion
    evidence = state.evidence * decay + curvature * theta - gradient
    precision = state.precision * decay + curvature
    non_zeros = state.non_zeros + np.append(_LEAST_ROWS, rows.counts @ (X != 0))
    aim = thresholded(evidence, precision, np.append(config.intercept, columns.varies), non_zeros, config)
    # Correlated columns all answer the same residual, so the step may overshoot. A line search trims it.
    change = predict(aim - theta)
    length = -(weights * slopes) @ change / ((weights * safe) @ change**2 + _TINY)
    length = np.clip(_OVERSHOOT * length, _SHORTEST_STEP, 1)
    return State(np.where(aim == 0, 0, theta + length * (aim - theta)), evidence, precision, non_zeros)


def thresholded(evidence: Host, precision: Host, usable: Host, non_zeros: Host, config: Config) -> Host:
    """The estimates under the non-negative garrote, which hardly shrinks a clear effect."""
    unshrunk = np.isin(np.arange(len(usable)) - 1, (-1, *config.keep))
    known = usable & (precision > 0) & (unshrunk | (non_zeros >= _LEAST_ROWS))
    if config.nonnegative:
        evidence = np.append(evidence[0], np.maximum(evidence[1:], 0))
    precision = np.where(known, precision, np.inf)
    z = np.abs(evidence) / np.sqrt(precision)
    found = np.sum(z[1:] > _THRESHOLDS[:, None], 1)
    false = known.sum() * _CHANCES
    threshold = np.where(false <= _FALSE_DISCOVERIES * found, _THRESHOLDS, _THRESHOLDS[-1]).min()
    return np.where(unshrunk, 1, 1 - (threshold / np.maximum(z, threshold)) ** 2) * evidence / precision
