"""BOA over the experts' forecasts, and the progressive loss of its predictions."""

import functools
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from .._algorithms import boa
from .._algorithms.contract import select
from . import compiling, online
from .arrays import Device, Host
from .experts.protocol import Context
from .linear import Units
from .losses import Loss
from .pages import Page, Standard
from .result import History

# The share of its weights that BOA keeps at a restart. The experts have just changed, so most goes back to the prior.
_MEMORY = 0.3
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
    rows = _Rows(page.Z, page.y, context.new_weights, context.units, context.batch)
    return _learn(state, forecasts, prior, restart, context.loss, rows, context.config.blocks)


class _Rows(NamedTuple):
    Z: Standard
    y: Host
    weights: Host
    units: Units[Device]
    batch: online.Batch


@functools.partial(compiling.jit, static=("blocks",))
def _learn(
    state: Mixer,
    forecasts: Sequence[online.Forecast],
    prior: Device,
    restart: Device,
    loss: Loss,
    rows: _Rows,
    blocks: tuple[int, ...],
) -> Mixer:
    batch, units, y, weights = rows.batch, rows.units, jnp.asarray(rows.y), jnp.asarray(rows.weights)
    matrix = jnp.stack([online.forecasts(forecast, rows.Z, units, len(y)) for forecast in forecasts])
    size = jnp.asarray(blocks)[batch.block]
    block_of_row = (jnp.arange(len(y)) - batch.start) // size

    def learn_block(index: Device, carry: tuple[boa.State, Device]) -> tuple[boa.State, Device]:
        mixer, made = carry
        inside = block_of_row == index
        mixture = online.limited(loss, jnp.sum(mixer.weights[:, None] * matrix, 0))
        slopes = jnp.where(inside, loss.slope(mixture + batch.offset, jnp.asarray(batch.y)) * batch.weights, 0)
        return boa.advance(mixer, jnp.sum(matrix * slopes, 1)), jnp.where(inside, mixture, made)

    fresh = boa.init(replace(state.boa.params, prior=_MEMORY * state.boa.weights + (1 - _MEMORY) * prior))
    start = select(restart, fresh, state.boa), jnp.zeros_like(matrix[0])
    mixer, made = lax.fori_loop(0, batch.steps(size), learn_block, start)
    ours, naive = (
        loss.value(units.offset + units.unit * predictions, y) for predictions in (made.astype(y.dtype), 0 * y)
    )
    return Mixer(mixer, jax.tree.map(jnp.add, state.totals, Totals(weights.sum(), weights @ ours, weights @ naive)))


def blank_history(entries: int, experts: int) -> History:
    return History(*(np.zeros((entries, experts) if field == "shares" else entries) for field in History._fields))


def recorded(history: History, state: Mixer, rows: int) -> History:
    kept = history if len(history.rows) < _LONGEST_HISTORY else (past[::2] for past in history)
    entry = rows, *state.totals, state.shares
    return History(*(np.concatenate([past, np.asarray(new)[None]]) for past, new in zip(kept, entry, strict=True)))
