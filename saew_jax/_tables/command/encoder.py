"""Turning batches of cells into numbers and words, which the model's encoding takes."""

import argparse
import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyarrow as pa

from saew_jax import _losses as losses

from ..files.sources import Batch
from ..inputs import arrays, cells, dates
from ..inputs.words import Words
from ..model.chunks import are_counts
from ..terms.calendars import Calendar
from ..terms.encoded import Parsed
from ..terms.encoding import Encoding
from . import labels
from .recipe import Read, Recipe, Rows


@dataclass(frozen=True)
class Places:
    """Of the columns with a part to play, among the file's."""

    targets: Sequence[int]
    weight: int | None
    counts: int | None
    offset: int | None
    copied: Sequence[int]
    features: Sequence[int] = ()  # in the order of the encoding's

    @property
    def special(self) -> set[int]:
        return {j for j in (*self.targets, self.weight, self.counts, self.offset) if j is not None}


def labels_of(column: Any, missing: Sequence[str], decimal: str) -> Words:
    """A number that stands for a gap is no label, however it is spelled."""
    found, gaps = words_of(cells.words(column, missing), decimal), set(map(labels.label, missing))
    is_gap = np.array([*(labels.label(word) in gaps for word in found.distinct), True])
    if not is_gap[:-1].any():
        return found
    distinct = [word for word, gap in zip(found.distinct, is_gap, strict=False) if not gap]
    return Words(distinct, np.where(is_gap, -1, np.cumsum(~is_gap) - 1)[found.codes])


def words_of(trimmed: Any, decimal: str) -> Words:
    found = cells.coded(trimmed)
    if decimal == ".":
        return found
    return found._replace(distinct=[re.sub(r"^(-?\d+),(\d+)$", r"\1.\2", word) for word in found.distinct])


