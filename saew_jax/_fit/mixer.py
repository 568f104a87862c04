"""BOA over the experts' forecasts, and the progressive loss of its predictions."""

import functools
from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from .._algorithms import boa
from .._arrays import Device, Host
from .._losses import Loss
from . import compiling, online
from .experts.protocol import Context
from .pages import Page
from .result import History

# The progressive loss is held to this many times the baseline's. What is above one pays for trying a young model.
_ALLOWANCE = 1.05
# A history this long drops every other entry.
_LONGEST_HISTORY = 128


class Totals(NamedTuple):
    """Sums over the rows so far."""

    weight: Device
    loss: Device
    baseline_loss: Device

    @property
    def mean_loss(self) -> float:
        return float(self.loss) / float(self.weight)


class Mixer(NamedTuple):
    boa: boa.State
    totals: Totals

    @property
    def shares(self) -> Host:
        return np.asarray(self.boa.weights, float)


@jax.jit
def init(prior: Host) -> Mixer:
    return Mixer(boa.init(boa.Params(len(prior), prior, np.float32)), Totals(*jnp.zeros(3, jnp.float64)))


def learn(state: Mixer, forecasts: Sequence[online.Forecast], prior: Host, page: Page, context: Context) -> Mixer:
    """Predict each block of the stretch with the mixture, then learn from it."""
    restart = np.bool_(context.stretch.restarts_mixer)
    bounds = np.stack(context.loss.plausible(*context.seen))
    extremes = context.loss.inverse_link(bounds)
    rows = _Rows(page.y, page.weights, bounds, extremes, context.units.offset, context.units.unit, context.batch)
    return _learn(state, forecasts, prior, restart, context.loss, rows, context.config.blocks)


def counted(state: Mixer, weight: float, loss: float, baseline_loss: float) -> Mixer:
    """With rows that were predicted elsewhere."""
    return state._replace(totals=Totals(*jax.device_put(tuple(np.add(state.totals, (weight, loss, baseline_loss))))))


def favouring(state: Mixer, weights: Host) -> Mixer:
    return state._replace(boa=init(weights).boa)


class _Rows(NamedTuple):
    y: Host
    weights: Host
    bounds: Host  # (2, rows): of a sensible prediction
    extremes: Host  # (2, rows): the targets that those stand for
    offset: float
    unit: float
    batch: online.Batch


@functools.partial(compiling.jit, static=("blocks",), options=compiling.QUICK + compiling.SMALL_STEPS)
def _learn(
    state: Mixer,
    forecasts: Sequence[online.Forecast],
    prior: Device,
    restart: Device,
    loss: Loss,
    rows: _Rows,
    blocks: tuple[int, ...],
) -> Mixer:
    matrix = jnp.stack(forecasts)
    matrix = jnp.clip(matrix, *((rows.bounds - rows.offset) / rows.unit).astype(matrix.dtype))
    size = jnp.asarray(blocks)[rows.batch.block]
    weights, made = online.mixed(
        online.restarted(state.boa, prior, restart), matrix, loss, rows.batch, size, blocks[-1]
    )
    return Mixer(weights, _hedged(state.totals, loss, rows.unit * made.astype(rows.y.dtype), rows))


def _hedged(totals: Totals, loss: Loss, moves: Device, rows: _Rows) -> Totals:
    """Add the losses of predictions that go from the baseline only as far along `moves` as past gains can cover.

    The loss is convex, so a share of a move risks at most that share of its worst outcome. The allowance then holds
    for as long as targets stay plausible.
    """
    y, weights, baseline = jnp.asarray(rows.y), jnp.asarray(rows.weights), jnp.full(len(moves), rows.offset)
    naive = weights * loss.value(baseline, y)
    extremes = jnp.asarray(rows.extremes)
    worst = weights * jnp.max(loss.value(baseline + moves, extremes) - loss.value(baseline, extremes), 0)

    def predict(row: Device, sums: tuple[Device, Device]) -> tuple[Device, Device]:
        cover = jnp.maximum(_ALLOWANCE * sums[1] - sums[0], 0)
        share = jnp.where(worst[row] > cover, cover / worst[row], 1)
        return sums[0] + weights[row] * loss.value(baseline[row] + share * moves[row], y[row]), sums[1] + naive[row]

    sums = lax.fori_loop(rows.batch.start, rows.batch.stop, predict, (totals.loss, totals.baseline_loss))
    return Totals(totals.weight + weights.sum(), *sums)


def blank_history(entries: int, experts: int) -> History:
    return History(*(np.zeros((entries, experts) if field == "shares" else entries) for field in History._fields))


def recorded(history: History, state: Mixer, rows: int) -> History:
    kept = history if len(history.rows) < _LONGEST_HISTORY else (past[::2] for past in history)
    entry = rows, *state.totals, state.shares
    return History(*(np.concatenate([past, np.asarray(new)[None]]) for past, new in zip(kept, entry, strict=True)))
