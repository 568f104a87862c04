"""The driver's side of a round: a brief from the stream, and the stream with a tally taken in."""

import numpy as np

from ..._arrays import Host
from ..._losses import Loss, target
from .. import experts, mixer, sample, scaling, stream, tables
from ..config import Config
from ..experts import diagonal, refit, sparse
from ..linear import Linear, Units
from ..sample import Held
from ..stream import Head, Stream
from . import pouring
from .brief import Brief, Guide
from .tally import Tally

# The expert with the lower loss on a round gets this much of BOA's weight.
_WINNER = 0.9


def sample_rows(config: Config) -> int:
    """Half are for earlier rows, and half for the round's."""
    return config.sample_rows(config.dim) if config.is_exact else config.most_sample_rows


def renewed(config: Config, old: Stream) -> Stream:
    """With the fit up to date, and room in the sample."""
    together, moment = stream.refits(old), stream.between_pages(config, old)
    if config.sparse:
        together = refit.adopted(together, stream.drafts(config, old, is_last=False))
    elif old.renewed < old.rows:
        together = refit.renewed(together, moment)
    room = sample_rows(config) // 2
    if together.sample.size > room or not together.sample.threshold:
        together = refit.thinned(together, min(sample.aim(room), together.sample.size - 1), moment)
    return stream.with_refits(old, together)._replace(renewed=old.rows)


def wants_evidence(config: Config, state: Stream) -> bool:
    return config.sparse or any(each.is_crowded(config) for each in stream.refits(state).states)


def brief(config: Config, state: Stream, growth: float) -> Brief:
    """For a round that is expected to weigh `growth` times the rows so far."""
    held, capacity = state.sample.held(), sample_rows(config) // 2
    guides = tuple(_guide(config, state, *pair, held) for pair in zip(config.losses, state.heads, strict=True))
    threshold = state.sample.threshold * growth * len(held.places) / sample.aim(capacity)
    seen = np.array([[state.target.least], [state.target.most]])
    placed = state.origin, state.y_origin, state.columns
    return Brief(
        config, *placed, guides, seen, threshold, state.sample.typical, capacity, wants_evidence(config, state)
    )


def _guide(config: Config, state: Stream, loss: Loss, head: Head, held: Held) -> Guide:
    units, leader = stream.units(config, state, loss), head.experts[refit.NAME]
    model, shares = leader.model, dict(zip(experts.of(config), head.mixer.shares, strict=True))
    if shares.get(diagonal.NAME, 0) > shares[refit.NAME] and leader.is_crowded(config):
        model = diagonal.model(head.experts[diagonal.NAME], units, config)
    made, y = _predictions(model, held, units), loss.own_target(held.rows.y)
    found = loss.derivatives(made - units.y_origin, y - units.y_origin, leader.smoothing)
    curvatures = found.curvature if loss.has_kink else found.safe_curvature
    curvature = np.average(curvatures, weights=_standing(held))
    doubts = (
        sparse.doubts(head.experts[sparse.NAME], loss) / state.row_weight if config.sparse else np.zeros(config.dim)
    )
    return Guide(model, leader.smoothing, units.offset, curvature, doubts)


def _predictions(model: Linear, held: Held, units: Units) -> Host:
    return model.level + tables.predictions(tables.table(held.rows.X, len(units.origin)), model.slopes, units.origin)


def _standing(held: Held) -> Host:
    return held.rows.weights * held.multiples


def absorbed(old: Stream, brief: Brief, tally: Tally) -> Stream:
    config, rows = brief.config, old.rows + tally.rows
    held = tally.held._replace(places=np.full(len(tally.held.places), rows - 1))
    new = old._replace(
        rows=rows,
        row_weight=(old.row_weight * old.rows + tally.columns.weight) / rows,
        columns=scaling.merged(old.columns, tally.columns),
        target=target.merged(old.target, tally.target),
    )
    new = new._replace(heads=tuple(_head(old, new, index, brief, tally) for index in range(len(old.heads))))
    larger = old.sample._replace(parts=(*old.sample.parts, held))
    together = refit.Together(larger, refit.summarised(stream.refits(new).states, tally.dropped, config))
    return stream.with_refits(new, _levelled(together, -tally.slopes / new.columns.weight, new, config))


def _levelled(old: refit.Together, shifts: Host, state: Stream, config: Config) -> refit.Together:
    """With the slopes at all draws shifted, so that they add up to zero as the final fit's will.

    A round of sorted partitions can move the intercept far, and the draws' gradient would then cancel less of their
    noise. What the draws took from a constant slope is known, since the columns' means are exact.
    """
    if config.is_exact or not config.intercept or any(each.dropped.unsampled_weight for each in old.states):
        return old
    held, columns = old.sample.held(), state.columns
    sampled = tables.sums(tables.table(held.rows.X, config.dim), _standing(held)[None], state.origin)[0]
    taken = np.outer(shifts, columns.weight * np.append(1, columns.mean - state.origin) - sampled)
    return refit.Together(
        old.sample._replace(parts=(held.raised(shifts),)), refit.summarised(old.states, taken, config)
    )


def _head(old: Stream, new: Stream, index: int, brief: Brief, tally: Tally) -> Head:
    config, head, guide = brief.config, old.heads[index], brief.guides[index].model
    loss, mixed = config.losses[index], mixer.counted(head.mixer, tally.columns.weight, *tally.losses[index])
    units = stream.units(config, new, loss)
    if config.sparse:
        state = pouring.into_sparse(
            head.experts[sparse.NAME], tally, index, guide, old.sample.held().rows, units, config
        )
        head = head.with_expert(sparse.NAME, state)
    elif brief.wants_evidence:
        mixed = mixer.favouring(mixed, _shares(config, head, loss, stream.units(config, old, loss), tally.held))
        learned = pouring.into_diagonal(
            head.experts[diagonal.NAME], tally, index, guide, old.columns.mean, units, config
        )
        head = head.with_expert(diagonal.NAME, learned)
    return head._replace(mixer=mixed, history=mixer.recorded(head.history, mixed, new.rows))


def _shares(config: Config, head: Head, loss: Loss, units: Units, held: Held) -> Host:
    """BOA's weights after a round. Over so many rows, it would settle on the better of the two experts that learn."""
    y = loss.own_target(held.rows.y)
    models = {expert.NAME: expert.model(head.experts[expert.NAME], units, config) for expert in (refit, diagonal)}
    losses = {name: _standing(held) @ loss.value(_predictions(model, held, units), y) for name, model in models.items()}
    winner, loser = sorted(losses, key=losses.__getitem__)
    return np.array([{winner: _WINNER, loser: 1 - _WINNER}.get(name, 0) for name in experts.of(config)])
