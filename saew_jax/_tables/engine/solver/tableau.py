"""Sparse minimisers of a quadratic: the lasso from a warm start, and stepwise selection.

Both move by sweeping one pivot of the matrix [H, b] at a time (Goodnight, "A tutorial on the SWEEP operator", 1979).
Once a set of columns is swept, the last column holds their solution of Hx = b, and what is left of b for the others.
The first column is the intercept's, and always stays.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.linalg import blas, lapack

from saew_jax._arrays import Host

# Added to the diagonal, as a share of it, so that a column can take over from those that it is a combination of.
_LASSO_RIDGE = 1e-10
# The shares of the diagonal that are tried in turn, until they outweigh rounding.
_RIDGES = np.geomspace(1e-16, 1, 9)
# A column that the chosen ones explain up to this share of its squares, as rounding would leave, cannot join a subset.
_COLLINEAR = 1e-13
# A near copy keeps less than this share, which is no more than the rows that a sample is likely to lack could add.
_NEAR_COPY = 0.01
# Rounding could make the lasso cycle. It stops after this many changes for each column.
_CHANGES_PER_COLUMN = 4
# Columns outside the support start this far within their bounds.
_WITHIN = 0.999
# The subset search stops after this many moves without a better criterion.
_PATIENCE = 8
# The edge of the first column over the last: far above rounding, and far below any real difference.
_TIE_BREAK = 1e-3


class Tableau:
    def __init__(self, hessian: Host, *rights: Host) -> None:
        self.matrix = np.asfortranarray(np.column_stack([hessian, *rights]))
        self.swept, self._square = np.zeros(len(hessian), bool), slice(len(hessian))

    @property
    def right(self) -> Host:
        return self.matrix[:, -1]

    def sweep(self, pivot: int) -> None:
        """Bring a column in, or take it out."""
        row = self.matrix[pivot].copy()
        blas.dger(-1 / row[pivot], row[self._square], row, a=self.matrix, overwrite_a=True)
        edge = row / (-row[pivot] if self.swept[pivot] else row[pivot])
        edge[pivot] = -1 / row[pivot]
        self.matrix[pivot], self.matrix[:, pivot] = edge, edge[self._square]
        self.swept[pivot] ^= True

    def start_with(self, chosen: Host) -> None:
        """Sweep the first columns all at once, which is faster."""
        inside = np.flatnonzero(chosen)
        root = inverse_root(self.matrix[np.ix_(inside, inside)])
        half = root @ self.matrix[inside]
        edges = root.T @ half
        edges[:, inside] = -root.T @ root
        self.matrix -= half[:, self._square].T @ half
        self.matrix[inside], self.matrix[:, inside] = edges, edges[:, self._square].T
        self.swept[inside] = True


def inverse_root(hessian: Host) -> Host:
    """R such that R'R is the inverse. A matrix that rounding left indefinite gets as much ridge as it needs."""
    size = np.sqrt(np.diagonal(hessian))
    scaled = hessian / size / size[:, None]
    for ridge in _RIDGES:
        scaled.flat[:: len(size) + 1] = 1 + ridge
        factor, failure = lapack.dpotrf(scaled, lower=True)
        if not failure and np.isfinite(factor.trace()):
            return lapack.dtrtri(factor, lower=True, overwrite_c=True)[0] / size
    raise FloatingPointError("The fit overflowed. Rescale the most extreme of X, y and sample_weight.")


def lasso(hessian: Host, gradient: Host, start: Host, penalties: Host, bounded: Host) -> Host:
    """The x that minimises gradient'(x - start) + (x - start)'H(x - start) / 2 + penalties'|x|, with x[bounded] >= 0.

    It begins at a gradient under which `start` is the solution, and moves to the true one. Between two changes of
    support, the solution is linear in that move (Garrigues and El Ghaoui, 2008).
    """
    stops = (penalties > 0) | bounded  # at zero
    x, signs, active = start.copy(), np.sign(start), (start != 0) | ~stops
    within = ~active & ~bounded
    worst = np.max(abs(gradient[within]) / penalties[within], initial=_WITHIN)
    present = np.where(active, -signs * penalties, np.where(bounded, abs(gradient), gradient * (_WITHIN / worst)))
    ceilings = np.where(bounded, np.inf, penalties)
    tableau = Tableau(hessian + np.diag(_LASSO_RIDGE * np.diagonal(hessian)), gradient - present)
    tableau.start_with(active)
    left = 1.0
    with np.errstate(divide="ignore", invalid="ignore"):
        for _ in range(_CHANGES_PER_COLUMN * len(x)):
            rates, active = tableau.right, tableau.swept
            joins = np.where(rates != 0, (np.where(rates > 0, ceilings, -penalties) - present) / rates, np.inf)
            events = np.where(active, np.where((signs * rates > 0) & stops, x / rates, np.inf), joins)
            pivot = int(events.argmin())
            length = min(max(events[pivot], 0), left)
            x -= length * rates * active
            present += length * rates * ~active
            left -= length
            if left <= 0:
                break
            signs[pivot], x[pivot] = 1 if bounded[pivot] else -np.sign(present[pivot]), 0
            tableau.sweep(pivot)
    return np.where(bounded, np.maximum(x, 0), x)


