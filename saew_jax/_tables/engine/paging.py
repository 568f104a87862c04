"""Which rows a page takes, and where it ends."""

from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from .config import Config
from .rows import Csr, Rows, joined


class Fill(NamedTuple):
    """How much of a page is taken."""

    rows: int = 0
    entries: int = 0  # of sparse rows

    def plus(self, *parts: Rows) -> "Fill":
        entries = sum(len(part.X.data) for part in parts if isinstance(part.X, Csr))
        return Fill(self.rows + sum(len(part.y) for part in parts), self.entries + entries)

    def room(self, more: Rows, config: Config, learned: int) -> int:
        """For how many of these rows, or more, in the page that follows `learned` others."""
        room = max(config.page_rows_after(learned) - self.rows, 0)
        if config.is_entrywise:
            return min(room, int(np.searchsorted(more.sparse.indptr, config.page_entries - self.entries)))
        return room


def page_of(parts: Sequence[Rows]) -> Rows:
    """In one layout, since the rounding of a product depends on that."""
    parts = [part for part in parts if len(part.y)]
    rows = parts[0] if len(parts) == 1 else joined(parts)
    X = rows.X if isinstance(rows.X, Csr) else np.ascontiguousarray(rows.X)
    return Rows(X, *map(np.ascontiguousarray, (rows.y, rows.weights, rows.counts)))


def for_engine(chunk: Iterable[Rows], config: Config) -> Iterator[Rows]:
    """Without the rows that have no weight, and with any offsets folded in."""
    for rows in chunk:
        if not (kept := rows.weights > 0).any():
            continue
        rows = rows if kept.all() else rows.take(kept)
        if rows.offsets is not None:
            rows = Rows(rows.X, *config.loss.without_offsets(rows.y, rows.weights, rows.offsets), rows.counts)
        yield rows
