"""Many solves at once: together on an accelerator, and one after another on a CPU.

There, JAX 0.10 can hang for good on two independent batches of triangular solves, if it has only two threads.
In turn, each solve also stays in the cache, and takes only its own working set and its own number of sweeps.
"""

import functools
from collections.abc import Callable
from typing import TypeVar

import jax
from jax import lax

A = TypeVar("A")
B = TypeVar("B")
# Each of a batch's matrices, stacked, holds about this many numbers: 256 MiB in float32.
_BATCH_NUMBERS = 2**26


def over_targets(function: Callable[[A], B], arguments: A, dim: int) -> B:
    """Map over the leading axis."""
    in_turn = functools.partial(lax.map, function)
    return _by_platform(in_turn, functools.partial(in_turn, batch_size=max(1, _BATCH_NUMBERS // dim**2)), arguments)


def safe_to_vmap(function: Callable[..., B]) -> Callable[..., B]:
    """The function, jitted, which a caller's `vmap` runs in turn on a CPU. There it has no reverse-mode gradient."""
    return jax.jit(functools.partial(_by_platform, jax.custom_batching.sequential_vmap(function), function))


def _by_platform(cpu: Callable[..., B], other: Callable[..., B], *arguments: object) -> B:
    """Tracing both takes seconds, so that is left to machines that have both."""
    if jax.default_backend() == "cpu":
        return cpu(*arguments)
    return lax.platform_dependent(*arguments, cpu=cpu, default=other)
