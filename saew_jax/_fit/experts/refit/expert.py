"""The refit as an expert."""

import numpy as np

from ...arrays import Host, Side
from ...config import Config
from ...linear import Linear, Units, level_at_means
from ...pages import Page
from ...schedule import Renewal
from .. import surrogate
from ..protocol import Context, States
from . import renewal
from .state import State, expanded

NAME = "refit"
_PRIOR = 0.9
# What a search for a good mixture gains by chance, in deviance: a constant, and a multiple of the root of the number
# of columns that it adds.
_CHANCE_GAIN, _CHANCE_GAIN_PER_ROOT = 10, 5


def init(config: Config) -> State:
    return State.blank(config.dim, config.first_working_set)


def prior(config: Config, states: States) -> float:
    return _PRIOR


def learn(state: State, page: Page, context: Context) -> tuple[State, Linear]:
    forecast = model(state, context.before)
    if context.config.half_life is not None:
        state = _aged(state, context.decay)
    if context.stretch.renewal is not Renewal.NONE:
        state = renewal.renew(state, page, context)
    if context.stretch.ends_page:
        state = _absorbed(state, page, context)
    return state, forecast


def model(state: State, units: Units[Side]) -> Linear:
    slopes = np.zeros(len(units.origin))
    slopes[state.work.columns] = state.theta[1:]
    has_solved = state.dispersion > 0
    return Linear(state.theta[0] + units.y_origin if has_solved else units.offset, slopes)


def members(state: State) -> dict[str, float]:
    return {NAME: 1.0}


def excess_risk(state: State, rival: Linear, units: Units[Host]) -> float:
    """Akaike's criterion of `rival`, less the refit's. Columns outside the working set count as independent."""
    past, inside = state.work.past.on_host(), state.work.columns
    outside = rival.slopes.copy()
    outside[inside] = 0
    intercept = level_at_means(units, Linear(rival.level, outside)) - units.y_origin
    theirs, ours = surrogate.objective(past.matrix, np.stack([np.append(intercept, rival.slopes[inside]), state.theta]))
    standard_errors = outside * np.sqrt(units.columns.variance * past.curvature / state.dispersion)
    gain = standard_errors @ (2 * state.scores.z - standard_errors)
    added = max(int(np.count_nonzero(rival.slopes)) - len(state.in_use), 0)
    price = 2 * added + _CHANCE_GAIN + _CHANCE_GAIN_PER_ROOT * np.sqrt(added)
    return float(theirs - ours + state.dispersion * (price - gain))


def _aged(state: State, decay: Host) -> State:
    past, scores = surrogate.aged(state.work.past, state.scores, decay)
    return state._replace(work=state.work._replace(past=past, unseen=state.work.unseen * decay), scores=scores)


def _absorbed(state: State, page: Page, context: Context) -> State:
    """Fold a page into the statistics for good. Scores serve only to screen the columns outside the working set."""
    work, scores = state.work, state.scores
    if len(work.columns) < context.config.dim:
        past, scores = surrogate.absorb(work.past, scores, page, state.view(context.after, context.loss), state.theta)
    else:
        past = expanded(state, page, context, lasting=True)
    return state._replace(work=work._replace(past=past), scores=scores)
