"""Sparse minimisers of a quadratic: the exact lasso path, and stepwise selection.

Both take the matrix [[H, b], [b', c]] of the objective c - 2 b'x + x'Hx, and both move by sweeping one
pivot of it at a time (Goodnight, "A tutorial on the SWEEP operator", 1979). Once a set of columns is swept,
the last column holds their least-squares coefficients and the others' residual correlations, and the corner
holds the objective.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from . import compiling

# A column that the chosen ones explain up to this share of its variance cannot join them.
_COLLINEAR = 1e-9
PENALTIES = np.geomspace(1, 1e-5, 80)
_PATIENCE = 12
ENTRY = 6
# Below this share of the empty model's objective, a fit is exact up to rounding.
EXACT = 1e-13


class Noise(NamedTuple):
    """How to read the objective as a likelihood."""

    rows: Any  # their effective number
    dispersion: Any  # the objective's expected fall for a useless column; zero to estimate it from the fit
    candidates: Any  # the number of columns that the working set was chosen from


@compiling.jit
def solve(matrix: Array, largest: Array, noise: Noise) -> tuple[Array, Array, Array]:
    """The lasso path with the best subset as a last row, their objectives, and the worth of the subset's columns.

    `largest` holds the most columns that each of the two may use.
    """
    subset, worth = _subset(matrix, largest[1], noise)
    solutions = jnp.vstack([_lasso(matrix, largest[0]), subset])
    return solutions, objective(matrix, solutions), worth


def objective(matrix: Any, solutions: Any) -> Any:
    """For each row of `solutions`, in JAX or NumPy."""
    return ((solutions @ matrix[:-1, :-1] - 2 * matrix[-1, :-1]) * solutions).sum(1) + matrix[-1, -1]


def _deviance(objective: Array, noise: Noise, scale: Array) -> Array:
    """-2 ln likelihood, up to a constant. `scale` is the objective of the empty model."""
    fitted = noise.rows * jnp.log(jnp.maximum(objective, EXACT * scale + 1e-300))
    return jnp.where(noise.dispersion > 0, objective / noise.dispersion, fitted)


def _sweep(matrix: Array, pivot: Array, entering: Array) -> Array:
    row, at = matrix[pivot], jnp.arange(len(matrix)) == pivot
    divisor = row[pivot]
    edge = jnp.where(at, -1, jnp.where(entering, row, -row)) / divisor
    inner = matrix - row[:, None] * (row / divisor)
    return jnp.where(at[:, None], edge, jnp.where(at, edge[:, None], inner))


def _free(matrix: Array, diagonal: Array) -> Array:
    return jnp.diagonal(matrix)[:-1] > _COLLINEAR * diagonal


def _lasso(matrix: Array, largest: Array) -> Array:
    """The lasso at falling penalties, (penalties, columns), for as long as it has at most `largest` columns.

    Between two changes of support, the coefficients in it and the correlations outside it are linear in the
    penalty (Osborne, Presnell and Turlach, 2000).
    """
    size = len(matrix) - 1
    diagonal = jnp.diagonal(matrix)[:-1]
    top = jnp.abs(matrix[-1, :-1]).max()
    penalties = top * PENALTIES

    def change_support(carry: Any) -> Any:
        matrix, signs, penalty, path, count = carry
        level, slope = matrix[-1, :-1], (matrix @ jnp.append(signs, 0))[:-1]
        active, side = signs != 0, jnp.sign(level)
        can_join = ~active & _free(matrix, diagonal) & (side * slope < 1)
        joins = jnp.where(can_join, jnp.abs(level) / (1 - side * slope), 0)
        events = jnp.where(active & (signs * slope > 0), -level / slope, joins)
        pivot = events.argmax()
        event = jnp.clip(events[pivot], 0, penalty)
        solutions = jnp.where(active, level + jnp.maximum(penalties, event)[:, None] * slope, 0)
        solutions = jnp.where(active[pivot] & (penalties <= event)[:, None] & (jnp.arange(size) == pivot), 0, solutions)
        path = jnp.where((penalties < penalty)[:, None], solutions, path)
        signs = signs.at[pivot].set(jnp.where(active[pivot], 0, side[pivot]))
        return _sweep(matrix, pivot, ~active[pivot]), signs, event, path, count + 1

    def unfinished(carry: tuple[Array, ...]) -> Array:
        _, signs, penalty, _, count = carry
        return (penalty > penalties[-1]) & (jnp.count_nonzero(signs) <= largest) & (count < 4 * size + 20)

    start = matrix, jnp.zeros(size), top, jnp.zeros((len(PENALTIES), size)), jnp.zeros((), int)
    return lax.while_loop(unfinished, change_support, start)[3]


class _Search(NamedTuple):
    matrix: Array
    active: Array
    last_gain: Array
    best: Array  # the criterion of `coefficients`
    coefficients: Array
    costs: Array  # by how much the objective would rise without each of them
    stale: Array  # steps since `best` fell


def _subset(matrix: Array, largest: Array, noise: Noise) -> tuple[Array, Array]:
    """Forward and backward selection under an extended BIC: the coefficients, and each one's worth.

    The k-th column must lower the deviance by 2 ln(candidates / k) + ENTRY, which pure noise does in a few
    draws out of a hundred.
    """
    size = len(matrix) - 1
    diagonal, scale = jnp.diagonal(matrix)[:-1], matrix[-1, -1]

    def move(search: _Search) -> _Search:
        matrix, active = search.matrix, search.active
        worth = matrix[-1, :-1] ** 2 / jnp.abs(jnp.diagonal(matrix)[:-1])
        k = active.sum().astype(float)
        price = 2 * (k * jnp.log(noise.candidates) - lax.lgamma(k + 1)) + ENTRY * k
        criterion = _deviance(matrix[-1, -1], noise, scale) + price * noise.rows / jnp.maximum(noise.rows - k, 1)
        better = criterion < search.best
        costs = jnp.where(active, worth, jnp.inf)
        gains = jnp.where(~active & _free(matrix, diagonal) & (k < largest), worth * tilt(size), 0)
        # Only a column worth well under the last gain leaves, so the search cannot cycle.
        leaves = costs.min() < 0.8 * search.last_gain
        pivot = jnp.where(leaves, -costs, gains).argmax()
        stuck = ~leaves & (gains[pivot] <= 0)
        return _Search(
            _sweep(matrix, pivot, ~leaves),
            active.at[pivot].set(~leaves),
            jnp.where(leaves, search.last_gain - costs[pivot], gains[pivot]),
            jnp.minimum(criterion, search.best),
            jnp.where(better, jnp.where(active, matrix[-1, :-1], 0), search.coefficients),
            jnp.where(better, costs, search.costs),
            jnp.where(stuck, _PATIENCE, jnp.where(better, 0, search.stale + 1)),
        )

    zeros, zero = jnp.zeros(size), jnp.zeros(())
    start = _Search(matrix, zeros > 0, zero, zero + jnp.inf, zeros, zeros + jnp.inf, jnp.zeros((), int))
    found = lax.while_loop(lambda search: search.stale < _PATIENCE, move, start)
    return found.coefficients, found.costs


def tilt(size: int) -> np.ndarray:
    """Of columns that are equally good up to rounding, the first one wins."""
    return 1 - 1e-5 * np.arange(size) / size
