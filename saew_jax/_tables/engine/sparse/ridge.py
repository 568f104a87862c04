"""A Newton step on a page's loss, the past and the ridge penalties, by preconditioned conjugate gradients."""

from typing import NamedTuple

import numpy as np

from saew_jax._arrays import Host
from saew_jax._losses import Loss
from saew_jax._losses.base import Smoothing

from ..constraints import Constraints
from ..solver import newton
from .page import Page
from .state import Estimate, Past

# They stop once the k-th gains less than this share of the mean of all k (Nash and Sofer, 1990), or after so many.
_DIMINISHING, _MOST_PRODUCTS = 0.5, 100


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
    gradient: Host  # there, to first order, of all but the penalties
    derivatives: Host  # each row's part in that


def step(objective: Objective, old: Estimate, predictions: Host, g: Host, h: Host, is_free: Host) -> Step:
    """From each row's weighted derivative and curvature. The intercept follows, as if the columns were centred."""
    page, past, limits = objective.page, objective.past, objective.constraints
    penalty, means, curvature, shift = 1 / old.prior_variance, past.means, past.curvature + h.sum(), 0.0
    diagonal, miss = past.precision + penalty, past.miss(old.intercept, old.theta)
    gradient = page.Z_t @ g + diagonal * old.theta - past.evidence
    if limits.intercept:
        means = (page.Z_t @ h + past.curvature * means) / curvature
        shift = -(g.sum() + past.curvature * miss) / curvature
        gradient += past.curvature * miss * past.means + shift * curvature * means
    if limits.nonnegative:
        is_free = is_free & ((old.theta > 0) | (gradient < 0))
    move, change, residual = _solved(page, past, h, means, diagonal, -gradient, old.variance * is_free)
    promised, change, start = curvature * shift**2 - gradient @ move, change + shift, objective.of_page(predictions)

    def at(length: float) -> tuple[float, Host, Host]:
        theta = limits.projected(old.theta + length * move)
        intercept = old.intercept + length * shift - means @ (theta - old.theta)
        return intercept, theta, page.Z @ theta + intercept if limits.nonnegative else predictions + length * change

    def rise(length: float) -> float:
        intercept, theta, made = at(length)
        of_columns = (diagonal * (theta + old.theta) / 2 - past.evidence) @ (theta - old.theta)
        of_intercept = past.curvature * (past.miss(intercept, theta) ** 2 - miss**2) / 2
        return objective.of_page(made) - start + of_columns + of_intercept

    is_exact = objective.loss.is_quadratic and not limits.nonnegative
    length, risen = (1.0, -promised / 2) if is_exact else newton.searched(rise, 0, promised)
    (intercept, theta, made), aim = at(length), old.theta + move
    new = old._replace(theta=theta, intercept=np.float64(intercept))
    return Step(new, made, start, -risen, means, aim, -residual - penalty * aim, g + h * change)


def _solved(
    page: Page, past: Past, h: Host, means: Host, diagonal: Host, residual: Host, preconditioner: Host
) -> tuple[Host, Host, Host]:
    """The move of the coefficients, that of the predictions, and what is left of the `residual`."""
    move, change, apart, way = np.zeros(len(means)), np.zeros(len(h)), past.means - means, preconditioner * residual
    size, total = residual @ way, 0.0
    for count in range(1, _MOST_PRODUCTS + 1):
        made = page.Z @ way - means @ way
        product = page.Z_t @ (h * made) + diagonal * way + past.curvature * (apart @ way) * past.means
        if not (curvature := way @ product) > 0:
            break
        length = size / curvature
        move += length * way
        change += length * made
        residual -= length * product
        total += length * size
        if count * length * size <= _DIMINISHING * total:
            break
        scaled, last = preconditioner * residual, size
        size = residual @ scaled
        way = scaled + size / last * way
    return move, change, residual
