"""The driver's side of a round: a broadcast from the stream, and the stream with an aggregate merged in."""

import numpy as np

from .. import progressive, sparse, stream
from .. import summary as summaries
from ..config import Config
from ..state import Stream
from ..summary import Summary, sample
from . import evidence, merging
from .aggregate import Aggregate
from .broadcast import Broadcast, Guide


def _capacity(config: Config) -> int:
    """Half of the sample is for earlier rows, and half for the round's."""
    return (config.sample_rows(config.dim) if config.is_exact else config.most_sample_rows) // 2


def prepared(config: Config, old: Stream) -> Stream:
    """With all of the table's columns, since a worker may meet any; the solution up to date; and room in the sample."""
    new = old if old.vocabulary is None else old.widened(config, np.arange(config.dim))
    if config.sparse:
        new = new._replace(solutions=stream.drafts(config, new, is_final=False))
    elif new.solved < new.summary.rows:
        new = stream.solved(config, new, is_final=False)
    held = new.summary.sample
    if held.size <= _capacity(config) and held.threshold:
        return new
    size = min(int(sample.AIM * _capacity(config)), held.size - 1)
    return new._replace(summary=summaries.thinned(config, new.summary, size, new.solutions))


def broadcast(config: Config, state: Stream, growth: float) -> Broadcast:
    """For a round that is expected to weigh `growth` times the rows so far."""
    summary, units, capacity = state.summary, summaries.units(config, state.summary), _capacity(config)
    threshold = summary.sample.threshold * growth * summary.sample.size / (sample.AIM * capacity)
    blank = summaries.blank(config, summary.origin, summary.y_origin, 0)
    blank = blank._replace(sample=summary.sample._replace(parts=(), threshold=threshold))
    seen = np.reshape([summary.target.least, summary.target.most], (2, -1, 1))
    baselines = np.array([each.baseline for each in units])
    guides = tuple(_guide(config, summary, state.learners[head], head) for head in range(len(state.learners)))
    return Broadcast(config, blank, summary.columns, state.solutions, baselines, seen, capacity, guides)


def _guide(config: Config, summary: Summary, state: sparse.State, head: int) -> Guide:
    held, loss, zeros = summary.sample.held(), config.losses[head], np.zeros(config.dim)
    solution = sparse.draft(config, state, summaries.units(config, summary)[head], is_final=False)
    if config.sparse:
        variances = state.estimate.variance.copy()
        variances[state.basis.common] = 0
        guide = Guide(solution, zeros, 0, variances)
    else:
        guide = Guide(solution, state.basis.centre, 0, zeros)
    found = evidence.expanded(held.rows, loss, guide, summary.origin)[1]
    curvatures = found.curvature if loss.has_kink else found.safe_curvature
    return guide._replace(curvature=np.average(curvatures, weights=held.rows.weights * held.ipw))


def merged(old: Stream, sent: Broadcast, found: Aggregate) -> Stream:
    config, summary = sent.config, summaries.merge(old.summary, found.summary)
    learners = tuple(merging.merged(state, head, sent, found, summary) for head, state in enumerate(old.learners))
    more = found.summary.rows, np.asarray(found.summary.target.weight), found.losses
    history = progressive.appended(old.history, *more, old.shares(config))
    return old._replace(summary=summary, learners=learners, history=history)
