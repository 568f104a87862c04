"""Proximal Newton steps on a working set."""

from collections.abc import Callable

import numpy as np

from saew_jax._arrays import Host
from saew_jax._losses.base import Expansion

from . import softmax, tableau
from .design import WorkingSet, support
from .objective import Objective

_MOST_STEPS = 40
# A step must bring this share of the fall that its gradient promises. It is shortened by this factor until it does,
# down to this length.
_SUFFICIENT, _SHORTER, _SHORTEST = 0.1, 0.3, 1e-9
# A quadratic gives half of that fall, and an exponential tail 0.63. Past this share, the step is lengthened by this
# factor for as long as that helps: the tail of one outlier can hide all the other rows.
_FLATTENING, _LONGER = 0.6, 4
# An objective that is still falling this many steps further on has no minimum.
_FAR = 1e6
# A working set takes in as many KKT violators as it has columns, and this many more.
_VIOLATORS = 32


class UnboundedError(ArithmeticError):
    """The control variate has run away. Where the sample shows no curvature, nothing holds a linear term back."""


def minimise(objective: Objective, start: Host, free: Host, tolerance: float) -> Host:
    """Change the coefficients that are `free`, the intercepts among them.

    It stops once the next step would promise under `tolerance`, going by the rate at which the last two have fallen.
    """
    design, theta = objective.design, start.copy()
    working, predictions = design.working_set(free), design.predictions(start)
    indices, Z, value = working.indices, working.Z, objective.value(theta, predictions)
    l1, bounded, previous = objective.l1(indices), design.constraints.bounded(indices), 0.0

    def value_at(length: float) -> float:
        moved = theta.copy()
        moved[:, indices] += length * step
        is_allowed = (moved[:, indices[bounded]] >= 0).all()
        return objective.value(moved, predictions + length * change) if is_allowed else np.inf

    for _ in range(_MOST_STEPS):
        found, old = objective.expansion(predictions), theta[:, indices]
        gradient, step = objective.gradient(theta, found.derivative, indices, Z), np.zeros_like(old)
        for at, hessian in _hessians(objective, found, working):
            step[at] = direction(hessian, gradient[at], old[at], l1[at[1]], bounded[at[1]])
        if objective.loss.is_quadratic:
            theta[:, indices] += step
            return theta
        promised, change = np.sum(l1 * (abs(old) - abs(old + step)) - gradient * step), step @ Z
        is_last, previous = promised <= np.sqrt(tolerance) * np.sqrt(max(previous, tolerance)), promised
        length, value = searched(value_at, value, promised, _SHORTEST if promised > tolerance else 1, is_last)
        theta[:, indices], predictions = old + length * step, predictions + length * change
        if not length or (is_last and length == 1):
            break
    # No loss is negative, so only the control variate can take away more than all that the sample had.
    if objective.has_control and min(value, value_at(_FAR)) < objective.beyond_sample(start) - tolerance:
        raise UnboundedError
    return theta


def _hessians(
    objective: Objective, found: Expansion[Host], working: WorkingSet
) -> list[tuple[tuple[Host, Host], Host]]:
    """The Hessian's diagonal blocks, each with the heads and the slots of its coefficients."""
    blocks = objective.blocks(found.curvature, working)
    if softmax.is_coupled(working):
        return [(softmax.pairs(working), softmax.hessian(objective, found.derivative + objective.y, working, blocks))]
    return [((np.array(head), slots), blocks[head]) for head, slots in enumerate(working.slots)]


def direction(hessian: Host, gradient: Host, old: Host, l1: Host, bounded: Host) -> Host:
    """From `old` to the minimum of a quadratic with an l1 penalty, with no `bounded` coefficient below zero."""
    if l1.any() or bounded.any():
        return tableau.lasso(hessian, gradient, old, l1, bounded) - old
    root = tableau.inverse_root(hessian)
    return -(root @ gradient) @ root


def searched(
    value_at: Callable[[float], float], start: float, promised: float, shortest: float = _SHORTEST, is_last: bool = True
) -> tuple[float, float]:
    """The length of the step, and the value that it reaches."""
    length = 1.0
    while start - (value := value_at(length)) < _SUFFICIENT * length * promised:
        length *= _SHORTER
        if length < shortest:
            return 0.0, start
    if is_last and start - value > _FLATTENING * promised > 0:
        while length < 1 / _SHORTEST and (further := value_at(length * _LONGER)) < value:
            length, value = length * _LONGER, further
    return length, value


def with_violators(objective: Objective, theta: Host, gradient: Host, least: float) -> Host:
    """A working set: the coefficients in use or kept, and those with the largest gradients above `least`."""
    chosen = support(theta) | objective.design.kept
    for own, merits in zip(chosen, abs(gradient) / tableau.tie_breaks(gradient.shape[1]), strict=True):
        others = np.flatnonzero((merits > least) & ~own)
        own[others[np.argsort(-merits[others], kind="stable")[: own.sum() + _VIOLATORS]]] = True
    return chosen
