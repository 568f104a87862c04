"""What a model remembers of the file that it was fitted on, beyond the encoding of its columns."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any, NamedTuple, Protocol

import numpy as np
import pyarrow as pa

from ..files.tables import Lot
from ..terms.encoding import Encoding


@dataclass
class Recipe:
    """It is saved in the model's notes."""

    target: str | list[str] | None = None
    weight: str | None = None
    offset: str | None = None
    classes: list[Any] | None = None  # of two: the negative and the positive one, each None until it is seen
    skipped: int = 0  # rows without a target
    spellings: dict[str, str] = field(default_factory=dict)  # of the classes, as the file first had them
    dates: list[str] = field(default_factory=list)  # columns that are read as days
    day_first: dict[str, bool | None] = field(default_factory=dict)  # for those of them that end in the year
    units: dict[str, str] = field(default_factory=dict)  # that follow the numbers in some columns
    left_out: dict[str, list[str]] = field(default_factory=dict)  # columns, by the reason
    reading: dict[str, Any] = field(default_factory=dict)  # the fields of a `Reading`
    unused: int = 0  # 1 if an svmlight file has no index 0

    def named(self, y: np.ndarray) -> Any:
        """Targets as `fit` takes them."""
        return pa.table(list(np.ascontiguousarray(y.T)), self.target) if y.ndim > 1 else y

    def spelled(self, label: object) -> str:
        return "other" if label is None else self.spellings.get(str(label), str(label))


def each_target(target: str | list[str] | None) -> list[str]:
    return [target] if isinstance(target, str) else target or []


class Rows(NamedTuple):
    X: Any
    y: Any = None
    weights: Any = None
    counts: Any = None
    offsets: Any = None

    @property
    def total_weights(self) -> np.ndarray:
        weights, counts = (1.0 if values is None else values for values in (self.weights, self.counts))
        return np.ones(len(self.y)) * weights * counts

    def take(self, chosen: np.ndarray) -> "Rows":
        return self if chosen.all() else Rows(*(None if values is None else values[chosen] for values in self))


class Read(NamedTuple):
    """A lot, once it is read."""

    rows: Rows
    are_kept: np.ndarray  # for each of its records: whether it has a target, if one is needed
    copied: list[list[str]]  # the columns that `predict` passes on, or the labels for --cluster


class Reader(Protocol):
    recipe: Recipe
    can_restart: bool
    copied_names: list[str]

    @property
    def encoding(self) -> Encoding | None: ...

    def kept(self) -> list[Any]:
        """For `fit`'s `keep`."""

    def lots(self) -> Iterator[Lot]: ...

    def count(self) -> int:
        """All records. It takes a pass, unless one was made."""

    def read(self, lot: Lot) -> Read: ...
