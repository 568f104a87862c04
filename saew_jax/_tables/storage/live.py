"""What the intervals of a learning state need, as the named arrays of its file, and back."""

import numpy as np

from saew_jax import _intervals as intervals
from saew_jax._arrays import Host
from saew_jax._intervals import Tracker

from ..engine.config import Config
from ..engine.forecaster import Head
from ..engine.lateness import Owed, Span
from .stored import Arrays, are_columns

_TRACKER = "intervals/errors", "intervals/scales", "intervals/log_factors"
_OWED = "owed/radii", "owed/rows", "owed/sizes", "owed/columns", "owed/centres", "owed/scales", "owed/thetas"


def to_arrays(tracker: Tracker[Host] | None, owed: Owed | None) -> dict[str, Host]:
    if tracker is None:
        return {}
    errors = np.where(tracker.errors == intervals.ABSENT, np.nan, tracker.errors)
    arrays = dict(zip(_TRACKER, (errors, *tracker[1:]), strict=True))
    if owed is None:
        return arrays
    sizes = [[len(head.columns) for head in span.heads] or [-1] * len(tracker.scales) for span in owed.spans]
    heads = [Head(np.zeros(0, int), *np.zeros((3, 0))), *(head for span in owed.spans for head in span.heads)]
    each = owed.radii, np.array([span.rows for span in owed.spans]), np.array(sizes)
    return arrays | dict(zip(_OWED, (*each, *map(np.concatenate, zip(*heads, strict=True))), strict=True))


def from_arrays(arrays: Arrays, config: Config) -> tuple[Tracker[Host] | None, Owed | None]:
    if config.coverage is None:
        return None, None
    errors, *others = (arrays[name] for name in _TRACKER)
    blank = intervals.init(np.zeros(len(config.losses)), config.coverage)
    fits = errors.shape[1:] == others[0].shape == others[1].shape == blank.scales.shape
    if not (fits and all(np.isfinite(values).all() for values in (np.where(np.isnan(errors), 0, errors), *others))):
        raise ValueError("its record of errors is malformed")
    errors = np.vstack([blank.errors, np.nan_to_num(errors, nan=intervals.ABSENT)])[-len(blank.errors) :]
    return Tracker(errors, *others), _owed(arrays, config) if config.delay else None


def _owed(arrays: Arrays, config: Config) -> Owed:
    radii, rows, sizes, columns, *values = (arrays[name] for name in _OWED)
    used = sizes[sizes >= 0]
    fits = radii.shape == (config.delay, len(config.losses)) and sizes.shape == (len(rows), len(config.losses))
    fits = fits and rows.sum() == config.delay and rows.min() > 0 and bool((radii >= 0).all())
    lengths = [len(each) for each in (columns, *values)]
    fits = fits and lengths == [used.sum()] * 3 + [used.sum() + len(used)] and are_columns(columns, config)
    if not (fits and all(np.isfinite(each).all() for each in values)):
        raise ValueError("its earlier models are malformed")
    parts = (np.split(each, used.cumsum()) for each in (columns, *values[:2]))
    heads = map(Head, *parts, np.split(values[2], (used + 1).cumsum()))
    spans = (
        Span(int(count), tuple(next(heads) for _ in own[own >= 0])) for count, own in zip(rows, sizes, strict=True)
    )
    return Owed(tuple(spans), radii)
