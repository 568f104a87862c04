"""Cutting any input into the same pages, so that the model does not depend on how rows arrive."""

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from .._calibration import pages
from .._calibration.config import Config
from . import tables

_ALIGNMENT = 64  # JAX adopts a buffer so aligned, where it would copy another


class Csr(NamedTuple):
    indptr: np.ndarray
    indices: np.ndarray
    data: np.ndarray


class Rows(NamedTuple):
    """Checked rows of positive weight."""

    X: Any  # an array, or a Csr if the stream is sparse
    y: np.ndarray
    weights: np.ndarray

    def cut(self, start: int, stop: int) -> "Rows":
        X = self.X
        if isinstance(X, Csr):
            first, last = X.indptr[start], X.indptr[stop]
            X = Csr(X.indptr[start : stop + 1] - first, X.indices[first:last], X.data[first:last])
        else:
            X = X[start:stop]
        return Rows(X, self.y[start:stop], self.weights[start:stop])


class Chunk(NamedTuple):
    table: tables.Table
    y: np.ndarray
    weights: np.ndarray | None


def chunks(X: Any, y: Any, sample_weight: Any, names: Sequence[str] | None) -> Iterator[Chunk]:
    """The arguments of `fit` as a series of chunks. Later frames are matched by name to the first."""
    if y is not None:
        source = iter([(X, y, sample_weight)])
    elif hasattr(X, "shape") or not hasattr(X, "__iter__"):
        raise ValueError("y is missing. Pass X and y, or an iterator of (X, y) chunks alone.")
    elif sample_weight is not None:
        raise ValueError("sample_weight cannot go with an iterator. Yield (X, y, sample_weight) chunks instead.")
    else:
        source = iter(X)
    for item in source:
        if not isinstance(item, tuple | list) or len(item) not in (2, 3):
            raise ValueError(f"Without y, X must yield (X, y) or (X, y, sample_weight), got {type(item).__name__}.")
        table = tables.Table(item[0], names)
        names = names or table.names
        weights = item[2] if len(item) == 3 else None
        weights = None if weights is None else tables.vector("sample_weight", weights, table.rows)
        yield Chunk(table, tables.vector("y", item[1], table.rows), weights)


def rows_of(chunk: Chunk, config: Config, first_row: int) -> Iterator[Rows]:
    """The chunk, a page's worth at a time. The arrays may be views of the caller's."""
    tables.require_width(chunk.table, config.dim)
    size = config.page_rows
    for start, X in zip(range(0, chunk.table.rows, size), chunk.table.slices(size, first_row), strict=True):
        y = tables.checked("y", chunk.y[start : start + size], first_row + start)
        if config.loss == "logistic":
            _require("y", y, (y == 0) | (y == 1), "0 or 1 under the logistic loss", first_row + start)
        weights = np.ones(len(y))
        if chunk.weights is not None:
            weights = tables.checked("sample_weight", chunk.weights[start : start + size], first_row + start)
            _require("sample_weight", weights, weights >= 0, "non-negative", first_row + start)
            if not weights.all():
                X, y, weights = X[weights > 0], y[weights > 0], weights[weights > 0]
        if len(y):
            yield Rows(_stored(X, config), y, weights)


def _require(argument: str, values: np.ndarray, good: np.ndarray, rule: str, first_row: int) -> None:
    if not good.all():
        at = int(good.argmin())
        raise ValueError(f"{argument} must be {rule}, got {values[at]:g} at row {first_row + at}.")


def _stored(X: Any, config: Config) -> Any:
    if not config.sparse:
        return X.toarray() if tables.is_sparse(X) else X
    if tables.is_sparse(X):
        return Csr(X.indptr.astype(np.int64), X.indices.astype(np.int32), X.data.astype(np.float64))
    row, column = np.nonzero(X)
    return Csr(np.searchsorted(row, np.arange(len(X) + 1)), column.astype(np.int32), X[row, column].astype(float))


def joined(parts: Sequence[Rows]) -> Rows:
    """A copy of the parts, as one."""
    Xs = [part.X for part in parts]
    X: Any
    if isinstance(Xs[0], Csr):
        indptr = np.cumsum(np.concatenate([[0], *(np.diff(X.indptr) for X in Xs)]))
        X = Csr(indptr, np.concatenate([X.indices for X in Xs]), np.concatenate([X.data for X in Xs]))
    else:
        X = np.concatenate(Xs)
    return Rows(X, np.concatenate([part.y for part in parts]), np.concatenate([part.weights for part in parts]))


def page_of(parts: Sequence[Rows], config: Config) -> pages.Page:
    """A copy of the parts, filled up to a page and placed on the device."""
    y, weights = np.zeros((2, config.page_rows))
    count = sum(len(part.y) for part in parts)
    y[:count] = np.concatenate([part.y for part in parts])
    y[count:] = y[0]
    weights[:count] = np.concatenate([part.weights for part in parts])
    if config.sparse:
        csr = joined(parts).X
        # Few capacities, so that few programs are compiled.
        capacity = 1 << max(16, (len(csr.data) - 1).bit_length())
        triples = np.repeat(np.arange(count, dtype=np.int32), np.diff(csr.indptr)), csr.indices, csr.data
        padded = [jax.device_put(np.pad(values, (0, capacity - len(values)))) for values in triples]
        return pages.Page(pages.Sparse(*padded), y, weights)
    dtype = np.result_type(*{part.X.dtype for part in parts})
    size = config.page_rows * config.dim * dtype.itemsize
    raw = np.empty(size + _ALIGNMENT, np.uint8)
    values = raw[-raw.ctypes.data % _ALIGNMENT :][:size].view(dtype).reshape(config.page_rows, config.dim)
    np.concatenate([part.X for part in parts], out=values[:count])
    values[count:] = values[0]
    return pages.Page(pages.Dense(jax.device_put(values)), y, weights)


def origin_of(parts: Sequence[Rows], config: Config) -> tuple[np.ndarray, float, float]:
    """The median of each column over the first rows, that of the target, and the very first target."""
    first = joined([part.cut(0, min(len(part.y), 9)) for part in parts[:9]])
    first = first.cut(0, min(len(first.y), 9))
    X = first.X
    if config.sparse:
        X = np.zeros((len(first.y), config.dim))
        X[np.repeat(np.arange(len(X)), np.diff(first.X.indptr)), first.X.indices] = first.X.data
    return np.sort(X, axis=0)[len(X) // 2].astype(np.float64), float(np.sort(first.y)[len(X) // 2]), float(first.y[0])
