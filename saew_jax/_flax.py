"""Importing this module teaches Flax, if it is installed, to save the algorithms' states.

`flax.serialization` knows tuples, lists and dicts, but not JAX's own registry of pytrees.
"""

import contextlib
import dataclasses
from typing import Any

from ._algorithms import auto, ball, boa, eg, focused, grid, mlpoly, rda, saew
from ._algorithms.contract import leaf_fields
from ._ar import learner as ar
from ._drivers.mixing import adaptive, guard, loop
from ._glm import learner as glm

_CLASSES = (
    *(cls for module in (ar, auto, ball, boa, eg, glm, mlpoly, rda, saew) for cls in (module.Params, module.State)),
    *(ball.Corners, focused.State, grid.Instance, adaptive.State, guard.Guard, loop.State, loop.Late),
)


def _saved(node: Any) -> dict[str, Any]:
    return {name: serialization.to_state_dict(getattr(node, name)) for name in leaf_fields(node)}


def _restored(node: Any, saved: dict[str, Any]) -> Any:
    if isinstance(node, loop.Late) and "guards" not in saved:
        return loop.guarded(_restored(loop.State(node.learners, node.quantile), saved))
    if set(saved) != set(leaf_fields(node)):
        raise ValueError(f"The saved state has the fields {sorted(saved)}, not {sorted(leaf_fields(node))}.")
    fields = {name: serialization.from_state_dict(getattr(node, name), saved[name], name) for name in saved}
    return dataclasses.replace(node, **fields)


# A Flax that does not suit the installed JAX raises AttributeError, and must not take this library down with it.
with contextlib.suppress(ImportError, AttributeError):
    from flax import serialization

    for _class in _CLASSES:
        serialization.register_serialization_state(_class, _saved, _restored, override=True)
