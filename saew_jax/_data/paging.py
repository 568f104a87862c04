"""From held rows to a page on the device."""

from collections.abc import Sequence

import jax
import numpy as np

from .._fit import pages
from .._fit.arrays import Host
from .._fit.config import Config
from .._fit.rows import Csr, Rows, joined

_ALIGNMENT = 64  # JAX adopts a buffer so aligned, where it would copy another
# A sparse page has room for a power of two of entries, from this one up, so that few programs are compiled.
_LEAST_CAPACITY = 2**16
# The origin is the median of this many first rows, so that a few wild ones do not set it.
_ORIGIN_ROWS = 9


def page_of(parts: Sequence[Rows], config: Config) -> pages.RawPage:
    """A copy of the parts, filled up to a page and placed on the device."""
    y, weights = np.zeros((2, config.page_rows))
    count = sum(len(part.y) for part in parts)
    y[:count] = np.concatenate([part.y for part in parts])
    y[count:] = y[0]
    weights[:count] = np.concatenate([part.weights for part in parts])
    counts = np.ones(config.page_rows)
    counts[:count] = np.concatenate([part.counts for part in parts])
    dense = [part.X for part in parts if not isinstance(part.X, Csr)]
    X = _filled(dense, count, config) if dense else joined(parts).X
    on_device = _sparse(X) if isinstance(X, Csr) else pages.Dense(jax.device_put(X))
    return pages.RawPage(on_device, Rows(X, y, weights, counts))


def _sparse(csr: Csr) -> pages.Sparse:
    capacity = max(_LEAST_CAPACITY, 1 << (len(csr.data) - 1).bit_length())
    triples = csr.row_numbers, csr.indices, csr.data
    return pages.Sparse(*(jax.device_put(np.pad(values, (0, capacity - len(values)))) for values in triples))


def _filled(parts: Sequence[Host], count: int, config: Config) -> Host:
    dtype = np.result_type(*{part.dtype for part in parts})
    size = config.page_rows * config.dim * dtype.itemsize
    raw = np.empty(size + _ALIGNMENT, np.uint8)
    values = raw[-raw.ctypes.data % _ALIGNMENT :][:size].view(dtype).reshape(config.page_rows, config.dim)
    np.concatenate(parts, out=values[:count])
    values[count:] = values[0]
    return values


def origin_of(parts: Sequence[Rows], config: Config) -> tuple[Host, float]:
    """The median of each column over the first rows, and that of the target."""
    first = joined([part.head(_ORIGIN_ROWS) for part in parts[:_ORIGIN_ROWS]]).head(_ORIGIN_ROWS)
    X, middle = first.X.dense(config.dim) if isinstance(first.X, Csr) else first.X, len(first.y) // 2
    return np.sort(X, axis=0)[middle].astype(np.float64), float(np.sort(first.y)[middle])
