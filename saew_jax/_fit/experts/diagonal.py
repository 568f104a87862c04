"""An expert for when more columns matter than a working set can hold.

It keeps the diagonal of the second-order statistics, for every column, and takes one thresholded Newton step
a page. That suits columns that are nearly independent, as in most sparse data. Elsewhere BOA ignores it.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import erfc

from . import surrogate
from .pages import Page
from .scaling import Columns

_THRESHOLDS = np.arange(1, 6.1, 0.25)
_FALSE_DISCOVERIES = 0.2
# One or two tiny entries that meet a large residual would give a column an enormous slope.
_LEAST_ROWS = 6


class Diagonal(NamedTuple):
    """Each array has the intercept first. It applies at the columns' means."""

    theta: Any  # (1 + dim,)
    evidence: Any  # precision times the unshrunk estimate
    precision: Any
    non_zeros: Any


def init(dim: int) -> Diagonal:
    return Diagonal(*np.zeros((4, 1 + dim)))


@functools.partial(jax.jit, static_argnames="loss")
def learn(
    state: Diagonal, page: Page, view: surrogate.View, columns: Columns, baseline: Any, decay: Any, loss: str
) -> Diagonal:
    sd, weights = jnp.sqrt(columns.variance), page.weights

    def predict(theta: jax.Array) -> jax.Array:
        effects = theta[1:] * sd
        unit = jnp.abs(effects).max() + 1e-300
        return theta[0] + unit * page.Z.predict((effects / unit).astype(jnp.float32)[None], len(weights))[0].astype(
            float
        )

    theta = state.theta.at[0].set(jnp.where(state.precision[0] > 0, state.theta[0], baseline))
    slopes, _, _, safe = surrogate.derivatives(loss, view, predict(theta), page.y - view.y_origin)
    dispersion = jnp.maximum((weights * slopes) @ (weights * slopes) / (weights @ safe), 1e-100)
    gradient = jnp.append(weights @ slopes, page.X.moments(weights * slopes, columns.mean)[0]) / dispersion
    curvature = jnp.append(weights @ safe, page.X.moments(weights * safe, columns.mean)[1]) / dispersion
    evidence = state.evidence * decay + curvature * theta - gradient
    precision = state.precision * decay + curvature

    non_zeros = state.non_zeros + jnp.append(_LEAST_ROWS, page.X.non_zeros(len(sd)))
    known = jnp.append(True, columns.varies) & (precision > 0) & (non_zeros >= _LEAST_ROWS)
    z = jnp.where(known, jnp.abs(evidence) / jnp.sqrt(precision), 0)
    found = jnp.sum(z[1:] > _THRESHOLDS[:, None], 1)
    false = known.sum() * erfc(_THRESHOLDS / np.sqrt(2))
    threshold = jnp.where(false <= _FALSE_DISCOVERIES * found, _THRESHOLDS, _THRESHOLDS[-1]).min()
    # The non-negative garrote, which hardly shrinks a clear effect.
    kept = jnp.where(z > threshold, 1 - (threshold / z) ** 2, 0).at[0].set(1)
    aim = jnp.where(known, kept * evidence / precision, 0)
    # Correlated columns all answer the same residual, so the step may overshoot. A line search trims it.
    change = predict(aim - theta)
    length = -(weights * slopes) @ change / ((weights * safe) @ change**2 + 1e-300)
    length = jnp.clip(2 * length, 0.1, 1)
    return Diagonal(jnp.where(aim == 0, 0, theta + length * (aim - theta)), evidence, precision, non_zeros)
