"""Curves and pairs, which are *shapes*: terms that are made of the other terms' columns, once those are written."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from saew_jax._arrays import Host
from saew_jax._basis import products, ramps

from ..inputs import arrays
from .encoding import Encoding, Term

if TYPE_CHECKING:
    from scipy.sparse import csr_array

# A dormant curve is let in once the rows are this many times those that showed no bend.
_WAKING = 2
# A line that showed no bend goes on for this share of its span, since a new record is no sentinel.
_REACH = 0.5


class Margin(NamedTuple):
    """What a pair has of one of its two members: ramps along a number or a cycle, or some levels' indicators."""

    name: str
    sources: Sequence[str]  # the table's columns
    inputs: Sequence[int]  # the model's: the number, or the levels
    knots: Sequence[float] = ()  # of a number, or among a cycle's levels, which count from 0
    means: Sequence[float] = ()  # of the ramps or the indicators, in the sample
    is_whole: bool = False  # whether the number had only whole values there, which a picture shows

    @property
    def size(self) -> int:
        return len(self.knots) - 1 if self.knots else len(self.inputs)

    @property
    def is_number(self) -> bool:
        return bool(self.knots) and len(self.inputs) == 1

    def values(self, X: Host) -> Host:
        """Among its knots, from its `inputs`."""
        return X[:, 0] if len(self.inputs) == 1 else X @ np.arange(len(self.inputs))

    def of(self, X: Host) -> Host:
        """From its `inputs`, (rows, size)."""
        return ramps(self.values(X), np.array(self.knots)) if self.knots else X


@dataclass(frozen=True)
class Shape(Term):
    start: int  # its first column
    kind, is_dense, is_derived = "shape", True, True

    @property
    def size(self) -> int:
        raise NotImplementedError

    @property
    def columns(self) -> list[int]:
        return list(range(self.start, self.start + self.size))

    @property
    def inputs(self) -> Sequence[int]:
        """The model's columns that it is made of."""
        raise NotImplementedError

    def of(self, X: Host) -> Host:
        """Its columns, from its `inputs`."""
        raise NotImplementedError


@dataclass(frozen=True)
class Curve(Shape):
    """A number's ramps, if it has over two knots. It also holds the number's own column within the `span`."""

    line: int  # that column
    knots: Sequence[float]
    span: Sequence[float]  # the least and the greatest value so far
    is_dormant: bool = False  # if the sample showed no bend
    kind = "curve"

    def __post_init__(self) -> None:
        _require(np.isfinite([*self.knots, *self.span]).all() and (np.diff(self.knots) > 0).all())
        _require(len(self.span) == 2 and self.span[0] <= self.knots[0] <= self.knots[-1] <= self.span[1])

    @property
    def key(self) -> str:
        return f"{self.name}:curve"

    @property
    def size(self) -> int:
        return len(self.knots) - 1 if len(self.knots) > 2 else 0

    @property
    def labels(self) -> list[str]:
        return [f"{self.name}:ramp {k + 1}" for k in range(self.size)]

    @property
    def inputs(self) -> list[int]:
        return [self.line]

    @property
    def redundant(self) -> list[int]:
        """The ramps add up to the line."""
        return self.columns[:1]

    @property
    def reach(self) -> float:
        """How far the number's own column may pass the span, as a share of it."""
        return _REACH if self.is_dormant or not self.size else 0

    def least_rows(self, encoding: Encoding) -> int:
        return _WAKING * encoding.sampled * self.is_dormant

    def of(self, X: Host) -> Host:
        return ramps(X[:, 0], np.array(self.knots))

    def spanning(self, values: Sequence[float]) -> "Curve":
        return replace(self, span=[float(min(*self.span, *values)), float(max(*self.span, *values))])

    def merged_into(self, ours: Encoding) -> Mapping[int, int]:
        own = ours.terms[self.key]
        assert isinstance(own, Curve)
        ours.put(own.spanning(self.span))
        return {}


