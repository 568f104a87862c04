"""Many targets under the square loss, which share one Hessian.

The search of `subsets` runs on it for all of them at once. A target is *settled* if its subset leaves nothing that the
lasso could use, and rests on no few rows. The others go through the whole solver, one at a time.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import sparse

from saew_jax._arrays import Host

from .. import tables
from ..config import Config
from ..linear import Solution
from . import loo, subsets, tableau
from .objective import Objective

# The Hessian of all columns costs the square of their number, and is worth that up to this many for each target.
_COLUMNS_PER_TARGET, _WIDEST = 500, 2048
# A subset has at most this many columns, and one for every so many rows. The search stops this many past its best.
_LARGEST, _ROWS_PER_COLUMN, _PATIENCE = 64, 8, 4
# A column that the chosen ones explain up to this share of its squares cannot join them.
_COLLINEAR = 1e-9
# The deviance that the other columns could gain is let go if it is below this share of the whole.
_NEGLIGIBLE = 2e-3
# A column's leverage, which is not allowed for here, matters if it has fewer effective rows than this.
_FEW_ROWS = 30
_TINY = 1e-280  # for a target that is constant


def applies(config: Config) -> bool:
    fits = config.dim <= min(_COLUMNS_PER_TARGET * len(config.losses), _WIDEST)
    return config.has_many_targets and config.loss.is_quadratic and fits and not config.constraints.nonnegative


class _Shared(NamedTuple):
    """The objective is theta' hessian theta / 2 - right' theta, for coefficients measured from the best constants."""

    indices: Host
    Z: Host
    hessian: Host
    right: Host  # (targets, indices)
    errors: Host  # (targets, rows): of those constants

    def fitted(self, chosen: list[Host]) -> Host:
        found = np.zeros_like(self.right)
        for own, right, slots in zip(found, self.right, chosen, strict=True):
            own[slots] = np.linalg.solve(self.hessian[np.ix_(slots, slots)], right[slots])
        return found

    def errors_at(self, theta: Host) -> Host:
        return self.errors + sparse.csr_array(theta) @ self.Z


def solve(objective: Objective, largest: float, thorough: bool) -> list[Solution | None]:
    """For an objective with a head for each target. None is for one that is not settled."""
    design, theta = objective.design, objective.constant()
    indices, Z = design.working_set(np.append(True, design.usable[1:])[None]).of(0)
    errors, fixed = theta[:, :1] - objective.y, np.flatnonzero((indices == 0) | design.kept[indices])
    hessian, right = objective.hessian(np.ones(Z.shape[1]), indices, Z), -objective.gradient(theta, errors, indices, Z)
    shared = _Shared(indices, tables.dense(Z), hessian, right, errors)
    room = int(max(min(largest + 1 - len(fixed), _LARGEST, objective.observations / _ROWS_PER_COLUMN), 0))
    prices = np.array([subsets.price(objective, size) for size in range(room + 1)])
    picks, sizes = _forward(shared, errors**2 @ objective.weights.fitting, fixed, prices, objective.observations)
    chosen, settled = [own[: len(fixed) + size] for own, size in zip(picks, sizes, strict=True)], sizes >= 0
    if thorough:
        errors = shared.errors_at(shared.fitted(chosen))
        objective = replace(objective, control=objective.best_control(errors))
        if objective.control < 1:
            shared = shared._replace(right=-objective.gradient(theta, shared.errors, indices, Z))
        dispersions = _noises(objective, errors, chosen).sum(1) / objective.weights.total.sum()
        chosen, kept = [], np.arange(1, len(fixed))
        for own, pull, drawn, dispersion in zip(
            picks, shared.right, objective.draws.gradient, dispersions, strict=True
        ):
            price = (dispersion * prices).item
            sampled = subsets.of_sample(objective, dispersion, pull[own], drawn[indices[own]])
            chosen.append(own[tableau.subset(hessian[np.ix_(own, own)], pull[own], price, room, True, kept, sampled)])
        settled = _are_settled(objective, shared, chosen) & (sizes < room)
    theta[:, indices] += shared.fitted(chosen)
    pairs = zip(objective.models(theta), settled, strict=True)
    return [Solution(model, objective.smoothing) if is_settled else None for model, is_settled in pairs]


def _forward(shared: _Shared, squares: Host, fixed: Host, prices: Host, rows: float) -> tuple[list[Host], Host]:
    """Each target's columns in the order of their entry, the `fixed` first; and how many of the others are best.

    Each is the one that lowers the squares most, given those before it, whose Cholesky factor grows by a row.
    """
    hessian, right, picks, sizes = shared.hessian, shared.right, list[Host](), list[int]()
    diagonal, tie_breaks = np.diagonal(hessian), tableau.tie_breaks(len(hessian))
    least = _COLLINEAR * diagonal
    for block in tables.blocks(len(right), len(hessian)):
        pulls, left_over, each = right[block], squares[block], np.arange(block.stop - block.start)
        left, factor, order = np.tile(diagonal, (len(each), 1)), np.zeros((len(each), 0, len(hessian))), []
        criteria, floor = list[Host](), loo.EXACT * squares[block] + _TINY
        for step in range(len(fixed) + len(prices) - 1):
            gains = pulls**2 / np.where(left > least, left, np.inf)
            j = np.full(len(each), fixed[step]) if step < len(fixed) else (gains / tie_breaks).argmax(1)
            is_new = left[each, j] > least[j]
            root = np.where(is_new, np.sqrt(abs(left[each, j])), np.inf)[:, None]
            row = (hessian[j] - np.einsum("tk,tkd->td", factor[each, :, j], factor)) / root
            pulls = pulls - row * pulls[each, j, None] / root
            left, left_over = left - row**2, left_over - gains[each, j]
            factor = np.concatenate([factor, row[:, None]], 1)
            order.append(np.where(is_new, j, -1))
            if step + 1 >= len(fixed):
                criteria.append(rows * np.log(np.maximum(left_over, floor)) + prices[len(criteria)])
                if len(criteria) > np.argmin(criteria, 0).max() + _PATIENCE:
                    break
        picks += [own[own >= 0] for own in np.transpose(order)]
        sizes += np.argmin(criteria, 0).tolist()
    return picks, np.array(sizes)


def _noises(objective: Objective, errors: Host, chosen: list[Host]) -> Host:
    """The variance that each row adds to each target's summed derivatives. Residuals are smaller than the noise."""
    weights, rows = objective.weights, objective.observations
    found = errors**2 + loo.EXACT * np.var(objective.y, axis=1, keepdims=True) + _TINY
    found *= weights.total * weights.single
    if (objective.draws.ipw > 1).any():
        found += loo.draw_noises(objective, errors)
    found *= rows / np.maximum(rows - np.array([[len(own)] for own in chosen]), 1)
    return found


