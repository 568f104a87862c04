"""Importing this module teaches `jax.export` to serialise functions of `glm`'s states.

The classes' names are written into what is exported, so they never change.
"""

import contextlib
import json

import numpy as np
from jax import export

from ._algorithms.sums import Sum
from ._drivers.loop import Run
from ._glm.learner import Params, State
from ._glm.memory import Memory, Rows
from ._glm.posterior import Posterior
from ._glm.solution import Solution
from ._glm.summary import Count, Scores, Summary


def _written(static_fields: tuple[object, ...]) -> bytes:
    def plain(value: object) -> object:
        if isinstance(value, np.generic):
            return value.item()
        if isinstance(value, type | np.dtype):
            return {"dtype": np.dtype(value).name}
        raise ValueError(f"jax.export cannot write the loss {value!r}. Export a function of `jax.tree.leaves(state)`.")

    return json.dumps(static_fields, default=plain).encode()


def _read(written: bytes) -> tuple[object, ...]:
    return tuple(json.loads(written, object_hook=lambda found: np.dtype(found["dtype"])))


with contextlib.suppress(ValueError):  # on a reload, they are registered already
    for _class in Params, State:
        export.register_pytree_node_serialization(
            _class, serialized_name=f"saew_jax.{_class.__name__}", serialize_auxdata=_written, deserialize_auxdata=_read
        )
    for _tuple in Count, Memory, Posterior, Rows, Run, Scores, Solution, Sum, Summary:
        export.register_namedtuple_serialization(_tuple, serialized_name=f"saew_jax.{_tuple.__name__}")
