"""The sparse learner's state, from the learners that versions 1 and 2 had in its place.

Those held each column's evidence and precision too, but divided by the dispersion.
"""

from typing import NamedTuple

import numpy as np

from saew_jax._arrays import Host
from saew_jax._losses.base import MAX_STEP

from ..engine import linear, sparse, summary, tables
from ..engine.config import Config
from ..engine.state import Stream
from .stored import Arrays

# The l2 penalty of a kept column, in version 2's standard units.
_KEPT_L2 = 0.01


class Known(NamedTuple):
    """On the columns of a basis."""

    intercept: float  # at its centre
    theta: Host
    evidence: Host
    precision: Host


def from_rda(config: Config, stream: Stream, index: int, head: Arrays) -> sparse.State:
    """Version 2's leader. With evidence e and precision p, in standard units, its coefficient was

    sign(e) max(|e| - l1, 0) max(1 - z^2 p / e^2, 0) / (p + l2).
    """
    old = {name.removeprefix("sparse/"): array for name, array in head.items()}
    leader, scale, common, unit = old["losses"].argmin(), old["scale"], old["common"], float(old["unit"])
    e, p = (old[name][: config.dim, leader].astype(float) for name in ("evidence", "precision"))
    is_kept = old["free"][: config.dim, 0] if "free" in old else np.zeros(config.dim, bool)
    l1, z, l2 = (
        np.where(is_kept, kept, old[name][leader]) for name, kept in (("l1", 0), ("z_score", 0), ("l2", _KEPT_L2))
    )
    garrote = np.maximum(1 - z**2 * p / np.where(e != 0, e * e, 1), 0)
    theta, factors = config.constraints.projected((e - e.clip(-l1, l1)) * garrote / (p + l2)), scale / unit
    centre = np.zeros(config.dim)
    centre[common] = old["centre"]
    basis = with_scales(stream, scale)._replace(centre=centre, common=common, whitening=old["whitening"])
    intercept = float(old["offset"]) + unit * float(old["intercepts"][leader])
    return _as_sampled(config, stream, index, basis, Known(intercept, theta / factors, e * factors, p * factors**2))


def from_diagonal(config: Config, stream: Stream, index: int, head: Arrays) -> sparse.State:
    """Version 2's expert for a crowded table, whose intercept applies at the means."""
    known, (theta, evidence, precision) = stream.summary, (head[f"diagonal/{name}"] for name in Known._fields[1:])
    baseline = summary.baseline(config, config.losses[index], known.target)
    basis = sparse.Basis.blank(config.dim)._replace(centre=known.columns.mean).with_dense(known.rows, known.columns)
    intercept = theta[0] + known.y_origin if precision[0] > 0 else baseline
    return _as_sampled(config, stream, index, basis, Known(intercept, theta[1:], evidence[1:], precision[1:]))


def with_scales(stream: Stream, scale: Host) -> sparse.Basis:
    """As if all of a column's non-zeros had had that size."""
    columns, blank = stream.summary.columns, sparse.Basis.blank(len(scale))
    occurs = (squares := columns.variance + columns.mean**2) > 0
    scale = np.where(occurs, scale, 1)
    rows = np.float64(stream.summary.rows)
    return blank._replace(counts=np.ceil(rows * squares / scale**2), log_scale=np.log(scale), rows=rows)


def _as_sampled(config: Config, stream: Stream, index: int, basis: sparse.Basis, known: Known) -> sparse.State:
    """With the noise and the curvature that the sample shows."""
    whole, loss, smoothing = stream.summary, config.losses[index], stream.solutions[index].smoothing
    held, model = whole.sample.held(), basis.model(known.intercept, known.theta, whole.origin)
    made = linear.predictions([model], tables.table(held.rows.X, config.dim), whole.origin)[0]
    found, own = loss.expansion(made, loss.own_target(held.rows.y), smoothing), held.weights(config, whole.rows)
    curvature, noise = (own * held.ipw) @ found.curvature, (own**2 * held.ipw / held.rows.counts) @ found.noise
    return started(config, stream, basis, known, noise / curvature, curvature, smoothing.max_step / MAX_STEP)


def started(
    config: Config, stream: Stream, basis: sparse.Basis, known: Known, dispersion: float, curvature: float, gap: float
) -> sparse.State:
    """`curvature` is the intercept's."""
    dispersion, occurs = np.float64(dispersion or 1), basis.counts > 0
    theta, evidence, precision = known.theta * occurs, *(each * occurs * dispersion for each in known[2:])
    means = basis.whitened(stream.summary.columns.mean - basis.centre) * config.constraints.intercept
    totals = known.intercept + means @ theta, np.float64(curvature), np.float64(stream.summary.rows)
    past = sparse.Past(evidence, precision, precision * dispersion, means, *totals)
    blank = sparse.State.blank(config.dim).estimate._replace(dispersion=dispersion, gap=np.float64(gap))
    return sparse.State(basis, past, sparse.placed(blank, past, theta))