def _are_settled(objective: Objective, shared: _Shared, chosen: list[Host]) -> Host:
    (indices, Z, hessian, right, _), theta, weights = shared, shared.fitted(chosen), objective.weights
    noises, squares, diagonal = _noises(objective, shared.errors_at(theta), chosen), Z * Z, np.diagonal(hessian)
    sandwiches, gradient, sizes = noises @ squares.T, theta @ hessian - right, np.array(list(map(len, chosen)))
    # By how much the other columns' squared z-scores pass those of noise: one at a time, and all together.
    excess = np.sum(gradient**2 / sandwiches, 1) - (len(indices) - sizes)
    variances, axes = np.linalg.eigh(hessian)
    if (rank := np.count_nonzero(is_spanned := variances > _COLLINEAR * variances[-1])) < objective.observations / 2:
        jointly = np.sum((gradient @ axes[:, is_spanned]) ** 2 / variances[is_spanned], 1)
        excess = np.maximum(excess, jointly * weights.total.sum() / noises.sum(1) - (rank - sizes))
    # That is what a ridge would gain of it.
    settled = excess.clip(0) ** 2 / (len(indices) + excess.clip(0)) < _NEGLIGIBLE * objective.observations
    has_rows = diagonal**2 > _FEW_ROWS * (squares**2 @ (weights.total * weights.single))
    for target, own in enumerate(chosen):
        own_variances = np.diagonal(np.linalg.inv(hessian[np.ix_(own, own)])) * sandwiches[target, own] / diagonal[own]
        is_free = (indices[own] > 0) & ~objective.design.kept[indices[own]]
        needed = subsets.ROBUST_SHARE * subsets.entry(objective.design.candidates, is_free.sum(keepdims=True)).item()
        settled[target] &= (has_rows[own] & (theta[target, own] ** 2 > needed * own_variances))[is_free].all()
    return settled
