"""An update that few steps need, and that the others must not pay for."""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from .control import is_branchless, select, varying_like, when

T = TypeVar("T")
# A round serves one instance in this many. So a lone event costs little, and a crowd takes few rounds.
_MOST_ROUNDS = 64


class Event(NamedTuple):
    """`apply(state, plan(state, given))`, for one instance.

    In two stages, so that every read comes before every write. `plan` does the work, and `apply` may read no large
    leaf but the one that it replaces.
    """

    plan: Callable[[Any, Any], Any]
    apply: Callable[[Any, Any], Any]


def rarely(event: Event, due: Array, state: T, given: object) -> T:
    """The state after the event if that is `due`. Under `vmap`, only the instances that are due are touched.

    There a `cond` would update every instance at every step, and then select among all the leaves.
    """
    if is_branchless():
        return select(due, event.apply(state, event.plan(state, given)), state)
    merging = jax.custom_batching.custom_vmap(functools.partial(_wherever, event))

    @merging.def_vmap
    def with_another_axis(size: int, are_batched: list[object], *arguments: object) -> tuple[T, object]:
        def batched(leaf: Array, is_batched: bool) -> Array:
            return leaf if is_batched else jnp.broadcast_to(leaf, (size, *leaf.shape))

        result = merging(*jax.tree.map(batched, list(arguments), are_batched))
        return result, jax.tree.map(lambda _: True, result)

    return merging(due, state, given)


def _wherever(event: Event, due: Array, state: T, given: object) -> T:
    # Under explicit sharding, one instance cannot be written into a batch without naming its layout.
    if due.ndim == 0 or jax.typeof(due).sharding.mesh.explicit_axes:
        return _all_at_once(event, due, state, given)
    flat = jax.tree.map(lambda leaf: leaf.reshape(due.size, *leaf.shape[due.ndim :]), (due, state, given))
    return jax.tree.map(lambda new, old: new.reshape(old.shape), _in_rounds(event, *flat), state)


def _all_at_once(event: Event, due: Array, state: T, given: object) -> T:
    def body(due: Array, state: T) -> tuple[Array, T]:
        return due & False, _applied(event, due, state, _mapped(event.plan, due)(state, given))

    return _while_due(body, due, state)


def _in_rounds(event: Event, due: Array, states: T, given: object) -> T:
    count = math.ceil(len(due) / _MOST_ROUNDS)

    def one_round(due: Array, states: T) -> tuple[Array, T]:
        chosen = due.argmax() if count == 1 else lax.top_k(due.astype(jnp.float32), count)[1]
        chosen = chosen.astype(jnp.uint32)  # which needs no check for a negative index

        def theirs(tree: Any) -> Any:
            return jax.tree.map(lambda leaf: leaf.at[chosen].get(mode="promise_in_bounds"), tree)

        def put(leaf: Array, part: Array) -> Array:
            if chosen.ndim:
                return leaf.at[chosen].set(part, mode="promise_in_bounds", unique_indices=True)
            if leaf.ndim == 1:  # as fast, and half as much to compile
                return jnp.where(lax.iota(chosen.dtype, len(leaf)) == chosen, part, leaf)
            return lax.dynamic_update_index_in_dim(leaf, part, chosen, 0)

        @jax.jit
        def planned() -> Any:
            return _mapped(event.plan, chosen)(theirs(states), theirs(given))

        @jax.jit
        def written(plan: Any) -> T:
            return jax.tree.map(put, states, _applied(event, theirs(due), theirs(states), plan))

        # Both branches below are always taken. The first ends all reading, and the second is `when`'s.
        always = theirs(due).any()
        blank = jax.tree.map(lambda leaf: jnp.zeros(leaf.shape, leaf.dtype), planned.eval_shape())
        plan = lax.cond(always, planned, lambda: varying_like(blank, due))
        scalars = when(always, lambda _: _scalars(written(plan)), _scalars(states))
        new = jax.tree.map(lambda large, scalar: large if scalar is None else scalar, written(plan), scalars)
        return put(due, theirs(due) & False), new

    return _while_due(one_round, due, states)


def _applied(event: Event, due: Array, states: T, plans: object) -> T:
    """To one instance, which is due, or to those of a batch that are."""
    if due.ndim == 0:
        return event.apply(states, plans)
    return _mapped(lambda due, state, plan: select(due, event.apply(state, plan), state), due)(due, states, plans)


def _scalars(states: T) -> T:
    """The leaves that hold one number for each instance, and None for the others."""
    return jax.tree.map(lambda leaf: leaf if leaf.ndim == 1 else None, states)


def _mapped(function: Callable[..., T], like: Array) -> Callable[..., T]:
    """Over as many leading axes as `like` has."""
    for _ in range(like.ndim):
        function = jax.vmap(function)
    return function


def _while_due(body: Callable[[Array, T], tuple[Array, T]], due: Array, state: T) -> T:
    start = varying_like((due, state), due)
    return lax.while_loop(lambda carry: carry[0].any(), lambda carry: body(*carry), start)[1]
