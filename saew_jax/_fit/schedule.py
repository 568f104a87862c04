"""What happens on each page. It follows from the settings and the counts of rows alone, never from the data."""

from enum import Enum, auto
from typing import NamedTuple

import numpy as np

from .config import Config

# The first page is cut here, so that its later rows are predicted from its earlier ones.
_FIRST_STOPS = 16, 64, 256, 1024
# A renewal is due once the rows have grown by this share. Exact statistics lose nothing by waiting. Others need a
# fresh fit to expand around, or fresh columns.
_EXACT_GROWTH, _GROWTH = 1.0, 0.5
_RENEWALS_PER_HALF_LIFE = 2
# A last page with less than this share of the rows cannot vouch for a new column, and those that it drove out of the
# working set would be lost.
_SHORT_PAGE = 1 / 8
# The grid's blocks grow after this many rows, and again after this many pages.
_YOUNG_ROWS, _DENSE_PAGES, _SPARSE_PAGES = 1024, 16, 4
# Without a refit the grid is the model, and accuracy is worth more steps: it ages this many times slower.
_SLOWER_ALONE = 8
# SAEW never widens its ball, so it cannot follow a drift. Halves of the grid start afresh in turn, this many
# half-lives apart, or this many pages if that is longer.
_RESET_HALF_LIVES, _RESET_PAGES = 4, 2


class Renewal(Enum):
    """Whether the refit solves again, and how."""

    NONE = auto()
    DRAFT = auto()  # in a few rounds, since more of the same page follows
    FULL = auto()
    SAME_COLUMNS = auto()  # in full, but on the working set as it is


class Stretch(NamedTuple):
    """Rows `start` to `stop` of a page, and what to do with them."""

    start: int
    stop: int
    block: int  # which of `config.blocks` the grid and BOA step on
    restarts_mixer: bool  # the experts were just renewed, so BOA starts afresh
    reset_half: int | None  # which half of the grid starts afresh, if any
    renewal: Renewal
    ends_page: bool  # the page is then folded into the statistics for good


def plan(config: Config, rows: int, renewed: int, count: int, last: bool) -> list[Stretch]:
    """For a page of `count` rows that follows `rows` others, of which `renewed` came before the last renewal."""
    if rows == 0:
        stops = [*(stop for stop in _FIRST_STOPS if config.blocks[0] <= stop < count), count]
        if len(stops) > 1:
            return [
                Stretch(start, stop, _block(config, start), True, None, _first_renewal(stop, count), stop == count)
                for start, stop in zip([0, *stops], stops, strict=False)
            ]
    renewal = _renewal(config, rows + count, renewed, count, last)
    return [Stretch(0, count, _block(config, rows), rows == renewed, _reset_half(config, rows), renewal, True)]


def _first_renewal(stop: int, count: int) -> Renewal:
    return Renewal.FULL if stop == count else Renewal.DRAFT


def _renewal(config: Config, total: int, renewed: int, count: int, last: bool) -> Renewal:
    if last:
        return Renewal.SAME_COLUMNS if count < min(config.page_rows, _SHORT_PAGE * total) else Renewal.FULL
    exact = not config.refit or (config.loss.is_quadratic and config.first_working_set == config.dim)
    wait = min(renewed * (_EXACT_GROWTH if exact else _GROWTH), (config.half_life or np.inf) / _RENEWALS_PER_HALF_LIFE)
    return Renewal.FULL if total >= renewed + wait else Renewal.NONE


def _block(config: Config, rows: int) -> int:
    age = rows if config.refit else rows % _reset_period(config) / _SLOWER_ALONE
    return int(age >= _YOUNG_ROWS) + int(age >= (_SPARSE_PAGES if config.sparse else _DENSE_PAGES) * config.page_rows)


def _reset_period(config: Config) -> float:
    return max(_RESET_HALF_LIVES * (config.half_life or np.inf), _RESET_PAGES * config.page_rows)


def _reset_half(config: Config, rows: int) -> int | None:
    turn, earlier = (int(max(at, 0) // _reset_period(config)) for at in (rows, rows - config.page_rows))
    return turn % 2 if turn > earlier else None
