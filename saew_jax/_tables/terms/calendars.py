"""A column of dates as numbers: a trend, and the cycles that its span and its step support.

Cycles follow the wall clock, as people do, so 8 o'clock is the same term on both sides of a change to summer time.
The terms' names and meanings are part of the saved format.
"""

import datetime
import functools
import itertools
import re
import zoneinfo
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from saew_jax._arrays import Host

HOUR, DAY = 3600, 86_400
# Each cycle's period, and the span that supports it: two periods, or for the year one, since two are much to ask.
_CYCLES = {
    "day": (DAY, 2 * DAY),
    "week": (7 * DAY, 14 * DAY),
    "month": (31 * DAY, 62 * DAY),
    "year": (365 * DAY, 364 * DAY),
}
_WEEKEND = "weekend"  # a day of its own shape
# The step is this quantile of the intervals between distinct dates, so that gaps and a few stray rows do not move it.
_STEP_QUANTILE = 0.1
_WEEKDAYS = "Mon Tue Wed Thu Fri Sat Sun".split()  # noqa: SIM905
_MONTHS = "Jan Feb Mar Apr May Jun Jul Aug Sep Oct Nov Dec".split()  # noqa: SIM905
_THURSDAY, _SATURDAY = 3, 5  # the first is the weekday of 1970-01-01
# No zone has changed its offset between two such marks since 1972.
_QUARTER_HOUR = 900
_FIXED_ZONE = re.compile(r"(?:UTC)?([+-])(\d\d):?(\d\d)")


class Stamps(NamedTuple):
    """In seconds."""

    wall: Host  # what the clock showed, since it showed 1970; NaN for a gap
    offset: Host  # of that clock from UTC; NaN if it is not known
    zone: str | None = None


class Span(NamedTuple):
    """What some stamps show. Without any, `first` and `step` are infinite."""

    first: float
    last: float
    step: float
    zone: str | None

    @staticmethod
    def of(stamps: Stamps) -> "Span":
        times = np.unique(stamps.wall[~np.isnan(stamps.wall)])
        step = np.quantile(np.diff(times), _STEP_QUANTILE) if len(times) > 1 else np.inf
        is_utc = len(times) and not stamps.offset[~np.isnan(stamps.wall)].any()
        zone = stamps.zone if stamps.zone and time_zone(stamps.zone) else "UTC" if is_utc else None
        return Span(times.min(initial=np.inf), times.max(initial=-np.inf), float(step), zone)

    def merge(self, other: "Span") -> "Span":
        zone = self.zone if np.isfinite(self.first) else other.zone
        return Span(min(self.first, other.first), max(self.last, other.last), min(self.step, other.step), zone)


