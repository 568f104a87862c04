"""What happens on each page. It follows from the settings and the counts of rows alone."""

import bisect
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from .._arrays import Host
from .config import Config

# The first page is cut here, so that its later rows are predicted from its earlier ones.
_FIRST_STOPS = 16, 64, 256, 1024
# A renewal is due once the rows have doubled, or this often if they are forgotten.
_RENEWALS_PER_HALF_LIFE = 2
# The grid's blocks grow at these numbers of rows.
_AGES_ALONE = 8192, 131_072
# Beside a refit it only forecasts, which is worth fewer steps.
_AGES_BESIDE_REFIT = 256, 1024
# SAEW never widens its ball, so it cannot follow a drift. Halves of the grid start afresh in turn, this many
# half-lives apart, or this many pages if that is longer.
_RESET_HALF_LIVES, _RESET_PAGES = 4, 2


class Stretch(NamedTuple):
    """Rows `start` to `stop` of a page, and what to do with them."""

    start: int
    stop: int
    block: int  # which of `config.blocks` the grid and BOA step on
    restarts_mixer: bool  # the experts were just renewed, so BOA starts afresh
    reset_half: int | None  # which half of the grid starts afresh, if any
    renews: bool  # the refit solves again; a full sample makes it do so anyway
    ends_page: bool
    ends_stream: bool


def plan(config: Config, rows: int, renewed: int, count: int, last: bool) -> list[Stretch]:
    """For a page of `count` rows that follows `rows` others, of which `renewed` came before the last renewal."""
    if rows == 0:
        stops = [*(stop for stop in _FIRST_STOPS if config.blocks[0] <= stop < count), count]
        return [
            Stretch(start, stop, _block(config, start), True, None, True, stop == count, last and stop == count)
            for start, stop in zip([0, *stops], stops, strict=False)
        ]
    due = last or _is_due(config, rows + count, renewed)
    return [Stretch(0, count, _block(config, rows), rows == renewed, _reset_half(config, rows), due, True, last)]


def windows(config: Config, rows: int, renewed: int, ends: Host, last: bool) -> Iterator[tuple[int, Stretch]]:
    """For a page of the sparse expert: where each window starts in it, and the stretch that fills the window.

    A window that starts at row i has no room for row `ends[i]`.
    """
    start = 0
    while start < len(ends):
        now = rows + start
        length = next((stop - now for stop in _FIRST_STOPS if stop > now), config.window_rows)
        length = min(length, int(ends[start]) - start)
        ends_page = start + length == len(ends)
        due = (ends_page and last) or _is_due(config, now + length, renewed)
        yield (
            start,
            Stretch(0, length, len(config.blocks) - 1, now == renewed, None, due, ends_page, ends_page and last),
        )
        start, renewed = start + length, now + length if due else renewed


def _is_due(config: Config, rows: int, renewed: int) -> bool:
    return bool(rows >= renewed + min(renewed, (config.half_life or np.inf) / _RENEWALS_PER_HALF_LIFE))


def _block(config: Config, rows: int) -> int:
    if config.refit:
        return bisect.bisect(_AGES_BESIDE_REFIT, rows)
    return bisect.bisect(_AGES_ALONE, rows % _reset_period(config))


def _reset_period(config: Config) -> float:
    return max(_RESET_HALF_LIVES * (config.half_life or np.inf), _RESET_PAGES * config.page_rows)


def _reset_half(config: Config, rows: int) -> int | None:
    turn, earlier = (int(max(at, 0) // _reset_period(config)) for at in (rows, rows - config.page_rows))
    return turn % 2 if turn > earlier else None
