"""The running location and scale of the columns."""

from typing import Generic, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from .arrays import Device, Held, Host, Side
from .pages import Dense, Sparse, Standard

# A column whose deviation is below this share of its mean differs by float64's rounding alone.
_ROUNDING = 1e-15
# Stands in for zero below a variance, with room to divide by it.
TINY_VARIANCE = 1e-290


class Columns(NamedTuple, Generic[Held]):
    weight: Held
    mean: Held  # (dim,)
    variance: Held  # (dim,)

    @property
    def varies(self: "Columns[Side]") -> Side:
        return self.variance > (_ROUNDING * self.mean) ** 2 + TINY_VARIANCE

    def on_host(self) -> "Columns[Host]":
        return Columns(*map(np.asarray, self))


def init(origin: Host) -> Columns[Device]:
    return jax.device_put(Columns(np.zeros(()), origin, np.zeros(len(origin))))


@jax.jit
def standardise(
    past: Columns[Device], X: Dense | Sparse, weights: Device, used: Device, decay: Device
) -> tuple[Columns[Device], Standard]:
    """Add the rows with these `weights` to the moments, then put all `used` rows in standard units."""
    weight = past.weight * decay + weights.sum()
    first, second = X.moments(weights, past.mean)
    shift, squares = first / weight, second + past.variance * past.weight * decay
    columns = Columns(weight, past.mean + shift, jnp.maximum(squares / weight - shift**2, 0))
    inverse_sd = jnp.where(columns.varies, 1 / jnp.sqrt(columns.variance), 0)
    return columns, X.standardised(columns.mean, inverse_sd, used)
