"""Minimising the objective over a few coefficients, with an l1 penalty or without."""

from typing import NamedTuple

import numpy as np

from ...._arrays import Host
from . import tableau
from .objective import Objective

_MOST_STEPS = 40
# A step must bring this share of the fall that its slope promises. It is shortened by this factor until it does,
# down to this length.
_SUFFICIENT, _SHORTER, _SHORTEST = 0.1, 0.3, 1e-9
# A quadratic gives half of that fall, and an exponential tail 0.63. Past this share, the step is lengthened by this
# factor for as long as that helps: the tail of one wild row can hide all the others.
_FLATTENING, _LONGER = 0.6, 4


def minimise(objective: Objective, start: Host, places: Host, tolerance: float, penalties: Host | None = None) -> Host:
    """Change the coefficients at `places`, the intercept first, until a step promises less than `tolerance`."""
    theta, Z, predictions = start.copy(), objective.design.columns(places), objective.predictions(start)
    costs = np.zeros(len(places)) if penalties is None else penalties
    value = objective.value(theta, predictions) + costs @ abs(theta[places])
    for _ in range(_MOST_STEPS):
        found, old = objective.derivatives(predictions), theta[places]
        gradient = objective.gradient(theta, found.slope, places, Z)
        step = _step(objective.hessian(found.curvature, places, Z), gradient, old, costs, objective.bounded(places))
        if objective.loss.is_quadratic:
            theta[places] += step
            break
        promised, change = costs @ (abs(old) - abs(old + step)) - gradient @ step, step @ Z
        line = _Line(objective, theta, places, step, predictions, change, costs)
        length, value = _searched(line, value, promised, promised < tolerance)
        theta[places], predictions = old + length * step, predictions + length * change
        if not length or (promised < tolerance and length <= 1):
            break
    return theta


def _step(hessian: Host, gradient: Host, old: Host, penalties: Host, bounded: Host) -> Host:
    if penalties.any() or bounded.any():
        return tableau.lasso(hessian, gradient, old, penalties, bounded) - old
    root = tableau.inverse_root(hessian)
    return -(root @ gradient) @ root


class _Line(NamedTuple):
    objective: Objective
    theta: Host
    places: Host
    step: Host
    predictions: Host
    change: Host
    costs: Host

    def value(self, length: float) -> float:
        theta = self.theta.copy()
        theta[self.places] += length * self.step
        if (theta[self.places] < 0)[self.objective.bounded(self.places)].any():
            return np.inf
        penalty = float(self.costs @ abs(theta[self.places]))
        return self.objective.value(theta, self.predictions + length * self.change) + penalty


def _searched(line: _Line, start: float, promised: float, is_last: bool) -> tuple[float, float]:
    """The length of the step, and the value that it reaches."""
    length = 1.0
    while start - (value := line.value(length)) < _SUFFICIENT * length * promised:
        length *= _SHORTER
        if is_last or length < _SHORTEST:
            return 0.0, start
    if is_last and start - value > _FLATTENING * promised > 0:
        while length < 1 / _SHORTEST and (further := line.value(length * _LONGER)) < value:
            length, value = length * _LONGER, further
    return length, value
