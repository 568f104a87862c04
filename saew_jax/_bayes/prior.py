"""The prior that all coefficients share, and the step from a cavity to a penalty.

A coefficient is drawn from sum_k pi_k N(0, v_k), with v_0 = 0: a subset where few columns matter, and a ridge where
all do. Its cavity is an estimate m with the precision c. Then its posterior mean is k m, with

    k = sum_k w_k v_k c / (1 + v_k c),   w_k ~ pi_k N(m; 0, v_k + 1 / c),

and the ridge penalty c (1 - k) / k shrinks m just as much. pi maximises the likelihood of all the cavities.
"""

# mypy rejects every method of a named tuple that is generic in `Side`.
# mypy: disable-error-code="misc"
import math
from collections.abc import Callable
from typing import Generic, NamedTuple

from .._arrays import Side
from .backend import Loop

# Precisions, squared z-scores and likelihoods stay within this factor of one, where float32 holds them.
RANGE = 1e15
# The sandwich factor kappa counts only beyond this. It is measured around the shrunken fit, so in full it would take
# a real effect on a long-tailed column for noise. An effect that rests on one row still has z^2 <= 2.
_SANDWICH_ALLOWANCE = 2
# Newton steps on pi end with one that gains less than this much deviance, or after so many. Each takes at most this
# share of any weight away.
_SETTLED, _MOST_STEPS, _MOST_FALL = 0.3, 20, 0.9


class Shares(NamedTuple, Generic[Side]):
    """k and 1 - k. Either can be too small to be found from the other."""

    kept: Side
    lost: Side

    def towards(self, other: "Shares[Side]", share: Side | float) -> "Shares[Side]":
        return Shares(*((1 - share) * old + share * new for old, new in zip(self, other, strict=True)))

    def penalty(self, c: Side, least: Side | float) -> Side:
        """With k no less than `least`, so that it is finite."""
        return c * self.lost / self.kept.__array_namespace__().maximum(self.kept, least)


class Table(NamedTuple, Generic[Side]):
    """What each component makes of each cavity. The matrices are (components, columns)."""

    ratios: Side  # v_k over the widest
    signal: Side  # the widest v_k times c
    likelihoods: Side  # up to a factor for each column,
    offsets: Side  # whose logarithm is minus this
    counts: Side  # of the columns that each stands for

    @staticmethod
    def of(ratios: Side, signal: Side, z2: Side) -> "Table[Side]":
        """z2 is c m^2. A column with no signal has no bearing on pi."""
        xp = signal.__array_namespace__()
        shrinkages, halves = _shrinkages(ratios, signal), z2 / 2
        exponents = shrinkages[-1:] - shrinkages
        exponents *= halves[None]
        likelihoods = xp.exp(xp.maximum(exponents, -math.log(RANGE)))
        likelihoods *= xp.sqrt(shrinkages)
        return Table(ratios, signal, likelihoods, shrinkages[-1] * halves, (signal > 0).astype(signal.dtype))

    def log_likelihoods(self, weights: Side) -> Side:
        return weights.__array_namespace__().log(weights @ self.likelihoods) - self.offsets

    def products(self, weights: Side) -> Side:
        """sum_j w_jk w_jl"""
        shares = self.likelihoods * (self.counts**0.5 / (weights @ self.likelihoods))[None]
        return weights[:, None] * weights[None] * (shares @ shares.T)

    def shares(self, weights: Side) -> Shares[Side]:
        terms, mixed = _shrinkages(self.ratios, self.signal), weights @ self.likelihoods
        terms *= self.likelihoods
        return Shares((weights * self.ratios) @ terms / mixed * self.signal, weights @ terms / mixed)

    def scatter(self, weights: Side) -> Side:
        """The posterior variance of the share that is kept."""
        gaps = _shrinkages(self.ratios, self.signal) - self.shares(weights).lost[None]
        return weights @ (self.likelihoods * gaps**2) / (weights @ self.likelihoods)

    def log_odds(self, weights: Side, z2: Side) -> Side:
        """Of any component but the spike. They are exact beyond the `RANGE` too."""
        xp = weights.__array_namespace__()
        return xp.log(weights[1:] @ self.likelihoods[1:] / weights[0]) + (z2 / 2 - self.offsets)


def _shrinkages(ratios: Side, signal: Side) -> Side:
    found = ratios[:, None] * signal[None]
    found += 1
    return 1 / found


def noise_factor(kappa: Side) -> Side:
    """By which to divide c, if a column's own rows are kappa times as noisy as c says."""
    return kappa.__array_namespace__().maximum(kappa / _SANDWICH_ALLOWANCE, 1)


def variance_ratios(narrowest: Side, slabs: int) -> Side:
    """Zero for the spike, then evenly spaced in logarithms from `narrowest` to one."""
    xp = narrowest.__array_namespace__()
    powers = xp.linspace(1, 0, slabs, dtype=narrowest.dtype)
    return xp.concat([xp.zeros_like(powers[:1]), narrowest**powers])


def pseudo_counts(weights: Side) -> Side:
    """One column for the spike and one shared between the slabs, so that no component dies out."""
    xp = weights.__array_namespace__()
    return xp.asarray([1] + [1 / (len(weights) - 1)] * (len(weights) - 1), dtype=weights.dtype)


def likeliest(products: Callable[[Side], Side], weights: Side, while_loop: Loop) -> Side:
    """pi, by Newton steps in its relative changes. EM would take hundreds where the evidence is weak."""
    xp, pseudo = weights.__array_namespace__(), pseudo_counts(weights)

    def step(carry: tuple[Side, Side, int]) -> tuple[Side, Side, int]:
        weights, hessian = carry[0], products(carry[0])
        counts = hessian.sum(1) + pseudo
        gradient = counts - weights * counts.sum()
        change = xp.linalg.solve(hessian + xp.diag(pseudo + xp.maximum(-gradient, 0)), gradient)
        weights = weights * (1 + change / xp.maximum(-change.min() / _MOST_FALL, 1))
        return weights / weights.sum(), gradient @ change, carry[2] + 1

    start = weights, weights.sum() + math.inf, 0
    return while_loop(lambda carry: (carry[1] > _SETTLED) & (carry[2] < _MOST_STEPS), step, start)[0]
