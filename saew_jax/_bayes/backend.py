"""The two operations that NumPy and JAX do not spell alike."""

from collections.abc import Callable
from typing import Generic, NamedTuple, Protocol, TypeVar

from .._arrays import Side

Carry = TypeVar("Carry")


class Loop(Protocol):
    def __call__(
        self, goes_on: Callable[[Carry], object], step: Callable[[Carry], Carry], start: Carry, /
    ) -> Carry: ...


class Backend(NamedTuple, Generic[Side]):
    inverse_root: Callable[[Side], Side]  # R such that R'R is the inverse of a positive definite matrix
    while_loop: Loop


def while_loop(goes_on: Callable[[Carry], object], step: Callable[[Carry], Carry], carry: Carry, /) -> Carry:
    """`jax.lax.while_loop`, on the host."""
    while goes_on(carry):
        carry = step(carry)
    return carry
