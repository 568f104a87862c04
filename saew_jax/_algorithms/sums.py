"""Running sums that keep growing in float32, however long the stream."""

import functools
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike, DTypeLike

T = TypeVar("T")
# GPUs multiply float32 matrices with 10-bit mantissas unless told otherwise.
matmul = functools.partial(jnp.matmul, precision=lax.Precision.HIGHEST)


class Sum(NamedTuple):
    """A compensated (Kahan) sum, `value - excess`.

    After `add`, the excess is the rounding error that `value` holds. That takes several passes over a large array.
    `defer` takes one: it adds to the excess alone, which must then be `settled` now and then.
    """

    value: Array
    excess: Array

    @staticmethod
    def zeros(shape: tuple[int, ...], dtype: DTypeLike) -> "Sum":
        return Sum(jnp.zeros(shape, dtype), jnp.zeros(shape, dtype))

    @property
    def whole(self) -> Array:
        return self.value - self.excess

    def defer(self, term: Array) -> "Sum":
        return Sum(self.value, self.excess - term)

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
    def zero(dtype: DTypeLike) -> "Norm":
        return Norm(jnp.zeros((), dtype), Sum.zeros((), dtype))

    def add(self, term: Array) -> "Norm":
        largest = jnp.maximum(self.largest, term)
        squares = self.squares.times(ratio(self.largest, largest) ** 2).add(ratio(term, largest) ** 2)
        return Norm(largest, squares)

    @property
    def value(self) -> Array:
        return self.largest * jnp.sqrt(self.squares.value)


def sums_in(tree: object) -> list[Sum]:
    """Those that can defer."""
    return [node for node in jax.tree.leaves(tree, is_leaf=_can_defer) if _can_defer(node)]


def with_sums(tree: T, sums: list[Sum]) -> T:
    """These in place of `sums_in(tree)`."""
    remaining = iter(sums)
    return jax.tree.map(lambda node: next(remaining) if _can_defer(node) else node, tree, is_leaf=_can_defer)


def settled(tree: T) -> T:
    """Move what each `Sum` in the tree has deferred into its value."""
    return with_sums(tree, [each.add(jnp.zeros_like(each.value)) for each in sums_in(tree)])


def _can_defer(node: object) -> bool:
    """A single number gains nothing by it."""
    return isinstance(node, Sum) and node.value.ndim > 0


def summed(terms: Array) -> Array:
    """Along the last axis. As a product with ones, it is several times faster on a CPU than `sum`."""
    return matmul(terms, jnp.ones(terms.shape[-1], terms.dtype))


def reciprocal(size: Array) -> Array:
    """1 / size, kept among the normal numbers. So it is finite at zero, and is never rounded to zero."""
    tiny = jnp.finfo(size.dtype).tiny
    return 1 / jnp.where(size < 1 / tiny, larger(size, tiny), 1 / tiny)


def larger(a: Array, b: ArrayLike) -> Array:
    """`jnp.maximum` without its care for NaN, which costs a CPU several instructions."""
    return jnp.where(a > b, a, b)


@jax.custom_jvp
def greatest(values: Array) -> Array:
    """`max` along the last axis, with a derivative that is never NaN."""
    return values.max(-1)


@greatest.defjvp
def _greatest_with_tangent(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    """JAX's own rule looks for entries equal to the maximum. XLA may compute them twice and round them differently."""
    values, at = primals[0], primals[0].argmax(-1, keepdims=True)
    return greatest(values), jnp.take_along_axis(tangents[0], at, -1)[..., 0]


@jax.custom_jvp
def ratio(numerator: Array, denominator: Array) -> Array:
    """Divide, where a zero denominator comes with a zero numerator."""
    return numerator / jnp.where(denominator > 0, denominator, 1)


@ratio.defjvp
def _ratio_with_tangent(primals: tuple[Array, Array], tangents: tuple[Array, Array]) -> tuple[Array, Array]:
    """JAX's own rule squares the denominator, which may be in any units."""
    found, is_positive = ratio(*primals), primals[1] > 0
    change = tangents[0] - jnp.where(is_positive, found, 0) * tangents[1]
    return found, change / jnp.where(is_positive, primals[1], 1)


def root(square: Array) -> Array:
    """The square root, which is 0 with a derivative of 0 from there down."""
    return jnp.where(square <= 0, 0, jnp.sqrt(jnp.where(square <= 0, 1, square)))


def root_mean_square(values: Array, shares: Array) -> Array:
    """Along the first axis, under shares that add up to 1. No square overflows."""
    largest = lax.stop_gradient(jnp.abs(values).max(0))
    return largest * root(jnp.sum(shares * ratio(values, largest[None]) ** 2, 0))


def increment(counter: Array, by: Array | bool = True) -> Array:
    """Count up, and stop at the largest integer rather than wrap around."""
    return counter + jnp.minimum(jnp.asarray(by, counter.dtype), jnp.iinfo(counter.dtype).max - counter)
