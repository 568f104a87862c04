"""Any input as checked rows, a page's worth at a time, so that the model does not depend on how rows arrive."""

import math
from collections.abc import Iterable, Iterator, Sequence
from typing import TYPE_CHECKING, NamedTuple, Protocol

import numpy as np

from saew_jax._arrays import Host
from saew_jax._losses import Loss

from ..engine.config import Config
from ..engine.rows import Csr, Rows
from ..inputs import arrays, classes
from ..inputs.targets import Targets

if TYPE_CHECKING:
    from scipy.sparse import csr_array

_FORMS = "(X, y) or (X, y, sample_weight, counts, offset), or a start of that"


class Chunk(NamedTuple):
    """Some rows, as the caller gave them."""

    X: object
    y: object = None
    sample_weight: object = None
    counts: object = None
    offset: object = None

    def converted(self, targets: Targets) -> "Chunk":
        """With an X that can be read again and has a `length`, and with many targets in their order."""
        X = arrays.frame(self.X, "X") if arrays.is_frame(self.X) else arrays.Matrix(self.X).data
        return self._replace(X=X, y=targets.read(self.y))

    @property
    def length(self) -> int:
        return self.X.rows if arrays.is_frame(self.X) else self.X.shape[0]  # type: ignore[attr-defined, no-any-return]

    def take(self, rows: Host) -> "Chunk":
        """A copy of those rows, once it is `converted`."""
        X = self.X.take(rows) if arrays.is_frame(self.X) else self.X[rows]  # type: ignore[attr-defined, index]
        return Chunk(X, *Vectors.of(self, self.length).take(rows))


class Vectors(NamedTuple):
    """A chunk's, each with a value for every row."""

    y: Host
    sample_weight: Host | None = None
    counts: Host | None = None
    offset: Host | None = None

    @staticmethod
    def of(chunk: Chunk, rows: int) -> "Vectors":
        others = (_vector(name, values, rows) for name, values in zip(Chunk._fields[2:], chunk[2:], strict=True))
        return Vectors(arrays.targets(chunk.y, rows), *others)

    @property
    def weights(self) -> Host:
        """Of all the observations that each row stands for."""
        factors = (each for each in (self.sample_weight, self.counts) if each is not None)
        return np.prod([np.ones(len(self.y)), *factors], 0)

    def take(self, rows: Host | slice) -> "Vectors":
        return Vectors(self.y[rows], *(None if values is None else values[rows] for values in self[1:]))


class Layout(NamedTuple):
    """What the first rows show, apart from a frame's columns."""

    width: int
    is_sparse: bool
    entries: float  # in a row, if that is known and the table is sparse
    names: Sequence[str]  # of a frame's columns
    targets: Targets
    has_offset: bool

    @staticmethod
    def of(chunk: Chunk) -> "Layout":
        rest = Targets.of(chunk.y), chunk.offset is not None
        if arrays.is_frame(chunk.X):
            names = arrays.frame(chunk.X, "X").names
            return Layout(len(names), False, math.inf, names, *rest)
        table = arrays.Matrix(chunk.X)
        entries = table.data.nnz / max(table.rows, 1) if arrays.is_sparse(table.data) else math.inf
        return Layout(table.dim, arrays.is_sparse(table.data), entries, (), *rest)


class Table(Protocol):
    """X, as the model's columns."""

    rows: int

    def part(self, rows: slice) -> "Host | csr_array": ...


def each(given: Chunk) -> Iterator[Chunk]:
    """The arguments of `fit` as a series of chunks, with their vectors in the order of their rows."""
    extra = [name for name, values in zip(Chunk._fields[2:], given[2:], strict=True) if values is not None]
    source: Iterable[object] = [given]
    if given.y is None:
        if hasattr(given.X, "shape") or arrays.is_frame(given.X) or not isinstance(given.X, Iterable):
            raise ValueError("y is missing. Pass X and y, or an iterator of (X, y) chunks alone.")
        if extra:
            raise ValueError(f"{extra[0]} cannot go with an iterator. Yield {_FORMS} instead.")
        source = given.X
    for item in source:
        if not isinstance(item, tuple | list) or not 2 <= len(item) <= len(Chunk._fields):
            raise ValueError(f"Without y, X must yield {_FORMS}, got {type(item).__name__}.")
        yield Chunk(
            item[0], *(arrays.aligned(item[0], *pair) for pair in zip(Chunk._fields[1:], item[1:], strict=False))
        )


