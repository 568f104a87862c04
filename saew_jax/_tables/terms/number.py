"""A column of numbers, with its gaps filled by the mean."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import pyarrow as pa

from saew_jax._arrays import Host

from ..inputs import arrays, cells, dates, words
from ..inputs.frames import Frame
from . import factor
from .encoding import Encoding, Member, Sheet, Term


@dataclass(frozen=True)
class Number(Term):
    column: int
    fill: float | None = None  # for a gap. Without one, the mean so far serves.
    unit: str | None = None  # that may follow a number
    decimal: str = "."  # the mark in a frame's text. A file shows its own.
    missing: Sequence[str] = ()  # its own words for a gap
    spelling: dates.Spelling | None = None  # if it holds dates, which count in days since 1970
    kind, is_dense = "number", True

    def __post_init__(self) -> None:
        if isinstance(self.spelling, list):  # as JSON has it
            object.__setattr__(self, "spelling", dates.Spelling(*self.spelling))

    @property
    def columns(self) -> list[int]:
        return [self.column]

    @property
    def members(self) -> list[Member]:
        return [Member(self.name, self.sources, self.columns, is_ordered=True)]

    def read(self, frame: Frame, encoding: Encoding) -> Host | None:
        """None if the frame's own numbers serve."""
        if frame.is_plain(self.name) and not self.spelling:
            return None
        column = frame.column(self.name)
        if column.type.num_fields or pa.types.is_binary(column.type):
            frame.refuse(self.name, column.is_valid().to_numpy(zero_copy_only=False), "not a number")
        values, stray = cells.numbers(column, *self._dialect(frame, encoding), self.unit)
        if self.spelling:
            return self._days(column, values, frame, encoding)
        is_text = stray.any() or (cells.are_words(column) and not (frame.dialect or np.isnan(values).all()))
        if is_text and encoding.rows and not (encoding.present(self) or self.fill):
            return factor.in_place_of(self, encoding).read(frame, encoding)
        flags = "--missing, --decimal, --text and --ignore" if encoding.is_learning else "--missing and --decimal"
        frame.refuse(self.name, stray, "not a number", flags)
        return values

    def _dialect(self, frame: Frame, encoding: Encoding) -> tuple[list[str], str]:
        """The words for a gap, and the decimal mark."""
        missing, dialect = [*encoding.missing, *self.missing], frame.dialect
        return ([*missing, *dialect.missing], dialect.decimal) if dialect else (missing, self.decimal)

    def stamps(self, name: str, frame: Frame, encoding: Encoding) -> dates.Stamps:
        """The order of day and month is the one that a file or a frame shows, or else its own."""
        column, spelling = frame.column(name), self.spelling or dates.Spelling()
        if frame.dialect:
            spelling = spelling._replace(day_first=frame.dialect.day_first.get(name, spelling.day_first))
        elif len(orders := dates.orders(column)) == 1:
            spelling = spelling._replace(day_first=orders.pop())
        return dates.stamps(column, *self._dialect(frame, encoding), spelling)

    def _days(self, column: pa.Array, numbers: Host, frame: Frame, encoding: Encoding) -> Host:
        """A number that is no date counts days already. Version 3 took a duration for dates, and counted its ticks."""
        if pa.types.is_duration(column.type):
            return cells.floats(column.view(pa.int64()))
        found = self.stamps(self.name, frame, encoding)
        frame.refuse(self.name, found.stray & np.isnan(numbers), "not a date like 2024-12-31", "--missing")
        return np.where(found.stray, numbers, found.days)

    @classmethod
    def write_all(cls, terms: Sequence[Self], sheet: Sheet) -> None:
        write(terms, checked(terms, sheet), sheet)


@dataclass(frozen=True)
class Unused(Term):
    """A frame's numbers that are left out. They keep a place, so that a frame of numbers has a coefficient for each."""

    column: int
    kind, is_dense = "unused", True

    @property
    def sources(self) -> list[str]:
        return []

    @property
    def columns(self) -> list[int]:
        return [self.column]

    @property
    def barred(self) -> list[int]:
        return [self.column]


