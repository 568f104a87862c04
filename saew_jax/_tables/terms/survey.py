"""Planning a model's terms from what its first rows show. Frames, files, streams and partitions all come here."""

import re
from collections import Counter
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from saew_jax._arrays import Host

from ..inputs import arrays, cells, dates
from ..inputs.frames import Dialect
from . import calendar, seen
from .calendar import Calendar
from .encoding import Encoding, Gap, Term
from .factor import Factor
from .number import Number, Unused
from .seen import Seen

# Why a column is left out.
INDEX, DATES, IDENTIFIERS, FREE_TEXT = "an index", "dates or times", "identifiers", "identifiers or free text"
_INDEX = re.compile(r"(?i)^(|unnamed: \d+|__index_level_\d+__|row[ _.]?names?)$")
_IDENTIFIER = re.compile(r"(?i:(^|[ _.-])(id|uuid|guid)$|^id[ _.-])")
_COUNTER = re.compile(r"(?i)^(index|idx|row|no\.?|#|.*id)$")  # if it rises over this many rows:
_LEAST_COUNTED = 10
_DIGITS, _NUMERAL = r"^\s*(-?\d+(\.0)?)?\s*$", r"^\s*[-+.\deE]*\s*$"
_DATE = re.compile(r"(?i)^date(time)?$")
# Up to this many distinct values are few. Words among numbers are codes if they are many, and this share of all cells.
_FEW, _CODES = 20, 0.1
# So many distinct words among many distinct numbers may all mean a gap.
_GAP_WORDS = 3
# Numbers in up to this many units are no levels either, once they have this many distinct values.
_UNITS, _MEASURED = 3, 100
# Text holds dates, or numbers with units, if this share of its cells do.
_NEARLY_ALL = 0.9
# A model with text or gaps has at least this many spare columns, or the second number if more rows are sure to come.
_SPARE, _SPARE_IN_STREAM = 16, 128
# A stream then has room for this many times the levels that are thought to be unseen, up to this many for a column.
_MARGIN, _MOST_UNSEEN = 2, 2**19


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


@dataclass
class Plan:
    encoding: Encoding
    left_out: dict[str, str] = field(default_factory=dict)  # the reason for each column
    remarks: list[tuple[str, str]] = field(default_factory=list)  # on how a column is read
    levels: dict[str, int] = field(default_factory=dict)  # how many each factor has shown


class _Reading(NamedTuple):
    """A column's distinct cells as numbers."""

    term: Number
    values: Host  # NaN for a gap, or for a stray
    stray: Host


def planned(parts: Sequence[Mapping[str, Seen]], asked: Asked, exact_width: int = 0) -> Plan:
    """Partitions that were not seen get spare columns up to the `exact_width`, which cost nothing."""
    missing = asked.dialect.missing if asked.dialect else ()
    plan, columns = Plan(Encoding({}, [], np.zeros(0), missing)), seen.merged(parts, asked.dialect)
    encoding, unseen, has_constants, time = plan.encoding, 0, False, _time_column(columns, asked)
    for name, column in columns.items():
        if name == time:
            continue
        term, present = _term(name, column, asked, plan, None if time is None else (time, columns[time]))
        if term is None:
            continue
        encoding.put(term)
        if present < column.rows:
            encoding.put(Gap(name, term.key, len(encoding.labels)))
            encoding.labels.append(Gap.key_of(term.key))
        if isinstance(term, Factor):
            levels = [part[name].levels(asked.dialect) for part in parts if name in part and part[name].values]
            unseen += min(_unseen(levels, asked), _MOST_UNSEEN if term.room is None else term.room)
        has_constants |= not column.varies or len(column.counts) == 1
    if twice := [label for label, count in Counter(encoding.labels).items() if count > 1]:
        raise ValueError(f"Two columns or indicators would be named {twice[0]!r}. Rename the column, or leave it out.")
    width = len(encoding.labels)
    # A column of ones may be a flag, whose blanks are yet to come.
    if any(isinstance(term, Factor | Gap) for term in encoding.terms.values()) or (
        has_constants and not asked.is_whole
    ):
        width += unseen + (_SPARE if asked.is_whole else _SPARE_IN_STREAM)
        if (asked.share or 1) < 1:
            width = exact_width if width <= exact_width else width + (_MARGIN - 1) * unseen + _SPARE_IN_STREAM
    encoding.sums = np.zeros(width)
    return plan


