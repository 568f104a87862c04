"""A batch of a file's cells, by their roles: the features as a frame, and the target and the others as numbers."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import pyarrow as pa

from saew_jax._losses import Loss

from ..files.sources import Cells
from ..inputs import arrays, cells, words
from ..inputs.frames import Dialect, Frame
from ..learning import chunks
from ..learning.chunks import Vectors
from . import labels
from .recipe import Read, Recipe, Records

_CALLED = {"y": "the target", "sample_weight": "a weight", "counts": "a count", "offset": "an offset"}


@dataclass(frozen=True)
class Roles:
    """Columns go by their places among the file's `names`."""

    names: Sequence[str]
    targets: Sequence[int]
    others: Mapping[str, int]  # by the names of the `Vectors`
    copied: Sequence[int]
    loss: Loss
    features: Mapping[str, int]  # by the model's names
    periods: Collection[str]
    dialect: Dialect
    plain: Collection[int]  # the columns that the parser can be asked to read as numbers

    def frame(self, found: Cells) -> Frame:
        columns = {name: found.columns[j] for name, j in self.features.items()}
        return Frame(columns, found.rows, self.dialect, found.where, (), self.periods)

    def read(self, found: Cells, recipe: Recipe) -> Read:
        """It notes new classes in the `recipe`."""
        places = [*self.targets, *self.others.values(), *self.copied]
        own = Frame({self.names[j]: found.columns[j] for j in places}, found.rows, self.dialect, found.where)
        X, y, kept = self.frame(found), np.full(found.rows, np.nan), np.ones(found.rows, bool)
        if self.targets:
            each = [self._target(own, self.names[j], recipe) for j in self.targets]
            y, kept = np.column_stack(each) if each[1:] else each[0], np.asarray(~np.isnan(each).all(0))
            if not kept.all():
                X, own, y = X.take(np.flatnonzero(kept)), own.take(np.flatnonzero(kept)), y[kept]
        vectors = Vectors(y, **{role: _numbers(own, self.names[j]) for role, j in self.others.items()})
        rules = [] if vectors.offset is None else [chunks.offset_rule(self.loss, vectors.offset)]
        for argument, demand, holds in (*rules, *chunks.rules(self.loss, vectors)):
            columns = (
                []
                if argument == "y" and recipe.classes
                else self.targets
                if argument == "y"
                else [self.others[argument]]
            )
            for j, is_fine in zip(columns, holds.reshape(len(y), -1 if len(y) else 1).T, strict=False):
                own.refuse(self.names[j], ~is_fine, f"{_CALLED[argument]} must be {demand}")
        for name in (self.names[j] for j in self.copied if self.targets):
            own.refuse(name, self.labels(own.column(name))[1] < 0, "every row needs the label of its cluster")
        copied = [own.column(self.names[j]).cast(pa.string()).fill_null("").to_pylist() for j in self.copied]
        return Read(Records(X, vectors), kept, copied)

    def labels(self, column: pa.Array) -> tuple[list[str], np.ndarray]:
        """As `cells.coded`. A number that stands for a gap is no label, however it is spelled."""
        missing = self.dialect.missing
        distinct, codes = cells.coded(cells.words(column, [*words.MISSING, *missing]), self.dialect.decimal)
        gaps = set(map(labels.label, missing))
        is_gap = np.array([*(labels.label(word) in gaps for word in distinct), True])
        kept = [word for word, gap in zip(distinct, is_gap, strict=False) if not gap]
        return kept, np.where(is_gap, -1, np.cumsum(~is_gap) - 1)[codes]

    def _target(self, frame: Frame, name: str, recipe: Recipe) -> np.ndarray:
        if not recipe.classes:
            return _numbers(frame, name, "--loss logistic for classes, --missing and --decimal")
        distinct, codes = self.labels(frame.column(name))
        y = np.array([*labels.numbers(distinct, recipe.classes), np.nan])[codes]
        frame.refuse(name, y < 0, labels.beyond(recipe.classes))
        recipe.spellings = labels.spellings(distinct) | recipe.spellings
        return y


def _numbers(frame: Frame, name: str, flags: str = "--missing and --decimal") -> np.ndarray:
    """Minus infinity is left to the rules, since an offset may be that."""
    values = frame.numbers(name, flags)
    is_large = (abs(values) >= arrays.LARGEST) & (values > -np.inf)
    frame.refuse(name, is_large, f"infinite, or past the limit of {arrays.LARGEST:g}", "--missing")
    return values
