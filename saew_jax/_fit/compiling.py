"""Compiling the larger programs of `fit` quickly, since a first fit is mostly compilation."""

import functools
from collections.abc import Callable
from typing import Any

import jax

# XLA's older CPU code generator takes a third less time over these programs, and they run as fast.
_OPTIONS = {"xla_cpu_use_fusion_emitters": False}


def jit(function: Callable[..., Any], **keywords: Any) -> Callable[..., Any]:
    """`jax.jit` for a function that is never called from another jitted one. It sets no global option."""

    @functools.cache
    def compiled() -> Any:
        return jax.jit(function, compiler_options=_supported(), **keywords)

    return functools.wraps(function)(lambda *args, **kwargs: compiled()(*args, **kwargs))


@functools.cache
def _supported() -> dict[str, Any] | None:
    try:
        jax.jit(lambda x: x, compiler_options=_OPTIONS).lower(0).compile()
    except jax.errors.JaxRuntimeError:  # a release of XLA without the option
        return None
    return _OPTIONS