def checked(terms: Sequence[Number], sheet: Sheet) -> Host:
    """(rows, terms), with NaN for a gap."""
    frame, parsed = sheet.frame, list(map(sheet.cells, terms))
    plain = [slot for slot, own in enumerate(parsed) if own is None]
    missing = [*sheet.encoding.missing, *(frame.dialect.missing if frame.dialect else ())]
    values = words.without_sentinels(frame.matrix([terms[slot].name for slot in plain], sheet.part), missing)
    if len(plain) < len(terms):
        others, values = values, np.column_stack([np.zeros(sheet.rows) if own is None else own for own in parsed])
        values[:, plain] = others
    if not arrays.is_plainly_small(values) and (is_large := abs(values) >= arrays.LARGEST).any():
        slot, before = int(is_large.any(0).argmax()), np.zeros(sheet.part.start, bool)
        reason = f"infinite, or past the limit of {arrays.LARGEST:g}"
        frame.refuse(terms[slot].name, np.append(before, is_large[:, slot]), reason, "--missing")
    return values


def write(terms: Sequence[Number], values: Host, sheet: Sheet) -> None:
    encoding, sums = sheet.encoding, np.einsum("ij->j", values)
    gapped = np.flatnonzero(np.isnan(sums))
    values = values.copy() if len(gapped) else values
    for slot in gapped.tolist():
        absent = np.isnan(values[:, slot])
        known = np.where(absent, 0, values[:, slot])
        sums[slot], values[absent, slot] = known.sum(), _fills(terms[slot], known, absent, sheet)
    columns = np.array([term.column for term in terms])
    if encoding.is_learning:
        encoding.sums[columns] += sums
    sheet.put(columns, values)


def _fills(term: Number, known: Host, absent: Host, sheet: Sheet) -> Host | float:
    """The mean so far. With an indicator it is fixed at the first gap, so that the indicator can correct it."""
    encoding = sheet.encoding
    sums = encoding.sums[term.column] + encoding.is_learning * known.cumsum()[absent]
    counts = encoding.present(term) + encoding.is_learning * np.cumsum(~absent)[absent]
    if (is_marked := sheet.mark_gaps(term, np.flatnonzero(absent))) and term.fill is not None:
        return term.fill
    means = np.where(counts > 0, sums / np.maximum(counts, 1), term.fill or 0)
    if not (is_marked and counts[0]):
        return means
    encoding.put(replace(term, fill=float(means[0])))
    return means[0]


def take_first_values(sheet: Sheet, may_shift: bool) -> Host:
    """A column's first value fills its earlier gaps. Returns how that moves the rows that were learned with zeros."""
    encoding, shift = sheet.encoding, np.zeros(sheet.encoding.width)
    gapped = [key for key in encoding.terms if encoding.filled[key] == encoding.rows]
    for term in map(encoding.terms.__getitem__, gapped):
        if type(term) is Number and term.fill is None and encoding.gap(term, is_needed=False) is not None:
            values = checked([term], sheet)
            if (encoding.rows or np.isnan(values[:1]).all()) and len(values := values[~np.isnan(values)]):
                fill = float(values[0]) if may_shift or not encoding.rows else 0.0
                encoding.put(replace(term, fill=fill))
                shift[term.column] = fill * bool(encoding.rows)
    return shift


def fix_fills(encoding: Encoding) -> None:
    """At the means so far, so that copies of the encoding agree on them."""
    for term in list(encoding.terms.values()):
        if isinstance(term, Number) and term.fill is None:
            encoding.put(replace(term, fill=float(encoding.sums[term.column] / max(encoding.present(term), 1))))


def by_position(encoding: Encoding) -> list[str]:
    """The columns that an array can stand for: all of the table's, if those are numbers."""
    terms = [term for term in encoding.terms.values() if not term.is_derived]
    return [term.name for term in terms] if all(type(term) in (Number, Unused) for term in terms) else []


def of_columns(names: Sequence[str], columns: Host, means: Host) -> Encoding:
    """For a model that had no encoding, and knows the means of some columns."""
    found = Encoding({name: Number(name, j) for j, name in enumerate(names)}, list(names), np.zeros(len(names)), rows=1)
    found.sums[columns] = means
    return found
