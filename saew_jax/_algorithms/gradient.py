"""A gradient, as an array or as two factors. Both forms have the same methods, which act on the last axis.

Each holds `largest`, its sup norm, which is finite only if all its coordinates are.
"""

from typing import NamedTuple, TypeAlias

import jax.numpy as jnp
from jax import Array

from .sums import greatest, matmul, summed


class Dense(NamedTuple):
    array: Array  # (dim,), or (points, dim)
    largest: Array

    @staticmethod
    def of(array: Array) -> "Dense":
        return Dense(array, _sup_norm(array))

    @property
    def axes(self) -> object:
        """For `vmap` over the points."""
        return 0

    def at(self, points: int | slice) -> "Dense":
        return Dense(self.array[points], self.largest[points])

    def times(self, factors: Array) -> "Dense":
        return Dense.of(self.array * jnp.broadcast_to(factors, self.array.shape))

    def mirrored(self) -> "Dense":
        """(grad, -grad)."""
        return Dense(jnp.concatenate([self.array, -self.array]), self.largest)

    def dot(self, points: Array) -> Array:
        """<grad, x> for each row x of `points`."""
        return matmul(points, self.array)

    def secant(self, x: Array, other: "Gradient", y: Array) -> Array:
        """<grad - other, x - y>."""
        return summed((self.array - other.array) * (x - y))


class Outer(NamedTuple):
    """slope * row, the gradient of a linear model's loss on one row.

    A grid's instances share the row. So a norm costs one number for each, and the product is never stored.
    """

    slope: Array  # (), or (points,)
    row: Array  # (dim,)
    largest: Array

    @staticmethod
    def of(slope: Array, row: Array) -> "Outer":
        return Outer(slope, row, jnp.abs(slope) * _sup_norm(row))

    @property
    def array(self) -> Array:
        return self.slope[..., None] * jnp.broadcast_to(self.row, (*self.slope.shape, len(self.row)))

    @property
    def axes(self) -> object:
        return Outer(0, None, 0)  # type: ignore[arg-type]

    def at(self, points: int | slice) -> "Outer":
        return Outer(self.slope[points], self.row, self.largest[points])

    def times(self, factors: Array) -> "Outer":
        return Outer.of(self.slope, self.row * factors)

    def mirrored(self) -> "Outer":
        return Outer(self.slope, jnp.concatenate([self.row, -self.row]), self.largest)

    def dot(self, points: Array) -> Array:
        return self.slope * matmul(points, self.row)

    def secant(self, x: Array, other: "Gradient", y: Array) -> Array:
        assert isinstance(other, Outer)
        return (self.slope - other.slope) * (matmul(x, self.row) - matmul(y, self.row))


Gradient: TypeAlias = Dense | Outer


def _sup_norm(array: Array) -> Array:
    # On a CPU, the maximum of a long array passes over a NaN.
    return greatest(jnp.where(jnp.isnan(array), jnp.inf, jnp.abs(array)))