def independent(hessian: Host) -> Host:
    """Whether each column adds something to those before it."""
    tableau = Tableau(hessian, np.zeros(len(hessian)))
    for pivot in range(len(hessian)):
        if tableau.matrix[pivot, pivot] > _LASSO_RIDGE * hessian[pivot, pivot]:
            tableau.sweep(pivot)
    return tableau.swept


class Sampled(NamedTuple):
    right: Host  # without the dropped rows' gradient
    chance: float  # the most that the draws plausibly make a column gain: zero if none were made


def subset(
    hessian: Host,
    right: Host,
    price: Callable[[int], float],
    largest: int,
    backward: bool,
    kept: Host,
    sampled: Sampled,
) -> Host:
    """Which columns minimise x'Hx - 2 right'x + price(their number), as far as stepwise moves can tell.

    The search starts from the intercept and the `kept` columns, which stay and are not counted. If `backward`, another
    starts from all columns, which finds those that only matter together.

    If H is a sample's, a few rows that it lacks may be all that tells a column from the chosen ones, and H is then far
    too low. So a near copy joins only if the `sampled` rows alone give half of its pull, beyond what chance would.
    """
    search = _Search(Tableau(hessian, sampled.right, right), price, largest, np.append(0, kept), sampled.chance)
    search.climb()
    if backward:
        search.fill()
        search.empty()
    return search.best


class _Search:
    def __init__(
        self, tableau: Tableau, price: Callable[[int], float], largest: int, fixed: Host, chance: float
    ) -> None:
        self._tableau, self._price, self._largest = tableau, price, largest
        self._whole, self._edges = np.diagonal(tableau.matrix).copy(), 1 / tie_breaks(len(tableau.swept))
        self._fixed, self._chance = fixed, chance
        for pivot in fixed:
            if self._tableau.matrix[pivot, pivot] > _COLLINEAR * self._whole[pivot]:
                self._tableau.sweep(pivot)
        self.best, self._size = self._tableau.swept.copy(), 0
        self._rise = 0.0  # of the objective over the best set's, which keeps more digits than either
        self._best_price = price(0)

    def _worths(self) -> tuple[Host, Host]:
        """The gain from adding each column, and the cost of dropping it."""
        swept, diagonal = self._tableau.swept, np.diagonal(self._tableau.matrix)
        is_unsure = self._tableau.matrix[:, -2] ** 2 < self._chance * diagonal + self._tableau.right**2 / 4
        free = ~swept & (diagonal > np.where(is_unsure, _NEAR_COPY, _COLLINEAR) * self._whole)
        worths = self._tableau.right**2 / np.where(swept | free, abs(diagonal), 1) * self._edges
        costs = np.where(swept, worths, np.inf)
        costs[self._fixed] = np.inf
        return worths * free, costs

    def _move(self, pivot: int) -> bool:
        """Says whether it reached a new best."""
        self._rise -= self._tableau.right[pivot] ** 2 / self._tableau.matrix[pivot, pivot]
        self._size += -1 if self._tableau.swept[pivot] else 1
        self._tableau.sweep(pivot)
        price = self._price(self._size)
        if self._size > self._largest or self._rise + price >= self._best_price:
            return False
        self.best, self._rise, self._best_price = self._tableau.swept.copy(), 0.0, price
        return True

    def climb(self) -> None:
        stale = 0
        while stale < _PATIENCE and self._size < self._largest and (gains := self._worths()[0]).max() > 0:
            stale = 0 if self._move(int(gains.argmax())) else stale + 1

    def fill(self) -> None:
        while (gains := self._worths()[0]).max() > 0:
            self._move(int(gains.argmax()))

    def empty(self) -> None:
        while self._size:
            self._move(int(self._worths()[1].argmin()))


def tie_breaks(size: int) -> Host:
    """Factors on a cost, under which the first of columns that are equally good up to rounding wins."""
    return 1 + _TIE_BREAK * np.arange(size) / size
