"""A quadratic for all rows, from the open ones and a summary without the products of two columns.

That summary's target is each row's residual from the fit at the start of the step, theta_0, so it has the gradient of
all rows there. The open rows only have to show the curvature G. An error in that multiplies theta - theta_0, which
falls as the stream goes on, so the fit keeps improving however many rows are closed.
"""

import jax.numpy as jnp
from jax import Array

from .._algorithms.sums import matmul, ratio
from .._bayes.forms import Rows
from .quadratics import Open
from .solution import Solution
from .summary import Summary


def gram(summary: Summary, Z: Array, rows: Open, curvature: Array, freedom: Array) -> Rows[Array]:
    """A form whose b is zero. Z has the open `rows` in the summary's standard units.

    They show the closed rows' G well only along far fewer directions than they number. So for a fit with f degrees of
    freedom, that is drawn towards the identity by f / (f + rows), as in Ledoit and Wolf, 2004.
    """
    weights, closed = rows.total * curvature, jnp.maximum(1 - ratio(rows.w @ curvature, summary.weight.value), 0)
    unseen = closed * ratio(freedom, freedom + jnp.sum(weights > 0, dtype=weights.dtype))
    w = ratio(weights, weights.sum()) * (1 - unseen)
    seen = matmul(w, Z**2)
    ridge = jnp.maximum(1 - seen, unseen)
    return Rows(Z, w, jnp.zeros_like(w), ridge, jnp.zeros_like(ridge), seen + ridge)


def around(start: Solution, summary: Summary, form: Rows[Array], residuals: Array) -> Rows[Array]:
    """The form with b = G theta_0 + cov(z, residual)."""
    spread, unit = summary.spread[:-1], start.unit[0]
    theta, r = start.estimate[0] * ratio(spread, unit), ratio(residuals - summary.mean.value[-1], unit)
    pull = summary.covariance.value[:, 0] * ratio(summary.unit[:-1], spread) * ratio(summary.unit[-1], unit)
    linear = jnp.where(spread > 0, pull, 0) - matmul(form.w * r, form.Z) + form.ridge * theta
    return form._replace(t=r + matmul(form.Z, theta), linear=linear)


def following(closed: Summary, start: Solution, end: Solution, units: Solution, form: Rows[Array]) -> Summary:
    """The closed rows' summary, with its residuals measured from `end` in place of `start`. G is in those `units`."""
    pull = form.times(units.in_standard_units(end.estimate - start.estimate)[0])
    change = pull * ratio(units.summary.spread[:-1], closed.unit[:-1]) * ratio(units.unit, closed.unit[-1:])
    shift, has_rows = (
        jnp.pad(end.at_mean_of(closed) - start.at_mean_of(closed), (closed.dim, 0)),
        closed.weight.value > 0,
    )
    return closed._replace(
        mean=closed.mean.add(jnp.where(has_rows, -shift, 0)),
        covariance=closed.covariance.add(jnp.where(has_rows, -change[:, None], 0)),
    )
