"""What some rows say of each column on its own, for the sparse learner."""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from saew_jax._arrays import Host
from saew_jax._losses import Loss
from saew_jax._losses.base import Expansion

from .. import tables
from ..linear import Linear
from ..moments import Moments
from ..rows import Rows
from ..sparse.sweeps import row_noises
from .broadcast import Broadcast, Guide

# A column is new if these rows hold more of its squares than all earlier ones, and this many times as much a row.
_SURPRISE = 10
# It must also be in over this many rows, or its coefficient would only fit their noise.
LEAST_ROWS = 16
# The Newton steps that new columns take.
_STEPS = 10
_TINY = 1e-300


class Evidence(NamedTuple):
    """One head's sums over the rows."""

    totals: Host  # of the derivatives, the curvatures, and the derivatives' variances
    gradient: Host  # (dim,), as are the others
    cross: Host  # the curvature between a coefficient and the intercept
    curvature: Host
    noise: Host  # the variance of the gradient
    anchored: Host  # the curvature times the coefficient at which the gradient was taken

    @property
    def anchors(self) -> Host:
        return self.anchored / np.maximum(self.curvature, _TINY)

    def merge(self, other: "Evidence") -> "Evidence":
        return Evidence(*map(np.add, self, other))

    def moved(self, mapping: sparse.csr_array) -> "Evidence":
        return Evidence(self.totals, *(values @ mapping for values in self[1:]))


def of(rows: Rows, here: Moments, counts: Host, loss: Loss, guide: Guide, broadcast: Broadcast) -> Evidence:
    """A row counts less for a column if its other coefficients are unsure. `counts` are of the columns' non-zeros."""
    X, origin = tables.table(rows.X, len(guide.centre)), broadcast.blank.origin
    rows = rows._replace(weights=loss.own_weights(rows.y, rows.weights))
    if isinstance(X, sparse.csr_array):
        guide = _with_new_columns(X, rows, here, counts, loss, guide, broadcast)
    _, found, curvatures = expanded(rows, loss, guide, origin)
    factors, damping = np.stack([rows.weights * found.derivative, curvatures]), dampings(rows, guide, curvatures)
    # A new row's residual also holds the error of its prediction, which is no noise.
    noises = row_noises(factors[0] * damping**0.5, rows.weights**2 * found.variance) * damping / rows.counts
    if isinstance(X, sparse.csr_array):
        numbers, own = rows.sparse.row_numbers, X.data**2 * guide.variances.take(X.indices)
        entries = X.data / np.maximum(1 / damping.take(numbers) - curvatures.take(numbers) * own, 1)
        damped, squares = (
            sparse.csr_array((data, X.indices, X.indptr), X.shape) for data in (entries, entries * X.data)
        )
        (gradient, cross), (curvature, noise) = factors @ damped, np.stack([curvatures, noises / damping]) @ squares
    else:
        gradient, cross = tables.sums(X, factors, guide.centre)[:, 1:]
        curvature, noise = (tables.moments(X, each, guide.centre).second for each in (curvatures, noises))
    totals = np.array([*(factors @ damping), noises.sum()])
    return Evidence(totals, gradient, cross, curvature, noise, curvature * guide.solution.model.coef)


def expanded(rows: Rows, loss: Loss, guide: Guide, origin: Host) -> tuple[Host, Expansion[Host], Host]:
    """The guide's predictions, the loss's expansion there, and each row's weight in the Hessian."""
    (intercept, coef), smoothing, *_ = guide.solution
    made = intercept + tables.predictions(tables.table(rows.X, len(origin)), coef, origin)
    found = loss.expansion(made, loss.own_target(rows.y), smoothing)
    # The few rows at a kink would give a rare column all of its curvature, or none.
    return (
        made,
        found,
        loss.own_weights(rows.y, rows.weights) * (guide.curvature if loss.has_kink else found.safe_curvature),
    )


def dampings(rows: Rows, guide: Guide, curvatures: Host) -> Host:
    """1 / (1 + h v) for each row, where v is the variance of its prediction."""
    if not guide.variances.any():
        return np.ones(len(rows.y))
    return 1 / (1 + curvatures * (rows.sparse.matrix(len(guide.centre)) ** 2 @ guide.variances))


def anchored_at(guide: Guide, coef: Host, origin: Host) -> Guide:
    """With other coefficients, and the same prediction at the centre. Those that have moved count as sure."""
    old = guide.solution.model
    model = Linear(old.intercept + (coef - old.coef) @ (origin - guide.centre), coef)
    variances = guide.variances * np.isclose(coef, old.coef, atol=0)
    return guide._replace(solution=guide.solution._replace(model=model), variances=variances)


def _with_new_columns(
    X: sparse.csr_array, rows: Rows, here: Moments, counts: Host, loss: Loss, guide: Guide, broadcast: Broadcast
) -> Guide:
    """The point of expansion, moved along the columns that these rows are the first to show, such as their own group's.

    The old one is wrong about all those rows, so its gradient would say little of the final fit.
    """
    known, (model, smoothing, *_), y = broadcast.columns, guide.solution, loss.own_target(rows.y)
    squares = here.variance + (here.mean - known.mean) ** 2
    new = np.flatnonzero(squares > known.variance * max(_SURPRISE, known.weight / here.weight))
    if not len(new := new[counts[new] > LEAST_ROWS]):
        return guide
    Z, coef, made = X[:, new], model.coef.copy(), expanded(rows, loss, guide, broadcast.blank.origin)[0]
    one_row = here.weight * squares[new] / counts[new]
    prior = guide.curvature * (known.weight * known.variance[new] + one_row)
    for _ in range(_STEPS):
        moves = coef[new] - model.coef[new]
        g, _, _, h = rows.weights * np.array(loss.expansion(made + Z @ moves, y, smoothing))
        # Times the new columns in its row, a curvature bounds their ties with each other.
        step = (g @ Z + prior * moves) / (h * np.diff(Z.indptr) @ Z**2 + prior)
        coef[new] = broadcast.config.constraints.projected(coef[new] - step)
    return anchored_at(guide, coef, broadcast.blank.origin)
