"""Spreading a grid of instances over the devices of a mesh, on one host or several."""

from typing import Any, TypeVar

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

AXIS = "grid"
SPLIT, WHOLE = PartitionSpec(AXIS), PartitionSpec()

Tree = TypeVar("Tree")


def flat(mesh: Mesh) -> Mesh:
    """The same devices along a single axis, whatever the axes of `mesh`."""
    return Mesh(mesh.devices.reshape(-1), (AXIS,))


def outside_context_mesh() -> jax.set_mesh:
    """A context in which the mesh of a caller's `jax.set_mesh` does not apply. JAX refuses to mix two."""
    return jax.set_mesh(None)


def split(tree: Tree, mesh: Mesh) -> Tree:
    """Shard the leading axis. Copies of the last instance fill it up to a multiple of the device count."""

    def padded(leaf: Any) -> np.ndarray:
        return np.pad(leaf, [(0, -len(leaf) % mesh.size)] + [(0, 0)] * (leaf.ndim - 1), mode="edge")

    return _place(jax.tree.map(padded, to_host(tree)), NamedSharding(mesh, SPLIT))


def replicate(tree: Tree, mesh: Mesh) -> Tree:
    """Put a copy on every device. Every process must hold the same values."""
    return _place(tree, NamedSharding(mesh, WHOLE))


def onto(tree: Tree, mesh: Mesh) -> Tree:
    """`replicate`, unless the tree is on the mesh already, in whatever layout."""
    there = all(getattr(getattr(leaf, "sharding", None), "mesh", None) == mesh for leaf in jax.tree.leaves(tree))
    return tree if there else replicate(to_host(tree), mesh)


def spread(tree: Tree, mesh: Mesh | None) -> Tree:
    """Inside a jitted function, have the compiler split the leading axis, which need not divide evenly."""
    return tree if mesh is None else jax.lax.with_sharding_constraint(tree, NamedSharding(mesh, SPLIT))


def join(tree: Tree, count: int) -> Tree:
    """Undo `split`: the first `count` instances, on the host of every process."""
    return jax.tree.map(lambda leaf: leaf[:count], to_host(tree))


def to_host(tree: Tree) -> Tree:
    """NumPy copies of the arrays. Where some are split across processes, all processes must call this."""

    def fetch(leaf: Any) -> Any:
        if not isinstance(leaf, jax.Array):
            return leaf
        if leaf.is_fully_addressable or leaf.is_fully_replicated:
            return np.asarray(leaf)
        from jax.experimental import multihost_utils

        return multihost_utils.process_allgather(leaf, tiled=True)

    return jax.tree.map(fetch, tree)


def _place(tree: Tree, sharding: NamedSharding) -> Tree:
    def place(leaf: Any) -> jax.Array:
        if isinstance(leaf, jax.Array) and (sharding.is_fully_addressable or leaf.sharding == sharding):
            return jax.device_put(leaf, sharding)
        values = np.asarray(leaf)
        return jax.make_array_from_callback(values.shape, sharding, lambda index: values[index])

    return jax.tree.map(place, tree)
