"""More rows into a model, for `fit` and `Model.update`."""

import itertools
from collections.abc import Iterable, Iterator
from numbers import Integral
from typing import Any

import numpy as np
from jax.sharding import Mesh

from saew_jax._warning import warn

from ..engine.config import Config
from ..engine.rows import Rows
from ..terms.encoded import Encoded
from . import chunks, feeding, forecasting
from .contents import Contents, Live
from .forecasting import Record
from .progress import Bar
from .reading import Reader

# With fewer effective rows, a feature must explain about a fifth of the variance to be chosen.
_FEW_ROWS = 50
# Weights are only blamed if they leave less than this share of the rows.
_UNEVEN = 0.95


class _Arrivals:
    """The chunks as checked rows. Now and then, one first moves all the rows before it: see `take_first_values`."""

    def __init__(self, reader: Reader, config: Config) -> None:
        self._reader, self._config, self._read = reader, config, 0
        self.shifts: list[np.ndarray] = []
        self.are_weighted = False

    def checked(self, item: tuple[Any, ...]) -> Iterator[Rows]:
        X, *vectors = self._reader.item(*item)
        config, chunk = self._config, chunks.chunk(self._reader.table(X), *vectors)
        if isinstance(chunk.table, Encoded):
            shift = chunk.table.take_first_values(may_shift=config.constraints.intercept and not config.sparse)
            self.shifts += [] if shift is None else [shift]
        self.are_weighted |= chunk.weights is not None
        first_row, self._read = self._read, self._read + chunk.table.rows
        return chunks.checked(chunk, config, first_row)


def updated(
    old: Contents, items: Iterable[tuple[Any, ...]], mesh: Mesh | None, bar: Bar | None, record: Record | None = None
) -> Contents:
    reader, live = Reader(old.description, learning=True), old.live
    arrivals, before = _Arrivals(reader, old.description.config), live.learner
    show = (lambda learned, loss: bar.show(learned - before.rows, loss)) if bar else None
    for shifts, parts in itertools.groupby(map(arrivals.checked, items), lambda _: len(arrivals.shifts)):
        live = Live(feeding.shifted(live.learner, arrivals.shifts[-1])) if shifts else live
        if record or before.config.coverage:
            live = Live(*forecasting.feed(live.learner, live.latest, parts, mesh, show, record))
        else:
            live = Live(feeding.feed(live.learner, parts, mesh, show), live.latest)
    return concluded(reader, before, live, bar, arrivals.are_weighted)


def concluded(reader: Reader, before: feeding.Learner, live: Live, bar: Bar | None, are_weighted: bool) -> Contents:
    if live.rows == 0:
        raise ValueError("X is empty: it has no rows, or sample_weight is zero for all of them, or counts is.")
    if are_weighted:
        _warn_if_few(before, live.learner)
    reader.warn_of_unlisted()
    if bar:
        bar.close(live.rows - before.rows, live.fitted.progressive_loss[0])
    return Contents(reader.description, live)


def _warn_if_few(before: feeding.Learner, after: feeding.Learner) -> None:
    """Once, when uneven weights first leave few effective rows."""

    def are_few(size: feeding.SampleSize) -> bool:
        return size.effective < min(_FEW_ROWS, _UNEVEN * size.observations)

    size = after.sample_size()
    if are_few(size) and not are_few(before.sample_size()):
        warn(
            f"sample_weight is so uneven that {size.observations:,.0f} rows count as {size.effective:.1f}, "
            "which may be too few to show any feature. Weights are relative. "
            "If they are numbers of observations, pass them as counts."
        )


def bar_for(X: Any, progress: bool) -> Bar | None:
    rows = getattr(X, "shape", (None,))[0] if progress else None
    return Bar(int(rows) if isinstance(rows, Integral) else None) if progress else None
