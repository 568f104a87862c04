"""An expert for when more columns matter than the refit may use.

It keeps the diagonal of the second-order statistics, for every column, and takes one thresholded Newton step
a page. That suits columns that are nearly independent, as in most sparse data. Elsewhere BOA ignores it.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import erfc

from .. import linear, online
from ..arrays import Device, Host
from ..config import Config
from ..linear import Linear, Units
from ..losses import Loss
from ..losses.base import Smoothing
from ..pages import Page
from ..result import History
from ..scaling import Columns
from . import refit
from .protocol import Context, States

NAME = "diagonal"
# Beside the refit's 0.9, once that overflows. Until then this expert is idle.
_PRIOR = 0.25
# A column is kept if its z-score passes the lowest of these at which at most this share of those kept are expected
# to be useless (Benjamini and Hochberg).
_THRESHOLDS, _FALSE_DISCOVERIES = np.arange(1, 6.1, 0.25), 0.2
# One or two tiny entries that meet a large residual would give a column an enormous slope.
_LEAST_ROWS = 6
# The step goes up to twice the page's own best length, which leaves that page no worse off, and never stalls.
_OVERSHOOT, _SHORTEST_STEP = 2, 0.1
# These stand in for zero under a division.
_TINY, _TINY_DISPERSION = 1e-300, 1e-100


class State(NamedTuple):
    """Each array has the intercept first. It applies at the columns' means."""

    theta: Device  # (1 + dim,)
    evidence: Device  # precision times the unshrunk estimate
    precision: Device
    non_zeros: Device


def init(config: Config) -> State:
    return jax.device_put(State(*np.zeros((4, 1 + config.dim))))


def prior(config: Config, states: States, history: History) -> float:
    return _PRIOR * states[refit.NAME].overflows(config)


def learn(state: State, page: Page, context: Context) -> tuple[State, online.Forecast]:
    leader: refit.State = context.states[refit.NAME]
    if not leader.overflows(context.config):
        return state, np.zeros(len(page.y), np.float32)
    units = context.after
    forecast = online.forecast(model(state, context.before.on_host()), context.raw, context.units)
    if context.stretch.ends_page:
        page, start = page._replace(y=page.y - units.y_origin), units.offset - units.y_origin
        state = _step(state, page, context.loss, leader.smoothing, units.columns, start, context.decay)
    return state, forecast


def model(state: State, units: Units[Host]) -> Linear:
    theta, has_learned = np.asarray(state.theta), np.asarray(state.precision)[0] > 0
    return linear.through_means(units, theta[0] + units.y_origin if has_learned else units.offset, theta[1:])


def members(state: State) -> dict[str, float]:
    return {NAME: 1.0}


@jax.jit
def _step(
    state: State,
    page: Page,
    loss: Loss,
    smoothing: Smoothing,
    columns: Columns[Device],
    baseline: Device,
    decay: Device,
) -> State:
    sd, weights = jnp.sqrt(columns.variance), jnp.asarray(page.weights)

    def predict(theta: Device) -> Device:
        effects = theta[1:] * sd
        unit = jnp.abs(effects).max() + _TINY
        scaled = page.Z.predict((effects / unit).astype(jnp.float32)[None], len(weights))[0]
        return theta[0] + unit * scaled.astype(float)

    theta = state.theta.at[0].set(jnp.where(state.precision[0] > 0, state.theta[0], baseline))
    slopes, _, _, safe = loss.derivatives(predict(theta), jnp.asarray(page.y), smoothing)
    dispersion = jnp.maximum(slopes**2 @ page.squared_weights / (weights @ safe), _TINY_DISPERSION)
    gradient = jnp.append(weights @ slopes, page.X.moments(weights * slopes, columns.mean)[0]) / dispersion
    curvature = jnp.append(weights @ safe, page.X.moments(weights * safe, columns.mean)[1]) / dispersion
    evidence = state.evidence * decay + curvature * theta - gradient
    precision = state.precision * decay + curvature
    non_zeros = state.non_zeros + jnp.append(_LEAST_ROWS, page.X.non_zeros(jnp.asarray(page.observations), len(sd)))
    aim = _thresholded(evidence, precision, jnp.append(True, columns.varies) & (non_zeros >= _LEAST_ROWS))
    # Correlated columns all answer the same residual, so the step may overshoot. A line search trims it.
    change = predict(aim - theta)
    length = -(weights * slopes) @ change / ((weights * safe) @ change**2 + _TINY)
    length = jnp.clip(_OVERSHOOT * length, _SHORTEST_STEP, 1)
    return State(jnp.where(aim == 0, 0, theta + length * (aim - theta)), evidence, precision, non_zeros)


def _thresholded(evidence: Device, precision: Device, usable: Device) -> Device:
    """The estimates under the non-negative garrote, which hardly shrinks a clear effect."""
    known = usable & (precision > 0)
    z = jnp.where(known, jnp.abs(evidence) / jnp.sqrt(precision), 0)
    found = jnp.sum(z[1:] > _THRESHOLDS[:, None], 1)
    false = known.sum() * erfc(_THRESHOLDS / np.sqrt(2))
    threshold = jnp.where(false <= _FALSE_DISCOVERIES * found, _THRESHOLDS, _THRESHOLDS[-1]).min()
    kept = jnp.where(z > threshold, 1 - (threshold / z) ** 2, 0).at[0].set(1)
    return jnp.where(known, kept * evidence / precision, 0)
