"""The refit's step: offer new rows to the sample, solve again when that is due, and thin a full sample."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ...._arrays import Host
from ...._losses import Loss
from ... import sample, tables
from ...config import Config
from ...linear import Linear, Units
from ...rows import Rows, joined
from ...sample import Draw, Sample, Signals
from . import selection
from .design import Design
from .objective import Objective
from .state import State

# Up to this many rows, a renewal in mid-stream follows the lasso's path too. Later ones only revise the subset.
_YOUNG = 1024
# A renewal thins a sample that is this full, which would otherwise call for another one soon.
_NEARLY_FULL = 0.9


class Together(NamedTuple):
    """The heads' refits share one sample, so they take the rows together."""

    sample: Sample
    states: tuple[State, ...]  # one for each head


class Moment(NamedTuple):
    """The stream just after the new rows."""

    config: Config
    now: int  # its rows
    units: tuple[Units, ...]  # for each head
    decay: float  # the factor on all earlier weights
    is_last: bool
    is_sorted: bool  # the target drifts, and no half-life says that it should


def advance(old: Together, rows: Rows, moment: Moment, is_due: bool) -> tuple[Together, bool]:
    """Also says whether the heads were solved again."""
    new = admitted(old, rows, moment)
    if not is_due and new.sample.size < _capacity(new.states, moment):
        return new, False
    new = renewed(new, moment)
    capacity = _capacity(new.states, moment)
    has_room = new.sample.size < _NEARLY_FULL * capacity
    return new if has_room or moment.is_last else thinned(new, capacity // 2, moment), True


def renewed(old: Together, moment: Moment) -> Together:
    held = sample.remembered(old.sample.held(), moment.config, moment.now)
    design = Design(held, moment.now, moment.units[0], moment.config, old.states[0].dropped.columns)
    states = tuple(solved(design, head, state, moment) for head, state in enumerate(old.states))
    return Together(old.sample._replace(parts=(held,)), states)


def _capacity(states: Sequence[State], moment: Moment) -> int:
    """On sorted rows the dropped ones' gradient is of little use, so the sample must do more."""
    config = moment.config
    return config.sample_rows(config.dim if moment.is_sorted else max(state.size for state in states))


def admitted(old: Together, rows: Rows, moment: Moment) -> Together:
    states, new = old.states, sample.arriving(rows, moment.now, len(old.states))
    if moment.config.half_life is not None:
        states = tuple(state._replace(dropped=state.dropped.aged(moment.decay)) for state in states)
    if not old.sample.threshold:
        copy = new._replace(rows=joined([rows]))
        return Together(old.sample._replace(parts=(*old.sample.parts, copy)), states)
    weights, signals = new.weights(moment.config, moment.now), _signals(states, rows, moment, is_latest=True)
    larger, draw = sample.admitted(old.sample, new, weights, signals, moment.now)
    return Together(larger, _summarised(states, rows, weights, signals, draw, moment))


def thinned(old: Together, size: int, moment: Moment) -> Together:
    held = old.sample.held()
    weights, signals = held.weights(moment.config, moment.now), _signals(old.states, held.rows, moment, is_latest=False)
    thinner, draw = sample.thinned(held, weights, signals, size, moment.now)
    return Together(thinner, _summarised(old.states, held.rows, weights, signals, draw, moment))


def solved(design: Design, head: int, state: State, moment: Moment) -> State:
    objective = Objective.of(design, head, state.dropped, moment.units[head])
    largest = min(moment.config.most_columns, moment.config.cap)
    is_final = moment.is_last and not moment.config.loss.is_joint  # or else one more solve is to come
    is_flat = not np.ptp(objective.y) and (moment.config.intercept or not moment.units[head].unit)
    if is_flat and not state.dropped.unsampled_weight:
        # With one class so far, the loss has no minimum.
        found = selection.Solution(objective.constant(), state.smoothing, np.float64(0))
    elif is_final or moment.now <= _YOUNG or not state.solved:
        found = selection.solve(objective, largest, thorough=is_final)
    else:
        found = selection.revise(objective, objective.coefficients(state.model), largest)
    return State(objective.model(found.theta), True, found.smoothing, found.sampling_cost, state.dropped)


def is_beaten(together: Together, head: int, rival: Linear, units: Units, now: int, config: Config) -> bool:
    """Whether another model does better than this head's on the whole stream."""
    state = together.states[head]
    design = Design(together.sample.held(), now, units, config, state.dropped.columns)
    objective = replace(Objective.of(design, head, state.dropped, units), smoothing=state.smoothing)
    return selection.is_beaten(objective, objective.coefficients(state.model), objective.coefficients(rival))


def _signals(states: Sequence[State], rows: Rows, moment: Moment, is_latest: bool) -> Signals:
    units = moment.units[0]
    X = tables.table(rows.X, len(units.origin))

    def derivatives(state: State, loss: Loss) -> tuple[Host, Host]:
        predictions = state.model.level - units.y_origin + tables.predictions(X, state.model.slopes, units.origin)
        found = loss.derivatives(predictions, loss.own_target(rows.y) - units.y_origin, state.smoothing)
        return found.slope, found.safe_curvature

    slopes, curvatures = map(np.column_stack, zip(*map(derivatives, states, moment.config.losses), strict=True))
    reach = units.columns.latest_reach if is_latest else units.columns.reach
    return Signals(slopes, curvatures, tables.rarities(X, units.columns.mean, units.columns.inverse_sd, reach))


def _summarised(
    states: Sequence[State], rows: Rows, weights: Host, signals: Signals, draw: Draw, moment: Moment
) -> tuple[State, ...]:
    origins = moment.units[0].origin, moment.units[0].y_origin
    return summarised(states, sample.taken(rows, weights, signals, draw, moment.config, *origins), moment.config)


def summarised(states: Sequence[State], taken: Host, config: Config) -> tuple[State, ...]:
    """With what a draw has taken."""
    if config.is_exact:
        summaries = [state.dropped._replace(matrix=state.dropped.matrix + taken) for state in states]
    else:
        pairs = zip(states, taken, strict=True)
        summaries = [state.dropped._replace(gradient=state.dropped.gradient + more) for state, more in pairs]
    return tuple(state._replace(dropped=dropped) for state, dropped in zip(states, summaries, strict=True))
