"""Under a delay, a row is forecast as the model stood that many rows before it."""

import itertools
from typing import NamedTuple

import numpy as np

from saew_jax._arrays import Host

from .forecaster import Head
from .rows import Rows


class Span(NamedTuple):
    """A model, and the number of rows in turn that it forecasts."""

    rows: int
    heads: tuple[Head, ...]  # none before the first target has come


class Owed(NamedTuple):
    """What the next `delay` rows are to be forecast with, the first of them first."""

    spans: tuple[Span, ...]
    radii: Host  # (delay, heads)

    @staticmethod
    def at_first(delay: int, heads: int) -> "Owed":
        return Owed((Span(delay, ()),) * bool(delay), np.full((delay, heads), np.inf))


def predicted(spans: tuple[Span, ...], rows: Rows, heads: int) -> tuple[Host, Host, tuple[Span, ...]]:
    """The rows' linear predictions, whether each had a model, and the spans that are left."""
    linear, has_model, left, start = np.zeros((count := len(rows.y), heads)), np.zeros(count, bool), [], 0
    for _, same in itertools.groupby(spans, lambda span: id(span.heads)):
        lengths, (model, *_) = zip(*same, strict=True)
        stop = start + sum(lengths)
        if model and start < count:
            own = slice(start, min(stop, count))
            linear[own] = np.transpose([head.predict(rows.cut(own.start, own.stop).X) for head in model])
            has_model[own] = True
        if stop > count:
            left.append(Span(stop - max(start, count), model))
        start = stop
    return linear, has_model, tuple(left)
