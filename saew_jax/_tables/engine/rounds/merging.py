"""A round's evidence, merged into the sparse learner.

All of a round's gradients were taken at one fit. Columns that go together would each answer the same residual, and
overshoot. So the evidence is added in equal steps, and the round's sample shows how much of each step's residual the
coefficients have answered by then.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from saew_jax._arrays import Host

from .. import linear, sparse
from .. import summary as summaries
from ..rows import Csr
from ..sparse.penalties import Shrink
from ..summary import Summary
from ..tables import Table
from . import evidence
from .aggregate import Aggregate
from .broadcast import Broadcast
from .evidence import LEAST_ROWS, Evidence

# There are at least and at most this many steps. Between those, enough that none overshoots.
_STEPS = 8, 256
_POWER_STEPS = 8
_TINY = 1e-300


class _Round(NamedTuple):
    """On the learner's columns."""

    gradient: Host  # with the intercept at its best for all rows so far
    precision: Host
    noise: Host
    anchors: Host  # the coefficients at which the gradient was taken
    apart: Host  # its outer product is what the Hessian gains from the round's means differing from earlier ones
    Z: Table  # the sample
    weights: Host  # of its rows in the Hessian


def merged(state: sparse.State, head: int, sent: Broadcast, found: Aggregate, after: Summary) -> sparse.State:
    """One head's learner after a round, which brings the summary to `after`."""
    config, sums, new, guide = sent.config, found.evidence[head], found.summary, sent.guides[head]
    loss, units, has_intercept = config.losses[head], summaries.units(config, after)[head], config.constraints.intercept
    basis, past, estimate = state
    basis = basis.with_sparse(new.rows, found.sizes) if config.sparse else basis.with_dense(new.rows, after.columns)
    if not sums.totals[1]:  # the round lacks its target
        return state._replace(basis=basis)
    held, anchors = new.sample.held(), np.where(sums.curvature > 0, sums.anchors, guide.solution.model.coef)
    anchored = evidence.anchored_at(guide, anchors, after.origin)
    h = evidence.expanded(held.rows, loss, anchored, after.origin)[2]
    weights = held.ipw * h * evidence.dampings(held.rows, anchored, h)
    share, drift = new.columns.weight / after.columns.weight, new.columns.mean - after.columns.mean
    this_round = _round(sums, basis, _table(basis, held.rows.X), weights, share, drift * has_intercept, has_intercept)

    derivative, curvature, noise = sums.totals
    # Of all rows so far: a round of sorted partitions may be far quieter than the table.
    dispersion = (estimate.dispersion * past.curvature + noise) / (past.curvature + curvature)
    estimate = estimate._replace(dispersion=np.float64(dispersion))
    penalties = sparse.Penalties.of(basis, config.constraints, loss, units.unit)
    known, more = (
        np.array(past[:3]),
        np.array([this_round.precision * this_round.anchors - this_round.gradient, *this_round[1:3]]),
    )
    shrink = penalties.shrinking(estimate, known)
    more[0] = _added(this_round, known, more, shrink, has_intercept)
    theta = shrink(np.arange(config.dim), known + more)

    # The prediction at the columns' means moves by the round's share of its anchors' move, and of a Newton step.
    move = (anchors - guide.solution.model.coef) @ (new.columns.mean - guide.centre) - derivative / curvature
    at_means = has_intercept * (linear.at_means(units, guide.solution.model) + share * move)
    means = has_intercept * basis.whitened(after.columns.mean - basis.centre)
    total, precision, noises = known + more
    past = sparse.Past(total, precision, noises, means, at_means, past.curvature + curvature, past.rows + new.rows)
    return sparse.State(basis, past, sparse.placed(estimate, past, theta))


def _table(basis: sparse.Basis, X: Host | Csr) -> Table:
    """On the learner's columns."""
    dense, block = basis.block(X)
    if not isinstance(X, Csr):
        return block
    starts, dim = len(dense) * np.arange(len(X.indptr)), len(basis.centre)
    others = X._replace(data=np.where(np.isin(X.indices, dense), 0, X.data))
    return others.matrix(dim) + Csr(starts, np.tile(dense, len(block)), block.ravel()).matrix(dim)


def _round(
    sums: Evidence, basis: sparse.Basis, Z: Table, weights: Host, share: float, drift: Host, has_intercept: bool
) -> _Round:
    """On sorted partitions a round's mean residual is evidence too: an intercept for the round alone would hide it."""
    (derivative, curvature, noise), common, occurs = sums.totals, basis.common, basis.counts > 0
    gradient = basis.whitened(sums.gradient - derivative * (has_intercept * sums.cross / curvature - drift))
    apart = basis.whitened(drift) * np.sqrt(curvature / max(1 - share, _TINY))
    anchors, precision, noises = sums.anchors, sums.curvature * occurs, sums.noise * occurs
    anchors[common] = np.linalg.solve(basis.whitening, anchors[common])
    precision[common] = weights @ Z[:, common] ** 2
    noises[common] = precision[common] * noise / curvature
    return _Round(gradient * occurs, precision, noises, anchors, apart, Z, weights)


def _added(new: _Round, known: Host, more: Host, shrink: Shrink, centred: bool) -> Host:
    """The round's evidence, given its plain sums, `more`. The sample speaks for columns that it shows often enough."""
    weights, counts, evidence = new.weights, np.ones(len(new.weights)) @ (new.Z != 0), more[0].copy()
    if not len(seen := np.flatnonzero(counts)):
        return evidence
    Z, known, more, apart, anchors = new.Z[:, seen], known[:, seen], more[:, seen], new.apart[seen], new.anchors[seen]
    own = weights @ Z**2
    shown = (counts[seen] >= LEAST_ROWS) & (own > 0)

    def curved(moves: Host) -> Host:
        changes = Z @ moves
        within = (weights * (changes - centred * (weights @ changes) / (weights.sum() + _TINY))) @ Z
        return shown * (within + apart * (apart @ moves))

    steps = _steps(curved, shown / np.sqrt(known[1] + more[1] / _STEPS[0] + _TINY))
    added = more / steps
    for _ in range(1, steps):
        moves = shrink(seen, known + added) - anchors
        added += more / steps
        added[0] -= (curved(moves) - shown * own * moves) / steps
    evidence[seen] = added[0]
    return evidence


def _steps(curved: Callable[[Host], Host], scale: Host) -> int:
    """The largest eigenvalue of the round's Hessian over the precision, by the power method."""
    vector, size = np.random.default_rng(0).normal(size=len(scale)), 1.0
    for _ in range(_POWER_STEPS):
        vector = scale * curved(scale * vector / (size or 1))
        size = float(np.linalg.norm(vector))
    return int(np.clip(np.ceil(size), *_STEPS))
