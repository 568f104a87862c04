"""Telling a header, and the units under it, from rows of data.

The evidence is the *typed* columns, which hold numbers or dates. A row of data has no word there, and a header has.
"""

import itertools
import re
from collections import Counter

from ..inputs.words import MISSING
from .records import Record
from .sources import Hints, key

# So many of the first columns are looked at, and so many of the last.
_COLUMNS = 50
# A column is typed if this share of its values are.
_TYPED = 0.75
MOST_UNIT_ROWS = 3
# Whole numbers that rise by so many equal steps are no row of data.
_LEAST_STEPS = 4
_NUMBER = re.compile(r"(?i)[-+\u2212($€£¥ ]*[.,]?\d([-+\d.,:/ '\u2019\u00a0\u202f]|(?<=\d)[te][-+]?\d)*[z%$€£¥) ]*")


def is_number(cell: str) -> bool:
    return bool(_NUMBER.fullmatch(cell.strip()))


class Body:
    def __init__(self, found: list[Record], hints: Hints) -> None:
        self._gaps = {*MISSING, "?", ".", *(word.lower() for word in hints.missing)}
        self.plain = [record for record in found if not record.is_comment] or found
        self.width, self.agreement = Counter(len(each.fields) for each in reversed(self.plain)).most_common(1)[0]
        self.records = [record for record in self.plain if len(record.fields) == self.width]
        later = self.records[min(len(self.records) // 2, 1 + MOST_UNIT_ROWS) :]
        columns = {*range(self.width)[:_COLUMNS], *range(self.width)[-_COLUMNS:]}
        self.typed = [j for j in sorted(columns) if self._is_typed([record.fields[j] for record in later])]

    def _is_typed(self, cells: list[str]) -> bool:
        numbers = [is_number(cell) for cell in cells if cell.strip().lower() not in self._gaps]
        return sum(numbers) > _TYPED * len(numbers) - 0.5 and any(numbers)

    def counts(self, record: Record) -> tuple[int, int]:
        """Its numbers and its words, in the typed columns."""
        cells = [record.fields[j] for j in self.typed if j < len(record.fields)]
        numbers = [is_number(cell) for cell in cells if cell.strip().lower() not in self._gaps]
        return sum(numbers), len(numbers) - sum(numbers)

    def is_full(self, record: Record) -> bool:
        """A title has a cell or two, even if a spreadsheet filled its line up with delimiters."""
        return record.filled >= min(self.width, 2)

    def fits(self, record: Record) -> bool:
        return self.is_full(record) and abs(len(record.fields) - self.width) < 2

    def recurs(self, record: Record, column: int) -> bool:
        others = (each.fields for each in self.records if each.fields != record.fields)
        return any(fields[column : column + 1] == record.fields[column : column + 1] for fields in others)

    def is_wordy(self, record: Record) -> bool:
        numbers, words = self.counts(record)
        if self.typed:
            return words > numbers or (words == numbers > 0 and not any(map(is_number, record.fields[:1])))
        return not any(self.recurs(record, j) for j in range(min(len(record.fields), _COLUMNS)))


def found(seen: list[Record], body: Body, hints: Hints) -> tuple[Record | None, bool]:
    """The header, if any, and whether it has an expected name."""
    if hints.asked.header is False:
        return None, False
    expected = {key(name) for name in hints.expected if name}
    first = next(each for test in (body.fits, body.is_full, bool) for each in body.plain if test(each))

    def is_named(record: Record) -> bool:
        named = [j for j, cell in enumerate(record.fields) if not is_number(cell) and key(cell) in expected]
        if not (named and body.is_full(record)):
            return False
        is_data = record is not first and not record.is_comment and not body.counts(record)[1] and body.typed
        return not is_data and any(not body.recurs(record, j) for j in named)

    if first is seen[0] and body.fits(first) and is_named(first):
        return first, True
    if named := list(filter(is_named, seen)):
        return max(named, key=lambda record: (body.fits(record), not record.is_comment)), True
    should_lack_one = hints.usual.header is False or bool(hints.asked.names)
    if hints.asked.header or (not should_lack_one and _has_numbers_for_names(first, body, expected)):
        return first, any(key(cell) in expected for cell in first.fields)
    return first if body.is_wordy(first) and (body.typed or not should_lack_one) else None, False


def _has_numbers_for_names(record: Record, body: Body, expected: set[str]) -> bool:
    """As pandas numbers its columns, or as years and wavelengths name them."""
    cells = [cell.strip() for cell in record.fields if cell.strip()]
    if len(set(cells)) < len(cells):
        return False
    asked, places = set(filter(is_number, expected.intersection(cells))), list(map(str, range(body.width + 1)))
    if asked - set(places[1:]):
        return True  # it is no column's number, so it must be a name
    if cells == places[: len(cells)]:
        return len(cells) > 2 or bool(asked) or _has_fractions(body)
    if cells == places[1 : 1 + len(cells)] and _has_fractions(body):
        return True
    return _is_series(record) and not any(map(_is_series, body.records[1:3]))


def _has_fractions(body: Body) -> bool:
    return any("." in cell and is_number(cell) for record in body.records[1:] for cell in record.fields[:_COLUMNS])


def _is_series(record: Record) -> bool:
    steps = [b - a for a, b in itertools.pairwise(int(cell) for cell in record.fields if cell.strip().isdecimal())]
    return len(steps) >= _LEAST_STEPS and len(set(steps)) == 1 and steps[0] > 0


def units(rows: list[Record], body: Body) -> list[Record]:
    """Among the records under the header."""

    def are_units(record: Record) -> bool:
        numbers, words = body.counts(record)
        return words > 0 and not numbers

    return list(itertools.takewhile(are_units, rows[:-1][:MOST_UNIT_ROWS]))
