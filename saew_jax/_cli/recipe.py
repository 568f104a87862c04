"""What a model remembers of the file that it was fitted on."""

import dataclasses
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from .schema import Feature


@dataclass
class Recipe:
    """How a model reads a file, and what it met in training. It is saved with the model."""

    features: list[Feature]
    target: str | None = None
    weight: str | None = None
    classes: list[str | None] | None = None  # negative, positive; None until seen
    missing: list[str] = field(default_factory=list)
    sums: Any = None  # of each model column's observed values
    counts: Any = None
    filled: int = 0
    skipped: int = 0
    unlisted: int = 0  # text values that got no indicator

    def __post_init__(self) -> None:
        size = sum(feature.slots for feature in self.features)
        self.sums, self.counts = (np.zeros(size) if a is None else np.array(a, float) for a in (self.sums, self.counts))

    def labels(self) -> tuple[str, ...]:
        return tuple(label for feature in self.features for label in feature.labels())

    def fill(self, columns: np.ndarray, learning: bool) -> np.ndarray:
        """Replace each NaN of (columns, rows), in place, by its column's mean so far. Return `Rows.firsts`.

        Before a column's first value, that value stands in.
        """
        totals, seen, firsts = columns.sum(1), np.full(len(columns), columns.shape[1]), np.zeros(len(columns))
        unseen = (self.counts == 0) & learning
        leaders = np.cumsum([0, *(feature.slots for feature in self.features)])
        for j in np.flatnonzero(np.isnan(totals) | (unseen & (seen > 0))):
            absent = np.isnan(columns[j])
            values = np.where(absent, 0, columns[j])
            totals[j], seen[j], firsts[j] = values.sum(), np.sum(~absent), unseen[j] * values[absent.argmin()]
            sums, counts = (self.sums[j] + learning * values.cumsum(), self.counts[j] + learning * np.cumsum(~absent))
            columns[j, absent] = np.where(counts > 0, sums / np.maximum(counts, 1), firsts[j])[absent]
            self.filled += int(absent.sum()) * (j in leaders)  # a text cell counts once
        if learning:
            self.sums, self.counts = self.sums + totals, self.counts + seen
        return firsts

    def saved(self) -> dict[str, Any]:
        return dataclasses.asdict(self) | {"sums": self.sums.tolist(), "counts": self.counts.tolist()}

    @staticmethod
    def restored(saved: dict[str, Any]) -> "Recipe":
        rest = {name: value for name, value in saved.items() if name != "features"}
        return Recipe([Feature(**feature) for feature in saved["features"]], **rest)


class Rows(NamedTuple):
    X: Any
    y: Any = None
    weights: Any = None
    firsts: Any = None  # for a column missing until now, its first value; zero for the others
    counts: Any = None

    @property
    def total_weights(self) -> np.ndarray:
        weights, counts = (1.0 if values is None else values for values in (self.weights, self.counts))
        return np.ones(len(self.y)) * weights * counts
