"""A page of rows, dense or sparse, and the few products that the one-pass fit asks of it.

Pages have a fixed number of rows, so that no length of stream compiles anything new. Rows past the end of
the data have weight zero.
"""

from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from .._drivers.loop import matmul
from .arrays import Device, Host
from .rows import Rows

# Rows summed at a time, few enough to stay in cache. A plain sum writes the whole page out in float64 first.
_SLAB = 16
# CPU kernels take this many models at a time, so one more than that costs less on its own.
_KERNEL = 16

_Pair: TypeAlias = tuple[Device, Device]


class Dense(NamedTuple):
    values: Device  # (rows, dim)

    def moments(self, weights: Device, center: Device) -> tuple[Device, Device]:
        """The weighted sums of x - center and of its square, for each column."""

        def add(sums: _Pair, slab: _Pair) -> tuple[_Pair, None]:
            gaps = slab[0] - center
            return (sums[0] + slab[1] * gaps, sums[1] + slab[1] * gaps * gaps), None

        slabs = self.values.reshape(-1, _SLAB, len(center)), weights.reshape(-1, _SLAB, 1)
        first, second = lax.scan(add, (jnp.zeros((_SLAB, len(center))),) * 2, slabs)[0]
        return jnp.ones(_SLAB) @ first, jnp.ones(_SLAB) @ second

    def non_zeros(self, counts: Device, dim: int) -> Device:
        return jnp.sum((self.values != 0) * counts[:, None], 0)

    def standardised(self, mean: Device, inverse_sd: Device, used: Device) -> "DenseStandard":
        return DenseStandard(jnp.where(used[:, None], (self.values - mean) * inverse_sd, 0).astype(jnp.float32))


class DenseStandard(NamedTuple):
    values: Device

    def rows(self, start: Device, size: int) -> "DenseStandard":
        return DenseStandard(lax.dynamic_slice_in_dim(self.values, start, size))

    def predict(self, thetas: Device, size: int) -> Device:
        """(models, dim) -> (models, rows)."""
        if len(thetas) % _KERNEL == 1 and len(thetas) > 1:
            return jnp.vstack([self.predict(thetas[:-1], size), matmul(self.values, thetas[-1])])
        return matmul(self.values, thetas.T).T

    def gradient(self, slopes: Device) -> Device:
        """(models, rows) -> (models, dim)."""
        # Left to itself, XLA folds a transpose into this product, which then runs at a third of the speed.
        return matmul(lax.optimization_barrier(slopes), self.values)


class Sparse(NamedTuple):
    """Stored entries as triples, filled up with zeros. Centring stays implicit."""

    row: Device
    column: Device
    values: Device

    def moments(self, weights: Device, center: Device) -> tuple[Device, Device]:
        terms = weights[self.row] * self.values
        first = jax.ops.segment_sum(terms, self.column, len(center))
        second = jax.ops.segment_sum(terms * (self.values - 2 * center[self.column]), self.column, len(center))
        return first - weights.sum() * center, second + weights.sum() * center**2

    def non_zeros(self, counts: Device, dim: int) -> Device:
        return jax.ops.segment_sum((self.values != 0) * counts[self.row], self.column, dim)

    def standardised(self, mean: Device, inverse_sd: Device, used: Device) -> "SparseStandard":
        values = jnp.where(used[self.row], self.values * inverse_sd[self.column], 0).astype(jnp.float32)
        return SparseStandard(self.row, self.column, values, (mean * inverse_sd).astype(jnp.float32))


class SparseStandard(NamedTuple):
    row: Device
    column: Device
    values: Device
    shift: Device  # (dim,)

    def rows(self, start: Device, size: int) -> "SparseStandard":
        row = self.row - start
        inside = (row >= 0) & (row < size)
        return self._replace(row=jnp.where(inside, row, 0), values=jnp.where(inside, self.values, 0))

    def predict(self, thetas: Device, size: int) -> Device:
        terms = self.values[:, None] * lax.optimization_barrier(thetas.T)[self.column]
        return (jax.ops.segment_sum(terms, self.row, size) - matmul(thetas, self.shift)).T

    def gradient(self, slopes: Device) -> Device:
        terms = self.values[:, None] * slopes.T[self.row]
        sums = jax.ops.segment_sum(terms, self.column, len(self.shift))
        return sums.T - slopes.sum(1, keepdims=True) * self.shift


Standard: TypeAlias = DenseStandard | SparseStandard


class RawPage(NamedTuple):
    X: Dense | Sparse
    host: Rows  # the same rows; past the end of the data, counts are one

    @property
    def rows(self) -> int:
        return int(np.count_nonzero(self.host.weights))


class Page(NamedTuple):
    """A page as the experts get it."""

    X: Dense | Sparse
    Z: Standard  # X in standard units
    y: Host
    weights: Host  # discounted by age, and zero for rows that have not come yet
    counts: Host

    @property
    def observations(self) -> Host:
        """For each row, and zero for those that have not come yet."""
        return self.counts * (self.weights > 0)

    @property
    def squared_weights(self) -> Host:
        """Summed over each row's observations, whose noises are independent."""
        return self.weights**2 / self.counts
