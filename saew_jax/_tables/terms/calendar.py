"""A column of dates as a trend, in days, and the `cycles` that its step allows.

A cycle is learned from the first row on, but barred from the model until the rows span enough of it.
Cycles follow the wall clock, as people do, so 8 o'clock is the same column on both sides of a change to summer time.
"""

import functools
import itertools
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from saew_jax._arrays import Host
from saew_jax._warning import warn

from ..inputs import dates
from ..inputs.dates import DAY, HOUR, Stamps
from ..inputs.frames import Frame
from . import number
from .cycles import CYCLES, Clock, Column
from .encoding import Encoding, Member, Sheet

NO_DATE = "not a date like 2024-12-31 or 2024-12-31 13:00"
# The step is this quantile of the intervals between distinct dates, so that gaps and a few stray rows do not move it.
_STEP_QUANTILE = 0.1
# A clock that keeps one offset for this long has no summer time.
_NO_SUMMER_TIME = 270 * DAY


@dataclass(frozen=True)
class Calendar(number.Number):
    """As a number, it is the trend."""

    cycles: Sequence[str] = ()
    start: int = 0  # their first column
    origin: float = 0.0  # of the trend. Like all times here, it is in seconds of the wall clock.
    step: float | None = None  # None if no cycle waits for a span: of times alone, and in version 3
    span: Sequence[float] = ()  # the first and the last date that were learned
    zone: str | None = None  # to which stamps are converted, if their offset is known
    offsets: Sequence[float] = ()  # of a clock that has no name
    months: Sequence[int] = ()  # of a series by months or quarters: their length, and a month that starts one
    time: str | None = None  # the table's column with the time of day, if it has its own
    kind = "calendar"

    def planned(self, columns: Sequence[Stamps], labels: list[str]) -> "Calendar":
        """From the stamps of its `sources`. It appends its labels."""
        stamps, walls = columns[0], columns[0].walls
        if not len(walls):
            raise ValueError(f"The calendar column {self.name!r} has no date in the first rows.")
        steps = np.diff(columns[-1].walls)
        step = float(np.quantile(steps, _STEP_QUANTILE)) if len(steps) else 0.0
        cycles = ["day"] if are_times(walls) else [name for name, each in CYCLES.items() if step <= each.longest_step]
        zone, offsets = stamps.zone, [] if stamps.zone else np.unique(stamps.offset[~np.isnan(stamps.offset)]).tolist()
        if len(offsets) == 1 and np.ptp(walls) > _NO_SUMMER_TIME:
            zone, offsets = dates.zone_of(offsets[0]), []
        found = replace(self, cycles=cycles, start=len(labels) + 1, origin=float(walls[0] + walls[-1]) / 2)
        found = replace(
            found, step=None if are_times(walls) else step, zone=zone, offsets=offsets, months=_months(walls)
        )
        labels += [found.key, *(f"{self.name}:{name}" for name in found._columns)]
        return found

    @property
    def key(self) -> str:
        return f"{self.name}:trend"

    @property
    def sources(self) -> list[str]:
        return [self.name] if self.time is None else [self.name, self.time]

    @functools.cached_property
    def _columns(self) -> dict[str, Column]:
        return {name: column for cycle in self.cycles for name, column in CYCLES[cycle].columns.items()}

    @functools.cached_property
    def _places(self) -> dict[str, int]:
        return {name: self.start + k for k, name in enumerate(self._columns)}

    @property
    def columns(self) -> list[int]:
        return [self.column, *self._places.values()]

    @property
    def barred(self) -> list[int]:
        length = self.span[1] - self.span[0] if self.span else -np.inf
        return [
            self._places[name] for cycle in self.cycles if length < self._least(cycle) for name in CYCLES[cycle].columns
        ]

    def _least(self, cycle: str) -> float:
        """From the first date to the last. A clock that is put forward takes an hour from that."""
        return -np.inf if self.step is None else CYCLES[cycle].least_span - self.step - HOUR

    @property
    def factors(self) -> list[list[int]]:
        levels = itertools.groupby((name for name in self._places if "=" in name), lambda name: name.partition("=")[0])
        return [[self._places[name] for name in names] for _, names in levels]

    @property
    def redundant(self) -> list[int]:
        return [place for name, place in self._places.items() if re.fullmatch("day .*|weekend", name)]

    @property
    def members(self) -> list[Member]:
        """Not the trend, which a forecast must carry on past its last knot."""
        found = {
            cycle: [place for name, place in self._places.items() if name.partition("=")[0] == cycle]
            for cycle in ("hour", "weekend", "weekday", "month")
        }
        return [Member(f"{self.name}:{cycle}", self.sources, own, len(own) > 1) for cycle, own in found.items() if own]

    def read(self, frame: Frame, encoding: Encoding) -> Host:
        """Each row's wall clock."""
        stamps, *others = (self.checked_stamps(name, frame, encoding) for name in self.sources)
        if others:
            stamps = stamps._replace(wall=stamps.wall + others[0].wall)
        wall = self._local(stamps, encoding)
        if self.months:
            (length, phase), known = self.months, ~np.isnan(wall)
            months = _in_units(wall[known], "M")
            wall[known] = (months - (months.astype(int) - phase) % length).astype("datetime64[s]").astype(float)
        if self.step is None and encoding.is_learning:
            self._warn_of_lacking_cycles(wall)
        return wall

    def checked_stamps(self, name: str, frame: Frame, encoding: Encoding) -> Stamps:
        if name in frame.periods:
            raise ValueError(f"Column {name!r} has periods that Arrow holds as numbers. Convert them to timestamps.")
        found = self.stamps(name, frame, encoding)
        frame.refuse(name, found.stray, NO_DATE, "--missing and --day-first")
        return found

    def _local(self, stamps: Stamps, encoding: Encoding) -> Host:
        """On its own clock. Stamps without an offset are taken to show that already."""
        utc = stamps.wall - stamps.offset
        new = np.setdiff1d(stamps.offset[~np.isnan(utc)], self.offsets).tolist()
        if self.zone and new and stamps.zone != self.zone:
            return np.where(np.isnan(utc), stamps.wall, utc + dates.offsets_in(self.zone, utc))
        if not (self.offsets and new):
            return stamps.wall.copy()
        own, shown = self.offsets[0], f"Column {self.name!r} has the offset {dates.zone_of(new[0])}"
        learned = f"The model has learned only {' and '.join(map(dates.zone_of, self.offsets))}"
        if len(self.offsets) == len(new) == 1 and abs(new[0] - own) == HOUR and stamps.zone != "UTC":
            warn(f"{shown}. {learned}, and takes this for the same clock after a change to or from summer time.")
            encoding.put(replace(self, offsets=sorted([own, *new])))
            return stamps.wall.copy()
        if len(self.offsets) > 1:
            warn(f"{shown}. {learned}, and not when each applies, so it may be an hour off. Give it local times.")
        return np.where(np.isnan(utc), stamps.wall, utc + own)

    def _warn_of_lacking_cycles(self, wall: Host) -> None:
        """Version 3 gave no columns to those that its first table was too short for."""
        longest = max((CYCLES[cycle].least_span for cycle in self.cycles), default=np.inf)
        reach = 2 * np.nanmax(abs(wall - self.origin), initial=0)
        if lacking := [name for name in ("week", "month", "year") if longest < CYCLES[name].least_span <= reach]:
            warn(
                f"The dates in {self.name!r} now show the cycle of the {lacking[-1]}, which a model from release 0.2.0 "
                "cannot gain. Fit all the rows again."
            )

    @classmethod
    def write_all(cls, terms: Sequence[Self], sheet: Sheet) -> None:
        """The trend alone has gaps. The other columns take their means there."""
        for term in terms:
            wall = sheet.cells(term)
            assert wall is not None
            is_gap, columns = np.isnan(wall), term._columns.values()
            if sheet.encoding.is_learning and not is_gap.all():
                sheet.encoding.put(term := term._spanning([np.nanmin(wall), np.nanmax(wall)]))
            number.write([term], (wall[:, None] - term.origin) / DAY, sheet)
            if columns:
                clock = Clock.at(np.where(is_gap, 0, wall))
                values = np.array([each.of(clock) for each in columns], float).T
                values[is_gap] = [each.mean for each in columns]
                sheet.put(term.columns[1:], values)

    def ripening(self, wall: Host) -> list[int]:
        """The numbers of these rows after which a cycle is no longer barred."""
        seen = np.append(self.span, wall)
        lengths = np.nan_to_num(np.fmax.accumulate(seen) - np.fmin.accumulate(seen))
        rows = np.searchsorted(lengths, list(map(self._least, self.cycles))) + 1 - len(self.span)
        return rows[(rows > 0) & (rows < len(wall))].tolist()

    def _spanning(self, times: Sequence[float]) -> Self:
        known = [*self.span, *times]
        return replace(self, span=[float(min(known)), float(max(known))]) if known else self

    def merged_into(self, ours: Encoding) -> Mapping[int, int]:
        own = ours.terms[self.key]
        assert isinstance(own, Calendar)
        ours.put(replace(own._spanning(self.span), offsets=sorted({*own.offsets, *self.offsets})))
        return {}


def are_times(walls: Host) -> bool:
    """Whether these are times of day, without a date."""
    return bool(len(walls) > 1 and (walls >= 0).all() and (walls <= DAY).all())


def _in_units(walls: Host, unit: str) -> Host:
    return np.floor(walls).astype(np.int64).astype("datetime64[s]").astype(f"datetime64[{unit}]")


def _months(walls: Host) -> list[int]:
    """A month or a quarter is the same one, whether its first or its last day names it."""
    clock, months = Clock.at(walls), _in_units(walls, "M").astype(int)
    are_ends = not clock.days_left.any()
    if len(walls) < 3 or not np.diff(months).all() or not (are_ends or np.ptp(clock.days_passed) == 0):
        return []
    length = int(np.gcd(np.gcd.reduce(np.diff(months)), 12))
    return [length, int(months[0] + are_ends) % length]
