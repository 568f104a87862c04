"""What a `State`'s properties compute: for each target, and for each of the states that vmap has stacked."""

import functools
from collections.abc import Callable
from dataclasses import dataclass
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from .._algorithms import quick
from .._algorithms.contract import leaf
from .._bayes.effects import Effects
from .._bayes.forms import CrossProducts, Form
from . import expansion, inference, softmax, sparse, target, uncertainty
from .batching import over_targets, safe_to_vmap
from .memory import Memory
from .params import Params, heads, row_loss
from .quadratics import Open
from .solution import Solution
from .summary import Count, Scores
from .tally import Tally
from .target import Source, Target

# As many as the widest state without `max_rows` holds.
_MOST_PRODUCTS = 2**27

T = TypeVar("T")


@dataclass(frozen=True)
class Fields:
    """Those of a `State`."""

    params: Params
    count: Count
    solutions: Solution  # with a leading axis of summaries: one under the square loss, or else one for each target
    memories: Scores | Memory  # likewise
    skipped: Array


@functools.partial(jax.jit, static_argnums=(1, 2))
def read(state: Fields, quantity: Callable[..., Array], is_sparse: bool, *arguments: Array) -> Array:
    """A `quantity` of each solution."""

    def of_one(state: Fields) -> Array:
        return jax.vmap(lambda each: quantity(each, *arguments))(_projected(state) if is_sparse else state.solutions)

    return _by_target(of_one, state)


def _by_target(of_one: Callable[..., T], state: Fields, *stacked: Array) -> T:
    """Axes of summaries and of their targets are joined in one, after those that vmap has stacked."""
    quick.make_room()
    targets = heads(state.params)

    def joined(values: Array) -> Array:
        return values.reshape(targets, *values.shape[2:]) if targets else values[0, 0]

    def read(state: Fields, *stacked: Array) -> T:
        return jax.tree.map(joined, of_one(state, *stacked))

    for _ in range(state.skipped.ndim):
        read = jax.vmap(read)
    return read(state, *stacked)


def located(state: Fields, level: ArrayLike) -> Effects[Array]:
    return _effects(state, leaf("level", level, state.solutions.level.dtype, "strictly between 0 and 1"))


@jax.jit
def _effects(state: Fields, level: Array) -> Effects[Array]:
    def of_one(state: Fields, level: Array) -> Effects[Array]:
        return _inferred(state, functools.partial(inference.located, level, _rank(state.params)))

    return _by_target(lambda each: safe_to_vmap(of_one)(each, level), state)


@jax.jit
def estimated(state: Fields) -> inference.Estimates:
    if state.params.classes:
        raise ValueError(
            "debiased and standard_error have no meaning under the multinomial loss, where adding to a coefficient in "
            "every class changes nothing. Fit the logistic loss to the rows of two classes."
        )
    if (dim := state.params.dim) ** 2 > _MOST_PRODUCTS:
        raise ValueError(
            f"debiased and standard_error need every product of two columns, and dim={dim:,} is too wide for that. "
            "Choose columns on some of the rows, and fit those on the others."
        )
    read = functools.partial(inference.estimated, _rank(state.params))
    return _by_target(safe_to_vmap(lambda each: _inferred(each, read)), state)


def _inferred(state: Fields, read: Callable[[Target], T], noise: Array | None = None) -> T:
    sources = Source(state.solutions, state.memories, open_rows(state), _rows(state), noise)
    return over_targets(functools.partial(target.of_each, read, row_loss(state.params)), sources, state.params.dim)


def open_rows(state: Fields) -> Open | None:
    """For each summary, unless there is only the shared one."""
    if not isinstance(state.memories, Memory):
        return None
    rows = jax.vmap(Memory.rows)(state.memories, state.solutions)
    return rows._replace(rivals=softmax.rivals(state.solutions, rows.X) if state.params.classes else None)


def _rows(state: Fields) -> Array:
    """Each target's effective number, with the axes of a solution's `level`."""
    return Tally.of(state.solutions, state.count).counts.rows.reshape(state.solutions.level.shape)


def _rank(params: Params) -> int:
    """Of G, at most."""
    return min(params.dim, params.max_rows or params.dim)


@safe_to_vmap
def _projected(state: Fields) -> Solution:
    params = state.params

    def of_one(own: tuple[Solution, Open | None, Array]) -> Solution:
        solution, rows, n = own
        if rows is None:
            form: Form[Array] = CrossProducts(*solution.summary.correlations())
        else:
            form = expansion.held(row_loss(params), solution, rows, n[0])
        return sparse.projected(solution, form, _rank(params), jnp.asarray(params.max_features))

    rows = open_rows(state) if params.max_rows else None
    return over_targets(of_one, (state.solutions, rows, _rows(state)), params.dim)


@functools.partial(jax.jit, static_argnums=1)
def predicted(state: Fields, is_sparse: bool, X: Array) -> Array:
    linear = read(state, Solution.linear, is_sparse, X.reshape(-1, X.shape[-1]))
    return row_loss(state.params).inverse_link(_by_row(state, linear, X))


@jax.jit
def variance(state: Fields, X: Array) -> Array:
    rows = X.reshape(-1, X.shape[-1])
    return _by_row(state, _by_target(lambda each: _variances(each, rows), state), X)


@safe_to_vmap
def _variances(state: Fields, X: Array) -> Array:
    return _inferred(state, functools.partial(uncertainty.variances, X))


@jax.jit
@jax.default_matmul_precision("highest")
def drawn(state: Fields, key: Array) -> tuple[Array, Array]:
    """Each of the states that vmap has stacked gets noise of its own."""
    width = uncertainty.noise_size(state.params.dim, state.params.max_rows)
    noise = jax.random.normal(key, (*state.solutions.level.shape, width), state.solutions.level.dtype)
    return _by_target(lambda each, noise: _inferred(each, uncertainty.drawn, noise), state, noise)


def _by_row(state: Fields, values: Array, X: Array) -> Array:
    """With the leading axes of X in place of the last one, and before that of any targets."""
    if heads(state.params) is None:
        return values.reshape(values.shape[:-1] + X.shape[:-1])
    return values.mT.reshape(values.shape[:-2] + X.shape[:-1] + values.shape[-2:-1])


def converged(solution: Solution) -> Array:
    return solution.posterior.mismatch <= 1


def estimate(solution: Solution) -> Array:
    return solution.estimate


def intercept(solution: Solution) -> Array:
    return solution.linear(jnp.zeros_like(solution.estimate[:1]))[:, 0]
