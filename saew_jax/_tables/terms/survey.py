"""Planning a model's terms from what its first rows show. Frames, files, streams and partitions all come here."""

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from ..inputs import cells, dates
from . import calendar, seen
from .calendar import Calendar
from .column import Asked, Column
from .encoding import Encoding, Gap, Term
from .factor import Factor
from .number import Number, Unused
from .seen import Seen

# A model with text or gaps has at least this many spare columns, or the second number if more rows are sure to come.
_SPARE, _SPARE_IN_STREAM = 16, 128
# A stream then has room for this many times the levels that are thought to be unseen, up to this many for a column.
_MARGIN, _MOST_UNSEEN = 2, 2**19


class Survey:
    """Partitions that were not seen get spare columns up to the `free_width`, since so many cost nothing."""

    def __init__(self, parts: Sequence[Mapping[str, Seen]], asked: Asked, free_width: int = 0) -> None:
        self._parts, self._asked, self._labels = parts, asked, list[str]()
        self.encoding = Encoding({}, self._labels, np.zeros(0), asked.dialect.missing if asked.dialect else ())
        self.left_out = dict[str, str]()  # the reason for each column
        self.remarks = list[tuple[str, str]]()  # on how a column is read
        self.levels = dict[str, int]()  # how many each factor has shown
        self._unseen, columns = 0, seen.merged(parts, asked.dialect)
        self._dated = {name: Column(name, columns[name], asked) for name in asked.calendar}
        self._time = self._time_column()
        for name, own in columns.items():
            if own.is_plain:
                self._number(Number(name, len(self._labels)), own, own.present, own.total / max(own.present, 1))
            elif name not in self._dated:
                self._plan(Column(name, own, asked))
            elif self._dated[name] is not self._time:
                self._calendar(self._dated[name])
        if twice := [label for label, count in Counter(self._labels).items() if count > 1]:
            raise ValueError(f"Two columns or indicators would be named {twice[0]!r}. Rename or leave out the column.")
        # A column of ones may be a flag, whose blanks are yet to come.
        may_be_flags = not asked.is_whole and not all(each.varies for each in columns.values())
        width = len(self._labels)
        if may_be_flags or any(isinstance(term, Factor | Gap) for term in self.encoding.terms.values()):
            width += self._unseen + (_SPARE if asked.is_whole else _SPARE_IN_STREAM)
            if (asked.share or 1) < 1:
                width = free_width if width <= free_width else width + (_MARGIN - 1) * self._unseen + _SPARE_IN_STREAM
        self.encoding.sums = np.zeros(width)

    def _add(self, term: Term, has_gaps: bool) -> None:
        """Its labels have been appended."""
        self.encoding.put(term)
        if has_gaps:
            self.encoding.put(gap := Gap(term.name, term.key, len(self._labels)))
            self._labels.append(gap.key)

    def _plan(self, column: Column) -> None:
        name, is_file = column.name, self._asked.dialect is not None
        if column.units[1:]:
            if is_file:
                units = " and in ".join(column.units)
                raise ValueError(f"Column {name!r} has numbers in {units}. Use one unit, or see --text and --ignore.")
            self.remarks.append((name, f"is text, but looks like numbers in {' and '.join(column.units)}"))
        if reason := column.reason:
            self.left_out[name] = reason
            if cells.are_numbers(column.seen.values.type) and not is_file:
                self._labels.append(name)
                self._add(Unused(name, len(self._labels) - 1), has_gaps=False)
        elif column.has_levels:
            self._factor(column)
        elif name in self._asked.numeric and column.has_dates:
            term = Number(name, len(self._labels), spelling=self._spelling(column))
            self._number(term, column.seen, *column.summed(column.stamps.days, column.stamps.stray))
        else:
            self._number_of_cells(column)

    def _number_of_cells(self, column: Column) -> None:
        """A file's stray words are refused when they are read, with their line. A frame's become gaps."""
        unit, gaps = next(iter(column.units), None), [] if self._asked.dialect else column.strays
        if unit or (column.are_words and not self._asked.dialect and not np.isnan(column.numbers).all()):
            details = f" in {unit}" * bool(unit) + (
                f", with {', '.join(map(repr, gaps[:3]))} for a gap" if gaps else ""
            )
            self.remarks.append((column.name, f"is read as numbers{details}"))
        term = Number(column.name, len(self._labels), None, unit, column.decimal, gaps)
        self._number(term, column.seen, *column.summed(column.numbers, column.stray & (not gaps)))

    def _number(self, term: Number, own: Seen, present: int, mean: float) -> None:
        """Partitions are read at once, so they must agree on what fills a gap even if none has been seen."""
        self._labels.append(term.name)
        is_fixed = present and self._asked.with_means and (present < own.rows or self._asked.share)
        self._add(replace(term, fill=mean) if is_fixed else term, present < own.rows)

    def _factor(self, column: Column) -> None:
        """As many rows again would bring a level for each that was seen once. A stream's total is Chao's (1984)."""
        name, asked, counts = column.name, self._asked, column.seen.levels(self._asked.dialect)
        term, times = Factor.planned(name, counts, asked.most_levels, self._labels), Counter(counts.values())
        if asked.share and asked.share < 1:  # each level that one partition has to itself heralds one in each other
            homes = Counter(
                level for part in self._parts if name in part for level in +part[name].levels(asked.dialect)
            )
            unseen = int(Counter(homes.values())[1] * (1 / asked.share - 1))
        elif asked.is_whole:
            unseen = min(times[1], len(counts) // 2)
        else:
            unseen = len(counts) + _MARGIN * times[1] * (times[1] - 1) // (2 * times[2] + 2)
        self._unseen += min(unseen, _MOST_UNSEEN if term.room is None else term.room)
        self.levels[name], first = len(counts), dict[str, str]()
        pairs = ((first.setdefault(level.casefold().rstrip("."), level), level) for level in counts)
        if column.seen.declared is None and (alike := next((pair for pair in pairs if pair[0] != pair[1]), None)):
            self.remarks.append(
                (name, "has levels that are nearly alike, and count apart: {!r} and {!r}".format(*alike))
            )
        self._add(term, counts.total() < column.seen.rows)

    def _calendar(self, column: Column) -> None:
        """A gap is filled with the trend's origin."""
        columns = [column] if self._time is None else [column, self._time]
        if len(stray := column.stamps.stray) and stray.all():
            raise ValueError(f"Column {column.name!r} has {str(column.seen.values[0])!r}: {calendar.NO_DATE}.")
        has_gaps = any(each.summed(each.stamps.wall, each.stamps.stray)[0] < each.seen.rows for each in columns)
        blank = Calendar(column.name, len(self._labels), 0.0 if has_gaps else None, spelling=self._spelling(column))
        blank = replace(blank, time=self._time.name if self._time else None)
        self._add(blank.planned([each.stamps for each in columns], self._labels), has_gaps)

    def _spelling(self, column: Column) -> dates.Spelling:
        if dates.has_short_years(column.seen.values):
            first = column.spelling.first_year
            self.remarks.append((column.name, f"has two-digit years, which are read as {first} to {first + 99}"))
        return column.spelling

    def _time_column(self) -> Column | None:
        """Of two calendar columns, the one that has the time of day to the other's days."""
        pair = list(self._dated.values())
        for time, days in (pair, pair[::-1]) if len(pair) == 2 else ():
            if calendar.are_times(time.stamps.walls) and not (days.stamps.walls % dates.DAY).any():
                return time
        return None
