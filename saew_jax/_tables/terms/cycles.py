"""The cycles of a calendar, and the columns of each. Their names and meanings are part of the saved format."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from saew_jax._arrays import Host

from ..inputs.dates import DAY, HOUR

_WEEKDAYS = "Mon Tue Wed Thu Fri Sat Sun".split()  # noqa: SIM905
_MONTHS = "Jan Feb Mar Apr May Jun Jul Aug Sep Oct Nov Dec".split()  # noqa: SIM905
_THURSDAY, _SATURDAY = 3, 5  # the first is the weekday of 1970-01-01


class Clock(NamedTuple):
    hour: Host
    weekday: Host
    month: Host
    days_passed: Host  # whole ones, of the month, as are the next
    days_left: Host
    phases: dict[str, Host]  # the share of each that has passed

    @staticmethod
    def at(wall: Host) -> "Clock":
        seconds = np.floor(wall).astype(np.int64)
        moments, phases = seconds.astype("datetime64[s]"), {}
        for cycle, unit in ("day", "D"), ("month", "M"), ("year", "Y"):
            start = moments.astype(f"datetime64[{unit}]")
            phases[cycle] = (moments - start) / ((start + 1).astype(moments.dtype) - start)
        days, months = moments.astype("datetime64[D]"), moments.astype("datetime64[M]")
        passed, left = (days - months).astype(int), (months + 1 - days).astype(int) - 1
        return Clock(
            seconds // HOUR % 24, (seconds // DAY + _THURSDAY) % 7, months.astype(int) % 12, passed, left, phases
        )


class Column(NamedTuple):
    of: Callable[[Clock], Host]
    mean: float  # which a gap gets


class Cycle(NamedTuple):
    longest_step: float  # between dates that can show it
    least_span: float  # of dates that tell it from a trend: two periods, or one of the year, since two are much to ask
    columns: dict[str, Column]


def _levels(
    prefix: str, labels: Sequence[object], number: Callable[[Clock], Host], share: float = 1
) -> dict[str, Column]:
    def indicator(level: int) -> Column:
        return Column(lambda clock: number(clock) == level, share / len(labels))

    return {f"{prefix}={label}": indicator(level) for level, label in enumerate(labels)}


def _waves(cycle: str, harmonics: int) -> dict[str, Column]:
    """A smooth cycle takes a few of these, where it would take all the levels."""

    def wave(function: np.ufunc, k: int) -> Column:
        # Rounded, so that a wave that is constant on the stamps is exactly so.
        return Column(lambda clock: function(2 * np.pi * k * clock.phases[cycle]).round(12), 0)

    return {f"{cycle} {each.__name__} {k}": wave(each, k) for k in range(1, harmonics + 1) for each in (np.sin, np.cos)}


_WEEK = {"weekend": Column(lambda clock: clock.weekday >= _SATURDAY, 2 / 7)}
_WEEK |= _levels("weekday", _WEEKDAYS, lambda clock: clock.weekday)
_WEEKEND = _levels("weekend hour", range(24), lambda clock: np.where(clock.weekday >= _SATURDAY, clock.hour, -1), 2 / 7)
_EDGES = {
    "month start": Column(lambda clock: clock.days_passed == 0, 12 / 365),
    "month end": Column(lambda clock: clock.days_left == 0, 12 / 365),
}
CYCLES = {
    "day": Cycle(DAY / 2, 2 * DAY, _waves("day", 3) | _levels("hour", range(24), lambda clock: clock.hour)),
    "week": Cycle(3.5 * DAY, 14 * DAY, _WEEK),
    "weekend": Cycle(DAY / 2, 14 * DAY, _WEEKEND),
    "month": Cycle(15.5 * DAY, 62 * DAY, _waves("month", 2)),
    "edges": Cycle(DAY, 62 * DAY, _EDGES),
    "year": Cycle(182.5 * DAY, 364 * DAY, _waves("year", 3) | _levels("month", _MONTHS, lambda clock: clock.month)),
}
