"""What a column holds, as far as its name, its distinct cells and the user's word tell. These rules exist only here."""

import functools
import re
from collections.abc import Collection, Sequence
from dataclasses import dataclass

import numpy as np
import pyarrow as pa

from saew_jax._arrays import Host

from ..inputs import arrays, cells, dates
from ..inputs.frames import Dialect
from .seen import Seen, are_identifiers

# Why a column is left out.
INDEX, DATES, IDENTIFIERS, FREE_TEXT = "an index", "dates or times", "identifiers", "identifiers or free text"
_INDEX = re.compile(r"(?i)^(|unnamed: \d+|__index_level_\d+__|row[ _.]?names?)$")
_IDENTIFIER = re.compile(r"(?i:(^|[ _.-])(id|uuid|guid)$|^id[ _.-])")
_COUNTER, _LEAST_COUNTED = re.compile(r"(?i)^(index|idx|row|no\.?|#|.*id)$"), 10  # if it rises over so many rows
_DATE = re.compile(r"(?i)^date(time)?$")
_DIGITS, _NUMERAL = r"^\s*(-?\d+(\.0)?)?\s*$", r"^\s*[-+.\deE]*\s*$"
# Up to this many distinct values are few. Words among numbers are codes if they are many, and this share of all cells.
_FEW, _CODES = 20, 0.1
# So many distinct words among many distinct numbers may all mean a gap.
_GAP_WORDS = 3
# Numbers in up to this many units are no levels either, once they have this many distinct values.
_UNITS, _MEASURED = 3, 100
# Text holds dates, or numbers with units, if this share of its cells do.
_NEARLY_ALL = 0.9


@dataclass(frozen=True)
class Asked:
    """What the user has said of the columns, and what is known of the other rows."""

    calendar: Sequence[str] = ()
    text: Collection[str] = ()
    numeric: Collection[str] = ()
    kept: Collection[str] = ()  # whatever their names and their values suggest
    most_levels: int | None = None
    dialect: Dialect | None = None  # of a file
    is_whole: bool = True  # or else more rows are sure to come
    with_means: bool = True  # whether a gap may be filled from later rows, as it may not in a backtest
    share: float | None = None  # of the partitions that were seen, if there are partitions

    @property
    def named(self) -> list[str]:
        return [*self.calendar, *self.text, *self.numeric]