def _vector(argument: str, values: object, rows: int) -> Host | None:
    """One number serves for all rows."""
    if values is None:
        return None
    return arrays.vector(argument, np.full(rows, values) if np.isscalar(values) else values, rows)


def offsets(values: object, rows: int, config: Config, first_row: int = 0) -> Host | None:
    """Checked. A model takes them on every row, or on none."""
    if config.offset and values is None:
        raise ValueError("offset is missing. The model was fitted with one, so every row needs it. Pass 0 for none.")
    if (found := _vector("offset", values, rows)) is None:
        return None
    if not config.offset:
        raise ValueError("offset was given, but the model was fitted without one.")
    found = arrays.checked("offset", found, first_row, allowed=-np.inf)
    _require(offset_rule(config.loss, found), found, first_row)
    return found


class Rule(NamedTuple):
    argument: str
    demand: str
    holds: Host  # for each of its values


def offset_rule(loss: Loss, values: Host) -> Rule:
    return Rule("offset", f"{loss.offset_rule} under the {loss.name} loss", loss.accepts_offsets(values))


def rules(loss: Loss, vectors: Vectors) -> Iterator[Rule]:
    """For numbers, and the numbers of classes. The command applies them too, and names the line."""
    y, weights, counts, offsets = vectors
    yield Rule("y", f"{loss.target_rule} under the {loss.name} loss", loss.accepts(y) | np.isnan(y))
    if weights is not None:
        yield Rule("sample_weight", "non-negative", weights >= 0)
    if counts is not None:  # up to where float64 stops telling them apart
        yield Rule("counts", "a whole number from 0 to 2^53", (counts >= 0) & (counts <= 2**53) & (counts % 1 == 0))
    if offsets is not None:
        is_allowed = (offsets > -np.inf) | (np.nan_to_num(y).T == 0) | (vectors.weights == 0)
        yield Rule("y", "0 where there is no exposure (an offset of -inf)", is_allowed.T)


def _require(rule: Rule, values: Host, first_row: int) -> None:
    if not rule.holds.all():
        row, *column = at = np.unravel_index(rule.holds.argmin(), rule.holds.shape)
        where = f"row {first_row + row}" + "".join(f", column {each}" for each in column)
        raise ValueError(f"{rule.argument} must be {rule.demand}, got {values[at]:g} at {where}.")


def checked(
    table: Table, vectors: Vectors, config: Config, first_row: int, span: range | None = None, size: int | None = None
) -> Iterator[Rows]:
    """A `span` of the rows, or all. The arrays may be views of the caller's, and weights may be zero."""
    expected = len(config.losses) if config.has_many_targets else 1
    if (found := vectors.y.shape[1] if vectors.y.ndim > 1 else 1) != expected:
        raise ValueError(f"y has {found} column(s), but the model has {expected} target(s).")
    span, size = span or range(table.rows), size or config.reading_rows
    for start in span[::size]:
        part, at = slice(start, min(start + size, span.stop)), first_row + start
        X, own = table.part(part), _as_numbers(vectors.take(part), config, at)
        for rule in rules(config.loss, own):
            _require(rule, getattr(own, rule.argument), at)
        weights = own.weights if own.offset is None else own.weights * (own.offset > -np.inf)
        weights *= ~np.isnan(own.y).all(1) if config.has_many_targets else 1
        yield Rows(
            stored(X, config), own.y, weights, np.ones(len(own.y)) if own.counts is None else own.counts, own.offset
        )


def _as_numbers(given: Vectors, config: Config, at: int) -> Vectors:
    """One of many targets may have gaps."""
    if config.classes:
        y = classes.numbered(given.y, config.classes, at)
    else:
        y = arrays.checked("y", given.y, at, allowed=np.nan if config.has_many_targets else None)
    pairs = zip(Vectors._fields[1:3], given[1:3], strict=True)
    weights, counts = (None if values is None else arrays.checked(name, values, at) for name, values in pairs)
    return Vectors(y, weights, counts, offsets(given.offset, len(y), config, at))


def stored(X: "Host | csr_array", config: Config) -> Host | Csr:
    """Spare columns are zero."""
    if not config.sparse:
        X = arrays.dense(X)
        return X if X.shape[1] == config.dim else np.pad(X, ((0, 0), (0, config.dim - X.shape[1])))
    if not isinstance(X, np.ndarray):
        return Csr.of(X)
    row, column = np.nonzero(X)
    return Csr(np.searchsorted(row, np.arange(len(X) + 1)), column.astype(np.int32), X[row, column].astype(float))
