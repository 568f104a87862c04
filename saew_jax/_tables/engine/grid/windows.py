"""A window of a page in standard units on the device, dense or sparse, and the two products that the grid asks of it.

Windows have a fixed number of rows, and tables are widened with columns of zeros, so that few programs are compiled.
"""

from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from saew_jax._algorithms.sums import matmul
from saew_jax._arrays import Device, Host

from .. import tables
from ..moments import Moments
from ..rows import Csr

# CPU kernels take this many models at a time, so one more than that costs less on its own.
_KERNEL = 16
# A sparse window has room for a power of two of entries, from this one up.
_LEAST_CAPACITY = 2**16


class Dense(NamedTuple):
    values: Device  # (rows, width)

    def rows(self, start: Device, size: int) -> "Dense":
        return Dense(lax.dynamic_slice_in_dim(self.values, start, size))

    def predict(self, thetas: Device, size: int) -> Device:
        """(models, width) -> (models, rows)."""
        if len(thetas) % _KERNEL == 1 and len(thetas) > 1:
            return jnp.vstack([self.predict(thetas[:-1], size), matmul(self.values, thetas[-1])])
        return matmul(self.values, thetas.T).T

    def gradient(self, derivatives: Device) -> Device:
        """(models, rows) -> (models, width)."""
        # Left to itself, XLA folds a transpose into this product, which then runs at a third of the speed.
        return matmul(lax.optimization_barrier(derivatives), self.values)


class Sparse(NamedTuple):
    """Stored entries as triples, filled up with zeros. Centring stays implicit."""

    row: Device
    column: Device
    values: Device
    shift: Device  # (width,)

    def rows(self, start: Device, size: int) -> "Sparse":
        row = self.row - start
        inside = (row >= 0) & (row < size)
        return self._replace(row=jnp.where(inside, row, 0), values=jnp.where(inside, self.values, 0))

    def predict(self, thetas: Device, size: int) -> Device:
        terms = self.values[:, None] * lax.optimization_barrier(thetas.T)[self.column]
        return (jax.ops.segment_sum(terms, self.row, size) - matmul(thetas, self.shift)).T

    def gradient(self, derivatives: Device) -> Device:
        terms = self.values[:, None] * derivatives.T[self.row]
        sums = jax.ops.segment_sum(terms, self.column, len(self.shift))
        return sums.T - derivatives.sum(1, keepdims=True) * self.shift


Window: TypeAlias = Dense | Sparse


def of(X: Host | Csr, columns: Moments, rows: int, width: int) -> Window:
    inverse_sd, dim = columns.inverse_sd, len(columns.mean)
    if isinstance(X, Csr):
        capacity = max(_LEAST_CAPACITY, 1 << (len(X.data) - 1).bit_length())
        triples = X.row_numbers, X.indices, (X.data * inverse_sd[X.indices]).astype(np.float32)
        shift = np.pad(columns.mean * inverse_sd, (0, width - dim)).astype(np.float32)
        return Sparse(*jax.device_put((*(np.pad(each, (0, capacity - len(each))) for each in triples), shift)))
    values = np.zeros((rows, width), np.float32)
    for block in tables.blocks(*X.shape):
        np.multiply(X[block] - columns.mean, inverse_sd, out=values[block, :dim], casting="same_kind")
    return Dense(jax.device_put(values))
