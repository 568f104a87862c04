"""Rows that can be read only once, or must not be seen early. Their shapes come from the first of them."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from typing import TypeAlias

import numpy as np

from .. import describing, loop
from ..chunks import Chunk
from ..contents import Contents

# A backtest is linear for so many rows. It plans again whenever they have doubled, which at most doubles the work.
_FIRST_PLAN = 64

# Gives a model that has learned no row, with the shapes that these rows show.
Start: TypeAlias = Callable[[Iterable[Chunk]], Contents]


def planned(source: Iterator[Chunk], start: Start) -> tuple[Contents, Iterator[Chunk]]:
    """A sample's worth of rows is held back, as copies, since the caller may reuse its buffers."""
    plain, held, rows = start([]).description, list[Chunk](), 0
    for chunk in (each.converted(plain.targets) for each in source):
        if (rows := rows + chunk.length) >= plain.config.most_sample_rows:
            held.append(chunk)
            break
        held.append(chunk.take(np.arange(chunk.length)))

    def every() -> Iterator[Chunk]:
        while held:
            yield held.pop(0)
        yield from source

    return start(held), every()


def replanned(source: Iterator[Chunk], start: Start) -> tuple[Contents, Iterator[Chunk | Contents]]:
    """For a backtest. Between the chunks come models of all rows, planned on those whose targets had come."""
    first = start([])
    targets, config = first.description.targets, first.description.config
    most, delay = config.most_sample_rows, config.delay

    def every() -> Iterator[Chunk | Contents]:
        held, rows, due = list[Chunk](), 0, _FIRST_PLAN
        for chunk in (each.converted(targets) for each in source):
            at = 0
            while at < chunk.length:
                if rows == due <= most:
                    yield from _caught_up(start(_first(held, rows - delay)), held)
                    held, due = held if 2 * due <= most else [], 2 * due
                stop = min(chunk.length, at + (due - rows if due <= most else most))
                yield (piece := chunk.take(np.arange(at, stop)))
                held, rows, at = held + [piece] * (due <= most), rows + stop - at, stop

    return first, every()


def _first(held: list[Chunk], rows: int) -> Iterator[Chunk]:
    for chunk in held:
        if rows > 0:
            yield chunk.take(np.arange(min(rows, chunk.length)))
        rows -= chunk.length


def _caught_up(blank: Contents, held: list[Chunk]) -> Iterator[Contents]:
    """Those rows' errors are tracked already. If none has any weight, there is no model."""
    about = blank.description
    if about.has_shapes:
        untracked = describing.blank(replace(about, config=replace(about.config, coverage=None)))
        # Under a delay, forecasting them again leaves the models that the next rows are owed.
        found = loop.learned(untracked, held, record=(lambda _: None) if about.config.delay else None)
        config = replace(found.description.config, coverage=about.config.coverage)
        yield replace(found, description=replace(found.description, config=config))
