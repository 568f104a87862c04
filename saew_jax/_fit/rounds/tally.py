"""A bounded summary of some rows, and the sum of two."""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from ..._arrays import Host
from ..._losses import Loss, target
from .. import sample, scaling, tables
from ..rows import Csr, Rows
from ..sample import Draw, Held, Sample, Signals
from . import evidence, newcomers
from .brief import Brief, Guide
from .evidence import Evidence


class Tally(NamedTuple):
    seed: int  # of its draws
    rows: int
    columns: scaling.Columns
    largest: Host  # the size of each sparse column's values
    target: target.Target
    losses: Host  # (heads, 2): the sums for the brief's fit and for its baseline
    slopes: Host  # (heads,): their weighted sum at the brief's fit
    held: Held
    signals: Signals  # of those rows, which later draws go by
    curvatures: Host  # (held rows, heads): their weights in the Hessian of the evidence
    dropped: Host  # what the draws took, as `sample.taken` gives it
    evidence: tuple[Evidence, ...]  # for each head, if the brief asks


class _Head(NamedTuple):
    losses: tuple[float, float]
    slopes: Host
    safe_curvatures: Host
    curvatures: Host
    evidence: Evidence | None


def seed_of(*numbers: int) -> int:
    return int(np.random.SeedSequence(numbers).generate_state(1, np.uint64)[0])


def of(rows: Rows, brief: Brief, seed: int) -> Tally:
    config, known = brief.config, brief.columns
    X, count = tables.table(rows.X, config.dim), len(rows.y)
    columns = scaling.updated(scaling.init(known.mean), rows.X, rows.weights, 1, config.intercept)
    new, whole = newcomers.of(X, columns, known, rows.weights.mean()), scaling.merged(known, columns)
    heads = [_head(X, rows, new, *pair, brief) for pair in zip(config.losses, brief.guides, strict=True)]
    slopes, safe, curvatures = map(np.column_stack, zip(*(head[1:4] for head in heads), strict=True))
    rarities = tables.rarities(X, whole.mean, whole.inverse_sd, columns.reach + abs(columns.mean - whole.mean))
    signals, blank = Signals(slopes, safe, rarities), Sample((), brief.threshold, brief.typical)
    _, draw = sample.admitted(blank, sample.arriving(rows, count, len(heads)), rows.weights, signals, seed)
    summary = target.init(rows.y[0], len(heads) * config.loss.is_joint)
    found = Tally(
        seed=seed,
        rows=count,
        columns=columns,
        largest=tables.largest(rows.X, config.dim) if isinstance(rows.X, Csr) else np.zeros(config.dim),
        target=target.update(summary, rows.y, rows.weights, rows.counts, 1, config.loss.needs_target_quantiles),
        losses=np.array([head.losses for head in heads]),
        slopes=rows.weights @ slopes,
        held=draw.survivors._replace(rows=rows),
        signals=signals,
        curvatures=curvatures,
        dropped=np.zeros(()),
        evidence=tuple(head.evidence for head in heads if head.evidence),
    )
    return _bounded(_after(found, draw, brief), brief)


def _head(X: tables.Table, rows: Rows, new: Host, loss: Loss, guide: Guide, brief: Brief) -> _Head:
    y, made = loss.own_target(rows.y), _predictions(X, guide, brief)
    sensible, naive = made.clip(*loss.plausible(*brief.seen)), np.full(len(y), guide.baseline)
    losses = rows.weights @ loss.value(sensible, y), rows.weights @ loss.value(naive, y)
    if len(new):
        guide = newcomers.fitted(X, rows, new, made - brief.y_origin, loss, guide, brief)
        made = _predictions(X, guide, brief)
    found = loss.derivatives(made - brief.y_origin, y - brief.y_origin, guide.smoothing)
    sums, curvatures = None, np.zeros(len(y))
    if brief.wants_evidence:
        sums, curvatures = evidence.of(X, rows, found, abs(made - y), guide, loss, brief)
    return _Head(losses, found.slope, found.safe_curvature, curvatures, sums)


def _predictions(X: tables.Table, guide: Guide, brief: Brief) -> Host:
    return guide.model.level + tables.predictions(X, guide.model.slopes, brief.origin)


def merged(a: Tally, b: Tally, brief: Brief) -> Tally:
    found = Tally(
        seed=seed_of(a.seed, b.seed),
        rows=a.rows + b.rows,
        columns=scaling.merged(a.columns, b.columns),
        largest=np.maximum(a.largest, b.largest),
        target=target.merged(a.target, b.target),
        losses=a.losses + b.losses,
        slopes=a.slopes + b.slopes,
        held=sample.together([a.held, b.held]),
        signals=Signals(*map(np.concatenate, zip(a.signals, b.signals, strict=True))),
        curvatures=np.concatenate([a.curvatures, b.curvatures]),
        dropped=a.dropped + b.dropped,
        evidence=tuple(map(Evidence.plus, a.evidence, b.evidence)),
    )
    return _bounded(found, brief)


def _bounded(tally: Tally, brief: Brief) -> Tally:
    """With no more rows than the brief allows."""
    held = tally.held
    if len(held.places) <= brief.capacity:
        return tally
    _, draw = sample.thinned(held, held.rows.weights, tally.signals, sample.aim(brief.capacity), tally.seed)
    return _after(tally, draw, brief)


def _after(tally: Tally, draw: Draw, brief: Brief) -> Tally:
    """After a draw among its rows."""
    rows, origins = tally.held.rows, (brief.origin, brief.y_origin)
    return tally._replace(
        held=draw.survivors,
        signals=Signals(*(values[draw.kept] for values in tally.signals)),
        curvatures=tally.curvatures[draw.kept],
        dropped=tally.dropped + sample.taken(rows, rows.weights, tally.signals, draw, brief.config, *origins),
    )


def moved(tally: Tally, mapping: sparse.csr_array, is_exact: bool) -> Tally:
    """As if its rows had been X @ mapping. The columns that move must have an origin of zero."""
    if is_exact:
        whole = sparse.block_diag([[[1]], mapping, [[1]]], "csr")
        dropped = whole.T @ tally.dropped @ whole
    else:
        dropped = np.column_stack([tally.dropped[:, 0], tally.dropped[:, 1:] @ mapping])
    return tally._replace(
        columns=scaling.Columns(tally.columns.weight, *(values @ mapping for values in tally.columns[1:])),
        largest=tally.largest @ mapping,
        held=tally.held._replace(rows=tally.held.rows.moved(mapping)),
        dropped=dropped,
        evidence=tuple(each.moved(mapping) for each in tally.evidence),
    )
