"""Rows as the experts get them."""

from collections.abc import Callable
from typing import Generic, NamedTuple, TypeVar

import numpy as np

from .._arrays import Host
from .rows import Rows

OnDevice = TypeVar("OnDevice")


class Page(NamedTuple, Generic[OnDevice]):
    """A page, or a window on a sparse one. The vectors are filled up to a fixed length, which programs are made for."""

    rows: Rows  # up to the end of the stretch
    y: Host
    weights: Host  # of the stretch's rows, and zero for the others
    counts: Host
    on_device: Callable[[int], OnDevice]  # the columns, from a row on; only an expert that is awake asks for them


def page_of(rows: Rows, start: int, length: int, on_device: Callable[[int], OnDevice]) -> Page[OnDevice]:
    y, weights, counts, stop = np.full(length, rows.y[0]), np.zeros(length), np.ones(length), len(rows.y)
    y[:stop], weights[start:stop], counts[:stop] = rows.y, rows.weights[start:], rows.counts
    return Page(rows, y, weights, counts, on_device)
