"""A table of cells, read through an encoding a slice at a time."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, Protocol

import numpy as np

from ..inputs import arrays
from ..inputs.words import Words, sentinels
from .encoding import IS_GAP, UNLISTED, Encoding

Entries = tuple[np.ndarray, np.ndarray]  # the rows and the columns of some ones


class Cells(Protocol):
    @property
    def rows(self) -> int: ...

    def kind(self, name: str) -> str: ...

    def numbers(self, names: Sequence[str], part: slice) -> np.ndarray: ...

    def words(self, name: str, part: slice) -> Words: ...


@dataclass(frozen=True)
class Parsed:
    """Cells that the command has read from a file."""

    values: np.ndarray  # (rows, the features that are numbers)
    names: list[str]  # of those
    texts: Mapping[str, Words]

    @property
    def rows(self) -> int:
        return len(self.values)

    def __getitem__(self, chosen: np.ndarray) -> "Parsed":
        return Parsed(self.values[chosen], self.names, {name: self.words(name, chosen) for name in self.texts})

    def kind(self, name: str) -> str:
        return "text" if name in self.texts else "numbers"

    def numbers(self, names: Sequence[str], part: slice) -> np.ndarray:
        return self.values[part] if names == self.names else self.values[part, [self.names.index(n) for n in names]]

    def words(self, name: str, part: slice | np.ndarray) -> Words:
        return self.texts[name]._replace(codes=self.texts[name].codes[part])


class Encoded:
    """It counts gaps and unlisted words in its encoding. While `learning`, it also adds to the means and levels."""

    def __init__(self, cells: Cells, encoding: Encoding, is_sparse: bool, learning: bool) -> None:
        self.rows, self.encoding, self.is_sparse = cells.rows, encoding, is_sparse
        self._cells, self._learning = cells, learning
        for index in np.flatnonzero((encoding.present == 0) & (encoding.filled > 0)).tolist():
            if not (feature := encoding.features[index]).fill and cells.kind(feature.name) == "text":
                encoding.make_text(index)
        numeric = [(index, each) for index, each in enumerate(encoding.features) if each.column is not None]
        self._numeric = np.array([index for index, _ in numeric], int)
        self._columns = np.array([feature.column for _, feature in numeric], int)
        self._names = [feature.name for _, feature in numeric]

    def _numbers(self, names: Sequence[str], part: slice) -> np.ndarray:
        values, gaps = self._cells.numbers(names, part), sentinels(self.encoding.missing)
        return np.where(np.isin(values, gaps), np.nan, values) if len(gaps) else values

    def take_first_values(self, may_shift: bool) -> np.ndarray | None:
        """A column's first value fills its earlier gaps. Returns how that moves the rows learned with zeros."""
        encoding, shift = self.encoding, np.zeros(self.encoding.width)
        waiting = encoding.present[self._numeric] == 0
        if waiting.any() and self.rows:
            waiting &= (encoding.filled[self._numeric] > 0) | np.isnan(self._numbers(self._names, slice(0, 1))[0])
        for index in self._numeric[waiting].tolist():
            feature = encoding.features[index]
            if feature.fill is not None:
                continue
            values = self._numbers([feature.name], slice(0, self.rows))
            if len(values := values[abs(values) < arrays.LARGEST]):
                fill = float(values[0]) if may_shift or not encoding.filled[index] else 0.0
                encoding.features[index], shift[feature.column] = (
                    replace(feature, fill=fill),
                    fill * (encoding.filled[index] > 0),
                )
        return shift if shift.any() else None

    def slices(self, size: int, first_row: int = 0) -> Iterator[Any]:
        for start in range(0, self.rows, size):
            part, ones = slice(start, start + size), list[Entries]()
            values = self._numbers(self._names, part)
            arrays.check_values("X", values, first_row + start, self._names, allow_nan=True)
            values, unmarked = self._filled(values, ones), dict[int, np.ndarray]()
            for index, feature in enumerate(self.encoding.features):
                if feature.levels is not None:
                    unmarked[index] = self._indicate(index, self._cells.words(feature.name, part), ones)
            yield self._sparse(values, ones) if self.is_sparse else self._dense(values, ones, unmarked)

    def _filled(self, values: np.ndarray, ones: list[Entries]) -> np.ndarray:
        encoding, sums, present = self.encoding, np.einsum("ij->j", values), np.full(values.shape[1], len(values))
        gapped = np.flatnonzero(np.isnan(sums))
        values = values.copy() if len(gapped) else values
        for slot in gapped.tolist():
            index, absent = int(self._numeric[slot]), np.isnan(values[:, slot])
            known = np.where(absent, 0, values[:, slot])
            sums[slot], present[slot] = known.sum(), np.count_nonzero(~absent)
            self._mark(index, np.flatnonzero(absent), ones)
            values[absent, slot] = self._fills(index, known, absent)
        if self._learning:
            encoding.sums[self._columns] += sums
            encoding.present[self._numeric] += present
        return values

    def _fills(self, index: int, known: np.ndarray, absent: np.ndarray) -> np.ndarray | float:
        """The mean so far. With an indicator it is fixed at the first gap, so that the indicator can correct it."""
        encoding, feature = self.encoding, self.encoding.features[index]
        if feature.gap is not None and feature.fill is not None:
            return feature.fill
        sums = encoding.sums[feature.column] + self._learning * known.cumsum()[absent]
        counts = encoding.present[index] + self._learning * np.cumsum(~absent)[absent]
        means = np.where(counts > 0, sums / np.maximum(counts, 1), feature.fill or 0)
        if feature.gap is None or not counts[0]:
            return means
        encoding.features[index] = replace(feature, fill=float(means[0]))
        return means[0]

    def _mark(self, index: int, rows: np.ndarray, ones: list[Entries]) -> bool:
        """Count these gaps, and say whether an indicator shows them."""
        self.encoding.filled[index] += len(rows)
        if self._learning and len(rows):
            self.encoding.add_gap(index)
        if (gap := self.encoding.features[index].gap) is not None:
            ones.append((rows, np.full(len(rows), gap)))
        return gap is not None

    def _indicate(self, index: int, cells: Words, ones: list[Entries]) -> np.ndarray:
        """Returns the rows whose gaps have no indicator."""
        encoding, (seen, first, codes) = self.encoding, np.unique(cells.codes, True, True)
        order, columns = np.argsort(first), np.empty(len(seen), int)  # new levels take columns as they appear
        distinct = [cells.distinct[code] if code >= 0 else "" for code in seen[order].tolist()]
        columns[order] = encoding.places(index, distinct, self._learning)
        columns = columns[codes]
        listed, gaps = np.flatnonzero(columns >= 0), np.flatnonzero(columns == IS_GAP)
        ones.append((listed, columns[listed]))
        encoding.unlisted[index] += np.count_nonzero(columns == UNLISTED)
        if self._learning:
            np.add.at(encoding.sums, columns[listed], 1.0)
            encoding.present[index] += len(columns) - len(gaps)
        return gaps[:0] if self._mark(index, gaps, ones) else gaps

    def _dense(self, values: np.ndarray, ones: list[Entries], unmarked: Mapping[int, np.ndarray]) -> np.ndarray:
        """A gap in text that has no indicator gets each level's share."""
        encoding = self.encoding
        if values.shape[1] == encoding.width:
            return values
        X = np.zeros((len(values), encoding.width))
        X[:, self._columns] = values
        for rows, columns in ones:
            X[rows, columns] = 1
        for index, rows in unmarked.items():
            if len(rows):
                levels = np.fromiter((encoding.features[index].levels or {}).values(), int)
                X[np.ix_(rows, levels)] = encoding.sums[levels] / max(encoding.present[index], 1)
        return X

    def _sparse(self, values: np.ndarray, ones: list[Entries]) -> Any:
        from scipy import sparse  # which a dense model need not load

        rows, slots = np.nonzero(values)
        data = np.append(values[rows, slots], np.ones(sum(len(each) for each, _ in ones)))
        places = tuple(map(np.concatenate, zip((rows, self._columns[slots]), *ones, strict=True)))
        return sparse.csr_array((data, places), (len(values), self.encoding.width))
