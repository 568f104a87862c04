"""The best subset of columns under an extended BIC, fitted without shrinkage."""

import math

import numpy as np

from saew_jax._arrays import Host

from . import kinks, lasso, loo, newton, tableau
from .design import support
from .loo import Candidate
from .objective import Objective

# The k-th column must lower the deviance by 2 ln(candidates / k) and this much more, which pure noise does in a few
# draws out of a hundred.
_ENTRY = 6
# A column leaves again if its robust squared z-score is below this share of that: few rows, or noisy ones, chose it.
ROBUST_SHARE = 0.6
# The search is made again around its own result, with the noise that this leaves, at most this often in all.
_ROUNDS, _QUICK_ROUNDS = 4, 2
# A thorough search tries every column of a table up to this wide, unless rows times columns squared pass this.
_ALL_TRIED, _COSTLY = 400, 5e8
# The search from all columns needs this many rows for each.
_ROWS_PER_COLUMN = 3
# The draws seldom move a direction's gradient by five standard errors, which is this much deviance.
_DRAWN_DEVIANCE = 25
# A column that only just got in costs this many degrees of freedom. The cost fades like a Gaussian of this width in the
# column's z-score.
_SEARCH_COST, _SEARCH_WIDTH = 5, 2


def best(objective: Objective, start: Candidate, largest: float, thorough: bool) -> Candidate:
    always, usable = support(start.theta), objective.design.usable
    if thorough:
        is_small = len(usable) <= _ALL_TRIED + 1 and objective.y.shape[1] * len(usable) ** 2 <= _COSTLY
        always[:, usable if is_small else objective.design.near_copies()] = True
    largest, last, tried = min(largest, int(objective.observations - 2)), start, list[Candidate]()
    for _ in range(_ROUNDS if thorough else _QUICK_ROUNDS):
        objective = kinks.smoothed(objective, last.predictions, last.size)
        gradient = objective.whole_gradient(last.theta, last.derivatives)
        free = newton.with_violators(objective, last.theta, gradient, 0)
        theta = _searched(objective, last, always | free, largest, thorough)
        if any(np.array_equal(support(theta), support(other.theta)) for other in tried):
            break
        tried.append(last := _fitted(objective, theta, last))
        if not thorough and np.array_equal(support(theta), support(start.theta)):
            break
    dispersion = min(each.dispersion for each in tried)

    def criterion(each: Candidate) -> float:
        prices = sum(price(objective, size) for size in objective.sizes(each.theta))
        return 2 * objective.value(each.theta, each.predictions) / dispersion + prices

    return _pruned(objective, min(tried, key=criterion))


def price(objective: Objective, size: int) -> float:
    """Of a head's columns, in deviance. The last factor allows for the noise being estimated from the same rows."""
    rows, candidates = objective.observations, objective.design.candidates
    return (2 * (size * math.log(candidates) - math.lgamma(size + 1)) + _ENTRY * size) * rows / max(rows - size, 1)


def entry(candidates: int, sizes: Host) -> Host:
    """The squared z-score that each head's last column needs, as a column."""
    return 2 * np.log(candidates / np.maximum(sizes, 1))[:, None] + _ENTRY


def _searched(objective: Objective, around: Candidate, free: Host, largest: float, thorough: bool) -> Host:
    """Each head's best subset of the `free` columns, and its coefficients, on the objective's quadratic expansion."""
    design, found, theta = objective.design, objective.long_expansion(around.predictions), np.zeros_like(around.theta)
    working, room = design.working_set(free), int(max(largest - design.kept.sum(), 0))
    gradient = objective.gradient(around.theta, found.derivative, working.indices, working.Z)
    for head, slots in enumerate(working.slots):
        indices, Z = working.of(head)
        hessian = objective.hessian(found.curvature[head], indices, Z)
        right = hessian @ around.theta[head, indices] - gradient[head, slots]
        backward = thorough and objective.observations > _ROWS_PER_COLUMN * len(indices)
        if (bounded := design.constraints.bounded(indices)).any():
            # The search ignores signs, so it gets only the columns that are positive beside all the others.
            inside = (tableau.lasso(hessian, -right, 0 * right, 0 * right, bounded) > 0) | ~bounded
            indices, hessian, right = indices[inside], hessian[np.ix_(inside, inside)], right[inside]
        kept = np.flatnonzero(design.kept[indices])
        sampled = of_sample(objective, around.dispersion, right, objective.draws.gradient[head, indices])
        chosen = tableau.subset(
            hessian, right, lambda k: around.dispersion * price(objective, k), room, backward, kept, sampled
        )
        root = tableau.inverse_root(hessian[np.ix_(chosen, chosen)])
        theta[head, indices[chosen]] = root @ right[chosen] @ root
    is_free = np.append(False, ~design.kept[1:])
    theta[:, is_free] = objective.loss.sparsest(theta[:, is_free], design.constraints.nonnegative)
    theta[:, 1:] = design.constraints.projected(theta[:, 1:])
    return theta


def of_sample(objective: Objective, dispersion: float, right: Host, drawn: Host) -> tableau.Sampled:
    """`drawn` is the dropped rows' gradient, which `right` includes."""
    stands_for = np.average(objective.draws.ipw - 1, weights=objective.weights.total)
    return tableau.Sampled(right + objective.control * drawn, _DRAWN_DEVIANCE * dispersion * stands_for)


def _fitted(objective: Objective, theta: Host, near: Candidate) -> Candidate:
    """Without penalty on the support of `theta`. A pseudo-observation for each coefficient gives it a minimum."""
    design, soft = objective.design, objective.with_pseudo_observations(1 + objective.sizes(theta).sum())
    start = min((theta, objective.constant()), key=lambda each: soft.value(each, design.predictions(each)))
    tolerance = lasso.TOLERANCE * len(theta) * near.dispersion
    return loo.assessed(objective, newton.minimise(soft, start, support(theta) | design.kept, tolerance))


def _pruned(objective: Objective, subset: Candidate) -> Candidate:
    while (weak := loo.strengths(objective, subset) < ROBUST_SHARE * _entry(objective, subset)).any():
        subset = _fitted(objective, subset.theta * ~weak, subset)
    return subset


def optimism(objective: Objective, subset: Candidate) -> float:
    """The deviance by which the search makes a subset's estimated risk too low."""
    margins = np.maximum(np.sqrt(loo.strengths(objective, subset)) - np.sqrt(_entry(objective, subset)), 0)
    return float(2 * _SEARCH_COST * np.sum(np.exp(-((margins / _SEARCH_WIDTH) ** 2) / 2)))


def _entry(objective: Objective, subset: Candidate) -> Host:
    return entry(objective.design.candidates, objective.sizes(subset.theta))
