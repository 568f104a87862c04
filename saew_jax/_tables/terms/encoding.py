"""How a table's columns become a model's: numbers with their gaps filled, and indicators of levels and of gaps.

The model may be wider than the columns in use. The spare ones stay zero, and out of sight, until a new level or a first
gap takes one.
"""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import asdict, dataclass, field, replace
from typing import TYPE_CHECKING, Any

import numpy as np

from ..inputs import words
from . import calendars
from .calendars import Calendar

if TYPE_CHECKING:
    from scipy import sparse

GAP = "(missing)"
# In place of a word's column.
IS_GAP, UNLISTED = -1, -2
_SUMS = "sums", "present", "filled", "unlisted"


@dataclass(frozen=True)
class Feature:
    """A column of the table. Numbers in it are columns of the model."""

    name: str
    column: int | None = None  # of its numbers
    levels: Mapping[str, int] | None = None  # or the indicators of its text
    gap: int | None = None  # the indicator of its gaps
    fill: float | None = None  # for a gap among numbers
    room: int | None = None  # for how many more levels, if that is limited
    reserved: Sequence[int] = ()  # spare columns of its own, which version 1 had

    @property
    def columns(self) -> list[int]:
        return [*_of(self.column), *_of(self.gap), *(self.levels or {}).values(), *self.reserved]


