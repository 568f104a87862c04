"""Dates and times as people, spreadsheets and Arrow write them."""

import datetime
import re
import zoneinfo
from collections.abc import Collection
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from saew_jax._arrays import Host

from . import cells
from .words import MISSING, NO_NUMBER

HOUR, DAY = 3600, 86_400
_MONTH = r"\pL{3,9}\.?"
_TIME = r"\d{1,2}:\d\d(:\d\d([.,]\d+)?)?\s?([ap]m)?\s?(z|utc|[+-]\d\d:?(\d\d)?)?"
_DAY = (
    r"\d{4}[-/.]\d\d?[-/.]\d\d?|\d\d?[-/.]\d\d?[-/.](\d{4}|\d\d)|\d{4}(-\d\d|-?q\d|-w\d\d)"
    rf"|\d\d?\.?[- ]{_MONTH}[- ,]+(\d{{4}}|\d\d)|(\pL+, )?{_MONTH} \d\d?, ?\d{{4}}"
)
PATTERN = rf"(?i)^(({_DAY})([t, ]+{_TIME})?|{_TIME})$"
_YEAR_LAST = r"^(?P<first>\d\d?)[-/.](?P<second>\d\d?)[-/.](?P<year>\d+)"
_SHORT_YEAR = rf"^\d\d?([-/.]\d\d?[-/.]|\.?[- ]{_MONTH}[- ,]+)(?P<year>\d\d)(\D|$)"
_FIXED_ZONE = re.compile(r"(?:UTC)?([+-])(\d\d):?(\d\d)")
_EPOCH = datetime.datetime(1970, 1, 1)
# A spreadsheet's serial numbers of the first days of 1970 and of 2080. As days since 1970, both lie past 2039.
_SERIALS = 25_569, 65_746
_COMPACT = 1800_00_00, 2200_00_00  # as 20240131
_NAME = re.compile(r"(?i:(^|[\W_])(date|datetime|datum|fecha|day|timestamp|when)([\W_]|$)|_(at|on)$)|[a-z]Date")
# The last of a column's two-digit years is taken to lie in the century from this year on, as in RFC 5280.
_PIVOT = 1950
# No zone has changed its offset between two such marks since 1972.
_QUARTER_HOUR = 900
# Dates are regular if no step between them is this many times another.
_REGULAR = 2


class Spelling(NamedTuple):
    """What dates like 01/02/03 do not say themselves."""

    day_first: bool | None = None
    first_year: int = _PIVOT  # of the hundred that two digits stand for


class Stamps(NamedTuple):
    """In seconds. A time alone lies on the first day of 1970."""

    wall: Host  # what the clock showed, since it showed 1970; NaN for a gap
    offset: Host  # of that clock from UTC; NaN if it is not known
    zone: str | None  # the name of that clock
    stray: Host  # whether the cell holds something else

    @property
    def walls(self) -> Host:
        """The distinct ones, in order."""
        return np.unique(self.wall[~np.isnan(self.wall)])

    @property
    def days(self) -> Host:
        """Since 1970, in UTC if the offset is known."""
        return (self.wall - np.nan_to_num(self.offset)) / DAY


def stamps(column: pa.Array, missing: Collection[str], decimal: str, spelling: Spelling) -> Stamps:
    none, is_fine = np.full(len(column), np.nan), np.zeros(len(column), bool)
    if pa.types.is_temporal(column.type):
        seconds, zone = cells.floats(column), getattr(column.type, "tz", None)
        offset = offsets_in(zone, seconds) if zone else none
        return Stamps(seconds + np.nan_to_num(offset), offset, zone, is_fine | pa.types.is_duration(column.type))
    words = cells.words(column, [*MISSING, *NO_NUMBER, *missing])
    if cells.are_words(column):
        try:  # Arrow's ISO 8601 is a hundred times as fast
            return Stamps(cells.floats(words.cast(pa.timestamp("us"))), none, None, is_fine)
        except pa.ArrowInvalid:
            pass
    codes = words.dictionary_encode()
    distinct, places = codes.dictionary, codes.indices.fill_null(-1).to_numpy()
    numbers, are_words = cells.numbers(distinct, missing, decimal if cells.are_words(column) else ".")
    found, are_dates = np.array([_of_numbers(numbers), np.nan * numbers]), cells.matches(distinct, PATTERN)
    if are_dates.any():
        found[:, are_dates] = np.transpose(
            [_of_text(each, spelling) for each in distinct.filter(are_dates).to_pylist()]
        )
    stray = np.isnan(found[0]) & (are_words | ~np.isnan(numbers))
    is_utc = len(distinct) and cells.matches(distinct, "(?i)(z|utc)$").all()
    wall, offset = np.append(found, [[np.nan]] * 2, 1)[:, places]
    return Stamps(wall, offset, "UTC" if is_utc else None, np.append(stray, False)[places])


def _of_numbers(numbers: Host) -> Host:
    """A serial number holds its time only to about a millisecond."""
    is_serial = (numbers >= _SERIALS[0]) & (numbers < _SERIALS[1])
    wall = np.where(is_serial, np.round((numbers - _SERIALS[0]) * DAY), np.nan)
    is_compact = (numbers >= _COMPACT[0]) & (numbers < _COMPACT[1]) & (numbers == np.floor(numbers))
    wall[is_compact] = [_of_text(f"{number:.0f}", Spelling())[0] for number in numbers[is_compact]]
    return wall


