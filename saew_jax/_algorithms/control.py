"""Control flow for a step whose large arrays must be updated in place. docs/architecture.md gives the rules."""

import functools
from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

T = TypeVar("T")
_BRANCHLESS = jax.make_user_context(default_value=False)  # `jit` traces anew for each value


def portable(learn: Callable[..., T]) -> Callable[..., T]:
    """The same step, which on an accelerator has no conditional and no loop: there, each would wait for the host.

    It computes every rare update, and selects. Derivatives take that way too, since a loop has none in reverse.
    """

    def alike(is_branchless: bool, *arguments: object) -> T:
        with _BRANCHLESS(is_branchless):
            return varying_like(learn(*arguments), *jax.tree.leaves(arguments))

    on_cpu, elsewhere = functools.partial(alike, False), functools.partial(alike, True)
    chosen = jax.custom_jvp(lambda *arguments: lax.platform_dependent(*arguments, cpu=on_cpu, default=elsewhere))
    chosen.defjvp(functools.partial(jax.jvp, elsewhere))
    return functools.wraps(learn)(lambda *arguments: chosen(*arguments))


def is_branchless() -> bool:
    return bool(_BRANCHLESS.value)


def select(condition: Array, chosen: T, other: T) -> T:
    return jax.tree.map(lambda a, b: a if a is b else jnp.where(condition, a, b), chosen, other)


def when(condition: Array, update: Callable[[T], T], scalars: T) -> T:
    """`update(scalars) if condition else scalars`, for a few numbers of each instance.

    A CPU runs a branch that holds no large array on one thread, where each operation costs a fraction as much.
    """
    # `shard_map` may give the two branches different types.
    if is_branchless() or jax.sharding.get_abstract_mesh().manual_axes:
        return select(condition, update(scalars), scalars)
    return lax.cond(condition, update, lambda same: same, scalars)


def seldom(is_due: Array, update: Callable[[T], T], state: T) -> T:
    """`when`, for large arrays. A loop leaves them in place, and under `vmap` it runs only if some state is due."""
    if is_branchless():
        return select(is_due, update(state), state)
    start = varying_like((is_due, state), is_due)
    return lax.while_loop(lambda carry: carry[0], lambda carry: (carry[0] & False, update(carry[1])), start)[1]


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
