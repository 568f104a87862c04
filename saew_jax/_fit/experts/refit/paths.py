"""Sparse minimisers of a quadratic: the exact lasso path, and stepwise selection.

Both take the matrix [[H, b], [b', c]] of the objective c - 2 b'x + x'Hx, and both move by sweeping one
pivot of it at a time (Goodnight, "A tutorial on the SWEEP operator", 1979). Once a set of columns is swept,
the last column holds their least-squares coefficients and the others' residual correlations, and the corner
holds the objective.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax

from ... import compiling
from ...arrays import Device, Host, Side
from ..surrogate import objective

# A column that the chosen ones explain up to this share of its variance cannot join them.
_COLLINEAR = 1e-9
# As shares of the lowest penalty that leaves every column out. Neighbours differ by about 15%.
PENALTIES = np.geomspace(1, 1e-5, 80)
# Rounding could make the path cycle. It stops after this many changes for each column, and this many more.
_CHANGES_PER_COLUMN, _SPARE_CHANGES = 4, 20
# The subset search stops after this many moves without a better criterion.
_PATIENCE = 12
# The k-th column must lower the deviance by 2 ln(candidates / k) and this much more, which pure noise does in a few
# draws out of a hundred.
ENTRY = 6
# Only a column worth less than this share of the last gain leaves, so the search cannot cycle.
_LEAVING = 0.8
# Below this share of the empty model's objective, a fit is exact up to rounding.
_EXACT = 1e-13
_TINY = 1e-300  # for an empty model that is exact itself
# The edge of the first column over the last: far above rounding, and far below any real difference.
_TIE_BREAK = 1e-5


class Noise(NamedTuple):
    """How to read the objective as a likelihood."""

    rows: Host  # their effective number
    dispersion: Host  # the objective's expected fall for a useless column; zero to estimate it from the fit
    candidates: float  # the number of columns that the working set was chosen from


@compiling.jit
def solve(matrix: Device, largest_lasso: Device, largest_subset: Device, noise: Noise) -> tuple[Device, Device, Device]:
    """The lasso path with the best subset as a last row, their objectives, and the worth of the subset's columns."""
    subset, worth = _subset(matrix, largest_subset, noise)
    solutions = jnp.vstack([_lasso(matrix, largest_lasso), subset])
    return solutions, objective(matrix, solutions), worth


def least_objective(empty: Side) -> Side:
    """What counts as zero, given the objective of the empty model."""
    return _EXACT * empty + _TINY


def _deviance(objective: Device, noise: Noise, empty: Device) -> Device:
    """-2 ln likelihood, up to a constant."""
    fitted = jnp.log(jnp.maximum(objective, least_objective(empty))) * noise.rows
    return jnp.where(noise.dispersion > 0, objective / noise.dispersion, fitted)


def _sweep(matrix: Device, pivot: Device, entering: Device) -> Device:
    row, at = matrix[pivot], jnp.arange(len(matrix)) == pivot
    divisor = row[pivot]
    edge = jnp.where(at, -1, jnp.where(entering, row, -row)) / divisor
    inner = matrix - row[:, None] * (row / divisor)
    return jnp.where(at[:, None], edge, jnp.where(at, edge[:, None], inner))


def _free(matrix: Device, diagonal: Device) -> Device:
    return jnp.diagonal(matrix)[:-1] > _COLLINEAR * diagonal


class _Path(NamedTuple):
    matrix: Device
    signs: Device  # of the coefficients; zero outside the support
    penalty: Device  # at the last change of support
    solutions: Device  # (penalties, columns)
    changes: Device


def _lasso(matrix: Device, largest: Device) -> Device:
    """The lasso at falling penalties, (penalties, columns), for as long as it has at most `largest` columns.

    Between two changes of support, the coefficients in it and the correlations outside it are linear in the
    penalty (Osborne, Presnell and Turlach, 2000).
    """
    size = len(matrix) - 1
    diagonal = jnp.diagonal(matrix)[:-1]
    top = jnp.abs(matrix[-1, :-1]).max()
    penalties = top * PENALTIES

    def change_support(carry: _Path) -> _Path:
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
        return _Path(_sweep(matrix, pivot, ~active[pivot]), signs, event, path, count + 1)

    def unfinished(path: _Path) -> Device:
        cycling = path.changes >= _CHANGES_PER_COLUMN * size + _SPARE_CHANGES
        return (path.penalty > penalties[-1]) & (jnp.count_nonzero(path.signs) <= largest) & ~cycling

    start = _Path(matrix, jnp.zeros(size), top, jnp.zeros((len(PENALTIES), size)), jnp.zeros((), int))
    return lax.while_loop(unfinished, change_support, start).solutions


class _Search(NamedTuple):
    matrix: Device
    active: Device
    last_gain: Device
    best: Device  # the criterion of `coefficients`
    coefficients: Device
    costs: Device  # by how much the objective would rise without each of them
    stale: Device  # steps since `best` fell


def _subset(matrix: Device, largest: Device, noise: Noise) -> tuple[Device, Device]:
    """Forward and backward selection under an extended BIC: the coefficients, and each one's worth."""
    size = len(matrix) - 1
    diagonal, scale = jnp.diagonal(matrix)[:-1], matrix[-1, -1]

    def move(search: _Search) -> _Search:
        matrix, active = search.matrix, search.active
        worth = matrix[-1, :-1] ** 2 / jnp.abs(jnp.diagonal(matrix)[:-1])
        k = active.sum().astype(float)
        price = 2 * (k * jnp.log(noise.candidates) - lax.lgamma(k + 1)) + ENTRY * k
        criterion = _deviance(matrix[-1, -1], noise, scale) + price * jnp.asarray(noise.rows) / jnp.maximum(
            -k + noise.rows, 1
        )
        better = criterion < search.best
        costs = jnp.where(active, worth, jnp.inf)
        gains = jnp.where(~active & _free(matrix, diagonal) & (k < largest), worth * tie_breaks(size), 0)
        leaves = costs.min() < _LEAVING * search.last_gain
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


def tie_breaks(size: int) -> Host:
    """Factors under which, of columns that are equally good up to rounding, the first one wins."""
    return 1 - _TIE_BREAK * np.arange(size) / size
