"""What happens on each page. It follows from the settings and the counts of rows alone."""

from typing import NamedTuple

import numpy as np

from .config import Config

# The first page is cut here, so that its later rows are predicted from its earlier ones.
_FIRST_STOPS = 16, 64, 256, 1024
# A renewal is due once the rows have doubled, or this often if they are forgotten.
_RENEWALS_PER_HALF_LIFE = 2
# The grid's blocks grow after this many rows, and again after this many pages.
_YOUNG_ROWS, _DENSE_PAGES, _SPARSE_PAGES = 1024, 16, 4
# Without a refit the grid is the model, and accuracy is worth more steps: it ages this many times slower.
_SLOWER_ALONE = 8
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
    due = last or rows + count >= renewed + min(renewed, (config.half_life or np.inf) / _RENEWALS_PER_HALF_LIFE)
    return [Stretch(0, count, _block(config, rows), rows == renewed, _reset_half(config, rows), due, True, last)]


def _block(config: Config, rows: int) -> int:
    age = rows if config.refit else rows % _reset_period(config) / _SLOWER_ALONE
    return int(age >= _YOUNG_ROWS) + int(age >= (_SPARSE_PAGES if config.sparse else _DENSE_PAGES) * config.page_rows)


def _reset_period(config: Config) -> float:
    return max(_RESET_HALF_LIVES * (config.half_life or np.inf), _RESET_PAGES * config.page_rows)


def _reset_half(config: Config, rows: int) -> int | None:
    turn, earlier = (int(max(at, 0) // _reset_period(config)) for at in (rows, rows - config.page_rows))
    return turn % 2 if turn > earlier else None
