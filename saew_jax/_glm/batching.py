"""Many solves at once: together on an accelerator, and one after another on a CPU.

There, JAX 0.10 can hang for good on two independent batches of triangular solves, if it has only two threads.
In turn, each solve also stays in the cache, and takes only its own working set and its own number of sweeps.
"""

import functools
from collections.abc import Callable
from typing import TypeVar

import jax
from jax import lax
from jax.extend.core.primitives import stop_gradient_p
from jax.interpreters import ad

A = TypeVar("A")
B = TypeVar("B")
# Each of a batch's matrices, stacked, holds about this many numbers: 256 MiB in float32.
_BATCH_NUMBERS = 2**26
# `grad` of `vmap` batches a derivative's branches, which JAX 0.10 does by a `stop_gradient` that it cannot transpose.
ad.primitive_transposes.setdefault(stop_gradient_p, lambda cotangent, _: [None])


def over_targets(function: Callable[[A], B], arguments: A, dim: int) -> B:
    """Map over the leading axis."""
    if len(jax.tree.leaves(arguments)[0]) == 1:
        return jax.tree.map(lambda leaf: leaf[None], function(jax.tree.map(lambda leaf: leaf[0], arguments)))
    each = functools.partial(lax.map, function)
    return _by_platform(each, functools.partial(each, batch_size=max(1, _BATCH_NUMBERS // dim**2)), arguments)


def safe_to_vmap(function: Callable[..., B]) -> Callable[..., B]:
    """`in_turn` and jitted, with the derivatives of the function itself, and with arguments split in any way.

    Its matrix products keep all their digits on an accelerator too.
    """
    function = jax.default_matmul_precision("highest")(_on_any_mesh(function))
    wrapped = jax.custom_jvp(in_turn(function))

    @wrapped.defjvp
    def with_tangent(primals: tuple[object, ...], tangents: tuple[object, ...]) -> tuple[B, B]:
        found, tangent = jax.jvp(function, primals, tangents)
        # JAX needs a `vmap` to batch the same results here as without a derivative, which is all of them.
        return in_turn(lambda found, _: found)(found, primals), tangent

    return jax.jit(wrapped)


def in_turn(function: Callable[..., B]) -> Callable[..., B]:
    """The function, which a caller's `vmap` runs in turn on a CPU. It has no reverse-mode derivative.

    Unlike under JAX's `sequential_vmap`, a batch may be split over a mesh: each device then takes its part.
    """
    wrapped = jax.custom_batching.custom_vmap(function)

    @wrapped.def_vmap
    def over_batch(size: int, are_batched: list[object], *arguments: object) -> tuple[B, object]:
        (leaves, structure), flags = jax.tree.flatten(arguments), jax.tree.leaves(are_batched)

        def each(*leaves: jax.Array) -> B:
            def one(call: Callable[..., B], parts: list[jax.Array | None]) -> B:
                own = [whole if part is None else part for part, whole in zip(parts, leaves, strict=True)]
                return call(*jax.tree.unflatten(structure, own))

            looped = functools.partial(lax.map, functools.partial(one, wrapped))
            batched = [leaf if flag else None for leaf, flag in zip(leaves, flags, strict=True)]
            if any(jax.typeof(leaf).mat.varying for leaf in leaves):  # JAX 0.10 cannot batch a branch on those
                return looped(batched)
            return _by_platform(looped, jax.vmap(functools.partial(one, function)), batched)

        shardings = [jax.typeof(leaf).sharding for leaf, flag in zip(leaves, flags, strict=True) if flag]
        if (split := next((sharding for sharding in shardings if any(sharding.spec[:1])), None)) is None:
            result = each(*leaves)
        else:
            specs = tuple(jax.P(split.spec[0]) if flag else jax.P() for flag in flags)
            mapped = jax.shard_map(
                each, mesh=split.mesh, in_specs=specs, out_specs=jax.P(split.spec[0]), check_vma=False
            )
            result = mapped(
                *(jax.reshard(leaf, split.update(spec=spec)) for leaf, spec in zip(leaves, specs, strict=True))
            )
        return result, jax.tree.map(lambda _: True, result)

    return wrapped


def _on_any_mesh(function: Callable[..., B]) -> Callable[..., B]:
    """Where a type says that an argument is split, the compiler places the work, and every device gets the result."""

    def placed(*arguments: object) -> B:
        shardings = (jax.typeof(leaf).sharding for leaf in jax.tree.leaves(arguments))
        if (split := next((sharding for sharding in shardings if any(sharding.spec)), None)) is None:
            return function(*arguments)
        with jax.sharding.use_abstract_mesh(split.mesh):
            return jax.sharding.auto_axes(function, out_sharding=jax.P())(*arguments)

    return placed


def _by_platform(cpu: Callable[..., B], other: Callable[..., B], *arguments: object) -> B:
    """Tracing both takes seconds, so that is left to machines that have both."""
    if jax.default_backend() == "cpu":
        return cpu(*arguments)
    return lax.platform_dependent(*arguments, cpu=cpu, default=other)
