"""The rows from which shapes are planned, as the columns of the model without any."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from ...engine import paging
from ...engine.rows import Rows, joined
from ...storage.description import Description
from .. import chunks
from ..chunks import Chunk
from ..encoder import Encoder


class Sample(NamedTuple):
    rows: Rows | None  # in random order, as the engine takes them. None if no row has any weight.
    description: Description  # with the levels and the gaps that were met on the way


def drawn(description: Description, source: Iterable[Chunk]) -> Sample:
    """As many rows as the solver would hold: those with the least random keys. How they arrive makes no difference."""
    encoder, config, rng = Encoder(description, is_learning=True), description.config, np.random.default_rng(0)
    parts, keys, limit, first_row, size = list[Rows](), np.zeros(0), 1.0, 0, config.most_sample_rows
    for chunk in source:
        table, vectors = encoder.chunk(chunk, first_row)
        for rows in paging.for_engine(chunks.checked(table, vectors, config, first_row), config):
            own = rng.random(len(rows.y))
            parts, keys = [*parts, rows.take(own < limit)], np.append(keys, own[own < limit])
            if len(keys) > size + size // 2:
                least = np.argsort(keys)[:size]
                parts, keys, limit = [joined(parts).take(least)], keys[least], keys[least[-1]]
        first_row += table.rows
    return Sample(joined(parts).take(np.argsort(keys)[:size]) if len(keys) else None, encoder.description)
