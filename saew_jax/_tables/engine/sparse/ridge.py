"""A Newton step on a page's loss, the past and the ridge penalties, by preconditioned conjugate gradients."""

from typing import NamedTuple

import numpy as np
from scipy.linalg.blas import daxpy

from saew_jax._arrays import Host
from saew_jax._losses import Loss
from saew_jax._losses.base import Smoothing

from ..constraints import Constraints
from ..solver import newton
from ..threads import entrywise
from .page import Page
from .state import Estimate, Past

# They stop once the k-th gains less than this share of the mean of all k (Nash and Sofer, 1990), or after so many.
_DIMINISHING, _MOST_PRODUCTS = 0.5, 100
# A step shorter than this only served a row with wild values, which the preconditioner damps. More is then to come.
_STIFF = 1e-3


class Objective(NamedTuple):
    """sum_i w_i loss(b + z_i' theta, y_i) + past(b, theta) + sum_j theta_j^2 / (2 slack_j)"""

    loss: Loss
    smoothing: Smoothing
    page: Page
    past: Past
    constraints: Constraints

    def of_page(self, predictions: Host) -> float:
        return float(self.page.weights @ self.loss.smooth_value(predictions, self.page.y, self.smoothing))


class Step(NamedTuple):
    estimate: Estimate
    predictions: Host
    loss: float  # of the page, before it
    fall: float  # of the objective
    means: Host  # of the columns, weighted by the curvature: zero without an intercept
    aim: Host  # the coefficients after its full length
    pull: Host  # minus the objective's gradient there, to first order
    derivatives: Host  # each row's part in that gradient


def step(objective: Objective, old: Estimate, predictions: Host, g: Host, h: Host, is_free: Host) -> Step:
    """From each row's weighted derivative and curvature. The intercept follows, as if the columns were centred."""
    page, past, limits = objective.page, objective.past, objective.constraints
    curvature, miss = past.curvature + h.sum(), past.miss(old.intercept, old.theta)
    shift = -(g.sum() + past.curvature * miss) / curvature * limits.intercept
    means = past.means
    if limits.intercept:
        means = daxpy(means, page.Z.sums(h / curvature), a=past.curvature / curvature)

    def quadratic(pull: Host, precision: Host, evidence: Host, theta: Host, prior: Host) -> tuple[Host, Host]:
        return (diagonal := precision + 1 / prior), pull + evidence - diagonal * theta

    pull = daxpy(past.means, page.Z.sums(-g - shift * h), a=-past.curvature * (miss + shift) * limits.intercept)
    diagonal, pull = entrywise(quadratic, pull, past.precision, past.evidence, old.theta, old.prior_variance)
    if limits.nonnegative:
        is_free = is_free & ((old.theta > 0) | (pull > 0))
    move, change, residual, gain = _solved(page, past, h, means, diagonal, pull, old.variance * is_free)
    promised, change, start, aim = (
        curvature * shift**2 + gain,
        change + shift,
        objective.of_page(predictions),
        old.theta + move,
    )

    def at(length: float) -> tuple[float, Host, Host]:
        if not limits.nonnegative:
            theta = aim if length == 1 else old.theta + length * move
            return old.intercept + length * (shift - means @ move), theta, predictions + length * change
        theta = limits.projected(old.theta + length * move)
        intercept = old.intercept + length * shift - means @ (theta - old.theta)
        return intercept, theta, page.Z.times(theta) + intercept

    def rise(length: float) -> float:
        intercept, theta, made = at(length)
        of_columns = (diagonal * (theta + old.theta) / 2 - past.evidence) @ (theta - old.theta)
        of_intercept = past.curvature * (past.miss(intercept, theta) ** 2 - miss**2) / 2
        return objective.of_page(made) - start + of_columns + of_intercept

    is_exact = objective.loss.is_quadratic and not limits.nonnegative
    length, risen = (1.0, -promised / 2) if is_exact else newton.searched(rise, 0, promised)
    intercept, theta, made = at(length)
    new = old._replace(theta=theta, intercept=np.float64(intercept))
    return Step(new, made, start, -risen, means, aim, residual, g + h * change)


def _solved(
    page: Page, past: Past, h: Host, means: Host, diagonal: Host, residual: Host, preconditioner: Host
) -> tuple[Host, Host, Host, float]:
    """The move of the coefficients, that of the predictions, what is left of the `residual`, and twice the fall.

    `daxpy(x, y, a)` adds a x to y in place.
    """
    move, change, way, scaled = np.zeros(len(means)), np.zeros(len(h)), preconditioner * residual, np.empty(len(means))
    size, total = residual @ way, 0.0
    for count in range(1, _MOST_PRODUCTS + 1):
        made = page.Z.times(way) - (level := means @ way)
        product = page.Z.sums(h * made, np.multiply(diagonal, way, out=scaled))
        product = daxpy(past.means, product, a=past.curvature * (past.means @ way - level))
        if not (curvature := way @ product) > 0:
            break
        length = size / curvature
        move, change, residual = daxpy(way, move, a=length), change + length * made, daxpy(product, residual, a=-length)
        total += length * size
        if length > _STIFF and count * length * size <= _DIMINISHING * total:
            break
        last, size = size, residual @ np.multiply(preconditioner, residual, out=scaled)
        way, scaled = daxpy(way, scaled, a=size / last), way
    return move, change, residual, total
