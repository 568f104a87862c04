"""A learning state as the named arrays of version 2, and back."""

import operator
from typing import Any

import jax
import numpy as np

from .._data.feeding import Learner
from .._data.rows import joined
from .._fit import compiling, mixer, settings, stream
from .._fit.arrays import Host
from .._fit.config import Config
from .._fit.experts import refit
from . import files, version2
from .files import Arrays

# A few sparse rows can claim any width. One that needs this many times the usual limit on memory is not believed.
_MOST_MEMORY = 64
_STREAM_NAMES, _HEAD_NAMES = (
    {field: name for name, field in each.items()} for each in (version2.STREAM, version2.HEAD)
)


def to_arrays(learner: Learner) -> dict[str, Host]:
    pending = version2.PENDING | (version2.PENDING_SPARSE if learner.config.sparse else version2.PENDING_DENSE)
    rows = joined(learner.pending)
    arrays = {name: operator.attrgetter(field)(rows) for name, field in pending.items()}
    return arrays | {_name(path): np.asarray(leaf) for path, leaf in jax.tree.leaves_with_path(learner.stream)}


def from_arrays(arrays: Arrays, config: Config) -> Learner:
    pending = (files.pending_rows(arrays, config),)
    if not any(name.startswith("state/") for name in arrays):
        if settings.memory_needed(config) > _MOST_MEMORY * settings.MEMORY_LIMIT:
            raise ValueError(f"it claims {config.dim:,} columns, more than can be fitted")
        return Learner(config, None, pending)

    def filled(path: jax.tree_util.KeyPath, blank: Any) -> Any:
        array, expected = arrays[_name(path)], np.asarray(blank)
        if (array.shape, array.dtype) != (expected.shape, expected.dtype) or np.isnan(array).any():
            raise ValueError(f"{_name(path)} is not a {expected.dtype} array of shape {expected.shape}")
        if isinstance(blank, jax.Array):
            return jax.device_put(array)
        return array if array.ndim else type(blank)(array[()])

    with compiling.engine_settings():
        return Learner(config, jax.tree.map_with_path(filled, blank_stream(arrays, config)), pending)


def blank_stream(arrays: Arrays, config: Config) -> stream.Stream:
    """A new state, with the sizes that the file's working sets and histories have grown to."""
    origin = arrays["state/origin"]
    if origin.shape != (config.dim,):
        raise ValueError(f"it claims {config.dim:,} columns, but holds {origin.size:,}")
    blank, heads = stream.init(config, origin, 0.0, 0.0), []
    for index, head in enumerate(blank.heads):
        states = dict(head.experts)
        if config.refit:
            columns = arrays[f"state/{index}/refit/columns"]
            sizes = config.first_working_set, config.largest_working_set
            if not files.are_columns(columns, config) or len(columns) not in sizes:
                raise ValueError("its working set is malformed")
            states[refit.NAME] = refit.State.blank(config.dim, len(columns))
        history = mixer.blank_history(len(arrays[f"state/{index}/history/rows"]), len(states))
        heads.append(head._replace(experts=states, history=history))
    return blank._replace(heads=tuple(heads))


def _name(path: jax.tree_util.KeyPath) -> str:
    field = jax.tree_util.keystr(path, simple=True, separator=".")
    if not field.startswith("heads."):
        return f"state/{_STREAM_NAMES[field]}"
    _, index, field = field.split(".", 2)
    return f"state/{index}/{_HEAD_NAMES[field]}"