@dataclass
class Encoding:
    """Learning changes it, so a model lends only copies."""

    features: list[Feature]
    labels: list[str]  # of the model's columns in use
    sums: np.ndarray  # for each column of the model, over the values that were present
    present: np.ndarray  # for each feature, the number of those
    filled: np.ndarray  # and of its gaps
    unlisted: np.ndarray  # and of its words without an indicator
    missing: list[str] = field(default_factory=list)  # further words for a gap
    is_loose: bool = False  # whether 3.10 was learned as 3.1, as by a model saved without this field
    calendars: Sequence[Calendar] = ()  # whose terms are among the features

    @staticmethod
    def blank(features: list[Feature], labels: list[str], spare: int = 0) -> "Encoding":
        return Encoding(features, labels, np.zeros(len(labels) + spare), *np.zeros((3, len(features)), int))

    @staticmethod
    def of_numbers(names: Sequence[str], columns: np.ndarray, means: np.ndarray) -> "Encoding":
        """For a model that had none, and knows the means of some columns."""
        found = Encoding.blank([Feature(name, column) for column, name in enumerate(names)], list(names))
        found.sums[columns], found.present[columns] = means, 1
        return found

    @property
    def width(self) -> int:
        return len(self.sums)

    @property
    def sources(self) -> list[str]:
        """For each feature, the table's column that it comes from."""
        terms = {term: calendar.name for calendar in self.calendars for term in calendar.terms}
        return [terms.get(feature.name, feature.name) for feature in self.features]

    def copy(self) -> "Encoding":
        arrays = {name: getattr(self, name).copy() for name in ("sums", "present", "filled", "unlisted")}
        return replace(self, features=list(self.features), labels=list(self.labels), **arrays)

    def afresh(self) -> "Encoding":
        """A copy that has counted nothing yet."""
        return replace(self.copy(), filled=0 * self.filled, unlisted=0 * self.unlisted)

    def emptied(self) -> "Encoding":
        """A copy that has no means either."""
        return replace(self.afresh(), sums=0 * self.sums, present=0 * self.present)

    def since(self, earlier: "Encoding") -> "Encoding":
        """With only the sums and counts that it has gained on the encoding that it is a copy of."""
        return replace(self, **{name: getattr(self, name) - getattr(earlier, name) for name in _SUMS})

    def settle_fills(self, means: Mapping[str, float]) -> None:
        """Fix what fills each column's gaps, so that copies agree on it."""
        for index, feature in enumerate(self.features):
            if feature.column is not None and feature.fill is None:
                fill = self.sums[feature.column] / count if (count := self.present[index]) else means.get(feature.name)
                self.features[index] = replace(feature, fill=float(fill or 0))

    def absorb(self, other: "Encoding") -> "sparse.csr_array | None":
        """Add what another copy has gained. If their columns differ, X @ the result turns its rows into ours."""
        from scipy import sparse

        places = np.arange(self.width)
        for index, (ours, theirs) in enumerate(zip(self.features, other.features, strict=True)):
            if theirs.gap is not None:
                self.add_gap(index)
                places[theirs.gap] = UNLISTED if (gap := self.features[index].gap) is None else gap
            if theirs.levels is not None:
                self.make_text(index)
            if theirs.levels and theirs.levels != ours.levels:
                columns = np.fromiter(theirs.levels.values(), int)
                places[columns] = self.places(index, theirs.levels, learning=True)
                self.unlisted[index] += int(other.sums[columns[places[columns] < 0]].sum())
        used = np.flatnonzero(places[: len(other.labels)] >= 0)
        mapping = sparse.csr_array((np.ones(len(used)), (used, places[used])), (self.width, self.width))
        for name in _SUMS:
            setattr(
                self, name, getattr(self, name) + (other.sums @ mapping if name == "sums" else getattr(other, name))
            )
        return None if (places == np.arange(self.width)).all() else mapping

    def columns_of(self, name: str) -> list[int]:
        """Of a feature, of a calendar, or the one with that label."""
        for calendar in self.calendars:
            if calendar.name == name:
                return [column for term in calendar.terms for column in self.columns_of(term)]
        for feature in self.features:
            if feature.name == name:
                return (
                    list(feature.levels.values()) if feature.column is None and feature.levels else _of(feature.column)
                )
        return [self.labels.index(name)] if name in self.labels else []

    def places(self, index: int, distinct: Collection[str], learning: bool) -> list[int]:
        """The indicator of each word of a feature, or IS_GAP, or UNLISTED."""
        known = self.features[index].levels or {}
        gaps = {words.loose_level(word).lower() for word in (*words.MISSING, *self.missing)}
        found = [known[word] if word in known else known.get(words.level(word), UNLISTED) for word in distinct]
        if unknown := {k: words.loose_level(word) for k, word in enumerate(distinct) if found[k] == UNLISTED}:
            # A word that is no level stands for a like one, unless it can be learned as its own.
            is_near = (self.is_loose or not learning) and any(word.lower() not in gaps for word in unknown.values())
            near = {words.loose_level(level): column for level, column in known.items()} if is_near else {}
            for k, word in unknown.items():
                found[k] = near.get(word, IS_GAP if word.lower() in gaps else UNLISTED)
        new = [words.level(word) for word, column in zip(distinct, found, strict=True) if column == UNLISTED]
        if learning and new and self._add_levels(index, list(dict.fromkeys(new))):
            added = self.features[index].levels or {}
            return [added.get(words.level(w), k) if k == UNLISTED else k for w, k in zip(distinct, found, strict=True)]
        return found

    def _add_levels(self, index: int, new: list[str]) -> bool:
        feature = self.features[index]
        free = [*feature.reserved, *range(len(self.labels), min(len(self.labels) + len(new), self.width))]
        added = dict(zip(new[: feature.room], free, strict=False))
        if not added:
            return False
        for level, column in added.items():
            self.labels[column : column + 1] = [f"{feature.name}={level}"]
        room = None if feature.room is None else feature.room - len(added)
        levels = {**(feature.levels or {}), **added}
        self.features[index] = replace(feature, levels=levels, room=room, reserved=feature.reserved[len(added) :])
        return True

    def make_text(self, index: int) -> None:
        """Of a feature that has shown only gaps, and so passed for numbers. Its first level takes their column."""
        if (feature := self.features[index]).column is not None:
            self.features[index] = replace(feature, column=None, levels={}, fill=None, reserved=(feature.column,))

    def add_gap(self, index: int) -> None:
        """Give a feature an indicator of its gaps, if it has none and a column is spare."""
        feature = self.features[index]
        if feature.gap is None and len(self.labels) < self.width:
            self.features[index] = replace(feature, gap=len(self.labels))
            self.labels.append(f"{feature.name}={GAP}")

    def saved(self) -> dict[str, Any]:
        """Without the labels, which are the model's names, and without the sums of spare columns."""
        counts = {name: getattr(self, name).tolist() for name in ("present", "filled", "unlisted")}
        features = [vars(feature) for feature in self.features]
        sums = self.sums[: len(self.labels)].tolist()
        reading = {"missing": self.missing, "loose": self.is_loose, "calendars": list(map(asdict, self.calendars))}
        return {"features": features, "sums": sums, **reading, **counts}

    @staticmethod
    def restored(saved: Mapping[str, Any], labels: Sequence[str], width: int) -> "Encoding":
        features = [Feature(**each | {"name": words.column_name(each["name"])}) for each in saved["features"]]
        found = Encoding.blank(features, list(labels), width - len(labels))
        found.is_loose = bool(saved.get("loose", True))
        found.calendars = [Calendar(**each) for each in saved.get("calendars", ())]
        found.sums[: len(labels)], found.missing = saved["sums"], list(map(str, saved["missing"]))
        found.present[:], found.filled[:], found.unlisted[:] = (saved[key] for key in ("present", "filled", "unlisted"))
        columns = [k for feature in features for k in feature.columns]
        fits = sorted(columns) == list(range(len(labels))) and all(
            (f.column is None) != (f.levels is None) for f in features
        )
        fits = fits and calendars.are_sound(found.calendars)
        if not (fits and np.isfinite([*found.sums, *(feature.fill or 0 for feature in features)]).all()):
            raise ValueError("its record of the table's columns is malformed")
        return found


def _of(column: int | None) -> list[int]:
    return [] if column is None else [column]
