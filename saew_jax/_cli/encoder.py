"""Turning batches of cells into the rows of numbers that a model takes."""

import argparse
import itertools
from collections.abc import Iterator
from typing import Any

import numpy as np
import pyarrow as pa

from .._data import tables
from .._data.rows import are_counts
from .._fit import losses
from . import cells, labels, schema, sources
from .recipe import Recipe, Rows
from .schema import Feature
from .sources import Batch


class Encoder:
    """Reads one file by a recipe: a new one, made from the options, unless one is given."""

    def __init__(self, source: sources.Source, options: argparse.Namespace, recipe: Recipe | None) -> None:
        self._source, self._names, lookup = source, source.names, sources.Lookup(source.names)
        self._missing = [*options.missing, *(recipe.missing if recipe else ())]
        self._target = self._weight = self._counts = None
        if options.command == "fit":
            self._target = lookup.one(options.target, "for --target")
            self._weight = lookup.one(options.weight, "for --weight") if options.weight else None
            self._counts = lookup.one(options.counts, "for --counts") if options.counts else None
        others = {j for j in (self._target, self._weight, self._counts) if j is not None}
        if recipe:
            used = [lookup.one(feature.name, "that the model needs") for feature in recipe.features]
        else:
            excluded = others | lookup.several(options.ignore, "for --ignore")
            used = [index for index in range(len(self._names)) if index not in excluded]
        self._rest: Iterator[sources.Piece] | None = source.pieces()
        sample = schema.take_sample(source, self._rest, self._missing)
        self._rest = itertools.chain(sample.pieces, self._rest)
        texts = {j: sample.columns[j] for j in [*used, *others] if sample.columns[j].type == pa.string()}
        self._decimal = options.decimal or cells.decimal_mark(
            {self._names[j]: c for j, c in texts.items()}, source.delimiter
        )
        if recipe is None:
            found = schema.features(self._names, sample, used, self._decimal, options)
            target, weight = (None if j is None else self._names[j] for j in (self._target, self._weight))
            recipe = Recipe(found, target, weight, missing=options.missing)
            if self._target is not None and losses.named(options.loss).is_binary:
                recipe.classes = labels.classes(set(self._labels(sample.columns[self._target])[0]), options.positive)
        self.recipe = recipe
        self._places = [lookup.one(feature.name, "that the model needs") for feature in recipe.features]
        numeric = {j for j, feature in zip(self._places, recipe.features, strict=True) if feature.levels is None}
        numeric |= {j for j in others if not (recipe.classes and j == self._target)}
        unusual = rf"[^-+\deE{self._decimal}]"
        self._plain = {
            j for j in numeric & set(texts) if not self._missing and not cells.matches(texts[j], unusual).any()
        }

    def pieces(self) -> Iterator[sources.Piece]:
        pieces, self._rest = self._rest or self._source.pieces(), None
        return pieces

    def count(self, piece: sources.Piece) -> int:
        return piece.parse((), self._decimal).rows

    def names(self) -> tuple[str, ...]:
        return self.recipe.labels()

    def rows(self, piece: sources.Piece, learning: int) -> Iterator[tuple[bool, Rows]]:
        """The piece's first `learning` rows, which update the means and levels, then the others, which do not."""
        batch = piece.parse(self._plain, self._decimal)
        cut = min(max(learning, 0), batch.rows)
        if cut:
            yield (
                True,
                self._encode(
                    batch if cut == batch.rows else Batch([c[:cut] for c in batch.columns], batch.where), True
                ),
            )
        if cut < batch.rows:
            yield (
                False,
                self._encode(Batch([c[cut:] for c in batch.columns], lambda row: batch.where(cut + row)), False),
            )

    def _encode(self, batch: Batch, learning: bool) -> Rows:
        recipe, y, weights, counts = self.recipe, None, None, None
        if self._target is not None:
            y = self._classes(batch, self._target) if recipe.classes else self._numbers(batch, self._target)
            kept = np.flatnonzero(~np.isnan(y))
            if len(kept) < len(y):
                recipe.skipped, y, where = recipe.skipped + len(y) - len(kept), y[kept], batch.where
                batch = Batch([column.take(kept) for column in batch.columns], lambda row: where(kept[row]))
        if self._weight is not None:
            weights = self._numbers(batch, self._weight)
            self._refuse(batch, self._weight, ~(weights >= 0), "a weight must be a non-negative number.")
        if self._counts is not None:
            counts = self._numbers(batch, self._counts)
            self._refuse(batch, self._counts, ~are_counts(counts), "a count must be a whole number, at least 0.")
        columns, start = np.empty((len(recipe.sums), batch.rows)), 0
        for index, feature in zip(self._places, recipe.features, strict=True):
            if feature.levels is None:
                columns[start] = self._numbers(batch, index, check=False)
            else:
                columns[start : start + feature.slots] = self._indicators(batch, index, feature, learning)
            start += feature.slots
        if columns.size and max(np.fmax.reduce(columns, None), -np.fmin.reduce(columns, None)) >= tables.LARGEST:
            for index, feature in zip(self._places, recipe.features, strict=True):
                if feature.levels is None:
                    self._numbers(batch, index)
        return Rows(columns.T, y, weights, recipe.fill(columns, learning), counts)

    def _numbers(self, batch: Batch, index: int, check: bool = True) -> np.ndarray:
        column = batch.columns[index]
        if column.type == pa.float64() and not self._missing:
            values = column.to_numpy(zero_copy_only=False)
        elif cells.is_number_type(column) and not self._missing:
            values = column.cast(pa.float64(), safe=False).to_numpy(zero_copy_only=False)
        else:
            decimal = self._decimal if column.type == pa.string() else "."
            values, stray = cells.numbers(cells.words(column, self._missing), decimal)
            remedy = "For two classes, pass --loss logistic" if index == self._target else "Mend it"
            self._refuse(batch, index, stray, f"not a number. {remedy}, or see --missing, --decimal and --text.")
        if check:
            self._refuse(
                batch, index, np.abs(values) >= tables.LARGEST, "infinite, or too large. Mend it, or see --missing."
            )
        return values

    def _indicators(self, batch: Batch, index: int, feature: Feature, learning: bool) -> np.ndarray:
        coded, levels = cells.words(batch.columns[index], self._missing).dictionary_encode(), feature.levels
        assert levels is not None
        slot, slots = {word: k for k, word in enumerate(levels)}, []
        for word in map(sources.tidy, coded.dictionary.to_pylist()):
            if learning and word not in slot and len(levels) < feature.slots:
                slot[word] = len(levels)
                levels.append(word)
            slots.append(slot.get(word, -1))
        codes = np.array([*slots, -2])[coded.indices.fill_null(-1).to_numpy()]
        self.recipe.unlisted += int(np.sum(codes == -1))
        return np.where(codes == -2, np.nan, codes == np.arange(feature.slots)[:, None])

    def _labels(self, column: Any) -> tuple[list[str], np.ndarray]:
        """The distinct classes, with 1.0 and 1 or Yes and yes as one, and each row's index among them."""
        coded = cells.words(column, self._missing).dictionary_encode()
        return [
            labels.label(word.replace(self._decimal, ".")) for word in coded.dictionary.to_pylist()
        ], coded.indices.fill_null(-1).to_numpy()

    def _classes(self, batch: Batch, index: int) -> np.ndarray:
        names, codes = self._labels(batch.columns[index])
        known = self.recipe.classes
        assert known is not None
        y = np.array([*(labels.class_of(name, known) for name in names), np.nan])[codes]
        self._refuse(batch, index, y < 0, f"a third class, beside {known[0]!r} and {known[1]!r}.")
        return y

    def _refuse(self, batch: Batch, index: int, bad: np.ndarray, reason: str) -> None:
        if bad.any():
            row = int(bad.argmax())
            value = str(batch.columns[index][row].as_py() or "")[:60]
            raise ValueError(f"At {batch.where(row)}, column {self._names[index]!r} has {value!r}: {reason}")
