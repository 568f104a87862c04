"""Many instances of an algorithm at once, over the same rows."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.sharding import Mesh

from . import sharding
from .loop import Run, run


def sweep(
    init: Callable[[Any], Any],
    step: Callable[[Any, Array], Any],
    params: Any,
    X: Array,
    y: Array,
    mesh: Mesh | None = None,
    weights: Array | None = None,
    **options: Any,
) -> Run:
    """`run` for each entry along the leading axis of the leaves of `params`."""
    static = tuple(options.items())
    if mesh is None:
        return _sweep(init, step, static, None, params, (X, y, weights))
    mesh, count = sharding.flat(mesh), len(jax.tree.leaves(params)[0])
    with sharding.outside_context_mesh():
        result = _sweep(
            init, step, static, mesh, sharding.split(params, mesh), sharding.replicate((X, y, weights), mesh)
        )
        result = sharding.join(result, count)
    return jax.tree.map(jnp.asarray, result)


@functools.partial(jax.jit, static_argnums=(0, 1, 2, 3))
def _sweep(init: Any, step: Any, options: Any, mesh: Mesh | None, params: Any, rows: Any) -> Run:
    each = jax.vmap(lambda own, rows: run(step, init(own), *rows[:2], weights=rows[2], **dict(options)), (0, None))
    if mesh is not None:
        specs = sharding.SPLIT, sharding.WHOLE
        each = jax.shard_map(each, mesh=mesh, in_specs=specs, out_specs=sharding.SPLIT, check_vma=False)
    return each(params, rows)
