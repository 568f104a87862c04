"""What a model remembers of the file that it was fitted on, beyond its terms; and what a reader gives."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, NamedTuple, Protocol

import numpy as np
import pyarrow as pa

from ..files.tables import Batch
from ..inputs.classes import Label
from ..inputs.frames import Frame
from ..learning.chunks import Chunk, Vectors
from ..terms.encoding import Encoding

if TYPE_CHECKING:
    from scipy.sparse import csr_array


@dataclass
class Recipe:
    """It is saved in the model's notes."""

    target: str | list[str] | None = None
    weight: str | None = None
    offset: str | None = None
    counts: str | None = None
    classes: list[Label | None] | None = None  # of two: the negative and the positive one, each None until it is seen
    skipped: int = 0  # rows without any target
    spellings: dict[str, str] = field(default_factory=dict)  # of the classes, as the file first had them
    left_out: dict[str, list[str]] = field(default_factory=dict)  # columns, by the reason
    reading: dict[str, Any] = field(default_factory=dict)  # the fields of a `Reading`
    unused: int = 0  # 1 if an svmlight file has no index 0

    def spelled(self, label: object) -> str:
        return "other" if label is None else self.spellings.get(str(label), str(label))


def each_target(target: str | list[str] | None) -> list[str]:
    return [target] if isinstance(target, str) else target or []


class Records(NamedTuple):
    """Some of a file's. A class is its number in the recipe."""

    X: "Frame | csr_array"
    vectors: Vectors

    def take(self, chosen: np.ndarray) -> "Records":
        if chosen.all():
            return self
        X = self.X.take(np.flatnonzero(chosen)) if isinstance(self.X, Frame) else self.X[chosen]
        return Records(X, self.vectors.take(chosen))

    def chunk(self, classes: Sequence[Label | None] | None, targets: Sequence[str] | None) -> Chunk:
        """As `fit` takes them, for a model with these `classes`, or these names of many `targets`."""
        y: object = self.vectors.y
        if classes:
            y = np.array(classes, object)[self.vectors.y.astype(int)]
        elif targets and self.vectors.y.ndim > 1:
            y = pa.table(list(np.ascontiguousarray(self.vectors.y.T)), targets)
        return Chunk(self.X, y, *self.vectors[1:])


class Read(NamedTuple):
    """A batch, once it is read."""

    records: Records
    are_kept: np.ndarray  # for each of the file's: whether it has a target, if one is needed
    copied: list[list[str]]  # the columns that `predict` passes on, or the labels for --cluster


class Reader(Protocol):
    recipe: Recipe
    can_restart: bool
    copied_names: list[str]

    @property
    def encoding(self) -> Encoding | None: ...

    def features(self, entries: Sequence[str], flag: str) -> Sequence[str | int]:
        """Those that the `entries` of a flag name, as `fit` takes them."""

    def batches(self) -> Iterator[Batch]: ...

    def count(self) -> int:
        """All records. It takes a pass, unless one was made."""

    def read(self, batch: Batch) -> Read: ...