def _unseen(parts: list[Counter[str]], asked: Asked) -> int:
    """As many rows again would bring about one level for each that was seen once. A stream's total is Chao's (1984).

    Each level that one partition has to itself heralds one in each other partition.
    """
    if asked.share and asked.share < 1:
        homes = Counter(level for part in parts for level, count in part.items() if count)
        return int(sum(count == 1 for count in homes.values()) * (1 / asked.share - 1))
    counts = parts[0] if len(parts) == 1 else sum(parts, Counter[str]())
    times = Counter(counts.values())
    if asked.is_whole:
        return min(times[1], len(counts) // 2)
    return len(counts) + _MARGIN * times[1] * (times[1] - 1) // (2 * times[2] + 2)


def _term(name: str, column: Seen, asked: Asked, plan: Plan, time: tuple[str, Seen] | None) -> tuple[Term | None, int]:
    """None if the column is left out. Also how many of its cells are no gaps. It appends the term's labels."""
    labels = plan.encoding.labels
    if name in asked.calendar:
        return _calendar(name, column, asked, plan, time)
    if column.values is None:
        return _number(Number(name, len(labels)), column.total, column.present, column, asked, labels)
    is_text = name in asked.text or column.declared is not None
    if not is_text:
        reading = _read(name, column, asked, plan)
        is_text = name not in asked.numeric and _are_levels(column, reading, asked)
        reason = None if name in asked.numeric else _reason(name, column, reading, is_text, asked)
        if reason and (name not in asked.kept or not (is_text or cells.are_numbers(column.values.type))):
            plan.left_out[name] = reason
            if asked.dialect or not cells.are_numbers(column.values.type):
                return None, 0
            labels.append(name)
            return Unused(name, len(labels) - 1), column.rows
    if is_text:
        counts = column.levels(asked.dialect)
        plan.levels[name] = len(counts)
        return Factor.planned(name, counts, asked.most_levels, labels), counts.total()
    term, values, stray = _as_asked(name, column, reading, asked, plan)
    known = abs(values) < arrays.LARGEST
    gaps = int(column.counts[np.isnan(values) & ~stray].sum())
    mean = np.average(values[known], weights=column.counts[known]) if known.any() else 0
    present = column.present - gaps
    return _number(term, mean * present, present, column, asked, labels)


def _number(
    term: Number, total: float, present: int, column: Seen, asked: Asked, labels: list[str]
) -> tuple[Term, int]:
    """Partitions are read at once, so they must agree on what fills a gap even if none has been seen."""
    labels.append(term.name)
    is_fixed = present and asked.with_means and (present < column.rows or asked.share)
    return replace(term, fill=float(total / present)) if is_fixed else term, present


def _read(name: str, column: Seen, asked: Asked, plan: Plan) -> _Reading:
    """With the unit that nearly all of its cells have. A few values with a unit may as well be levels."""
    term, distinct, dialect = Number(name, len(plan.encoding.labels)), column.values, asked.dialect
    assert distinct is not None
    if not len(distinct):
        return _Reading(term, np.zeros(0), np.zeros(0, bool))
    if cells.are_words(distinct):
        term = replace(
            term, decimal=dialect.decimal if dialect else cells.decimal_mark({name: distinct}, None, ".") or "."
        )
    missing = plan.encoding.missing
    values, stray = cells.numbers(distinct, missing, term.decimal)
    if stray.any() and cells.are_words(distinct) and (len(distinct) > _FEW or name in asked.numeric):
        units = cells.units(cells.words(distinct, ()), column.counts)
        is_measured = len(units) == 1 or (len(units) <= _UNITS and len(distinct) > _MEASURED)
        if is_measured and units.total() > _NEARLY_ALL * column.counts[stray | ~np.isnan(values)].sum():
            unit, *others = (unit for unit, _ in units.most_common())
            if others and dialect:
                both = " and in ".join([unit, *others])
                raise ValueError(f"Column {name!r} has numbers in {both}. Use one unit, or see --text and --ignore.")
            if others:
                plan.remarks.append((name, f"is text, but looks like numbers in {' and '.join([unit, *others])}"))
            else:
                plan.remarks.append((name, f"is read as numbers in {unit}"))
                term, (values, stray) = replace(term, unit=unit), cells.numbers(distinct, missing, term.decimal, unit)
    return _Reading(term, values, stray)


def _are_levels(column: Seen, reading: _Reading, asked: Asked) -> bool:
    """Otherwise the words among its numbers are mistakes, or mean a gap. A frame's numerals are text on purpose."""
    assert column.values is not None
    if not cells.are_words(column.values):
        return False
    if not reading.stray.any():
        codes = _NUMERAL if len(column.counts) <= _FEW else _DIGITS
        is_code = not asked.dialect and (
            cells.matches(column.values, codes).all() or cells.matches(column.values, r"^0\d").any()
        )
        return bool(is_code and not np.isnan(reading.values).all())
    are_numbers = ~np.isnan(reading.values)
    numbers, words = len(np.unique(reading.values[are_numbers])), int(reading.stray.sum())
    share = column.counts[reading.stray].sum() / column.counts[reading.stray | are_numbers].sum()
    return bool(numbers <= _FEW or (words > _GAP_WORDS if share > 1 / 2 else words > _FEW and share > _CODES))


def _are_dates(name: str, column: Seen, reading: _Reading) -> bool:
    assert column.values is not None
    if pa.types.is_temporal(column.values.type):
        return True
    if not reading.stray.any():
        return dates.are_numbered(name, reading.values[~np.isnan(reading.values)])
    are_dates = cells.matches(cells.words(column.values, ()), dates.PATTERN)
    return bool(
        column.counts[are_dates].sum() > _NEARLY_ALL * column.counts[reading.stray | ~np.isnan(reading.values)].sum()
    )


def _reason(name: str, column: Seen, reading: _Reading, is_text: bool, asked: Asked) -> str | None:
    """To leave it out."""
    assert column.values is not None
    values = reading.values[~np.isnan(reading.values)]
    are_whole = len(values) > 1 and bool((values == np.floor(values)).all())
    if _INDEX.match(name) and (is_text or are_whole or name):
        return INDEX
    if _are_dates(name, column, reading) or (are_whole and _DATE.match(name)):
        return DATES
    if not (cells.are_words(column.values) or cells.are_numbers(column.values.type)):
        return f"values of type {column.values.type}"
    are_present = reading.stray | ~np.isnan(reading.values)
    distinct, present = int(are_present.sum()), int(column.counts[are_present].sum())
    if is_text:  # whose levels, if they are limited, could not hold a stream's anyway
        are_unique = seen.are_identifiers(distinct, present, asked.is_whole or asked.most_levels is not None)
        return FREE_TEXT if are_unique or (distinct == present and _IDENTIFIER.search(name)) else None
    is_counter = _COUNTER.match(name) and distinct == present >= _LEAST_COUNTED and (np.diff(values) > 0).all()
    return IDENTIFIERS if are_whole and (is_counter or _IDENTIFIER.search(name)) else None


def _as_asked(name: str, column: Seen, reading: _Reading, asked: Asked, plan: Plan) -> _Reading:
    """Dates count in days. A file's stray words are refused when they are read, and a frame's become gaps."""
    assert column.values is not None
    term, values, stray = reading
    if name in asked.numeric and _are_dates(name, column, reading) and not pa.types.is_duration(column.values.type):
        spelling, stamps = _stamps(name, column, asked, plan)
        return _Reading(
            replace(term, spelling=spelling), (stamps.wall - np.nan_to_num(stamps.offset)) / dates.DAY, stamps.stray
        )
    if asked.dialect or not cells.are_words(column.values) or np.isnan(values).all():
        return reading
    words = cells.words(column.values.filter(stray), ()).to_pylist()
    if words or not term.unit:
        gaps = f", with {words[0]!r}{' and other words' * (len(words) > 1)} for a gap" if words else ""
        plan.remarks.append((name, f"is read as numbers{gaps}. A categorical type keeps its levels"))
    return _Reading(replace(term, missing=words), values, np.zeros_like(stray))


def _stamps(name: str, column: Seen, asked: Asked, plan: Plan | None = None) -> tuple[dates.Spelling, dates.Stamps]:
    assert column.values is not None
    dialect = asked.dialect or Dialect()
    spelling = dates.spelled(column.values, dialect.day_first.get(name))
    if spelling.day_first is None and dates.orders(column.values):
        raise ValueError(
            f"Column {name!r} has dates like {column.values[0].as_py()!r}, and they do not show whether the day or the "
            f"month comes first. {'Pass --day-first or --month-first.' if asked.dialect else 'Give it a type for dates.'}"
        )
    if plan and dates.has_short_years(column.values):
        plan.remarks.append((name, f"has two-digit years, read as {spelling.first_year} to {spelling.first_year + 99}"))
    return spelling, dates.stamps(column.values, dialect.missing, dialect.decimal, spelling)


def _walls(name: str, column: Seen, asked: Asked) -> Host:
    wall = _stamps(name, column, asked)[1].wall
    return np.unique(wall[~np.isnan(wall)])


def _time_column(columns: Mapping[str, Seen], asked: Asked) -> str | None:
    """Of two calendar columns, the one that has the time of day to the other's days."""
    if len(asked.calendar) == 2:
        walls = {name: _walls(name, columns[name], asked) for name in asked.calendar}
        for time, days in (asked.calendar, asked.calendar[::-1]):
            if calendar.are_times(walls[time]) and not (walls[days] % dates.DAY).any():
                return time
    return None


def _calendar(name: str, column: Seen, asked: Asked, plan: Plan, time: tuple[str, Seen] | None) -> tuple[Term, int]:
    """A gap is filled with the trend's origin."""
    assert column.values is not None
    (spelling, stamps), labels = _stamps(name, column, asked, plan), plan.encoding.labels
    if stamps.stray.all() and len(stamps.stray):
        raise ValueError(f"Column {name!r} has {str(column.values[0].as_py())!r}: not a date like 2024-12-31 13:00.")
    present = column.present - int(column.counts[np.isnan(stamps.wall) & ~stamps.stray].sum())
    present = min(present, time[1].present) if time else present
    blank = Calendar(
        name, len(labels), 0.0 if present < column.rows else None, spelling=spelling, time=time and time[0]
    )
    return blank.planned(stamps, _walls(*time, asked) if time else np.zeros(0), labels), present
