"""JAX's side of what `_bayes` takes as arguments."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.linalg import solve_triangular

from .._algorithms.control import varying_like
from .._bayes.backend import Carry
from .._bayes.forms import rounding
from .batching import in_turn

# No matrix needs a larger ridge to outweigh its rounding, unless it has overflowed.
_LARGEST_RIDGE = 1e4


@jax.custom_jvp
def inverse_root(matrix: Array) -> Array:
    """Of the matrix plus the first ridge that outweighs its rounding: none, and then going up by tens."""
    identity, least = jnp.eye(len(matrix), dtype=matrix.dtype), rounding(matrix)

    def attempt(carry: tuple[Array, Array]) -> tuple[Array, Array]:
        floor = 10 * carry[1]
        return lax.linalg.cholesky(matrix + (floor - least) * identity, symmetrize_input=False), floor

    def failed(carry: tuple[Array, Array]) -> Array:
        factor, floor = carry
        return ~(jnp.diagonal(factor).min() ** 2 > floor / 2) & (floor < _LARGEST_RIDGE)

    start = jnp.zeros_like(matrix), jnp.asarray(least / 10, matrix.dtype)
    return solve_triangular(lax.while_loop(failed, attempt, varying_like(start, matrix))[0], identity, lower=True)


@inverse_root.defjvp
def _inverse_root_with_tangent(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    """R A R' = I, so dR R^-1 is minus the lower half of R dA R'. No triangular solve is left to batch."""
    root = in_turn(inverse_root)(*primals)
    halves = jnp.tri(len(root), dtype=root.dtype) - jnp.eye(len(root), dtype=root.dtype) / 2
    return root, -(halves * (root @ tangents[0] @ root.T)) @ root


def once(goes_on: Callable[[Carry], object], step: Callable[[Carry], Carry], start: Carry, /) -> Carry:
    """A loop of Newton steps that starts at its solution has the derivative of one."""
    return step(start)


def while_loop(goes_on: Callable[[Carry], object], step: Callable[[Carry], Carry], start: Carry, /) -> Carry:
    return lax.while_loop(goes_on, step, varying_like(start, *jax.tree.leaves((start, goes_on(start)))))
