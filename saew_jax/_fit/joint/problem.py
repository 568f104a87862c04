"""The multinomial loss of the sample. Coefficients are (classes, places), and a *pair* is one of each."""

import itertools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ..._arrays import Host
from ..._losses.multinomial import log_probabilities
from .. import tables
from ..experts.refit import tableau
from ..experts.refit.design import Columns, Design, slabs

# Adding one vector to every class changes no probability. This much ridge, in observations, settles it.
_RIDGE = 1e-6
# An l1 penalty comes with this share of an l2 one. Classes that nearly separate are told apart better by many columns.
_ELASTIC = 0.5
# Risks allow for this many observations that contradict the rest, so that ever surer predictions stop gaining.
_DOUBT = 0.5
# Newton's steps end when one promises less than this fall in the summed loss, or after this many.
_TOLERANCE, _MOST_STEPS = 0.02, 30
# A step must bring this share of what it promises, and is shortened by this factor, down to this length, until it does.
_SUFFICIENT, _SHORTER, _SHORTEST = 0.1, 0.4, 1e-6
# A row that holds a coefficient up alone would have an infinite shift.
_MOST_LEVERAGE = 1 - 1e-4


class Pairs(NamedTuple):
    """In increasing order, with each class's intercept."""

    numbers: Host
    places: Host  # that any of them has
    slots: Host  # of each pair, among those
    classes: Host  # of each pair
    Z: Columns

    @property
    def blocks(self) -> list[slice]:
        """Of each class."""
        edges = np.append(np.flatnonzero(self.slots == 0), len(self.slots)).tolist()
        return [slice(start, stop) for start, stop in itertools.pairwise(edges)]

    def slabs(self) -> Iterator[tuple[slice, Host]]:
        """Each pair's column, a few rows at a time."""
        return ((part, tables.dense(Z)[self.slots]) for part, Z in slabs(self.Z, slice(0, self.Z.shape[1])))


