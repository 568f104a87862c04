"""The loss of a page as a quadratic in the coefficients of a few columns.

For the square loss the quadratic is exact. The others are expanded around the present fit, after smoothing
the pinball loss with a logistic kernel. Coefficients start with the intercept, which applies at `origin`.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from .._algorithms import losses
from . import paths
from .pages import Page


class View(NamedTuple):
    """The columns to look at, and the loss to look through."""

    columns: Any  # (size,)
    origin: Any  # (dim,)
    y_origin: Any
    quantile: Any
    bandwidth: Any
    reach: Any  # the furthest that one row may ask its prediction to move


class Quadratic(NamedTuple):
    """Twice the loss is [x, -1]' matrix [x, -1], up to a constant."""

    matrix: Any  # (size + 2, size + 2)
    weight: Any  # the sum of the rows' weights
    squared_weight: Any
    variance: Any  # of the slopes, summed with those weights
    curvature: Any  # likewise


class Scores(NamedTuple):
    """How each column of the whole table goes with the residuals."""

    total: Any  # (dim,)
    variance: Any  # of the total, for a useless column


def _smooth_loss(loss: str, view: View, predictions: Array, y: Array) -> Array:
    if loss == "logistic":
        return losses.logistic(predictions, y)
    if loss == "square":
        return losses.square(predictions, y) / 2
    # Far beyond any prediction, an outlier's loss is linear: moving it closer only drops a constant.
    residuals = jnp.clip(y, -1e7 * view.reach, 1e7 * view.reach) - predictions
    return view.quantile * residuals + view.bandwidth * jax.nn.softplus(-residuals / view.bandwidth)


def derivatives(loss: str, view: View, predictions: Array, y: Array) -> tuple[Array, Array, Array, Array]:
    """For each row: the slope, its variance, the curvature, and a larger curvature that is safe to step on."""
    ones = jnp.ones_like(y)
    if loss == "square":
        return predictions - y, 0 * ones, ones, ones
    if loss == "logistic":
        p = jax.nn.sigmoid(predictions)
        slopes, variance = p - y, p * (1 - p) + 1e-12
        curvature = safe = variance
    else:
        gap = (predictions - y) / view.bandwidth
        p = jax.nn.sigmoid(gap)
        slopes, variance = p - view.quantile, view.quantile * (1 - view.quantile) * ones
        curvature, safe = (p * (1 - p) + 1e-12) / view.bandwidth, 1 / (view.bandwidth * (4 + gap**2))
    return slopes, variance, curvature, jnp.maximum(safe, jnp.abs(slopes) / view.reach)


def _design(page: Page, view: View) -> Array:
    """[1, x, y]. Patching two spare columns costs less than a copy to join them."""
    columns, place = (jnp.pad(view.columns, 1, constant_values=len(view.origin)), jnp.arange(len(view.columns) + 2))
    values = page.X.columns(columns, len(page.y), len(view.origin)) - view.origin.at[columns].get(mode="clip")
    return jnp.where(place == 0, 1, jnp.where(place == len(place) - 1, (page.y - view.y_origin)[:, None], values))


@jax.jit
def residuals(page: Page, view: View, theta: Array) -> Array:
    return _design(page, view) @ jnp.append(-theta, 1)


@functools.partial(jax.jit, static_argnames="loss")
def expand(past: Quadratic, page: Page, view: View, theta: Array, lasting: Array, loss: str) -> Quadratic:
    """Add the page, expanded around `theta`, to `past`.

    A quadratic to step on overstates the curvature. A `lasting` one is scaled to the true total.
    """
    design, weights = _design(page, view), page.weights
    variance, curvature, safe = 0 * weights, weights, weights
    if loss != "square":
        predictions = design @ jnp.append(theta, 0)
        slopes, variance, curvature, safe = derivatives(loss, view, predictions, page.y - view.y_origin)
        safe *= jnp.where(lasting, jnp.maximum((weights @ curvature) / (weights @ safe), 0.25), 1)
        design = design.at[:, -1].set(predictions - slopes / safe)
        variance, curvature, safe = weights * variance, weights * curvature, weights * safe
    rows = design * jnp.sqrt(safe)[:, None]
    recent = Quadratic(rows.T @ rows, weights.sum(), weights @ weights, variance.sum(), curvature.sum())
    return jax.tree.map(jnp.add, past, recent)


@functools.partial(jax.jit, static_argnames="loss")
def rate(past: Quadratic, page: Page, view: View, thetas: Array, loss: str) -> Array:
    """Twice the loss of each row of `thetas`: the quadratic for the past, and the loss itself for the page."""
    predictions = thetas @ _design(page, view)[:, :-1].T
    recent = 2 * _smooth_loss(loss, view, predictions, page.y - view.y_origin) @ page.weights
    return paths.objective(past.matrix, thetas) + recent


@functools.partial(jax.jit, static_argnames="loss")
def correlate(past: Scores, page: Page, view: View, theta: Array, loss: str) -> Scores:
    """Add the page to `past`.

    It counts in inverse proportion to what the fit leaves, so that early, poor fits do not drown later ones.
    """
    y, weights = page.y - view.y_origin, page.weights
    slopes = derivatives(loss, view, _design(page, view) @ jnp.append(theta, 0), y)[0]
    left, size = jnp.maximum(weights @ slopes**2 / weights.sum(), 1e-200), jnp.sqrt(weights @ weights)
    # The float32 product gets terms of order one, whatever the units.
    recent = page.Z.gradient((-weights * slopes / size / jnp.sqrt(left)).astype(jnp.float32)[None])[0]
    return Scores(past.total + recent * (size / jnp.sqrt(left)), past.variance + size**2 / left)


@functools.partial(jax.jit, static_argnames="loss")
def absorb(
    past: Quadratic, scores: Scores, page: Page, view: View, theta: Array, loss: str
) -> tuple[Quadratic, Scores]:
    """`expand` for good and `correlate`, gathering the columns once."""
    return expand(past, page, view, theta, True, loss), correlate(scores, page, view, theta, loss)


@jax.jit
def aged(past: Quadratic, scores: Scores, decay: Array) -> tuple[Quadratic, Scores]:
    """Both statistics, had the weight of each row been multiplied by `decay`."""
    past = Quadratic(*(part * decay for part in past))
    return past._replace(squared_weight=past.squared_weight * decay), Scores(
        scores.total * decay, scores.variance * decay**2
    )
