"""Control flow for a step whose large arrays must be updated in place. docs/architecture.md gives the rules."""

from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

T = TypeVar("T")


def select(condition: Array, chosen: T, other: T) -> T:
    return jax.tree.map(lambda a, b: a if a is b else jnp.where(condition, a, b), chosen, other)


def when(condition: Array, update: Callable[[T], T], scalars: T) -> T:
    """`update(scalars) if condition else scalars`, for a few numbers of each instance.

    A CPU runs a branch that holds no large array on one thread, where each operation costs a fraction as much.
    """
    if jax.sharding.get_abstract_mesh().manual_axes:  # `shard_map` may give the two branches different types
        return select(condition, update(scalars), scalars)
    return lax.cond(condition, update, lambda same: same, scalars)


def after(earlier: Array, flag: Array) -> Array:
    """`flag`, as if it depended on `earlier`, an array whose first entry is not -1.

    XLA copies an array that it is to overwrite, unless the write depends on every read. This adds the dependence.
    """
    return flag & (lax.optimization_barrier(earlier).ravel()[0] != -1)


def varying_like(tree: T, *data: Array) -> T:
    """The same values, typed as varying over the devices that any of `data` varies over.

    Under `jax.shard_map`, a loop's carry must have that type from the start. The compiler drops the selection.
    """
    if not jax.sharding.get_abstract_mesh().manual_axes:
        return tree
    either = jnp.any(jnp.array([jnp.any(array > 0) for array in data]))
    return jax.tree.map(lambda leaf: jnp.where(either, leaf, leaf), tree)