class Problem:
    def __init__(self, design: Design) -> None:
        held, self.design, classes = design.held, design, len(design.config.losses)
        standing = design.weights * held.multiples
        # In observations, by their effective number.
        self.weights = standing * standing.sum() / (standing**2 / held.rows.counts).sum()
        self._single, self._onehot = self.weights / held.rows.counts, held.rows.y[:, None] == np.arange(classes)
        self.observations = float(self.weights.sum())
        self.shares = (self.weights @ self._onehot + 0.5) / (self.observations + classes / 2)
        self.shape, self._y = (classes, len(design.usable)), self.softened(_DOUBT)

    def softened(self, observations: float) -> Host:
        """The targets, with that many made-up observations at the overall rates."""
        share = np.where(self.design.wild, 0, observations / self.observations)[:, None]
        return (self._onehot + share * self.shares) / (1 + share)

    def pairs(self, chosen: Host) -> Pairs:
        numbers = np.flatnonzero(chosen | (np.arange(self.shape[1]) == 0))
        places, slots = np.unique(numbers % self.shape[1], return_inverse=True)
        return Pairs(numbers, places, slots, numbers // self.shape[1], self.design.columns(places))

    def narrowed(self, theta: Host) -> Host:
        """Without the columns beyond `max_features`, which can then no longer be used."""
        strengths = np.linalg.norm(theta, axis=0)
        strengths[np.append(0, self.design.kept)] = np.inf
        weakest = np.argsort(-strengths, kind="stable")[1 + self.design.config.cap :]
        self.design.usable[weakest] = False
        return theta * ~np.isin(np.arange(len(strengths)), weakest)

    def gradient(self, theta: Host) -> Host:
        """At every pair. It is zero for those that cannot be used, or cannot move."""
        pairs = self.pairs(theta != 0)
        slopes = np.exp(self._log_chances(theta, pairs)) - self._y
        found = np.array([self.design.correlations(self.weights * each) for each in slopes.T]) * self.design.usable
        return np.where(theta > 0, found, np.minimum(found, 0)) if self.design.config.nonnegative else found

    def loss(self, theta: Host) -> float:
        return self._total(self._log_chances(theta, self.pairs(theta != 0)), self._y)

    def minimised(self, start: Host, chosen: Host, penalties: Host, made_up: float = _DOUBT) -> Host:
        """Over the `chosen` pairs, with an l1 penalty for each place."""
        pairs, theta, y = self.pairs(chosen), start * chosen, self.softened(made_up)
        theta[:, 0], at = start[:, 0], pairs.numbers
        costs = penalties[pairs.places][pairs.slots] * tableau.tie_breaks(len(at))
        ridges = _RIDGE + _ELASTIC * costs
        bounded = (pairs.slots > 0) & self.design.config.nonnegative

        def value(coefficients: Host) -> tuple[float, Host]:
            theta.flat[at] = coefficients
            logs = self._log_chances(theta, pairs)
            return self._total(logs, y) + costs @ abs(coefficients) + ridges @ coefficients**2 / 2, logs

        old = theta.flat[at]
        reached, logs = value(old)
        for _ in range(_MOST_STEPS):
            gradient = self._gradient(np.exp(logs) - y, pairs) + ridges * old
            step = tableau.lasso(self._hessian(np.exp(logs), pairs, ridges), gradient, old, costs, bounded) - old
            promised, length = costs @ (abs(old) - abs(old + step)) - gradient @ step, 1.0
            while reached - (found := value(old + length * step))[0] < _SUFFICIENT * length * promised:
                if promised < _TOLERANCE or (length := length * _SHORTER) < _SHORTEST:
                    theta.flat[at] = old
                    return theta
            old, (reached, logs) = old + length * step, found
            if promised < _TOLERANCE:
                break
        return theta

    def expansion(self, theta: Host, pairs: Pairs) -> tuple[Host, Host]:
        """H and b such that the loss near `theta` is x'Hx / 2 - b'x, up to a constant."""
        chances = np.exp(self._log_chances(theta, pairs))
        hessian = self._hessian(chances, pairs, _RIDGE)
        return hessian, hessian @ theta.flat[pairs.numbers] - self._gradient(chances - self._y, pairs)

    def risk(self, theta: Host, penalties: Host) -> float:
        """The loss of each row had one of its observations been left out, by one Newton step."""
        pairs, classes = self.pairs(theta != 0), self.shape[0]
        logs = self._log_chances(theta, pairs)
        chances, ridges = np.exp(logs), _RIDGE + _ELASTIC * penalties[pairs.places][pairs.slots]
        root = tableau.inverse_root(self._hessian(chances, pairs, ridges))
        inverse, blocks = root.T @ root * self._moving(pairs), pairs.blocks
        for part, values in pairs.slabs():
            p, reach = chances[part], np.empty((values.shape[1], classes, classes))
            for k, block in enumerate(blocks):
                terms = inverse[:, block] @ values[block] * values
                reach[:, k] = np.transpose([terms[other].sum(0) for other in blocks])
            reach *= self._single[part, None, None]
            leverage = p[:, :, None] * (reach - p[:, None] @ reach)
            freed = np.linalg.solve(np.eye(classes) - _MOST_LEVERAGE * leverage, (p - self._y[part])[..., None])
            logs[part] = log_probabilities(logs[part] + (reach @ freed)[..., 0])
        # No one row is taken to cost more than a class that was never seen.
        return self._total(np.maximum(logs, -np.log(classes * self.observations**2 + 1)), self._y)

    def _moving(self, pairs: Pairs) -> Host:
        return (pairs.slots > 0) | self.design.config.intercept

    def _log_chances(self, theta: Host, pairs: Pairs) -> Host:
        return log_probabilities((theta[:, pairs.places] @ pairs.Z).T)

    def _total(self, logs: Host, y: Host) -> float:
        return -float(self.weights @ np.sum(y * logs, 1))

    def _gradient(self, slopes: Host, pairs: Pairs) -> Host:
        return (pairs.Z @ (self.weights[:, None] * slopes))[pairs.slots, pairs.classes] * self._moving(pairs)

    def _hessian(self, chances: Host, pairs: Pairs, ridges: Host | float) -> Host:
        """An intercept that must stay at zero has no tie to the rest."""
        size, blocks, roots = len(pairs.numbers), pairs.blocks, np.sqrt(self.weights)
        hessian = np.zeros((size, size))
        for part, values in pairs.slabs():
            values *= roots[part]
            weighted = values * chances[part].T[pairs.classes]
            hessian -= weighted @ weighted.T
            for block in blocks:
                hessian[block, block] += weighted[block] @ values[block].T
        moving = self._moving(pairs)
        return hessian * np.outer(moving, moving) + np.diag(ridges + ~moving)