@dataclass(frozen=True)
class Encoder:
    names: Sequence[str]  # the file's
    places: Places
    recipe: Recipe
    encoding: Encoding
    missing: Sequence[str]
    decimal: str
    options: argparse.Namespace

    def read(self, batch: Batch) -> Read:
        places, y, kept = self.places, None, np.ones(batch.rows, bool)
        if places.targets:
            each = [(self._classes if self.recipe.classes else self._targets)(batch, j) for j in places.targets]
            y = np.column_stack(each) if each[1:] else each[0]
            if not (kept := np.all(~np.isnan(each), 0)).all():
                y, numbers, where = y[kept], np.flatnonzero(kept), batch.where
                batch = Batch([column.take(numbers) for column in batch.columns], lambda row: where(numbers[row]))
        loss = losses.named(self.options.loss)()
        weights = self._ruled(batch, places.weight, lambda each: each >= 0, "a weight must be a non-negative number.")
        counts = self._ruled(batch, places.counts, are_counts, "a count must be a whole number, at least 0.")
        rule = f"an offset must be {loss.offset_rule.rstrip(',')}."
        offsets = self._ruled(batch, places.offset, loss.accepts_offsets, rule)
        if places.offset is not None and y is not None:
            has_events = np.all(
                [
                    values != 0
                    for values in (y.reshape(len(y), len(places.targets)).any(1), weights, counts)
                    if values is not None
                ],
                0,
            )
            rule = "with no exposure, the target must be 0."
            self._refuse(batch, places.offset, has_events & (offsets == -np.inf), rule)
        for j in places.copied if self.options.command == "fit" else ():
            has_none = labels_of(batch.columns[j], self.missing, self.decimal).codes < 0
            self._refuse(batch, j, has_none, "every row needs the label of its cluster.")
        copied = [batch.columns[j].cast(pa.string()).fill_null("").to_pylist() for j in places.copied]
        return Read(Rows(self._features(batch), y, weights, counts, offsets), kept, copied)

    def _ruled(
        self, batch: Batch, index: int | None, accepts: Callable[[np.ndarray], np.ndarray], rule: str
    ) -> np.ndarray | None:
        if index is None:
            return None
        values = self._numbers(batch, index)
        self._refuse(batch, index, ~accepts(values), rule)
        return values

    def _features(self, batch: Batch) -> Parsed:
        pairs = list(zip(self.places.features, self.encoding.features, strict=True))
        numeric = {feature.name: index for index, feature in pairs if feature.levels is None}
        # NA may be one of the model's levels, so the encoding decides on that.
        texts = {
            feature.name: words_of(cells.words(batch.columns[index], self.missing, usual=[""]), self.decimal)
            for index, feature in pairs
            if feature.levels is not None
        }
        terms = [term for calendar in self.encoding.calendars for term in calendar.terms]
        own = {name: index for name, index in numeric.items() if name not in terms}
        dated = [self._terms(batch, numeric[calendar.terms[0]], calendar) for calendar in self.encoding.calendars]
        values = self._matrix(batch, own)
        return Parsed(np.hstack([values, *dated]) if dated else values, [*own, *terms], texts)

    def _terms(self, batch: Batch, index: int, calendar: Calendar) -> np.ndarray:
        day_first = self.recipe.day_first.get(calendar.name)
        stamps, stray = dates.stamps(batch.columns[index], self.missing, self.decimal, day_first)
        self._refuse(batch, index, stray, dates.NO_DATE)
        return calendar.values(calendar.local(stamps))

    def _matrix(self, batch: Batch, numeric: dict[str, int]) -> np.ndarray:
        if not (numeric and batch.rows):
            return np.zeros((batch.rows, len(numeric)))
        floats = pa.float64()
        columns = [
            batch.columns[j]
            if batch.columns[j].type == floats and not self.missing and name not in self.recipe.dates
            else pa.array(self._numbers(batch, j, name))
            for name, j in numeric.items()
        ]
        values = pa.record_batch(columns, list(numeric)).to_tensor(null_to_nan=True).to_numpy()
        if (
            not arrays.is_plainly_small(values)
            and max(np.fmax.reduce(values, None), -np.fmin.reduce(values, None)) >= arrays.LARGEST
        ):
            for name, index in numeric.items():
                self._numbers(batch, index, name)
        return values

    def _targets(self, batch: Batch, index: int) -> np.ndarray:
        y, loss = self._numbers(batch, index), losses.named(self.options.loss)()
        rule = f"the target must be {loss.target_rule} under the {loss.name} loss."
        self._refuse(batch, index, ~loss.accepts(y) & ~np.isnan(y), rule)
        return y

    def _numbers(self, batch: Batch, index: int, feature: str | None = None) -> np.ndarray:
        column = cells.without_unit(batch.columns[index], self.recipe.units.get(feature or ""))
        is_date, remedy = feature in self.recipe.dates, "Mend it, or see --missing and --decimal"
        if is_date:
            values, stray = dates.days(column, self.missing, self.decimal, self.recipe.day_first.get(feature or ""))
        else:
            values, stray = cells.values(column, self.missing, self.decimal)
        if is_date:
            remedy = "Write dates as 2024-12-31"
        elif index in self.places.targets:
            remedy = "For classes, pass --loss logistic, or see --missing and --decimal"
        elif feature is not None and self.options.command == "fit":
            remedy = "Mend it, or see --missing, --decimal, --text and --ignore"
        self._refuse(batch, index, stray, f"not a number. {remedy}.")
        is_large = (abs(values) >= arrays.LARGEST) & ~((values == -np.inf) & (index == self.places.offset))
        self._refuse(batch, index, is_large, "infinite, or too large. Mend it, or see --missing.")
        return values

    def _classes(self, batch: Batch, index: int) -> np.ndarray:
        """Each row's place among the recipe's classes."""
        words, known = labels_of(batch.columns[index], self.missing, self.decimal), self.recipe.classes
        assert known is not None
        y = np.array([*labels.numbers(words.distinct, known), np.nan])[words.codes]
        self._refuse(batch, index, y < 0, labels.beyond(known))
        self.recipe.spellings = labels.spellings(words.distinct) | self.recipe.spellings
        return y

    def _refuse(self, batch: Batch, index: int, bad: np.ndarray, reason: str) -> None:
        if bad.any():
            row = int(bad.argmax())
            value = batch.columns[index][row].as_py()
            shown = "" if value is None else str(value)[:60]
            raise ValueError(f"At {batch.where(row)}, column {self.names[index]!r} has {shown!r}: {reason}")
