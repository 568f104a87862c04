"""The best subset of columns under an extended BIC (Chen and Chen, 2008), fitted without shrinkage."""

import math
from dataclasses import replace

import numpy as np

from ...._arrays import Host
from . import kinks, lasso, newton, risk, tableau
from .objective import Objective, support
from .risk import Rated

# The k-th column must lower the deviance by 2 ln(candidates / k) and this much more, which pure noise does in a few
# draws out of a hundred.
_ENTRY = 6
# A column leaves again if its robust squared z-score is below this share of that: few rows, or noisy ones, chose it.
_ROBUST_SHARE = 0.6
# The search is repeated around its own result, with the noise that this leaves, at most this often.
_ROUNDS = 4
# A search that is not thorough only tries columns whose gradient is this many standard deviations.
_PROMISING = 3
# A thorough search tries every column of a table up to this wide, unless rows times columns squared pass this.
_ALL_TRIED, _COSTLY = 400, 5e8
# The search from all columns needs this many rows for each.
_ROWS_PER_COLUMN = 3
# A column that only just got in costs this many degrees of freedom. The cost fades like a Gaussian of this width in the
# column's z-score.
_SEARCH_COST, _SEARCH_WIDTH = 5, 2


def best(objective: Objective, start: Rated, largest: int, thorough: bool) -> Rated:
    usable = objective.design.usable
    always = np.zeros(0, int)
    if thorough:
        is_small = len(usable) <= _ALL_TRIED + 1 and len(objective.y) * len(usable) ** 2 <= _COSTLY
        always = np.flatnonzero(usable) if is_small else objective.design.twins()
    always = np.union1d(always, support(start.theta))
    largest, rated = min(largest, int(objective.observations - 2)), start
    tried: list[Rated] = []
    for _ in range(_ROUNDS):
        objective = kinks.smoothed(objective, rated.predictions, rated.size)
        gradient = objective.whole_gradient(rated.theta, rated.slopes)
        places = np.union1d(
            always,
            lasso.with_newcomers(
                objective, rated.theta, gradient, 0 if thorough else _PROMISING * np.sqrt(rated.noise)
            ),
        )
        theta = _searched(objective, rated, places, largest, thorough)
        if any(np.array_equal(support(theta), support(other.theta)) for other in tried):
            break
        tried.append(rated := _fitted(objective, theta, rated))
    dispersion = min(each.dispersion for each in tried)
    rated = min(
        tried,
        key=lambda each: (
            2 * objective.value(each.theta, each.predictions) / dispersion
            + _price(objective, objective.chosen(each.theta))
        ),
    )
    return _pruned(objective, rated)


def _price(objective: Objective, size: int) -> float:
    """In deviance. The last factor allows for the noise being estimated from the same rows."""
    rows, candidates = objective.observations, objective.design.candidates
    return (2 * (size * math.log(candidates) - math.lgamma(size + 1)) + _ENTRY * size) * rows / max(rows - size, 1)


def _entry(objective: Objective, size: int) -> float:
    return 2 * math.log(objective.design.candidates / max(size, 1)) + _ENTRY


def _searched(objective: Objective, around: Rated, places: Host, largest: int, thorough: bool) -> Host:
    """The best subset of the `places`, and its coefficients, on the objective's quadratic expansion."""
    Z, found = objective.design.columns(places), objective.expansion(around.predictions)
    hessian = objective.hessian(found.curvature, places, Z)
    right = hessian @ around.theta[places] - objective.gradient(around.theta, found.slope, places, Z)
    backward = thorough and objective.observations > _ROWS_PER_COLUMN * len(places)
    if (bounded := objective.bounded(places)).any():
        # The search ignores signs, so it gets only the columns that are positive beside all the others.
        zeros = np.zeros(len(places))
        inside = (tableau.lasso(hessian, -right, zeros, zeros, bounded) > 0) | ~bounded
        places, hessian, right = places[inside], hessian[np.ix_(inside, inside)], right[inside]
    kept, room = np.flatnonzero(np.isin(places, objective.design.kept)), max(largest - len(objective.design.kept), 0)
    chosen = tableau.subset(hessian, right, lambda k: around.dispersion * _price(objective, k), room, backward, kept)
    root, theta = tableau.inverse_root(hessian[np.ix_(chosen, chosen)]), np.zeros(len(around.theta))
    theta[places[chosen]] = root @ right[chosen] @ root
    return np.where(objective.bounded(np.arange(len(theta))), np.maximum(theta, 0), theta)


def _fitted(objective: Objective, theta: Host, near: Rated) -> Rated:
    """Without penalty on the support of `theta`."""
    places = np.union1d(support(theta), objective.design.kept)
    soft = replace(objective, y=objective.softened(1 + objective.chosen(theta)))
    start = min((theta, objective.constant()), key=lambda each: soft.value(each, soft.predictions(each)))
    return risk.rate(objective, newton.minimise(soft, start, places, lasso.TOLERANCE * near.dispersion))


def _pruned(objective: Objective, rated: Rated) -> Rated:
    while len(
        weak := np.flatnonzero(
            risk.strengths(objective, rated) < _ROBUST_SHARE * _entry(objective, objective.chosen(rated.theta))
        )
    ):
        theta = rated.theta.copy()
        theta[support(theta)[1 + weak]] = 0
        rated = _fitted(objective, theta, rated)
    return rated


def search_cost(objective: Objective, rated: Rated) -> float:
    """The deviance by which the search flatters a subset's estimated risk."""
    return flattery(risk.strengths(objective, rated), _entry(objective, objective.chosen(rated.theta)))


def flattery(strengths: Host, entry: float) -> float:
    """For squared z-scores that had to pass `entry`."""
    margins = np.maximum(np.sqrt(strengths) - np.sqrt(entry), 0)
    return float(2 * _SEARCH_COST * np.sum(np.exp(-((margins / _SEARCH_WIDTH) ** 2) / 2)))
