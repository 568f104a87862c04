"""What a `State`'s properties compute: for each target, and for each of the states that vmap has stacked."""

import functools
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from ..._bayes.forms import CrossProducts, Form
from ..._inference.effects import Effects
from ..contract import leaf
from . import expansion, inference, sparse
from .batching import over_targets, safe_to_vmap
from .params import Params, row_loss
from .solution import Solution
from .summary import Count, Scores

# As many as the widest state without `max_rows` holds.
_MOST_PRODUCTS = 2**27

T = TypeVar("T")


@dataclass(frozen=True)
class Fields:
    """Those of a `State`."""

    params: Params
    count: Count
    solutions: Solution  # with a leading axis of summaries: one under the square loss, or else one for each target
    memories: Scores | expansion.Memory  # likewise
    skipped: Array


@functools.partial(jax.jit, static_argnums=(1, 2))
def read(state: Fields, quantity: Callable[..., Array], is_sparse: bool, *arguments: Array) -> Array:
    """A `quantity` of each solution."""

    def of_one(state: Fields) -> Array:
        return jax.vmap(lambda each: quantity(each, *arguments))(_projected(state) if is_sparse else state.solutions)

    return _by_target(of_one, state)


def _by_target(of_one: Callable[[Fields], T], state: Fields) -> T:
    """Axes of summaries and of their targets are joined in one, after those that vmap has stacked."""
    targets = state.params.targets

    def joined(values: Array) -> Array:
        return values.reshape(targets, *values.shape[2:]) if targets else values[0, 0]

    def read(state: Fields) -> T:
        return jax.tree.map(joined, of_one(state))

    for _ in range(state.skipped.ndim):
        read = jax.vmap(read)
    return read(state)


def located(state: Fields, level: ArrayLike) -> Effects[Array]:
    return _effects(state, leaf("level", level, state.solutions.level.dtype, "strictly between 0 and 1"))


@jax.jit
def _effects(state: Fields, level: Array) -> Effects[Array]:
    def of_one(state: Fields, level: Array) -> Effects[Array]:
        return _inferred(state, functools.partial(inference.located, level, _rank(state.params)))

    return _by_target(lambda each: safe_to_vmap(of_one)(each, level), state)


@jax.jit
def estimated(state: Fields) -> inference.Estimates:
    if (dim := state.params.dim) ** 2 > _MOST_PRODUCTS:
        raise ValueError(
            f"debiased and standard_error need every product of two columns, and dim={dim:,} is too wide for that. "
            "Choose columns on some of the rows, and fit those on the others."
        )
    read = functools.partial(inference.estimated, _rank(state.params))
    return _by_target(safe_to_vmap(lambda each: _inferred(each, read)), state)


def _inferred(state: Fields, read: Callable[[inference.Target], T]) -> T:
    def of_one(own: tuple[Solution, Any]) -> T:
        return inference.of_each(read, row_loss(state.params), *own, state.count.rows)

    return over_targets(of_one, (state.solutions, state.memories), state.params.dim)


def _rank(params: Params) -> int:
    """Of G, at most."""
    return min(params.dim, params.max_rows or params.dim)


@safe_to_vmap
def _projected(state: Fields) -> Solution:
    params = state.params

    def of_one(own: tuple[Solution, Any]) -> Solution:
        solution, memory = own
        if params.max_rows is None:
            form: Form[Array] = CrossProducts(*solution.summary.correlations())
        else:
            form = expansion.held(row_loss(params), solution, memory.open, state.count.rows)
        return sparse.projected(solution, form, _rank(params), jnp.asarray(params.max_features))

    return over_targets(of_one, (state.solutions, state.memories), params.dim)


def converged(solution: Solution) -> Array:
    return solution.posterior.mismatch <= 1


def estimate(solution: Solution) -> Array:
    return solution.estimate


def intercept(solution: Solution) -> Array:
    return solution.linear(jnp.zeros_like(solution.estimate[:1]))[:, 0]
