"""Dates as people and spreadsheets write them, and as days since 1970."""

import datetime
import re
from collections.abc import Collection
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from ..terms.calendars import DAY, HOUR, Stamps
from . import cells
from .words import NO_NUMBER

_MONTH = r"\pL{3,9}\.?"
_TIME = r"\d{1,2}:\d\d(:\d\d([.,]\d+)?)?\s?([ap]m)?\s?(z|utc|[+-]\d\d:?(\d\d)?)?"
_DAY = (
    r"\d{4}[-/.]\d\d?[-/.]\d\d?|\d\d?[-/.]\d\d?[-/.](\d{4}|\d\d)|\d{4}-(\d\d|q\d|w\d\d)"
    rf"|\d\d?\.?[- ]{_MONTH}[- ,]+(\d{{4}}|\d\d)|(\pL+, )?{_MONTH} \d\d?, ?\d{{4}}"
)
PATTERN, _WITH_DAY = rf"(?i)^(({_DAY})([t, ]+{_TIME})?|{_TIME})$", rf"(?i)^({_DAY})([t, ]+{_TIME})?$"
_ISO, _DAY_IN_MS = r"^\d{4}-\d\d-\d\d([T ]\d\d:\d\d(:\d\d(\.\d+)?)?(Z|[+-]\d\d:?\d\d)?)?$", 86_400_000
_OFFSET = r"(?i):\d\d(?:[.,]\d+)?\s?(?:[ap]m)?\s?(?:z|utc|(?P<sign>[+-])(?P<hours>\d\d):?(?P<minutes>\d\d)?)$"
NO_DATE = "not a date. Write dates as 2024-12-31 or 2024-12-31 13:00, or see --missing."
_YEAR_LAST = re.compile(r"(\d\d?)[-/.](\d\d?)[-/.](\d+)")
_EPOCH = datetime.datetime(1970, 1, 1)
# A spreadsheet's serial numbers of the first days of 1970 and of 2080. As days since 1970, both lie past 2039.
_SERIALS = 25_569, 65_746
_NAME = re.compile(r"(?i:(^|[\W_])(date|datetime|datum|fecha|day|timestamp|when)([\W_]|$)|_(at|on)$)|[a-z]Date")


def are_serials(name: str, values: np.ndarray) -> bool:
    """Whether these numbers are a spreadsheet's dates without their format. Only the column's name can tell."""
    values = values[~np.isnan(values)]
    return bool(len(values) and _NAME.search(name) and ((values >= _SERIALS[0]) & (values < _SERIALS[1])).all())


def is_day_first(name: str, column: Any, usual: bool | None) -> bool | None:
    """What a number past 12 shows of dates like 31/12/2024, or else the `usual`, which is None if not known."""
    distinct = pc.unique(column).drop_null().to_pylist() if column.type == pa.string() else []
    if not (matches := list(filter(None, map(_YEAR_LAST.match, distinct)))):
        return usual
    first, second = (any(int(match[k]) > 12 for match in matches) for k in (1, 2))
    if first == second and usual is None:
        raise ValueError(
            f"Column {name!r} has dates like {matches[0].string!r}, and they do not show whether the day or the month "
            "comes first. Write them as 2024-12-31."
        )
    return usual if first == second else first


def days(column: Any, missing: Collection[str], decimal: str, day_first: bool | None) -> tuple[np.ndarray, np.ndarray]:
    """Since 1970, NaN where there is none; and which cells hold something else."""
    found, stray = cells.values(column, missing, decimal)
    found = np.where((found >= _SERIALS[0]) & (found < _SERIALS[1]), found - _SERIALS[0], found)
    if not stray.any():
        return found, stray
    texts = cells.words(column, [*missing, *NO_NUMBER])
    is_iso = cells.matches(texts, _ISO)
    found[is_iso] = _of_iso(texts.filter(is_iso))
    if (are_others := ~is_iso & cells.matches(texts, _WITH_DAY)).any():
        others = cells.coded(texts.filter(are_others))
        found[are_others] = np.array([_parsed(text, day_first) for text in others.distinct])[others.codes]
    return found, stray & np.isnan(found)


def stamps(column: Any, missing: Collection[str], decimal: str, day_first: bool | None) -> tuple[Stamps, np.ndarray]:
    """Also which cells hold something else, as a number does unless it is a spreadsheet's date."""
    (utc, stray), numbers = days(column, missing, decimal, day_first), cells.values(column, missing, decimal)[0]
    parts = pc.extract_regex(cells.words(column, missing), _OFFSET)
    sign, hours, minutes = (pc.struct_field(parts, name) for name in ("sign", "hours", "minutes"))
    hours, minutes = (pc.utf8_lpad(each, 1, "0").cast(pa.float64()).to_numpy(False) for each in (hours, minutes))
    offset = np.where(cells.matches(sign, "-"), -1, 1) * (hours + minutes / 60) * HOUR
    found = Stamps(np.round(utc * DAY) + np.nan_to_num(offset), offset, getattr(column.type, "tz", None))
    return found, stray | (numbers < _SERIALS[0]) | (numbers >= _SERIALS[1])


def _of_iso(texts: Any) -> np.ndarray:
    for pattern, replacement in ((r"^(.{10})$", r"\1T00:00"), (r"^(.{11}[\d:.]+)$", r"\1Z"), (r"(\.\d{3})\d+", r"\1")):
        texts = pc.replace_substring_regex(texts, pattern, replacement)
    return texts.cast(pa.timestamp("ms", "UTC")).cast(pa.int64()).to_numpy() / _DAY_IN_MS


def _parsed(text: str, day_first: bool | None) -> float:
    """NaN for a date that is none in the known order: dateutil would try the other."""
    from dateutil import parser

    match = _YEAR_LAST.match(text)
    if match and (day_first is None or int(match[2 if day_first else 1]) > 12):
        return np.nan
    try:
        moment = parser.parse(text, dayfirst=bool(match and day_first), default=_EPOCH)
    except (ValueError, OverflowError):
        return np.nan
    return moment.replace(tzinfo=moment.tzinfo or datetime.UTC).timestamp() * 1000 / _DAY_IN_MS
