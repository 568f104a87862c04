"""Where a page ends, and the point from which its columns are measured."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from .._arrays import Host
from .._fit.config import Config
from .._fit.rows import Csr, Rows, joined

# The origin is the median of this many first rows, so that a few wild ones do not set it.
_ORIGIN_ROWS = 9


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


def origin_of(page: Rows, config: Config) -> tuple[Host, float]:
    """The median of each column over the first rows, and that of the target. Or zeros, without an intercept."""
    first, origin = page.head(_ORIGIN_ROWS), np.zeros(config.dim)
    if not config.intercept:
        return origin, 0.0
    X, middle = first.X, len(first.y) // 2
    if isinstance(X, Csr):
        columns, indices = np.unique(X.indices, return_inverse=True)
        origin[columns] = np.sort(X._replace(indices=indices).dense(len(columns)), axis=0)[middle]
    else:
        origin[:] = np.sort(X, axis=0)[middle]
    return origin, float(np.sort(first.y)[middle])