class Column:
    """`numbers` has each distinct cell's, or NaN, and `stray` whether it holds something else than one or a gap."""

    def __init__(self, name: str, seen: Seen, asked: Asked) -> None:
        self.name, self.seen, self._asked, self._dialect = name, seen, asked, asked.dialect or Dialect()
        self._cells, self.are_words, self._is_numeric = seen.values, cells.are_words(seen.values), name in asked.numeric
        self.decimal = self._dialect.decimal
        if self.are_words and not asked.dialect:
            self.decimal = cells.decimal_mark({name: seen.values}, None, ".") or "."
        self.numbers, self.stray, self.units = np.zeros(0), np.zeros(0, bool), list[str]()
        if len(seen.values) and name not in (*asked.text, *asked.calendar) and seen.declared is None:
            self.numbers, self.stray = cells.numbers(seen.values, self._dialect.missing, self.decimal)
            self.units = self._units()
        if len(self.units) == 1:
            self.numbers, self.stray = cells.numbers(seen.values, self._dialect.missing, self.decimal, self.units[0])

    def _share(self, chosen: Host) -> float:
        """Of the cells that are no gaps."""
        return self.seen.counts[chosen].sum() / self.seen.counts[self.stray | ~np.isnan(self.numbers)].sum()

    def _units(self) -> list[str]:
        """Those that nearly all its numbers have, the commonest first. A few values with a unit may be levels."""
        if not (self.are_words and self.stray.any() and (len(self._cells) > _FEW or self._is_numeric)):
            return []
        units, codes = cells.units(self._cells)
        is_measured = len(units) == 1 or (len(units) <= _UNITS and len(self._cells) > _MEASURED)
        ranked = np.argsort(-np.bincount(codes + 1, self.seen.counts)[1:], kind="stable")
        return [units[k] for k in ranked] if is_measured and self._share(codes >= 0) > _NEARLY_ALL else []

    @functools.cached_property
    def has_levels(self) -> bool:
        """Otherwise its words are mistakes among numbers, or mean a gap."""
        if self.name in self._asked.text or self.seen.declared is not None:
            return True
        if self._is_numeric or not self.are_words:
            return False
        distinct, words = len(np.unique(self.numbers[~np.isnan(self.numbers)])), int(self.stray.sum())
        if distinct and not self._asked.dialect:  # a frame's numerals are text on purpose, and a leading zero is too
            codes = _NUMERAL if len(self._cells) <= _FEW else _DIGITS
            if cells.matches(self._cells, codes).all() or cells.matches(self._cells, r"^0\d").any():
                return True
        share = self._share(self.stray) if words else 0
        return words > 0 and (
            distinct <= _FEW or (words > _GAP_WORDS if share > 1 / 2 else words > _FEW and share > _CODES)
        )

    @property
    def has_dates(self) -> bool:
        if pa.types.is_temporal(self._cells.type):
            return not (self._is_numeric and pa.types.is_duration(self._cells.type))
        if not self.stray.any():
            return dates.are_numbered(self.name, self.numbers[~np.isnan(self.numbers)])
        return self._share(cells.matches(cells.words(self._cells, ()), dates.PATTERN)) > _NEARLY_ALL

    @property
    def reason(self) -> str | None:
        """To leave it out, unless the user has asked for it."""
        name, asked, numbers = self.name, self._asked, self.numbers[~np.isnan(self.numbers)]
        is_usable = self.are_words or cells.are_numbers(self._cells.type)
        if name in asked.named or self.seen.declared is not None or (name in asked.kept and is_usable):
            return None
        are_whole = len(numbers) > 1 and bool((numbers == np.floor(numbers)).all())
        if _INDEX.match(name) and (self.has_levels or are_whole or name):
            return INDEX
        if self.has_dates or (are_whole and _DATE.match(name)):
            return DATES
        if not is_usable:
            return f"values of type {self._cells.type}"
        counts = self.seen.counts[self.stray | ~np.isnan(self.numbers)]
        are_distinct = len(counts) == counts.sum()
        if self.has_levels:  # which, if they are limited, could not hold a stream's anyway
            is_free = are_identifiers(len(counts), counts.sum(), asked.is_whole or asked.most_levels is not None)
            return FREE_TEXT if is_free or (are_distinct and _IDENTIFIER.search(name)) else None
        rises = are_distinct and len(numbers) >= _LEAST_COUNTED and (np.diff(numbers) > 0).all()
        return IDENTIFIERS if are_whole and ((rises and _COUNTER.match(name)) or _IDENTIFIER.search(name)) else None

    @property
    def strays(self) -> list[str]:
        return cells.words(self._cells.filter(self.stray), ()).to_pylist() if self.stray.any() else []

    @functools.cached_property
    def spelling(self) -> dates.Spelling:
        found = dates.spelled(self._cells, self._dialect.day_first.get(self.name))
        if found.day_first is None and dates.orders(self._cells):
            remedy = "Pass --day-first or --month-first." if self._asked.dialect else "Give it a type for dates."
            raise ValueError(
                f"Column {self.name!r} has dates like {self._cells[0].as_py()!r}, and they do not show whether the day "
                f"or the month comes first. {remedy}"
            )
        return found

    @functools.cached_property
    def stamps(self) -> dates.Stamps:
        return dates.stamps(self._cells, self._dialect.missing, self._dialect.decimal, self.spelling)

    def summed(self, values: Host, stray: Host) -> tuple[int, float]:
        """How many of its cells are no gaps, and their mean, given each distinct one's value."""
        known, counts = abs(values) < arrays.LARGEST, self.seen.counts
        mean = float(np.average(values[known], weights=counts[known])) if known.any() else 0.0
        return self.seen.present - int(counts[np.isnan(values) & ~stray].sum()), mean
