"""How the engine's programs are compiled and run."""

import contextlib
import dataclasses
import functools
from collections.abc import Callable, Iterator
from typing import Any, TypeVar

import jax

from .._drivers import sharding
from . import threads
from .losses import LOSSES, Loss

Result = TypeVar("Result")

# A first fit is mostly compilation. XLA's older CPU code generator takes a third less time, and its code runs as fast.
_OPTIONS = {"xla_cpu_use_fusion_emitters": False}


def _flatten(loss: Loss) -> tuple[list[object], type[Loss]]:
    # The class goes into the structure. `register_dataclass` leaves it out of comparisons, so a cache of compiled
    # programs could take one loss for another with as many fields.
    return [getattr(loss, field.name) for field in dataclasses.fields(loss)], type(loss)


# Here and not beside the classes, which must load without JAX.
for _loss in LOSSES.values():
    jax.tree_util.register_pytree_node(_loss, _flatten, lambda kind, numbers: kind(*numbers))


@contextlib.contextmanager
def engine_settings() -> Iterator[None]:
    """JAX as the engine needs it, for this thread alone, whatever the caller has set; and one thread for BLAS."""
    with jax.enable_x64(), jax.numpy_rank_promotion("allow"), sharding.outside_context_mesh(), threads.single():
        yield


def jit(function: Callable[..., Result], static: tuple[str, ...] = ()) -> Callable[..., Result]:
    """`jax.jit` for a function that is never called from another jitted one. It sets no global option."""

    @functools.cache
    def compiled() -> Callable[..., Result]:
        return jax.jit(function, static_argnames=static, compiler_options=_supported())

    return functools.wraps(function)(lambda *args, **kwargs: compiled()(*args, **kwargs))


@functools.cache
def _supported() -> dict[str, Any] | None:
    try:
        jax.jit(lambda x: x, compiler_options=_OPTIONS).lower(0).compile()
    except jax.errors.JaxRuntimeError:  # a release of XLA without the option
        return None
    return _OPTIONS
