"""Programs that compile in less time and memory."""

import functools
from collections.abc import Callable
from typing import TypeVar

import jax

Result = TypeVar("Result")

# XLA's older CPU code generator takes a third less time and far less memory, and its code runs as fast.
_QUICK: dict[str, bool | int | str] = {"xla_cpu_use_fusion_emitters": False}


def jit(function: Callable[..., Result], static: tuple[str, ...] = ()) -> Callable[..., Result]:
    """`jax.jit` for a function that is never called from another jitted one. It sets no global option."""

    @functools.cache
    def compiled() -> Callable[..., Result]:
        return jax.jit(function, static_argnames=static, compiler_options=_options())

    return functools.wraps(function)(lambda *args, **kwargs: compiled()(*args, **kwargs))


@functools.cache
def _options() -> dict[str, bool | int | str] | None:
    try:
        jax.jit(lambda x: x, compiler_options=_QUICK).lower(0).compile()
    except jax.errors.JaxRuntimeError:  # a release of XLA without it
        return None
    return _QUICK


def is_top_level(*arguments: object) -> bool:
    """Whether no transformation is tracing a call on these. Under `jax.jit` even a constant's sum is traced."""
    return not any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves((arguments, jax.lax.add(0, 0))))
