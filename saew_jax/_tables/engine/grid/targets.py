"""What the grid is given: a window of a page's targets, in standard units and in float32."""

from typing import NamedTuple, TypeAlias

import jax.numpy as jnp
import numpy as np

from saew_jax._arrays import Device, Host
from saew_jax._losses import Loss

from ..linear import Units
from ..rows import Rows

_LARGEST_TARGET = 1e30  # within float32
# A window's forecasts in standard units, and its number of rows.
Made: TypeAlias = "tuple[Device | Host, int]"


class Targets(NamedTuple):
    """The vectors are filled up to the window's length, which programs are made for."""

    y: Host
    weights: Host  # of mean one over the stream, and zero past the last row
    counts: Host
    offset: Host  # to add to a prediction before it meets `y`
    stop: Host  # the number of rows


def of(rows: Rows, loss: Loss, units: Units, row_weight: float, length: int) -> Targets:
    y, offset = loss.standardised(loss.own_target(rows.y), units.baseline, units.unit or 1)
    padded, stop = np.zeros((3, length), np.float32), len(y)
    padded[:, :stop] = (
        y.clip(-_LARGEST_TARGET, _LARGEST_TARGET),
        loss.own_weights(rows.y, rows.weights) / row_weight,
        rows.counts,
    )
    padded[::2, stop:] = padded[::2, :1]
    return Targets(padded[0], padded[1], padded[2], np.asarray(offset, np.float32), np.asarray(stop, np.int32))


def limited(loss: Loss, predictions: Device) -> Device:
    return jnp.clip(predictions, -loss.online_limit, loss.online_limit)


def in_data_units(made: list[Made], units: Units) -> Host:
    """The forecasts of a page, from those of its windows."""
    standard = np.concatenate([np.asarray(values, float)[:stop] for values, stop in made])
    return units.baseline + (units.unit or 1) * standard
