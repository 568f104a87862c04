"""A learning state as the named arrays of its file, and back."""

import operator
import re
from typing import Any

import jax
import numpy as np

from saew_jax._arrays import Host

from ..engine import compiling, memory, progressive, sparse, summary, vocabulary
from ..engine.config import MEMORY_LIMIT, Config
from ..engine.feeding import Learner
from ..engine.rows import joined
from ..engine.state import Stream
from ..engine.summary.dropped import Dropped
from ..engine.summary.sample import Held
from . import live, names, stored
from .stored import Arrays

# A few sparse rows can claim any width. One that needs this many times the usual limit on memory is not believed.
_MOST_MEMORY = 64
_SINCE_VERSION4 = "state/target/gaps"
_NAMES, *_HEAD_NAMES = (
    {field: name for name, field in each.items()}
    for each in (names.STREAM, names.HEAD | names.SPARSE_LEARNER, names.HEAD | names.GRID)
)


def to_arrays(learner: Learner) -> dict[str, Host]:
    state, fields = learner.stream, stored.row_fields(learner.config)
    arrays = _named(names.PENDING, fields, joined(learner.pending))
    arrays |= live.to_arrays(learner.tracker, learner.owed)
    if state is None:
        return arrays
    if state.summary.sample.parts:
        held = state.summary.sample.held()
        arrays |= _named(names.SAMPLE, fields, held.rows) | _named(names.SAMPLE, names.HELD, held)
    leaves = jax.tree.leaves_with_path(_with_sample(state, ()))
    return arrays | {_name(path, learner.config): np.asarray(leaf) for path, leaf in leaves}


def _with_sample(state: Stream, parts: tuple[Held, ...]) -> Stream:
    return state._replace(summary=state.summary._replace(sample=state.summary.sample._replace(parts=parts)))


def _named(folder: str, fields: dict[str, str], record: object) -> dict[str, Host]:
    return {folder + name: operator.attrgetter(field)(record) for name, field in fields.items()}


def from_arrays(arrays: Arrays, config: Config) -> Learner:
    pending, tracked = (stored.pending_rows(arrays, config),), live.from_arrays(arrays, config)
    if not any(name.startswith("state/") for name in arrays):
        if memory.needed(config) > _MOST_MEMORY * MEMORY_LIMIT:
            raise ValueError(f"it claims {config.dim:,} columns, more than can be fitted")
        return Learner(config, None, pending, *tracked)

    def filled(path: jax.tree_util.KeyPath, blank: Any) -> Any:
        if _name(path, config) == _SINCE_VERSION4 and _SINCE_VERSION4 not in arrays:
            return blank
        array, expected = arrays[_name(path, config)], np.asarray(blank)
        if (array.shape, array.dtype) != (expected.shape, expected.dtype) or np.isnan(array).any():
            raise ValueError(f"{_name(path, config)} is not a {expected.dtype} array of shape {expected.shape}")
        if isinstance(blank, jax.Array):
            return jax.device_put(array)
        return array if array.ndim else type(blank)(array[()])

    with compiling.engine_settings():
        state = jax.tree.map_with_path(filled, blank_stream(arrays, config))
    if f"{names.SAMPLE}y" in arrays:
        state = _with_sample(state, (_held(arrays, state.summary.rows, vocabulary.inner(config, state.vocabulary)),))
    return Learner(config, state, pending, *tracked)


def _held(arrays: Arrays, now: int, config: Config) -> Held:
    rows = stored.stored_rows(arrays, names.SAMPLE, now, config)
    held = Held(rows, **{field: arrays[names.SAMPLE + name] for name, field in names.HELD.items()})
    fits = held.indices.shape == held.ipw.shape == rows.weights.shape
    fits = fits and held.derivatives.shape == held.squared_derivatives.shape == (len(rows.y), len(config.losses))
    fits = fits and all(np.isfinite(values).all() for values in held[1:])
    if not (fits and ((held.indices >= 0) & (held.indices < now) & (held.ipw >= 1)).all()):
        raise ValueError("its sample is malformed")
    return held


def blank_stream(arrays: Arrays, config: Config) -> Stream:
    """A new state, with the sizes that the file's has grown to."""
    origin, columns, heads = arrays["state/origin"], arrays.get("state/vocabulary"), len(config.losses)
    if columns is not None and not (config.is_entrywise and _are_distinct(np.sort(columns), config, config.dim)):
        raise ValueError("its vocabulary is malformed")
    config = vocabulary.inner(config, columns)
    if origin.shape != (config.dim,):
        raise ValueError(f"it claims {config.dim:,} columns, but holds {origin.size:,}")
    dropped = tuple(_blank_dropped(arrays[f"state/{head}/refit/dropped/columns"], config) for head in range(heads))
    blank = Stream.blank(config, summary.blank(config, origin, 0.0, 1.0)._replace(dropped=dropped), columns)
    if not config.uses_grid and (blank.learners or "state/0/sparse/common" in arrays):
        if not _are_distinct(common := arrays.get("state/0/sparse/common", np.arange(0)), config, sparse.MOST_COMMON):
            raise ValueError("its common columns are malformed")
        blank = blank._replace(learners=(sparse.State.blank(config.dim, len(common)),) * heads)
    return blank._replace(history=progressive.init(heads, arrays["state/history/rows"].shape[-1]))


def _blank_dropped(columns: Host, config: Config) -> Dropped:
    if (
        not stored.are_columns(columns, config)
        or not config.dim * config.is_exact <= len(columns) <= config.most_columns
    ):
        raise ValueError("its summary of past rows is malformed")
    return Dropped.blank(config.dim, columns)


def _are_distinct(columns: Host, config: Config, most: int) -> bool:
    return stored.are_columns(columns, config) and bool((np.diff(columns) > 0).all()) and len(columns) <= most


def _name(path: jax.tree_util.KeyPath, config: Config) -> str:
    field = jax.tree_util.keystr(path, simple=True, separator=".")
    head = re.search(r"\.(\d+)\.", field)
    known = _NAMES if head is None else _HEAD_NAMES[config.uses_grid]
    return f"state/{known[field]}" if head is None else f"state/{head[1]}/{known[field.replace(head[0], '.H.')]}"
