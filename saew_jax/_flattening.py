"""Between a pytree of parameters and the one vector that an algorithm learns."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import optax
from jax import Array
from jax.sharding import NamedSharding, PartitionSpec
from jax.typing import DTypeLike

from ._algorithms.contract import on_device


def is_absent(node: object) -> bool:
    """Whether Equinox's filter or optax's mask took a leaf out here."""
    return node is None or isinstance(node, optax.MaskedNode)


def over(
    origin: optax.Params, present: Callable[..., object], absent: Callable[..., object], *others: optax.Params
) -> optax.Params:
    """Map over the places of `origin`, with one function for its leaves and one for those taken out of it."""
    return jax.tree.map(
        lambda ours, *rest: (absent if is_absent(ours) else present)(ours, *rest), origin, *others, is_leaf=is_absent
    )


def flattened(name: str, tree: optax.Params, origin: optax.Params, dtype: DTypeLike) -> Array:
    """The leaves of `tree` at the places of those of `origin`, as one vector that every device holds."""
    try:
        kept = over(origin, lambda _, leaf: leaf, lambda ours, _: ours, tree)
        fits = jax.tree.map(jnp.shape, kept) == jax.tree.map(jnp.shape, origin)
    except (ValueError, TypeError):
        fits = False
    if not fits:
        raise ValueError(f"{name} must have the structure and shapes of the params given to `init`.")
    return jnp.concatenate([_replicated(on_device(leaf)).ravel().astype(dtype) for leaf in jax.tree.leaves(kept)])


def displaced(origin: optax.Params, displacement: Array) -> optax.Params:
    """origin + displacement, as a pytree like `origin`. States stacked by vmap keep their leading axes."""
    leaves, structure = jax.tree.flatten(origin)
    placed, start = [], 0
    for leaf in leaves:
        size = leaf.size * displacement.shape[-1] // displacement.size
        placed.append((leaf + displacement[..., start : start + size].reshape(leaf.shape)).astype(leaf.dtype))
        start += size
    return jax.tree.unflatten(structure, placed)


def _replicated(leaf: Array) -> Array:
    """Undo explicit sharding, under which a leaf cannot be joined to others."""
    sharding = jax.typeof(leaf).sharding
    if not any(sharding.spec):
        return leaf
    mesh = sharding.mesh if isinstance(leaf, jax.core.Tracer) else leaf.sharding.mesh  # type: ignore[attr-defined]
    return jax.sharding.reshard(leaf, NamedSharding(mesh, PartitionSpec()))
