"""A frame's column of dates, of any type, as `Stamps`."""

import datetime
from typing import Any

import narwhals.stable.v2 as nw
import numpy as np

from ..terms.calendars import Stamps, offset_of
from . import words

_EPOCH = datetime.datetime(1970, 1, 1)
_MICROSECONDS = 1e6


def of(column: Any, label: str) -> Stamps:
    """From a narwhals series. `label` names it in an error."""
    if column.dtype in (nw.Datetime, nw.Date):
        zone = getattr(column.dtype, "time_zone", None)
        wall = _seconds(column.dt.replace_time_zone(None) if zone else column)
        return Stamps(wall, wall - _seconds(column) if zone else np.full(len(wall), np.nan), zone)
    found, present = np.full((2, len(column)), np.nan), np.flatnonzero(~column.is_null().to_numpy())
    known, zone = dict[object, tuple[float, float]](), None
    for row, value in zip(present, column.drop_nulls().to_list(), strict=True):
        # Aware dates are equal if they are the same instant, whatever their clocks show.
        if (key := str(value)) not in known:
            if (moment := parsed(value)) is not None:
                known[key] = (moment.replace(tzinfo=None) - _EPOCH).total_seconds(), offset_of(moment)
                zone = zone or getattr(moment.tzinfo, "key", None)
            elif key.strip().lower() in (*words.MISSING, "nat", "nan"):
                known[key] = np.nan, np.nan
            else:
                raise ValueError(
                    f"{label} has {value!r} at row {row}, which is no date. Give it a type for dates, or write it as "
                    "2024-12-31 13:00."
                )
        found[:, row] = known[key]
    return Stamps(found[0], found[1], zone)


def parsed(value: Any) -> datetime.datetime | None:
    """Text must be in ISO 8601, since the order of any other's day and month would be a guess."""
    value = value.to_timestamp() if hasattr(value, "to_timestamp") else value  # a period starts there
    if not isinstance(value, str | datetime.date | np.datetime64):
        return None
    if isinstance(value, datetime.datetime) and value == value:
        return value
    try:
        return datetime.datetime.fromisoformat(str(value).strip())
    except ValueError:
        return None


def _seconds(column: Any) -> np.ndarray:
    return np.asarray(column.dt.timestamp("us").cast(nw.Float64).to_numpy(), float) / _MICROSECONDS
