"""The refit's step: offer new rows to the sample, solve again when that is due, and thin a full sample."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ... import sample, tables
from ...arrays import Host
from ...config import Config
from ...linear import Linear, Units
from ...rows import Rows
from ...sample import Draw, Held, Sample, Signals
from ..protocol import Context
from . import selection
from .design import Design
from .objective import Objective
from .state import State

# Up to this many rows, a renewal in mid-stream follows the lasso's path too. Later ones only revise the subset.
_YOUNG = 1024


class Together(NamedTuple):
    sample: Sample
    states: tuple[State, ...]  # one for each head


def advance(old: Together, rows: Rows, now: int, contexts: Sequence[Context]) -> tuple[Together, bool]:
    """Take the last `rows` of `now`. Also says whether the heads were solved again."""
    config, stretch = contexts[0].config, contexts[0].stretch
    if config.half_life is not None:
        aged = (state._replace(dropped=state.dropped.aged(float(contexts[0].decay))) for state in old.states)
        old = old._replace(states=tuple(aged))
    new = _admitted(old, sample.arriving(rows, now, len(contexts)), now, contexts)
    if not stretch.renews and new.sample.size < _capacity(new.states, config):
        return new, False
    held = sample.remembered(new.sample.held(), config, now)
    states = _solved(new.states, held, now, contexts)
    if len(held.places) < (capacity := _capacity(states, config)) or stretch.ends_stream:
        return Together(new.sample._replace(parts=(held,)), states), True
    weights, signals = held.weights(config, now), _signals(states, held.rows, contexts)
    thinner, draw = sample.thinned(held, weights, signals, capacity, now)
    return Together(thinner, _summarised(states, held.rows, weights, signals, draw, contexts[0])), True


def _capacity(states: Sequence[State], config: Config) -> int:
    return config.sample_rows(max(state.size for state in states))


def _admitted(old: Together, new: Held, now: int, contexts: Sequence[Context]) -> Together:
    if not old.sample.threshold:
        return old._replace(sample=old.sample._replace(parts=(*old.sample.parts, new)))
    weights, signals = new.weights(contexts[0].config, now), _signals(old.states, new.rows, contexts)
    larger, draw = sample.admitted(old.sample, new, weights, signals, now)
    return Together(larger, _summarised(old.states, new.rows, weights, signals, draw, contexts[0]))


def _solved(states: Sequence[State], held: Held, now: int, contexts: Sequence[Context]) -> tuple[State, ...]:
    config, last = contexts[0].config, contexts[0].stretch.ends_stream
    design = Design(held, now, contexts[0].after.on_host(), config, states[0].dropped.columns)
    largest = min(config.most_columns, config.cap)

    def solved(head: int, state: State, context: Context) -> State:
        objective = Objective.of(design, head, state.dropped, context.after.on_host())
        if not np.ptp(objective.y) and not state.dropped.unsampled_weight:
            # With one class so far, the loss has no minimum.
            found = selection.Solution(objective.constant(), state.smoothing, np.float64(0))
        elif last or now <= _YOUNG or not state.solved:
            found = selection.solve(objective, largest, thorough=last)
        else:
            found = selection.revise(objective, objective.coefficients(state.model), largest)
        return State(objective.model(found.theta), True, found.smoothing, found.sampling_cost, state.dropped)

    return tuple(map(solved, range(len(states)), states, contexts))


def is_beaten(together: Together, head: int, rival: Linear, units: Units[Host], now: int, config: Config) -> bool:
    """Whether another model does better than this head's on the whole stream."""
    state = together.states[head]
    design = Design(together.sample.held(), now, units, config, state.dropped.columns)
    objective = replace(Objective.of(design, head, state.dropped, units), smoothing=state.smoothing)
    return selection.is_beaten(objective, objective.coefficients(state.model), objective.coefficients(rival))


def _signals(states: Sequence[State], rows: Rows, contexts: Sequence[Context]) -> Signals:
    units = contexts[0].after.on_host()
    X, y = tables.table(rows.X, len(units.origin)), rows.y - units.y_origin

    def derivatives(state: State, context: Context) -> tuple[Host, Host]:
        predictions = state.model.level - units.y_origin + tables.predictions(X, state.model.slopes, units.origin)
        found = context.loss.derivatives(predictions, y, state.smoothing)
        return found.slope, found.safe_curvature

    slopes, curvatures = map(np.column_stack, zip(*map(derivatives, states, contexts), strict=True))
    sd = np.sqrt(units.columns.variance * units.columns.varies)
    return Signals(slopes, curvatures, tables.rarities(X, units.columns.mean, sd))


def _summarised(
    states: Sequence[State], rows: Rows, weights: Host, signals: Signals, draw: Draw, context: Context
) -> tuple[State, ...]:
    """Keep what the draw took from the loss: all of it if that can be done, or else its gradient."""
    units, X = context.after, tables.table(rows.X, context.config.dim)
    if context.config.is_exact:
        matrix = _gram(rows.take(~draw.kept), weights[~draw.kept], units.on_host())
        summaries = [state.dropped._replace(matrix=state.dropped.matrix + matrix) for state in states]
    else:
        gradients = tables.sums(X, signals.slopes.T * (weights * draw.lost), units.origin)
        pairs = zip(states, gradients, strict=True)
        summaries = [state.dropped._replace(gradient=state.dropped.gradient + more) for state, more in pairs]
    return tuple(state._replace(dropped=dropped) for state, dropped in zip(states, summaries, strict=True))


def _gram(rows: Rows, weights: Host, units: Units[Host]) -> Host:
    values = np.column_stack([np.ones(len(weights)), rows.X, rows.y])
    values -= np.concatenate([[0], units.origin, [units.y_origin]])
    values *= np.sqrt(weights)[:, None]
    return values.T @ values
