"""A round's evidence, into the experts that learn one column at a time.

All of a round's gradients were taken at one fit. Columns that go together would each answer the same residual, and
overshoot. So the evidence is poured in by slices, and the round's sample shows how much of each slice's residual the
slopes have answered by then. That follows what a learner would do on the rows in turn.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import jax
import numpy as np
from scipy import sparse as matrices

from ..._algorithms import adaptive_rda
from ..._arrays import Host
from .. import tables
from ..config import Config
from ..experts import diagonal, sparse
from ..experts.sparse.state import Scores
from ..experts.sparse.steps import Recent
from ..linear import Linear, Units, level_at_means
from ..rows import Rows
from .evidence import Evidence
from .tally import Tally

# The sample speaks for a column that is in this many of its rows.
_LEAST_ROWS = 16
# There are at least and at most this many slices. Between those, enough that none overshoots.
_SLICES = 8, 256
_POWER_STEPS = 8
_TINY = 1e-300


class _Round(NamedTuple):
    """In units in which the loss is a negative log-likelihood."""

    gradient: Host  # with the intercept at its best for all rows so far
    precision: Host
    slopes: Host  # at which the gradient was taken
    apart: Host  # its outer product is what the Hessian gains from the round's means differing from earlier ones
    Z: tables.Table  # the sample
    weights: Host  # of its rows in the Hessian


def _poured(
    new: _Round, evidence: Host, precision: Host, slopes_of: Callable[[Host, Host], Host], centred: bool
) -> Host:
    """The evidence to add. `slopes_of` takes an evidence and a precision."""
    Z, weights = new.Z, new.weights
    shown, own = np.ones(len(weights)) @ (Z != 0) >= _LEAST_ROWS, weights @ Z**2

    def curved(moves: Host) -> Host:
        changes = Z @ moves
        within = (weights * (changes - centred * (weights @ changes) / (weights.sum() + _TINY))) @ Z
        return shown * (within + new.apart * (new.apart @ moves))

    slices = _slices(curved, shown / np.sqrt(precision + new.precision / _SLICES[0] + _TINY))
    plain = new.precision * new.slopes - new.gradient
    added = plain / slices
    for done in range(1, slices):
        moves = slopes_of(evidence + added, precision + new.precision * done / slices) - new.slopes
        added += (plain - curved(moves) + shown * own * moves) / slices
    return added


def _slices(curved: Callable[[Host], Host], scale: Host) -> int:
    """The largest eigenvalue of the round's Hessian over the precision, by the power method."""
    vector, size = np.random.default_rng(0).normal(size=len(scale)), 1.0
    for _ in range(_POWER_STEPS):
        vector = scale * curved(scale * vector / (size or 1))
        size = float(np.linalg.norm(vector))
    return int(np.clip(np.ceil(size), *_SLICES))


def _round(tally: Tally, head: int, Z: tables.Table, units: Units, config: Config) -> _Round:
    """On sorted partitions a round's mean residual is evidence too: an intercept for the round alone would hide it."""
    sums = tally.evidence[head]
    (slope, curvature, *_), dispersion = sums.totals, _dispersion(sums)
    drift = config.intercept * (tally.columns.mean - units.columns.mean)
    earlier = max(1 - tally.columns.weight / units.columns.weight, _TINY)
    centre = config.intercept * sums.cross / curvature - drift
    return _Round(
        gradient=(sums.gradient - slope * centre) / dispersion,
        precision=sums.curvature / dispersion,
        slopes=_anchors(sums),
        apart=drift * np.sqrt(curvature / earlier) / dispersion**0.5,
        Z=Z,
        weights=tally.held.multiples * tally.curvatures[:, head] / dispersion,
    )


def _anchors(sums: Evidence) -> Host:
    """The slopes at which the gradient was taken."""
    return sums.anchored / np.maximum(sums.curvature, _TINY)


def _dispersion(sums: Evidence) -> float:
    _, curvature, noise, _ = sums.totals
    return max(noise / curvature, _TINY**0.25)


def _level(guide: Linear, sums: Evidence, tally: Tally, units: Units, config: Config) -> float:
    """The prediction at the columns' means: the guide's, moved by the round's share of a Newton step."""
    anchors = np.where(sums.curvature > 0, _anchors(sums), guide.slopes)
    step = config.intercept * sums.totals[0] / sums.totals[1] * tally.columns.weight / units.columns.weight
    new = (anchors - guide.slopes) @ tally.columns.mean * tally.columns.weight / units.columns.weight
    return level_at_means(units, guide) + new - step


def into_diagonal(
    state: diagonal.State, tally: Tally, head: int, guide: Linear, centre: Host, units: Units, config: Config
) -> diagonal.State:
    sums, usable = tally.evidence[head], np.append(config.intercept, units.columns.varies)
    new = _round(tally, head, tally.held.rows.dense - centre, units, config)
    non_zeros = state.non_zeros + np.append(tally.rows, sums.non_zeros)

    def slopes_of(evidence: Host, precision: Host) -> Host:
        return diagonal.thresholded(np.append(0, evidence), np.append(1, precision), usable, non_zeros, config)[1:]

    evidence = state.evidence[1:] + _poured(new, state.evidence[1:], state.precision[1:], slopes_of, config.intercept)
    precision = state.precision + np.append(sums.totals[1] / _dispersion(sums), new.precision)
    level = _level(guide, sums, tally, units, config) - units.y_origin
    theta = np.append(level, slopes_of(evidence, precision[1:]))
    return diagonal.State(theta, np.append(level * precision[0], evidence), precision, non_zeros)


