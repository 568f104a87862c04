"""A learning state as the named arrays of version 2, and back."""

import operator
from typing import Any

import jax
import numpy as np

from .._arrays import Host
from .._data.feeding import Learner
from .._fit import compiling, intervals, mixer, settings, stream
from .._fit.config import Config
from .._fit.experts import refit, sparse
from .._fit.rows import joined
from .._fit.sample import Held
from . import stored, version2
from .stored import Arrays

# A few sparse rows can claim any width. One that needs this many times the usual limit on memory is not believed.
_MOST_MEMORY = 64
_STREAM_NAMES, _HEAD_NAMES = (
    {field: name for name, field in each.items()} for each in (version2.STREAM, version2.HEAD)
)


def to_arrays(learner: Learner) -> dict[str, Host]:
    state, fields = learner.stream, stored.row_fields(learner.config)
    arrays = _named(version2.PENDING, fields, joined(learner.pending))
    if learner.tracker:
        arrays |= _named(version2.INTERVALS, version2.TRACKER, learner.tracker)
    if state is None:
        return arrays
    if state.sample.parts:
        held = state.sample.held()
        arrays |= _named(version2.SAMPLE, fields, held.rows) | _named(version2.SAMPLE, version2.HELD, held)
    rest = state._replace(sample=state.sample._replace(parts=()))
    return arrays | {_name(path): np.asarray(leaf) for path, leaf in jax.tree.leaves_with_path(rest)}


def _named(folder: str, fields: dict[str, str], record: object) -> dict[str, Host]:
    return {folder + name: operator.attrgetter(field)(record) for name, field in fields.items()}


def from_arrays(arrays: Arrays, config: Config) -> Learner:
    pending, tracker = (stored.pending_rows(arrays, config),), _tracker(arrays, config)
    if not any(name.startswith("state/") for name in arrays):
        if settings.memory_needed(config) > _MOST_MEMORY * settings.MEMORY_LIMIT:
            raise ValueError(f"it claims {config.dim:,} columns, more than can be fitted")
        return Learner(config, None, pending, tracker)

    def filled(path: jax.tree_util.KeyPath, blank: Any) -> Any:
        array, expected = arrays[_name(path)], np.asarray(blank)
        if (array.shape, array.dtype) != (expected.shape, expected.dtype) or np.isnan(array).any():
            raise ValueError(f"{_name(path)} is not a {expected.dtype} array of shape {expected.shape}")
        if isinstance(blank, jax.Array):
            return jax.device_put(array)
        return array if array.ndim else type(blank)(array[()])

    with compiling.engine_settings():
        state = jax.tree.map_with_path(filled, blank_stream(arrays, config))
    if f"{version2.SAMPLE}y" in arrays:
        state = state._replace(sample=state.sample._replace(parts=(_held(arrays, state.rows, config),)))
    return Learner(config, state, pending, tracker)


def _tracker(arrays: Arrays, config: Config) -> intervals.Tracker | None:
    if config.coverage is None:
        return None
    found = intervals.Tracker(**{field: arrays[version2.INTERVALS + name] for name, field in version2.TRACKER.items()})
    fits = found.errors.shape[1:] == found.scales.shape == found.log_factors.shape == (len(config.losses),)
    if not (fits and all(np.isfinite(values).all() for values in found)):
        raise ValueError("its record of errors is malformed")
    return found


def _held(arrays: Arrays, now: int, config: Config) -> Held:
    rows = stored.stored_rows(arrays, version2.SAMPLE, now, config)
    held = Held(rows, **{field: arrays[version2.SAMPLE + name] for name, field in version2.HELD.items()})
    fits = held.places.shape == held.multiples.shape == rows.y.shape
    fits = fits and held.slopes.shape == held.squared_slopes.shape == (len(rows.y), len(config.losses))
    fits = fits and all(np.isfinite(values).all() for values in held[1:])
    if not (fits and ((held.places >= 0) & (held.places < now) & (held.multiples >= 1)).all()):
        raise ValueError("its sample is malformed")
    return held


def blank_stream(arrays: Arrays, config: Config) -> stream.Stream:
    """A new state, with the sizes that the file's summaries and histories have grown to."""
    origin = arrays["state/origin"]
    if origin.shape != (config.dim,):
        raise ValueError(f"it claims {config.dim:,} columns, but holds {origin.size:,}")
    blank, heads = stream.init(config, origin, 0.0, 0.0), []
    for index, head in enumerate(blank.heads):
        states = dict(head.experts)
        if config.refit:
            columns = arrays[f"state/{index}/refit/dropped/columns"]
            sizes = range(config.dim if config.is_exact else 0, config.most_columns + 1)
            if not stored.are_columns(columns, config) or len(columns) not in sizes:
                raise ValueError("its summary of past rows is malformed")
            states[refit.NAME] = refit.State.blank(config.dim, columns)
        if config.is_entrywise:
            common = arrays[f"state/{index}/sparse/common"]
            if (
                not stored.are_columns(common, config)
                or (np.diff(common) <= 0).any()
                or len(common) > sparse.MOST_COMMON
            ):
                raise ValueError("its common columns are malformed")
            states[sparse.NAME] = states[sparse.NAME]._replace(basis=sparse.Basis.blank(config.dim, len(common)))
        history = mixer.blank_history(len(arrays[f"state/{index}/history/rows"]), len(states))
        heads.append(head._replace(experts=states, history=history))
    return blank._replace(heads=tuple(heads))


def _name(path: jax.tree_util.KeyPath) -> str:
    field = jax.tree_util.keystr(path, simple=True, separator=".")
    if not field.startswith("heads."):
        return f"state/{_STREAM_NAMES[field]}"
    _, index, field = field.split(".", 2)
    return f"state/{index}/{_HEAD_NAMES[field]}"
