"""A stretch of rows as the online learners see it: in standard units, in float32, and in blocks."""

from dataclasses import replace
from typing import NamedTuple, TypeAlias

import jax.numpy as jnp
import numpy as np
from jax import lax

from .._algorithms import boa
from .._algorithms.control import select
from .._arrays import Device, Host
from .._losses import Loss
from . import tables
from .linear import Linear, Units
from .pages import Page
from .schedule import Stretch

_LARGEST_TARGET = 1e30  # within float32
# The share of its weights that BOA keeps at a restart. The experts have just changed, so most goes back to the prior.
_MEMORY = 0.3

# A prediction for each row of the page, in standard units.
Forecast: TypeAlias = "Device | Host"


class Batch(NamedTuple):
    y: Host
    weights: Host  # of mean one over the stream, and zero outside the stretch
    offset: Host  # to add to a prediction before it meets `y`
    start: Host
    stop: Host
    block: Host  # which of the block sizes to use

    def window(self, start: int, size: int) -> "Batch":
        first, last = np.clip([self.start - start, self.stop - start], 0, size).astype(np.int32)
        part = slice(start, start + size)
        return self._replace(y=self.y[part], weights=self.weights[part], start=first, stop=last)

    def steps(self, size: Device) -> Device:
        return (self.stop - self.start + size - 1) // size


def batch(loss: Loss, units: Units, y: Host, weights: Host, stretch: Stretch) -> Batch:
    y, offset = loss.standardised(y, units.offset, units.unit)
    y = np.clip(y, -_LARGEST_TARGET, _LARGEST_TARGET)
    floats = (np.asarray(values, np.float32) for values in (y, weights, offset))
    return Batch(*floats, *(np.asarray(count, np.int32) for count in (stretch.start, stretch.stop, stretch.block)))


def limited(loss: Loss, predictions: Device) -> Device:
    return jnp.clip(predictions, -loss.online_limit, loss.online_limit)


def forecast(model: Linear, page: Page, units: Units) -> Host:
    """From the raw rows, since one wild value leaves the others of its column no digits in standard units."""
    X, made = tables.table(page.rows.X, len(units.origin)), np.zeros(len(page.y), np.float32)
    predictions = model.level + tables.predictions(X, model.slopes, units.origin)
    made[: len(predictions)] = np.clip((predictions - units.offset) / units.unit, -_LARGEST_TARGET, _LARGEST_TARGET)
    return made


def restarted(state: boa.State, prior: Device, restart: Device) -> boa.State:
    remembered = jnp.where(prior > 0, _MEMORY * state.weights + (1 - _MEMORY) * prior, 0)
    return select(restart, boa.init(replace(state.params, prior=remembered / remembered.sum())), state)


def mixed(
    state: boa.State, matrix: Device, loss: Loss, batch: Batch, size: Device, most: int
) -> tuple[boa.State, Device]:
    """BOA after the stretch, and its mixture of the forecasts, (experts, rows), in blocks of `size` <= `most`."""
    y, weights, matrix = (
        jnp.pad(each, [(0, 0)] * (each.ndim - 1) + [(0, most)]) for each in (batch.y, batch.weights, matrix)
    )
    inside = jnp.arange(most) < size

    def learn_block(index: Device, carry: tuple[boa.State, Device]) -> tuple[boa.State, Device]:
        (state, made), start = carry, batch.start + index * size
        its_y, its_weights, forecasts = (
            lax.dynamic_slice_in_dim(each, start, most, -1) for each in (y, weights, matrix)
        )
        mixture = jnp.where(inside, jnp.sum(state.weights[:, None] * forecasts, 0), 0)
        slopes = jnp.where(inside, loss.slope(mixture + batch.offset, its_y) * its_weights, 0)
        return boa.advance(state, jnp.sum(forecasts * slopes, 1)), lax.dynamic_update_slice_in_dim(
            made, mixture, start, 0
        )

    state, made = lax.fori_loop(0, batch.steps(size), learn_block, (state, jnp.zeros_like(matrix[0])))
    return state, made[:-most]