def into_sparse(
    state: sparse.State, tally: Tally, head: int, guide: Linear, earlier: Rows, units: Units, config: Config
) -> sparse.State:
    held, loss, sums, basis = tally.held, config.losses[head], tally.evidence[head], state.basis
    scale = np.maximum(basis.scale, tally.largest)
    scale[basis.common] = basis.scale[basis.common]
    state = sparse.opened(state, basis._replace(scale=scale), earlier.sparse, loss, units, 1, config, False)
    basis, learners = state.basis, jax.tree.map(np.asarray, state.online.learners)
    Z = basis.entries(held.rows.sparse).matrix(config.dim)
    scores = _scores(state, Z, tally, head, config)
    new = _in_basis(_round(tally, head, Z, units, config), basis, state.unit)
    slopes = _with_round(learners.slopes, new, int(np.argmin(state.online.scores.losses)), config)
    means = units.columns.mean.copy()
    means[basis.common] = (means[basis.common] - basis.centre) @ basis.whitening
    level = (_level(guide, sums, tally, units, config) - units.offset) / state.unit
    intercepts = level - (means / basis.scale) @ np.asarray(slopes.iterate)[: config.dim]
    learners = learners._replace(
        slopes=slopes,
        intercepts=np.float32(intercepts * config.intercept),
        recent=_recent(learners.recent, sums, tally, state.unit, loss.has_kink),
        rows=np.float32(learners.rows + tally.rows),
    )
    online = state.online._replace(learners=jax.device_put(learners), scores=scores)
    return state._replace(offset=units.offset, online=online)


def _in_basis(old: _Round, basis: sparse.Basis, unit: float) -> _Round:
    """In the sparse learners' columns and unit. The sample is in those columns already."""
    common, factors, weights = basis.common, unit / basis.scale, old.weights * unit**2
    gradient, slopes, apart = old.gradient.copy(), old.slopes.copy(), old.apart.copy()
    gradient[common], apart[common] = gradient[common] @ basis.whitening, apart[common] @ basis.whitening
    slopes[common] = np.linalg.solve(basis.whitening, slopes[common])
    precision = old.precision * factors * factors
    precision[common] = weights @ old.Z[:, common] ** 2
    return _Round(gradient * factors, precision, slopes / factors, apart * factors, old.Z, weights)


def _with_round(state: adaptive_rda.State, new: _Round, leader: int, config: Config) -> adaptive_rda.State:
    """All instances get what the leader learns. Only columns of the sample bear on the slices."""
    added, params = new.precision * new.slopes - new.gradient, state.params
    if len(seen := np.unique(new.Z.nonzero()[1])):
        own = {name: getattr(params, name)[leader : leader + 1] for name in ("l2", "l1", "z_score")}
        params = replace(params, **own, free=None if params.free is None else np.asarray(params.free)[seen])

        def slopes_of(evidence: Host, precision: Host) -> Host:
            return adaptive_rda.penalised(params, evidence[:, None], precision[:, None], params.free)[:, 0]

        gradient, precision, slopes, apart = (values[seen] for values in new[:4])
        narrow = _Round(gradient, precision, slopes, apart, new.Z[:, seen], new.weights)
        known = np.asarray(state.evidence)[seen, leader], np.asarray(state.precision)[seen, leader]
        added[seen] = _poured(narrow, *known, slopes_of, config.intercept)
    more = np.pad(np.array([added, new.precision], np.float32), ((0, 0), (0, len(state.evidence) - len(added))))[
        ..., None
    ]
    return replace(state, evidence=state.evidence + more[0], precision=state.precision + more[1])


def _scores(state: sparse.State, Z: matrices.csr_array, tally: Tally, head: int, config: Config) -> Scores:
    """With each instance's loss on the round's sample, before it learns that."""
    learners, held, loss = state.online.learners, tally.held, config.losses[head]
    made = np.asarray(learners.intercepts) + Z @ np.asarray(learners.slopes.iterate)[: config.dim]
    y, offset = loss.standardised(loss.own_target(held.rows.y), state.offset, state.unit)
    made = np.column_stack([made.clip(-loss.online_limit, loss.online_limit), np.zeros(len(y))])
    means = held.rows.weights * held.multiples @ loss.value(made + offset, y[:, None]) / tally.columns.weight
    return sparse.scored(state.online.scores, means[:-1], means[-1], float(learners.rows), tally.rows)


def _recent(old: Recent, sums: Evidence, tally: Tally, unit: float, has_kink: bool) -> Recent:
    """The noise and the curvature need no change but for their ratio, the dispersion, which the round measures."""
    _, curvature, noise, gaps = sums.totals
    gap = gaps / tally.columns.weight / unit if has_kink else old.gap
    dispersion = noise / curvature * tally.rows / tally.columns.weight / unit ** (1 if has_kink else 2)
    return Recent(*np.array(np.broadcast_arrays(dispersion * old.curvature, old.curvature, gap), np.float32))
