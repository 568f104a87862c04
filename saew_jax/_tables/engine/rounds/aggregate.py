"""A partial aggregate: a bounded account of some of a round's rows. Two of them merge."""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from saew_jax._arrays import Host
from saew_jax._losses import target

from .. import linear, moments, tables
from .. import summary as summaries
from ..rows import Csr, Rows
from ..summary import Summary, sample
from . import evidence
from .broadcast import Broadcast
from .evidence import Evidence


class Aggregate(NamedTuple):
    seed: int  # of its draws
    summary: Summary
    losses: Host  # (heads, 2): the sums for the broadcast solution and for its baseline
    sizes: Host  # `tables.sizes`, of sparse rows
    evidence: tuple[Evidence, ...]  # for each guide


def seed_of(*numbers: int) -> int:
    return int(np.random.SeedSequence(numbers).generate_state(1, np.uint64)[0])


def of(rows: Rows, broadcast: Broadcast, seed: int) -> Aggregate:
    config, blank, solutions = broadcast.config, broadcast.blank, broadcast.solutions
    summary = summaries.counted(
        config,
        blank._replace(
            target=target.init(
                config.targets(rows.y[:1])[:, 0] if config.has_many_targets else rows.y[0],
                blank.target.shares.shape[-1],
            )
        ),
        rows,
    )
    summary = summaries.sampled(
        config, summary, rows, solutions, moments.merge(broadcast.columns, summary.columns), seed
    )
    made = linear.predictions([each.model for each in solutions], tables.table(rows.X, config.dim), blank.origin)
    forecasts = config.loss.own_predictions(made.T).T.clip(*config.loss.plausible(*broadcast.seen))
    losses = [
        loss.value(np.stack([own, np.full_like(own, baseline)]), loss.own_target(rows.y))
        @ loss.own_weights(rows.y, rows.weights)
        for loss, own, baseline in zip(config.losses, forecasts, broadcast.baselines, strict=True)
    ]
    sizes = np.stack(tables.sizes(rows.X, config.dim)) if isinstance(rows.X, Csr) else np.zeros((2, config.dim))
    guides = zip(config.losses, broadcast.guides, strict=False)
    found = Aggregate(
        seed=seed,
        summary=summary,
        losses=np.array(losses),
        sizes=sizes,
        evidence=tuple(evidence.of(rows, summary.columns, sizes[0], *pair, broadcast) for pair in guides),
    )
    return _bounded(found, broadcast)


def merge(a: Aggregate, b: Aggregate, broadcast: Broadcast) -> Aggregate:
    found = Aggregate(
        seed=seed_of(a.seed, b.seed),
        summary=summaries.merge(a.summary, b.summary),
        losses=a.losses + b.losses,
        sizes=a.sizes + b.sizes,
        evidence=tuple(map(Evidence.merge, a.evidence, b.evidence)),
    )
    return _bounded(found, broadcast)


def _bounded(old: Aggregate, broadcast: Broadcast) -> Aggregate:
    if old.summary.sample.size <= broadcast.capacity:
        return old
    size, columns = int(sample.AIM * broadcast.capacity), moments.merge(broadcast.columns, old.summary.columns)
    return old._replace(
        summary=summaries.thinned(broadcast.config, old.summary, size, broadcast.solutions, columns, old.seed)
    )


def moved(old: Aggregate, mapping: sparse.csr_array) -> Aggregate:
    """As if its rows had been X @ mapping. The columns that move must have an origin of zero."""
    moved_evidence = tuple(each.moved(mapping) for each in old.evidence)
    return old._replace(
        summary=summaries.moved(old.summary, mapping), sizes=old.sizes @ mapping, evidence=moved_evidence
    )
