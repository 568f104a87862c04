"""What some rows say of each column on its own, for the experts that learn every column."""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from ..._arrays import Host
from ..._losses import Loss
from ..._losses.base import Derivatives
from .. import tables
from ..rows import Rows
from .brief import Brief, Guide


class Evidence(NamedTuple):
    """One head's sums over the rows. Sparse columns are measured from zero, and dense ones from the brief's means."""

    totals: Host  # of the slopes, the curvatures, the slopes' variances, and the sizes of the residuals
    gradient: Host  # (dim,), as are the others
    cross: Host  # the curvature between a slope and the intercept
    curvature: Host
    anchored: Host  # the curvature times the slope at which the gradient was taken
    non_zeros: Host

    def plus(self, other: "Evidence") -> "Evidence":
        return Evidence(*map(np.add, self, other))

    def moved(self, mapping: sparse.csr_array) -> "Evidence":
        return Evidence(self.totals, *(values @ mapping for values in self[1:]))


def of(
    X: tables.Table, rows: Rows, found: Derivatives[Host], gaps: Host, guide: Guide, loss: Loss, brief: Brief
) -> tuple[Evidence, Host]:
    """Also each row's weight in the Hessian. As for one learner, a row counts less if its other slopes are unsure."""
    # The few rows at a kink would give a rare column all of its curvature, or none.
    curvatures = rows.weights * (guide.curvature if loss.has_kink else found.safe_curvature)
    factors = np.stack([rows.weights * found.slope, curvatures])
    if isinstance(X, sparse.csr_array):
        numbers, own = rows.sparse.row_numbers, X.data**2 * guide.doubts.take(X.indices)
        doubts = np.bincount(numbers, own, len(rows.y))
        entries = X.data / (1 + curvatures.take(numbers) * np.maximum(doubts.take(numbers) - own, 0))
        heeded, squares = (
            sparse.csr_array((data, X.indices, X.indptr), X.shape) for data in (entries, entries * X.data)
        )
        (gradient, cross), curvature, shares = factors @ heeded, curvatures @ squares, 1 / (1 + curvatures * doubts)
    else:
        gradient, cross = tables.sums(X, factors, brief.columns.mean)[:, 1:]
        curvature, shares = tables.moments(X, curvatures, brief.columns.mean).second, np.ones(len(rows.y))
    noise = np.where(found.variance > 0, found.variance, found.slope**2) * rows.weights**2 / rows.counts
    totals = np.vstack([factors, noise, rows.weights * gaps]) @ shares
    sums = Evidence(totals, gradient, cross, curvature, curvature * guide.model.slopes, rows.counts @ (X != 0))
    return sums, curvatures * shares
