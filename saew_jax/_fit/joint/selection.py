"""The multinomial lasso at its best penalty, a subset of pairs without shrinkage, or a blend, by their risks."""

import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from ..._arrays import Host
from ..experts.refit import subsets, tableau
from .problem import Problem

# A step costs the square of the pairs in use, for each row.
MOST_PAIRS = 1024
# Each penalty is this share of the last. There are at most this many.
_FALL, _MOST_PENALTIES = 0.7, 40
# A search ends after this many solutions in a row that gain less than this over the best, in summed loss.
_PATIENCE, _GAIN = 3, 0.25
# A solve takes in as many new pairs as are in use, and this many more. It is repeated while others have a gradient of
# this many penalties, at most this often.
_NEWCOMERS, _OVERLOOKED, _MOST_REPEATS = 32, 1.1, 4
# Beyond its share of the search, a pair must lower the summed loss by this much: as for one head's subsets.
_ENTRY = 3
# The search for a subset is repeated around its own result, at most this often.
_ROUNDS = 4
# The lasso's share grows from none to all over this much summed loss, or this share of it if that is less. It starts
# this far along that range, since a blend beats a toss-up, and a smaller share than this is none.
_BLEND_RANGE, _WIDEST_RANGE, _HEAD_START, _LEAST_SHARE = 10, 0.03, 0.2, 0.25
# The lasso must also lead by the root of the pairs that it adds, which is the error of its risk, and by this share.
_NOTICEABLE = 5e-4


class Scored(NamedTuple):
    theta: Host
    score: float


def best(problem: Problem) -> Host:
    shrunk = min(_path(problem), key=lambda each: each.score)
    subset = _subset(problem, shrunk.theta)
    added = max(int(np.count_nonzero(shrunk.theta) - np.count_nonzero(subset)), 0)
    lead = (
        problem.risk(subset, _penalties(problem, 0)) + _search_cost(problem, subset) - (1 + _NOTICEABLE) * shrunk.score
    )
    share = lead / min(_BLEND_RANGE, _WIDEST_RANGE * shrunk.score) + _HEAD_START - math.sqrt(added) / _BLEND_RANGE
    share = min(share, 1) if share > _LEAST_SHARE else 0
    blend = share * shrunk.theta + (1 - share) * subset
    return blend if _fits(problem, blend) else shrunk.theta


def _fits(problem: Problem, theta: Host) -> bool:
    return bool(np.count_nonzero(theta) <= MOST_PAIRS and theta[:, 1:].any(0).sum() <= problem.design.config.cap)


def _kept(problem: Problem) -> Host:
    return np.broadcast_to(np.isin(np.arange(problem.shape[1]), problem.design.kept), problem.shape)


def _penalties(problem: Problem, penalty: float) -> Host:
    return np.append(0, penalty * ~_kept(problem)[0, 1:])


def _path(problem: Problem) -> Iterator[Scored]:
    """Solutions and their risks, until those stop falling or the model is too large."""
    kept, theta = _kept(problem), np.zeros(problem.shape)
    theta[:, 0] = np.log(problem.shares) * problem.design.config.intercept
    theta = problem.minimised(theta, kept, _penalties(problem, 0))
    gradient, least, stale = problem.gradient(theta), problem.risk(theta, _penalties(problem, 0)), 0
    yield Scored(theta, least)
    largest = abs(gradient).max()
    for penalty in largest * _FALL ** np.arange(1, _MOST_PENALTIES * (largest > 0)):
        theta, gradient = _solved(problem, theta, gradient, penalty)
        if theta[:, 1:].any(0).sum() > problem.design.config.cap:
            theta = problem.narrowed(theta)
            theta, gradient = _solved(problem, theta, problem.gradient(theta), penalty)
        if not _fits(problem, theta):
            return
        yield (found := Scored(theta, problem.risk(theta, _penalties(problem, penalty))))
        least, stale = min(least, found.score), 0 if found.score < least - _GAIN else stale + 1
        if stale >= _PATIENCE:
            return


def _solved(problem: Problem, theta: Host, gradient: Host, penalty: float) -> tuple[Host, Host]:
    for _ in range(_MOST_REPEATS):
        chosen = _with_newcomers(problem, theta, gradient, _FALL * penalty)
        theta = problem.minimised(theta, chosen, _penalties(problem, penalty))
        gradient = problem.gradient(theta)
        if np.count_nonzero(theta) > MOST_PAIRS or abs(gradient)[~chosen].max(initial=0) < _OVERLOOKED * penalty:
            break
    return theta, gradient


def _with_newcomers(problem: Problem, theta: Host, gradient: Host, least: float) -> Host:
    chosen = (theta != 0) | _kept(problem)
    merits = np.where(chosen, 0, abs(gradient)).ravel()
    others = np.flatnonzero(merits > least)
    chosen.flat[others[np.argsort(-merits[others], kind="stable")[: chosen.sum() + _NEWCOMERS]]] = True
    return chosen


def _subset(problem: Problem, start: Host) -> Host:
    """Stepwise, under an extended BIC. It is `start` if no subset is within `max_features`."""
    candidates, theta, found = problem.shape[0] * problem.design.candidates, start, Scored(start, np.inf)

    def price(size: int) -> float:
        return size * (math.log(candidates) + _ENTRY) - math.lgamma(size + 1)

    for _ in range(_ROUNDS):
        chosen = _searched(problem, theta, price)
        size = int(np.count_nonzero((chosen & ~_kept(problem))[:, 1:]))
        theta = problem.minimised(theta, chosen, _penalties(problem, 0), made_up=1 + size)
        score = problem.loss(theta) + price(size)
        if score > found.score - _GAIN or not _fits(problem, theta):
            break
        found = Scored(theta, score)
    return found.theta


def _searched(problem: Problem, around: Host, price: Callable[[int], float]) -> Host:
    pairs = problem.pairs(_with_newcomers(problem, around, problem.gradient(around), 0))
    fixed = (pairs.slots == 0) | _kept(problem).flat[pairs.numbers]
    (hessian, right), inside = problem.expansion(around, pairs), np.ones(len(fixed), bool)
    if problem.design.config.nonnegative:
        inside = fixed | (tableau.lasso(hessian, -right, 0 * right, 0 * right, pairs.slots > 0) > 0)
    quadratic, kept = (hessian[np.ix_(inside, inside)], right[inside]), np.flatnonzero(fixed[inside])[1:]
    picked = tableau.subset(*quadratic, lambda size: 2 * price(size), MOST_PAIRS, backward=True, kept=kept)
    chosen = np.zeros(problem.shape, bool)
    chosen.flat[pairs.numbers[inside][picked]] = True
    return chosen


def _search_cost(problem: Problem, subset: Host) -> float:
    pairs = problem.pairs(subset != 0)
    chosen = (pairs.slots > 0) & ~_kept(problem).flat[pairs.numbers]
    variances = np.sum(tableau.inverse_root(problem.expansion(subset, pairs)[0]) ** 2, 0)
    entry = 2 * (math.log(problem.shape[0] * problem.design.candidates / max(chosen.sum(), 1)) + _ENTRY)
    return subsets.flattery((subset.flat[pairs.numbers] ** 2 / variances)[chosen], entry) / 2