@dataclass(frozen=True)
class Calendar:
    name: str  # of its column
    cycles: Sequence[str]
    origin: float  # of the trend, on the wall clock
    zone: str | None  # to which stamps are converted, if their offset is known

    @staticmethod
    def planned(name: str, span: Span, is_whole: bool) -> "Calendar":
        """If more rows are sure to come, their span is not known, and neither is the step of a single date."""
        if not np.isfinite(span.first):
            raise ValueError(f"The calendar column {name!r} has no date in the first rows.")
        length, step = (span.last - span.first + span.step, span.step) if np.isfinite(span.step) else (0, 0)
        # A clock that is put forward takes an hour from the span.
        cycles = [
            cycle
            for cycle, (period, least) in _CYCLES.items()
            if step <= period / 2 and (length >= least - HOUR or not is_whole)
        ]
        cycles += [_WEEKEND] * ({"day", "week"} <= set(cycles))
        return Calendar(name, cycles, float(span.first + span.last) / 2, span.zone)

    @functools.cached_property
    def terms(self) -> list[str]:
        """The first is the trend, in days. It alone has gaps: the others take their means there."""
        return [f"{self.name}:{term}" for term in self._terms()]

    @property
    def factors(self) -> list[list[str]]:
        """The terms that are the levels of each."""
        levels = (term for term in self.terms if "=" in term.removeprefix(self.name))
        return [list(group) for _, group in itertools.groupby(levels, lambda term: term.rpartition("=")[0])]

    @property
    def redundant(self) -> list[str]:
        """The terms that the levels of the hour and of the weekday give too."""
        return [term for term in self.terms if re.fullmatch(r":(day .*|weekend)", term.removeprefix(self.name))]

    def _terms(self) -> dict[str, "_Term"]:
        trend = _Term(lambda clock: (clock.wall - self.origin) / DAY, np.nan)
        return {"trend": trend} | {name: term for cycle in self.cycles for name, term in _TERMS[cycle].items()}

    def local(self, stamps: Stamps) -> Host:
        """The wall clock of its own zone. Stamps without an offset are taken to show it already."""
        if not self.zone or stamps.zone == self.zone or not (known := ~np.isnan(stamps.wall + stamps.offset)).any():
            return stamps.wall
        if (zone := time_zone(self.zone)) is None:
            raise ValueError(f"The time zone {self.zone!r} of {self.name!r} is unknown here. Install tzdata.")
        wall, utc = stamps.wall.copy(), (stamps.wall - stamps.offset)[known]
        marks, places = np.unique(utc // _QUARTER_HOUR * _QUARTER_HOUR, return_inverse=True)
        wall[known] = utc + np.array([offset_of(datetime.datetime.fromtimestamp(mark, zone)) for mark in marks])[places]
        return wall

    def values(self, wall: Host) -> Host:
        """(rows, terms), from `local`."""
        is_gap, terms = np.isnan(wall), self._terms().values()
        clock = _Clock.at(np.where(is_gap, 0, wall))
        found = np.array([term.of(clock) for term in terms], float).T
        found[is_gap] = [term.mean for term in terms]
        return found


def time_zone(name: str) -> datetime.tzinfo | None:
    if match := _FIXED_ZONE.fullmatch(name):
        sign, hours, minutes = match.groups()
        return datetime.timezone(datetime.timedelta(hours=int(sign + hours), minutes=int(sign + minutes)))
    try:
        return datetime.UTC if name == "UTC" else zoneinfo.ZoneInfo(name)
    except (zoneinfo.ZoneInfoNotFoundError, ValueError):
        return None


def offset_of(moment: datetime.datetime) -> float:
    return np.nan if (offset := moment.utcoffset()) is None else offset.total_seconds()


def are_sound(calendars: Sequence[Calendar]) -> bool:
    return all(set(each.cycles) <= set(_TERMS) and np.isfinite(each.origin) for each in calendars)


class _Clock(NamedTuple):
    wall: Host
    hour: Host
    weekday: Host
    month: Host
    phases: dict[str, Host]  # the share of each that has passed

    @staticmethod
    def at(wall: Host) -> "_Clock":
        seconds = np.floor(wall).astype(np.int64)
        moments, phases = seconds.astype("datetime64[s]"), {}
        for cycle, unit in ("day", "D"), ("month", "M"), ("year", "Y"):
            start = moments.astype(f"datetime64[{unit}]")
            phases[cycle] = (moments - start) / ((start + 1).astype(moments.dtype) - start)
        months = moments.astype("datetime64[M]").astype(np.int64)
        return _Clock(wall, seconds // HOUR % 24, (seconds // DAY + _THURSDAY) % 7, months % 12, phases)


class _Term(NamedTuple):
    of: Callable[[_Clock], Host]
    mean: float


def _levels(
    prefix: str, labels: Sequence[object], number: Callable[[_Clock], Host], share: float = 1
) -> dict[str, _Term]:
    def indicator(level: int) -> _Term:
        return _Term(lambda clock: number(clock) == level, share / len(labels))

    return {f"{prefix}={label}": indicator(level) for level, label in enumerate(labels)}


def _waves(cycle: str, harmonics: int) -> dict[str, _Term]:
    """A smooth cycle takes a few of these, where it would take all the levels."""

    def wave(function: np.ufunc, k: int) -> _Term:
        # Rounded, so that a wave that is constant on the stamps is exactly so.
        return _Term(lambda clock: function(2 * np.pi * k * clock.phases[cycle]).round(12), 0)

    return {f"{cycle} {each.__name__} {k}": wave(each, k) for k in range(1, harmonics + 1) for each in (np.sin, np.cos)}


def _weekend_hour(clock: _Clock) -> Host:
    return np.where(clock.weekday >= _SATURDAY, clock.hour, -1)


_TERMS = {
    "day": _waves("day", 3) | _levels("hour", range(24), lambda clock: clock.hour),
    "week": {"weekend": _Term(lambda clock: clock.weekday >= _SATURDAY, 2 / 7)}
    | _levels("weekday", _WEEKDAYS, lambda clock: clock.weekday),
    _WEEKEND: _levels("weekend hour", range(24), _weekend_hour, 2 / 7),
    "month": _waves("month", 2),
    "year": _waves("year", 3) | _levels("month", _MONTHS, lambda clock: clock.month),
}
