"""Programs that compile in less time and memory."""

import contextlib
import functools
import gc
import os
from collections.abc import Callable
from pathlib import Path
from typing import TypeVar

import jax
import numpy as np

Result = TypeVar("Result")

# XLA's older CPU code generator takes a third less time and far less memory, and its code runs as fast.
_QUICK: dict[str, bool | int | str] = {"xla_cpu_use_fusion_emitters": False}
# These save a third more, and small steps run no slower. Sums are then no longer taken in trees, which costs float32
# about a digit at this many rows, and more beyond.
_SMALL: dict[str, bool | int | str] = {
    "xla_backend_optimization_level": 1,
    "xla_disable_hlo_passes": "tree_reduction_rewriter",
}
_SMALL_ROWS = 2**14
_MAPPINGS, _MOST_MAPPINGS = Path("/proc/self/maps"), Path("/proc/sys/vm/max_map_count")
# Of the usual 65,530 that leaves 16,000, which is room for several steps with their gradients.
_FULL = 0.75


def jit(function: Callable[..., Result], static: tuple[str, ...] = (), is_small: bool = False) -> Callable[..., Result]:
    """`jax.jit` for a function that is never called from another jitted one. It sets no global option."""

    @functools.cache
    def compiled() -> Callable[..., Result]:
        return jax.jit(function, static_argnames=static, compiler_options=_options(is_small))

    return functools.wraps(function)(lambda *args, **kwargs: compiled()(*args, **kwargs))


def by_rows(function: Callable[..., Result], static: tuple[str, ...] = ()) -> Callable[[int], Callable[..., Result]]:
    """`jit`, for a call whose steps have so many rows."""
    large, small = (jit(function, static, is_small) for is_small in (False, True))
    return lambda rows: small if rows <= _SMALL_ROWS else large


@functools.cache
def _options(is_small: bool) -> dict[str, bool | int | str] | None:
    """But for those that the user has set."""
    wanted = _QUICK | _SMALL if is_small and jax.default_backend() == "cpu" else _QUICK
    options = {name: value for name, value in wanted.items() if name not in os.environ.get("XLA_FLAGS", "")}
    try:
        jax.jit(lambda x: x, compiler_options=options).lower(np.int32(0)).compile()
    except jax.errors.JaxRuntimeError:  # a release of XLA without one of them
        return None
    return options


def make_room() -> None:
    """Before compiling, drop JAX's programs if they have nearly all the memory mappings that Linux allows a process.

    Each kernel of a CPU's program takes a few, and XLA aborts when none is left. A dropped program compiles anew.
    """
    with contextlib.suppress(OSError, ValueError):
        if _MAPPINGS.read_bytes().count(b"\n") > _FULL * int(_MOST_MAPPINGS.read_text()):
            jax.clear_caches()
            gc.collect()


def is_top_level(*arguments: object) -> bool:
    """Whether no transformation is tracing a call on these. Under `jax.jit` even a new constant is traced."""
    return not any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves((arguments, jax.lax.iota("int32", 1))))