@dataclass(frozen=True)
class Pair(Shape):
    """The products of two margins. These are centred, so that a pair adds little to either member's own effect."""

    first: Margin
    second: Margin
    kind = "pair"

    def __post_init__(self) -> None:
        for side in "first", "second":
            object.__setattr__(self, side, margin := Margin(*getattr(self, side)))  # JSON has a list
            _require(np.isfinite([*margin.knots, *margin.means]).all() and (np.diff(margin.knots) > 0).all())
            _require(len(margin.means) == margin.size > 0)

    @property
    def key(self) -> str:
        return f"{self.name}:pair"

    @property
    def sources(self) -> list[str]:
        return list(dict.fromkeys([*self.first.sources, *self.second.sources]))

    @property
    def size(self) -> int:
        return self.first.size * self.second.size

    @property
    def labels(self) -> list[str]:
        return [f"{self.name}:{i + 1},{j + 1}" for i, j in np.ndindex(self.first.size, self.second.size)]

    @property
    def inputs(self) -> list[int]:
        return [*self.first.inputs, *self.second.inputs]

    def of(self, X: Host) -> Host:
        first, second = np.hsplit(X, [len(self.first.inputs)])
        return products(self.first.of(first) - self.first.means, self.second.of(second) - self.second.means)


def _require(holds: object) -> None:
    if not holds:
        raise ValueError("its record of the curves and pairs is malformed")


def taken(X: "Host | csr_array", columns: Sequence[int]) -> Host:
    """A dense copy."""
    return arrays.dense(X[:, list(columns)])


def written(X: "Host | csr_array", encoding: Encoding) -> "Host | csr_array":
    """A copy of the other terms' rows, with the shapes' columns filled in."""
    shapes = [term for term in encoding.terms.values() if isinstance(term, Shape)]
    curves = [term for term in shapes if isinstance(term, Curve)]
    lines = [curve.line for curve in curves]
    held = _held(taken(X, lines), curves, encoding)
    if isinstance(X, np.ndarray):
        found = X.astype(float)
        found[:, lines] = held
        for shape in (shape for shape in shapes if shape.size):
            found[:, shape.start : shape.start + shape.size] = shape.of(taken(X, shape.inputs))
        return found
    from scipy import sparse

    columns = np.array([*lines, *(column for shape in shapes for column in shape.columns)], int)
    new = sparse.csr_array(np.hstack([held, *(shape.of(taken(X, shape.inputs)) for shape in shapes if shape.size)]))
    others = sparse.csr_array((X.data * ~np.isin(X.indices, lines), X.indices, X.indptr), X.shape)
    return (others + sparse.csr_array((new.data, columns[new.indices], new.indptr), X.shape)).sorted_indices()


def _held(values: Host, curves: list[Curve], encoding: Encoding) -> Host:
    """Within the span of the earlier rows, so that a row is learned as it would have been predicted."""
    least, greatest = np.array([curve.span for curve in curves]).reshape(-1, 2).T
    reaches = np.array([curve.reach for curve in curves])
    if not encoding.is_learning:
        return _within(values, least, greatest, reaches)
    first, last = np.array([(curve.knots[0], curve.knots[-1]) for curve in curves]).reshape(-1, 2).T
    counts = ((values < first) | (values > last)).sum(0)
    for slot in np.flatnonzero(counts).tolist():
        curve, own = curves[slot], values[:, slot]
        lows, highs = (each.accumulate(np.append(curve.span, own))[1:] for each in (np.minimum, np.maximum))
        values[:, slot] = _within(own, lows[:-1], highs[:-1], reaches[slot])
        encoding.put(curve.spanning([lows[-1], highs[-1]]))
        encoding.beyond[curve.key] += int(counts[slot])
    return values


def _within(values: Host, least: Host, greatest: Host, reach: Host) -> Host:
    return values.clip(least - reach * (greatest - least), greatest + reach * (greatest - least))
