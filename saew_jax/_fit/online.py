"""A stretch of rows as the online learners see it: in standard units, in float32, and in blocks."""

from typing import NamedTuple, TypeAlias

import jax.numpy as jnp
import numpy as np

from . import tables
from .arrays import Device, Host
from .linear import Linear, Units
from .losses import Loss
from .rows import Rows
from .schedule import Stretch

_LARGEST_TARGET = 1e30  # within float32

# A prediction for each row of the page, in standard units.
Forecast: TypeAlias = "Device | Host"


class Batch(NamedTuple):
    y: Host
    weights: Host  # of mean one over the stream, and zero outside the stretch
    offset: Host  # to add to a prediction before it meets `y`
    start: Host
    stop: Host
    block: Host  # which of the block sizes to use

    def steps(self, size: Device) -> Device:
        return (self.stop - self.start + size - 1) // size


def batch(loss: Loss, units: Units[Device], y: Host, weights: Host, stretch: Stretch) -> Batch:
    offset = units.offset
    if loss.in_target_units:
        y, offset = np.clip((y - offset) / units.unit, -_LARGEST_TARGET, _LARGEST_TARGET), 0
    floats = (np.asarray(values, np.float32) for values in (y, weights, offset))
    return Batch(*floats, *(np.asarray(count, np.int32) for count in (stretch.start, stretch.stop, stretch.block)))


def limited(loss: Loss, predictions: Device) -> Device:
    return jnp.clip(predictions, -loss.online_limit, loss.online_limit)


def forecast(model: Linear, rows: Rows, units: Units[Device]) -> Host:
    """From the raw rows, since one wild value leaves the others of its column no digits in standard units."""
    X, made = tables.table(rows.X, len(units.origin)), np.zeros(len(rows.y), np.float32)
    predictions = model.level + tables.predictions(X, model.slopes, units.origin)
    made[: len(predictions)] = np.clip((predictions - units.offset) / units.unit, -_LARGEST_TARGET, _LARGEST_TARGET)
    return made
