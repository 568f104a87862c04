"""The loop that NumPy and JAX do not spell alike."""

from collections.abc import Callable
from typing import Protocol, TypeVar

Carry = TypeVar("Carry")


class Loop(Protocol):
    def __call__(
        self, goes_on: Callable[[Carry], object], step: Callable[[Carry], Carry], start: Carry, /
    ) -> Carry: ...


def while_loop(goes_on: Callable[[Carry], object], step: Callable[[Carry], Carry], carry: Carry, /) -> Carry:
    """`jax.lax.while_loop`, on the host."""
    while goes_on(carry):
        carry = step(carry)
    return carry
