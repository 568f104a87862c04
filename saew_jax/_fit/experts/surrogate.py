"""The loss of a page as a quadratic in the coefficients of a few columns.

A loss that is not quadratic is expanded around the present fit. Coefficients start with the intercept, which applies
at `origin`.
"""

from typing import Generic, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from ..arrays import Device, Held, Host, Side
from ..losses import Loss
from ..losses.base import Smoothing
from ..pages import Page

# A page that is folded in for good is scaled down to its true curvature, but to no less than this share.
_LEAST_SCALE = 0.25
# Stands in for the mean squared slope of a perfect fit.
_TINY_SLOPE = 1e-200


class View(NamedTuple):
    """The columns to look at, and the loss to look through."""

    columns: Host  # (size,)
    origin: Host  # (dim,)
    y_origin: float
    loss: Loss
    smoothing: Smoothing


class Quadratic(NamedTuple, Generic[Held]):
    """Twice the loss is [x, -1]' matrix [x, -1], up to a constant."""

    matrix: Held  # (size + 2, size + 2), over the intercept, the columns and the target
    weight: Held  # the sum of the rows' weights
    squared_weight: Held
    variance: Held  # of the slopes, summed with those weights
    curvature: Held  # likewise

    def on_host(self) -> "Quadratic[Host]":
        return Quadratic(*map(np.asarray, self))

    def on_device(self) -> "Quadratic[Device]":
        return jax.device_put(self)


class Scores(NamedTuple):
    """How each column of the whole table goes with the residuals."""

    total: Device  # (dim,)
    variance: Device  # of the total, for a useless column

    @property
    def z(self) -> Host:
        """In standard deviations of a useless column's total."""
        return np.asarray(self.total) / np.sqrt(float(self.variance) or 1)


def nothing(size: int) -> Quadratic[Device]:
    return Quadratic(np.zeros((size + 2, size + 2)), *np.zeros(4)).on_device()


def objective(matrix: Side, thetas: Side) -> Side:
    """c - 2 b'x + x'Hx for each row x of `thetas`, where the matrix is [[H, b], [b', c]]."""
    return ((thetas @ matrix[:-1, :-1] - 2 * matrix[-1, :-1]) * thetas).sum(1) + matrix[-1, -1]


def _design(page: Page, view: View) -> Device:
    """[1, x, y]. Patching two spare columns costs less than a copy to join them."""
    origin = jnp.asarray(view.origin)
    columns, place = jnp.pad(view.columns, 1, constant_values=len(origin)), jnp.arange(len(view.columns) + 2)
    values = page.X.columns(columns, len(page.y), len(origin)) - origin.at[columns].get(mode="clip")
    return jnp.where(place == 0, 1, jnp.where(place == len(place) - 1, targets(page, view)[:, None], values))


def targets(page: Page, view: View) -> Device:
    return jnp.asarray(page.y) - view.y_origin


@jax.jit
def residuals(page: Page, view: View, theta: Device) -> Device:
    return _design(page, view) @ jnp.append(-theta, 1)


@jax.jit
def expand(past: Quadratic[Device], page: Page, view: View, theta: Device, lasting: ArrayLike) -> Quadratic[Device]:
    """Add the page, expanded around `theta`, to `past`.

    A quadratic to step on overstates the curvature. A `lasting` one is scaled to the true total.
    """
    design, weights = _design(page, view), jnp.asarray(page.weights)
    predictions = design @ jnp.append(theta, 0)
    slopes, variance, curvature, safe = view.loss.derivatives(predictions, targets(page, view), view.smoothing)
    if not view.loss.is_quadratic:
        safe *= jnp.where(lasting, jnp.maximum((weights @ curvature) / (weights @ safe), _LEAST_SCALE), 1)
        design = design.at[:, -1].set(predictions - slopes / safe)
    rows = design * jnp.sqrt(weights * safe)[:, None]
    squared_weight = jnp.sum(page.squared_weights)
    recent = Quadratic(rows.T @ rows, weights.sum(), squared_weight, weights @ variance, weights @ curvature)
    return jax.tree.map(jnp.add, past, recent)


@jax.jit
def deviances(past: Quadratic[Device], page: Page, view: View, thetas: Device) -> Device:
    """Twice the loss of each row of `thetas`: the quadratic for the past, and the loss itself for the page."""
    predictions = thetas @ _design(page, view)[:, :-1].T
    recent = 2 * view.loss.smooth_value(predictions, targets(page, view), view.smoothing) @ page.weights
    return objective(past.matrix, thetas) + recent


@jax.jit
def correlate(past: Scores, page: Page, view: View, theta: Device) -> Scores:
    """Add the page to `past`.

    It counts in inverse proportion to what the fit leaves, so that early, poor fits do not drown later ones.
    """
    weights, predictions = jnp.asarray(page.weights), _design(page, view) @ jnp.append(theta, 0)
    slopes = view.loss.derivatives(predictions, targets(page, view), view.smoothing).slope
    left, size = jnp.maximum(weights @ slopes**2 / weights.sum(), _TINY_SLOPE), jnp.sqrt(jnp.sum(page.squared_weights))
    # The float32 product gets terms of order one, whatever the units.
    recent = page.Z.gradient((-weights * slopes / size / jnp.sqrt(left)).astype(jnp.float32)[None])[0]
    return Scores(past.total + recent * (size / jnp.sqrt(left)), past.variance + size**2 / left)


@jax.jit
def absorb(
    past: Quadratic[Device], scores: Scores, page: Page, view: View, theta: Device
) -> tuple[Quadratic[Device], Scores]:
    """`expand` for good and `correlate`, gathering the columns once."""
    return expand(past, page, view, theta, True), correlate(scores, page, view, theta)


@jax.jit
def aged(past: Quadratic[Device], scores: Scores, decay: Device) -> tuple[Quadratic[Device], Scores]:
    """Both statistics, had the weight of each row been multiplied by `decay`."""
    past = Quadratic(*(part * decay for part in past))
    scores = Scores(scores.total * decay, scores.variance * decay**2)
    return past._replace(squared_weight=past.squared_weight * decay), scores
