"""A subset, a lasso solution and, on a wide table, a dense model; and how much of each to take."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
from scipy.special import softmax

from saew_jax._arrays import Host

from ..linear import Solution
from . import dense, kinks, lasso, loo, newton, subsets
from .design import support
from .loo import Candidate
from .objective import Objective

# The lasso's share grows from none to all over this much deviance, from this far behind: a blend beats a toss-up.
_BLEND_RANGE, _HEAD_START = 20, 4
# A smaller share than this would add columns and change nothing else.
_LEAST_SHARE = 0.25
# The range and the head start shrink if the range would pass this share of the whole deviance, as it does for classes
# that nearly separate.
_WIDEST_RANGE = 0.03
# The lasso must also lead by this many standard errors of its estimated risk.
_ERRORS = 2
# Against the empty model it needs this much deviance and this many standard errors, so that noise gives no column.
_OVER_NOTHING, _ERRORS_OVER_NOTHING = 4, 5
# A denser model must lower the loss by about this share, too, which only counts on many rows.
_NOTICEABLE = 5e-4
# The dense model's share is a mean of so many.
_DENSE_SHARES = 4
# Two fits of one sparse truth differ by up to about this much deviance.
_CHANCE = 10
# The gradients that a subset leaves are a sign of it past this many standard errors.
_ERRORS_TO_TRY = 3
# If the lasso leaves under this share of the subset's noise, more columns may stand out against that.
_QUIETER = 0.8
# A search is repeated, at most this often, while its result would move the control variate's coefficient this much.
_MOST_SEARCHES, _NOTABLE_CHANGE = 3, 0.2
# A model that is right for all rows may trail the baseline on the sample by this share.
_SAMPLE_ERROR = 0.02
# In dispersions.
_LAST_TOLERANCE = 1e-4
_TINY = 1e-9  # for the whole deviance of an exact fit


def solve(objective: Objective, largest: float) -> list[Solution]:
    """With at most `largest` columns for each head."""
    paths = []

    def search(objective: Objective) -> Candidate:
        paths.append(lasso.Path(objective, largest))
        return subsets.best(objective, paths[-1].best, largest, thorough=True)

    objective, subset = _with_best_control(objective, search)
    path = paths[-1]
    path.chase(subset, subsets.optimism(objective, subset) + _HEAD_START)
    objective = kinks.smoothed(objective, path.best.predictions, path.best.size)
    if loo.excess(objective, path.best, subset) < 0 and path.best.dispersion < _QUIETER * subset.dispersion:
        subset = subsets.best(objective, path.best, largest, thorough=True)
    share = _lasso_share(objective, path.best, subset)
    blend = loo.mixed(subset, path.best, share)
    if np.count_nonzero(blend.theta[:, 1:], axis=1).max() > largest:
        blend = path.best if share > 1 / 2 else subset
    has_settled: bool | None = None
    if dense.applies(objective) and _may_be_dense(objective, path, subset):
        ridge = dense.fitted(objective, path.best)
        share = _dense_share(objective, blend, ridge, subset, 1 - share)
        blend, has_settled = loo.mixed(blend, ridge.candidate, share), ridge.has_settled if share else None
    return [each._replace(has_settled=has_settled) for each in _finished(objective, blend.theta, blend, thorough=True)]


def revise(objective: Objective, old: Host, largest: float) -> list[Solution]:
    """The best subset near the `old` coefficients, for a small share of the cost of `solve`."""
    theta = np.column_stack([old[:, 0], (old * objective.design.usable)[:, 1:]])
    objective = kinks.smoothed(objective, objective.design.predictions(theta), int(np.count_nonzero(theta[:, 1:])))
    objective, subset = _with_best_control(
        objective, lambda each: subsets.best(each, loo.assessed(each, theta), largest, thorough=False)
    )
    return _finished(objective, subset.theta, subset, thorough=False)


def refit(objective: Objective, theta: Host, free: Host) -> list[Solution]:
    """With the `free` coefficients fitted anew, without penalty."""
    objective = kinks.smoothed(objective, objective.design.predictions(theta), int(free.sum()))
    tolerance = _LAST_TOLERANCE * loo.dispersion_at(objective, theta)
    theta = newton.minimise(objective.with_pseudo_observations(1), theta, free, tolerance)
    return [Solution(model, objective.smoothing) for model in objective.models(theta)]


def _with_best_control(objective: Objective, search: Callable[[Objective], Candidate]) -> tuple[Objective, Candidate]:
    found = search(objective)
    for _ in range(_MOST_SEARCHES - 1):
        control = objective.best_control(found.derivatives)
        if abs(control - objective.control) < _NOTABLE_CHANGE:
            break
        objective = replace(objective, control=control)
        found = search(objective)
    return objective, found


def _lasso_share(objective: Objective, shrunk: Candidate, subset: Candidate) -> float:
    lead = loo.excess(objective, subset, shrunk) - loo.influential_gain(objective, shrunk, subset)
    # The whole deviance. It is about one for each observation, unless outliers swell it.
    whole = min(2 * _loss(objective, subset) / subset.dispersion, objective.observations)
    lead += subsets.optimism(objective, subset) - _NOTICEABLE * whole
    # The noise in the estimate of the lasso's risk grows with the columns that it adds.
    error = np.sqrt(max(shrunk.size - subset.size, 0))
    if objective.sizes(subset.theta).any():
        lead += loo.influential_gain(objective, subset, shrunk)
        lead = lead / np.clip(_WIDEST_RANGE * whole / _BLEND_RANGE, _TINY, 1) + _HEAD_START - _ERRORS * error
    else:
        lead -= _OVER_NOTHING + _ERRORS_OVER_NOTHING * error
    return min(lead / _BLEND_RANGE, 1) if lead > _LEAST_SHARE * _BLEND_RANGE else 0


def _may_be_dense(objective: Objective, path: lasso.Path, subset: Candidate) -> bool:
    """Whether the lasso has found more than noise gives, and the subset may have left small effects out.

    It may if the lasso is level with it, or if the other columns' gradients are larger than noise makes them.
    """
    shrunk, nothing = path.best, path.first
    lead = loo.excess(objective, nothing, shrunk) - loo.influential_gain(objective, shrunk, nothing)
    if lead <= _OVER_NOTHING + _ERRORS * np.sqrt(shrunk.size):
        return False
    columns = objective.design.candidates
    squares = np.sum(objective.whole_gradient(subset.theta, subset.derivatives) ** 2) / subset.noise
    is_level = loo.excess(objective, shrunk, subset) < subsets.optimism(objective, subset) + _CHANCE
    return bool(is_level or squares > columns + _ERRORS_TO_TRY * np.sqrt(2 * columns))


def _dense_share(
    objective: Objective, sparse: Candidate, ridge: dense.Dense, subset: Candidate, of_subset: float
) -> float:
    """The mean of some shares under exponential weights on their risks. `of_subset` is its share of the sparse model.

    The standard error of a difference in risk is twice the root of the models' distance in deviance. The temperature
    is that times the root of the leverage: with few degrees of freedom, the estimated risks can be trusted.
    As a ridge nears interpolation, its left-out residuals say less and less. Its share is then at most a half.
    """
    gaps = (ridge.candidate.left_out - sparse.left_out) ** 2 * objective.long_expansion(sparse.left_out).curvature
    error = 2 * np.sqrt(max(gaps[0] @ objective.weights.total / sparse.dispersion, _CHANCE))
    shares = np.linspace(0, 1 - ridge.leverage**2 / 2, _DENSE_SHARES)
    in_same_units = ridge.candidate._replace(dispersion=sparse.dispersion)
    blends = [loo.mixed(sparse, in_same_units, share) for share in shares]
    risks = np.array([loo.excess(objective, b, sparse) + loo.influential_gain(objective, b, sparse) for b in blends])
    optimism = of_subset * subsets.optimism(objective, subset)
    # Against a pure subset it must lead outright, so that a sparse truth gives a sparse model, and noise none. Optimism
    # alone is no such lead: it comes from doubtful columns, which flatter the dense model too.
    lead = np.max(min(optimism, error) * shares - risks)
    if of_subset == 1 and lead < (_ERRORS * error if objective.sizes(subset.theta).any() else _OVER_NOTHING):
        return 0
    share = float(softmax((optimism * shares - risks) / (error * np.sqrt(ridge.leverage) + _TINY)) @ shares)
    return share if share > _LEAST_SHARE / 2 else 0


def _finished(objective: Objective, theta: Host, leader: Candidate, thorough: bool) -> list[Solution]:
    """The intercept is fitted anew, so that predicted events add up and a quantile covers its share."""
    objective, tolerance = replace(objective, smoothing=leader.smoothing), _LAST_TOLERANCE * leader.dispersion
    loss = _loss(objective, leader)
    theta = newton.minimise(objective, theta, support(0 * theta), tolerance)
    if thorough and kinks.is_rounded_to_solve(objective.loss):
        objective, theta = kinks.sharpened(objective, theta, tolerance)
        theta = kinks.covering(objective, theta)
    if objective.has_control and _is_behind_baseline(objective, theta):
        raise newton.UnboundedError
    cost = np.float64(leader.sampling / 2 / loss if loss > 0 else 0)
    return [Solution(model, objective.smoothing, cost) for model in objective.models(theta)]


def _is_behind_baseline(objective: Objective, theta: Host) -> bool:
    """On the sample. Only the control variate can lead a solve there."""
    both = (objective.losses(objective.design.predictions(each)) for each in (theta, objective.constant()))
    own, of_baseline = (objective.weights.total @ each for each in both)
    return bool(own > (1 + _SAMPLE_ERROR) * of_baseline)


def _loss(objective: Objective, candidate: Candidate) -> float:
    return float(objective.weights.total @ objective.losses(candidate.predictions))
