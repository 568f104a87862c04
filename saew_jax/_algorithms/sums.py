"""Running sums that keep growing in float32, however long the stream."""

import functools
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

# GPUs multiply float32 matrices with 10-bit mantissas unless told otherwise.
matmul = functools.partial(jnp.matmul, precision=lax.Precision.HIGHEST)


class Sum(NamedTuple):
    """A compensated (Kahan) sum: `excess` is the rounding error that `value` holds."""

    value: Array
    excess: Array

    @staticmethod
    def zeros(shape: tuple[int, ...], dtype: Any) -> "Sum":
        return Sum(jnp.zeros(shape, dtype), jnp.zeros(shape, dtype))

    def add(self, term: Array) -> "Sum":
        term = term - self.excess
        value = self.value + term
        return Sum(value, (value - self.value) - term)

    def times(self, factor: Array) -> "Sum":
        return Sum(self.value * factor, self.excess * factor)

    def mean_with(self, term: Array, n: Array) -> "Sum":
        """Read the sum as a mean of n - 1 terms, and add the n-th."""
        return self.add((term - self.value) / n.astype(term.dtype))


class Norm(NamedTuple):
    """The root of a sum of squares, held in units of its largest term so that no square overflows."""

    largest: Array
    squares: Sum

    @staticmethod
    def zero(dtype: Any) -> "Norm":
        return Norm(jnp.zeros((), dtype), Sum.zeros((), dtype))

    def add(self, term: Array) -> "Norm":
        largest = jnp.maximum(self.largest, term)
        squares = self.squares.times(ratio(self.largest, largest) ** 2).add(ratio(term, largest) ** 2)
        return Norm(largest, squares)

    @property
    def value(self) -> Array:
        return self.largest * jnp.sqrt(self.squares.value)


def ratio(numerator: Array, denominator: Array) -> Array:
    """Divide, where a zero denominator comes with a zero numerator."""
    return numerator / jnp.where(denominator > 0, denominator, 1)


def root_mean_square(values: Array, shares: Array) -> Array:
    """Along the first axis, under shares that add up to 1. No square overflows."""
    largest = jnp.abs(values).max(0)
    return largest * jnp.sqrt(jnp.sum(shares * ratio(values, largest[None]) ** 2, 0))


def increment(counter: Array, by: Array | bool = True) -> Array:
    """Count up, and stop at the largest integer rather than wrap around."""
    return counter + jnp.minimum(jnp.asarray(by, counter.dtype), jnp.iinfo(counter.dtype).max - counter)
