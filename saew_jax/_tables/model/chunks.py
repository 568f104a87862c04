"""Any input as checked rows, a page's worth at a time, so that the model does not depend on how rows arrive."""

from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple

import numpy as np

from ..engine.config import Config
from ..engine.rows import Csr, Rows
from ..inputs import arrays, classes
from ..terms.encoded import Encoded

_OPTIONAL = "sample_weight", "counts", "offset"
_CHUNK_FORMS = "(X, y) or (X, y, sample_weight, counts, offset), or a start of that"


class Chunk(NamedTuple):
    table: arrays.Table | Encoded
    y: np.ndarray
    weights: np.ndarray | None
    counts: np.ndarray | None
    offsets: np.ndarray | None


def items(X: Any, y: Any, *optional: Any) -> Iterator[tuple[Any, ...]]:
    """The arguments of `fit` as a series of (X, y, sample_weight, counts, offset)."""
    given = [name for name, values in zip(_OPTIONAL, optional, strict=True) if values is not None]
    if y is not None:
        source = iter([(X, y, *optional)])
    elif hasattr(X, "shape") or arrays.is_frame(X) or not hasattr(X, "__iter__"):
        raise ValueError("y is missing. Pass X and y, or an iterator of (X, y) chunks alone.")
    elif given:
        raise ValueError(f"{given[0]} cannot go with an iterator. Yield {_CHUNK_FORMS} instead.")
    else:
        source = iter(X)
    for item in source:
        if not isinstance(item, tuple | list) or not 2 <= len(item) <= 2 + len(_OPTIONAL):
            raise ValueError(f"Without y, X must yield {_CHUNK_FORMS}, got {type(item).__name__}.")
        yield aligned(*item, *[None] * (2 + len(_OPTIONAL) - len(item)))


def aligned(X: Any, *vectors: Any) -> tuple[Any, ...]:
    """X, and then y, sample_weight, counts and offset in the order of its rows."""
    return X, *(arrays.aligned(X, *pair) for pair in zip(("y", *_OPTIONAL), vectors, strict=True))


def chunk(table: arrays.Table | Encoded, y: Any, *optional: Any) -> Chunk:
    return Chunk(table, *vectors(table.rows, y, *optional))


def vectors(rows: int, y: Any, *optional: Any) -> tuple[Any, ...]:
    """Each as an array with a value for every row, or None."""
    return arrays.targets(y, rows), *(_optional(*pair, rows) for pair in zip(_OPTIONAL, optional, strict=True))


def _optional(argument: str, values: Any, rows: int) -> np.ndarray | None:
    """One number serves for all rows."""
    if values is None:
        return None
    return arrays.vector(argument, np.full(rows, values) if np.isscalar(values) else values, rows)


def offsets(values: Any, rows: int, config: Config, first_row: int = 0) -> np.ndarray | None:
    """Checked. A model takes them on every row, or on none."""
    if config.offset and values is None:
        raise ValueError("offset is missing. The model was fitted with one, so every row needs it. Pass 0 for none.")
    if (found := _optional("offset", values, rows)) is None:
        return None
    if not config.offset:
        raise ValueError("offset was given, but the model was fitted without one.")
    found, loss = arrays.checked("offset", found, first_row, allow_minus_infinity=True), config.loss
    _require("offset", found, loss.accepts_offsets(found), f"{loss.offset_rule} under the {loss.name} loss", first_row)
    return found


def checked(chunk: Chunk, config: Config, first_row: int, size: int | None = None) -> Iterator[Rows]:
    """The chunk, a page's worth at a time. The arrays may be views of the caller's, and weights may be zero."""
    size, expected = size or config.reading_rows, len(config.losses) if config.has_many_targets else 1
    if (found := chunk.y.shape[1] if chunk.y.ndim > 1 else 1) != expected:
        raise ValueError(f"y has {found} column(s), but the model has {expected} target(s).")
    for start, X in zip(range(0, chunk.table.rows, size), chunk.table.slices(size, first_row), strict=True):
        part, at = slice(start, start + size), first_row + start
        y = (
            classes.numbered(chunk.y[part], config.classes, at)
            if config.classes
            else arrays.checked("y", chunk.y[part], at)
        )
        _require("y", y, config.loss.accepts(y), f"{config.loss.target_rule} under the {config.loss.name} loss", at)
        weights = counts = np.ones(len(y))
        if chunk.weights is not None:
            weights = arrays.checked("sample_weight", chunk.weights[part], at)
            _require("sample_weight", weights, weights >= 0, "non-negative", at)
        if chunk.counts is not None:
            counts = arrays.checked("counts", chunk.counts[part], at)
            _require("counts", counts, are_counts(counts), "a whole number from 0 to 2^53", at)
            weights = weights * counts
        shifts = offsets(None if chunk.offsets is None else chunk.offsets[part], len(y), config, at)
        if shifts is not None:
            is_exposed, rule = shifts > -np.inf, "0 where there is no exposure (an offset of -inf)"
            _require("y", y, (is_exposed | (y.T == 0) | (weights == 0)).T, rule, at)
            weights = weights * is_exposed
        yield Rows(stored(X, config), y, weights, counts, shifts)


def for_engine(chunk: Iterable[Rows], config: Config) -> Iterator[Rows]:
    for rows in chunk:
        if not (kept := rows.weights > 0).any():
            continue
        rows = rows if kept.all() else rows.take(kept)
        if rows.offsets is not None:
            rows = Rows(rows.X, *config.loss.without_offsets(rows.y, rows.weights, rows.offsets), rows.counts)
        yield rows


def are_counts(values: np.ndarray) -> np.ndarray:
    """Whole numbers, up to where float64 stops telling them apart."""
    return (values >= 0) & (values <= 2**53) & (values == np.floor(values))


def _require(argument: str, values: np.ndarray, good: np.ndarray, rule: str, first_row: int) -> None:
    if not good.all():
        row, *column = at = np.unravel_index(good.argmin(), good.shape)
        where = f"row {first_row + row}" + "".join(f", column {each}" for each in column)
        raise ValueError(f"{argument} must be {rule}, got {values[at]:g} at {where}.")


def stored(X: Any, config: Config) -> np.ndarray | Csr:
    """Spare columns are zero."""
    if not config.sparse:
        X = X.toarray() if arrays.is_sparse(X) else X
        return X if X.shape[1] == config.dim else np.pad(X, ((0, 0), (0, config.dim - X.shape[1])))
    if arrays.is_sparse(X):
        return Csr.of(X)
    row, column = np.nonzero(X)
    return Csr(np.searchsorted(row, np.arange(len(X) + 1)), column.astype(np.int32), X[row, column].astype(float))
