"""Two sparse models, a subset and a lasso solution, and how much of each to take."""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ...._arrays import Host
from ...._losses.base import Smoothing
from . import kinks, lasso, newton, risk, subsets
from .objective import Objective, support
from .risk import Rated

# The lasso's share grows from none to all over this much deviance, from this far behind: a blend beats a toss-up.
_BLEND_RANGE, _HEAD_START = 20, 4
# A smaller share than this would add columns and change nothing else.
_LEAST_SHARE = 0.25
# The range and the head start shrink if the range would pass this share of the whole deviance, as it does for classes
# that nearly separate.
_WIDEST_RANGE = 0.03
# The lasso must also lead by this many standard errors of its estimated risk.
_ERRORS = 2
# Against the empty model it needs this much deviance and this many standard errors, so that noise gives no slope.
_OVER_NOTHING, _ERRORS_OVER_NOTHING = 4, 5
# A denser model must lower the loss by about this share, too, which only counts on many rows.
_NOTICEABLE = 5e-4
# A search is repeated, at most this often, while its result would change the trust in the draws' gradient by this much.
_MOST_SEARCHES, _MISPLACED_TRUST = 3, 0.2
# In dispersions.
_LAST_TOLERANCE = 1e-4
_TINY = 1e-9  # for the whole deviance of an exact fit


class Solution(NamedTuple):
    theta: Host
    smoothing: Smoothing
    sampling_cost: float  # the share by which the draws are estimated to have raised the loss


def solve(objective: Objective, largest: int, thorough: bool) -> Solution:
    """A model of at most `largest` slopes. One that only serves until the next renewal need not be `thorough`."""
    paths = []

    def search(objective: Objective) -> Rated:
        paths.append(lasso.Path(objective, largest, thorough))
        paths[-1].start()
        return subsets.best(objective, paths[-1].best, largest, thorough)

    objective, subset = _with_fitted_trust(objective, search)
    path = paths[-1]
    path.chase(subset, subsets.search_cost(objective, subset) + _HEAD_START)
    objective = kinks.smoothed(objective, path.best.predictions, path.best.size)
    if thorough and risk.excess(objective, path.best, subset) < 0:
        # Against the noise that the lasso leaves, more columns may stand out.
        subset = subsets.best(objective, path.best, largest, thorough)
    share = _lasso_share(objective, path.best, subset)
    theta = share * path.average(objective) + (1 - share) * subset.theta
    leader = path.best if share > 1 / 2 else subset
    return _finished(objective, theta if np.count_nonzero(theta[1:]) <= largest else leader.theta, leader, thorough)


def revise(objective: Objective, old: Host, largest: int) -> Solution:
    """The best subset near the `old` coefficients, for a small share of the cost of `solve`."""
    theta = np.append(old[0], (old * objective.design.usable)[1:])
    objective = kinks.smoothed(objective, objective.predictions(theta), len(support(theta)) - 1)
    objective, subset = _with_fitted_trust(
        objective, lambda trusting: subsets.best(trusting, risk.rate(trusting, theta), largest, thorough=False)
    )
    return _finished(objective, subset.theta, subset, thorough=False)


def is_beaten(objective: Objective, ours: Host, rival: Host) -> bool:
    """By Akaike's criterion, since a rival may have too many columns to be rated row by row.

    Our own extra columns cost more: they were picked from all, on the very rows that judge them.
    """
    objective = replace(objective, trust=objective.best_trust(risk.rate(objective, ours).slopes))
    values = [objective.value(theta, objective.predictions(theta)) for theta in (ours, rival)]
    added = len(support(rival)) - len(support(ours))
    price = added * (1 if added > 0 else np.log(objective.design.candidates))
    return bool(values[0] - values[1] > price * risk.rate(objective, ours).dispersion)


def _with_fitted_trust(objective: Objective, search: Callable[[Objective], Rated]) -> tuple[Objective, Rated]:
    found = search(objective)
    for _ in range(_MOST_SEARCHES - 1):
        trust = objective.best_trust(found.slopes)
        if abs(trust - objective.trust) < _MISPLACED_TRUST:
            break
        objective = replace(objective, trust=trust)
        found = search(objective)
    return objective, found


def _lasso_share(objective: Objective, shrunk: Rated, subset: Rated) -> float:
    lead = risk.excess(objective, subset, shrunk) - risk.windfall(objective, shrunk, subset)
    # The whole deviance. It is about one for each observation, unless outliers swell it.
    whole = min(2 * _loss(objective, subset) / subset.dispersion, objective.observations)
    lead += subsets.search_cost(objective, subset) - _NOTICEABLE * whole
    # The noise in the estimate of the lasso's risk grows with the columns that it adds.
    error = np.sqrt(max(shrunk.size - subset.size, 0))
    if objective.chosen(subset.theta):
        lead += risk.windfall(objective, subset, shrunk)
        lead = lead / np.clip(_WIDEST_RANGE * whole / _BLEND_RANGE, _TINY, 1) + _HEAD_START - _ERRORS * error
    else:
        lead -= _OVER_NOTHING + _ERRORS_OVER_NOTHING * error
    return min(lead / _BLEND_RANGE, 1) if lead > _LEAST_SHARE * _BLEND_RANGE else 0


def _finished(objective: Objective, theta: Host, leader: Rated, thorough: bool) -> Solution:
    """The intercept is fitted anew, so that predicted events add up and a quantile covers its share."""
    objective, tolerance = replace(objective, smoothing=leader.smoothing), _LAST_TOLERANCE * leader.dispersion
    loss = _loss(objective, leader)
    theta = newton.minimise(objective, theta, support(theta)[:1], tolerance)
    if objective.loss.has_kink and thorough:
        objective, theta = kinks.sharpened(objective, theta, tolerance)
    return Solution(theta, objective.smoothing, np.float64(leader.sampling / 2 / loss if loss > 0 else 0))


def _loss(objective: Objective, rated: Rated) -> float:
    return float(objective.weights.standing @ objective.losses(rated.predictions))