def _of_text(text: str, spelling: Spelling) -> tuple[float, float]:
    """The wall clock and its offset. It is rewritten towards ISO 8601 first, since dateutil is slow, and guesses."""
    if match := re.match(_YEAR_LAST, text):
        if spelling.day_first is None:
            return np.nan, np.nan
        day, month = (match[1], match[2]) if spelling.day_first else (match[2], match[1])
        text = f"{_year(int(match[3]), spelling):04}-{month:0>2}-{day:0>2}{text[match.end() :]}"
    elif match := re.fullmatch(r"(?i)(\d{4})-?q(\d)", text):
        text = f"{match[1]}-{3 * int(match[2]) - 2:02}-01"
    elif match := re.match(r"\d\d?\.?[- ][^\W\d]+\.?[- ,]+(\d\d)(?!\d)", text):
        text = f"{text[: match.start(1)]}{_year(int(match[1]), spelling)}{text[match.end() :]}"
    text, midnights = re.subn(r"(?<![\d:])24:00(?=(:00)?([^\d:]|$))", "00:00", text)
    try:
        moment = _moment(text)
    except (ValueError, OverflowError):
        return np.nan, np.nan
    offset = np.nan if (known := moment.utcoffset()) is None else known.total_seconds()
    return (moment.replace(tzinfo=None) - _EPOCH).total_seconds() + midnights * DAY, offset


def _moment(text: str) -> datetime.datetime:
    try:
        return datetime.datetime.fromisoformat(text)
    except ValueError:
        if re.match(r"\d{4}[-/.]?(1[3-9]|[2-9]\d|00)", text):  # dateutil would take that month for the day
            raise
    from dateutil import parser

    return parser.parse(text, default=_EPOCH)


def _year(year: int, spelling: Spelling) -> int:
    return year if year >= 100 else spelling.first_year + (year - spelling.first_year) % 100


def are_numbered(name: str, numbers: Host) -> bool:
    """Whether these are a spreadsheet's serial numbers, or dates like 20240131. Only the column's name can tell."""
    return bool(len(numbers) and _NAME.search(name) and not np.isnan(_of_numbers(numbers)).any())


def _fields(column: pa.Array, pattern: str, name: str) -> Host:
    if not cells.are_words(column):
        return np.zeros(0)
    return cells.floats(
        pc.struct_field(pc.extract_regex(cells.words(pc.unique(column), ()), pattern), name).drop_null()
    )


def orders(column: pa.Array) -> set[bool]:
    """Whether the day may come first, and whether the month may. It is empty if no date depends on that."""
    first, second = (_fields(column, _YEAR_LAST, name) for name in ("first", "second"))
    possible = {order for order, months in ((True, second), (False, first)) if (months <= 12).all()}
    return (possible or {True, False}) if len(first) else set()


def has_short_years(column: pa.Array) -> bool:
    return cells.are_words(column) and bool(cells.matches(column, _SHORT_YEAR).any())


def spelled(column: pa.Array, day_first: bool | None) -> Spelling:
    """As the distinct cells show it. Without a day past 12, the order is the one that alone makes a regular series."""

    def days(spelling: Spelling) -> Host:
        return np.unique(stamps(column, (), ".", spelling).walls // DAY)

    def is_regular(order: bool) -> bool:
        steps = np.diff(days(Spelling(order)))
        return bool(len(steps) and steps.max() < _REGULAR * steps.min())

    possible = orders(column) if day_first is None else {day_first}
    possible = set(filter(is_regular, possible)) if len(possible) > 1 else possible
    order = possible.pop() if len(possible) == 1 else None
    years = days(Spelling(order)).astype("datetime64[D]").astype("datetime64[Y]").astype(int) + _EPOCH.year
    if not len(years := np.unique(years)):
        return Spelling(order)
    if has_short_years(column):  # their widest gap is where the column starts
        years[np.diff(years, append=years[0] + 100).argmax() + 1 :] -= 100
    # Later rows are likelier than earlier ones, so three quarters of the other years lie ahead.
    return Spelling(order, int(years.max() - 99 + max(99 - np.ptp(years), 0) * 3 // 4))


def offsets_in(zone: str, utc: Host) -> Host:
    clock: datetime.tzinfo = datetime.UTC
    if match := _FIXED_ZONE.fullmatch(zone):
        clock = datetime.timezone(datetime.timedelta(hours=int(match[1] + match[2]), minutes=int(match[1] + match[3])))
    elif zone != "UTC":
        try:
            clock = zoneinfo.ZoneInfo(zone)
        except (zoneinfo.ZoneInfoNotFoundError, ValueError):
            raise ValueError(f"The time zone {zone!r} is unknown here. Install tzdata.") from None
    marks, places = np.unique(np.nan_to_num(utc) // _QUARTER_HOUR * _QUARTER_HOUR, return_inverse=True)
    found = [datetime.datetime.fromtimestamp(mark, clock).utcoffset() for mark in marks.tolist()]
    return np.array([each.total_seconds() if each else 0 for each in found])[places] + 0 * utc


def zone_of(offset: float) -> str:
    return f"{'-' if offset < 0 else '+'}{abs(offset) // HOUR:02.0f}:{abs(offset) % HOUR // 60:02.0f}"
