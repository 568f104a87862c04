"""The traced part of `step` and `merge`."""

import dataclasses
import math
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from .._algorithms import quick
from .._algorithms.control import select, varying_like
from .._algorithms.sums import increment, matmul, ratio
from . import expansion, gaps, rows, square, wide
from .batching import over_targets
from .expansion import Arrival
from .memory import Memory
from .params import is_shared, row_loss
from .readings import Fields, open_rows
from .solution import Solution
from .summary import Block, Count, Scores, Seen
from .tally import Tally

_GROUPS = 64  # a multiple of the usual numbers of devices

State = TypeVar("State", bound=Fields)


def stepped(state: State, given: rows.Given) -> State:
    quick.make_room()
    state, given = varying_like((state, given), *jax.tree.leaves((state, given)))
    if (length := rows.part_length(len(given.w), state.params.max_rows)) == len(given.w):
        return _with_block(state, given)
    return lax.scan(lambda state, part: (_with_block(state, part), None), state, rows.in_parts(given, length))[0]


def _with_block(state: State, given: rows.Given) -> State:
    params, loss = state.params, row_loss(state.params)
    (X, Y, w), is_known, skipped = rows.usable(given, loss, params.classes)
    later, arrived = _ages(w > 0)
    rate = 1 / jnp.asarray(params.half_life)
    decay = jnp.exp2(-rate * arrived.astype(w.dtype))
    w = w * jnp.exp2(-rate * later.astype(w.dtype))
    count, before = state.count.add(decay, w), Tally.of(state.solutions, state.count)
    weights = jnp.where(is_known.T, w[None], 0)
    if len(weights) > 1 and not loss.is_joint:
        counts = jax.vmap(Count.add, (0, None, 0))(before.counts, decay, weights)
        tally = Tally(before.step, before.has_gaps | (weights < w[None]).any(1), counts)
    else:
        tally = Tally(before.step, before.has_gaps, jax.tree.map(lambda leaf: jnp.full(len(weights), leaf), count))
    seen = tally.counts.seen(weights.sum(1))

    def arriving(own: tuple[Solution, Any, Array, Array]) -> tuple[Arrival, Array]:
        return expansion.arrival(*own[:2], Block(X, own[2][:, None], own[3], decay)), X

    if is_shared(params):
        targets = square.TargetRows(_numbers(tally), tally.has_gaps, before.counts.weight.value * decay, weights, seen)
        new = _stacked(
            square.learn(_only(state.solutions), _only(state.memories), Block(X, Y, w, decay), targets, tally.step)
        )
    else:
        each = state.solutions, state.memories, Y.T, weights
        new = expansion.learn(params, arriving, each, seen, tally.step)
    whole = count, tally.kept_in(new[0], count), new[1]
    is_sound = (arrived > 0) & _is_finite(*whole)
    count, solutions, memories = lax.cond(
        is_sound, lambda: whole, lambda: (state.count, state.solutions, state.memories)
    )
    skipped = increment(state.skipped, jnp.where(is_sound, skipped, jnp.sum(given.w != 0, dtype=jnp.int32)))
    return dataclasses.replace(state, count=count, solutions=solutions, memories=memories, skipped=skipped)


def _ages(counts: Array) -> tuple[Array, Array]:
    """How many rows that count come after each, and in all. In groups, so that split rows exchange only their sums."""
    within = jnp.cumsum(counts.reshape(math.gcd(len(counts), _GROUPS), -1), 1, jnp.int32)
    ends = jnp.cumsum(within[:, -1])
    return ((ends[-1] - ends + within[:, -1])[:, None] - within).ravel(), ends[-1]


def _is_finite(count: Count, solutions: Solution, memories: Scores | Memory) -> Array:
    """The products of two columns are, if the variances are. The open rows were when they came."""
    sums = [solutions.summary, *([memories.closed, memories.columns] if isinstance(memories, Memory) else [])]
    others = (memories.open[1:], memories.scores) if isinstance(memories, Memory) else memories
    leaves = jax.tree.leaves(
        (count, solutions[1:], [each[:-1] if each.has_products else each for each in sums], others)
    )
    return jnp.isfinite(jnp.concatenate([leaf.ravel() for leaf in leaves])).all()


def merged(a: State, b: State) -> State:
    quick.make_room()
    a, b = varying_like((a, b), *jax.tree.leaves((a, b)))
    first, second = (Tally.of(each.solutions, each.count) for each in (a, b))
    count, counts = a.count.joined(b.count), first.counts.joined(second.counts)
    tally = Tally(first.step + second.step, first.has_gaps | second.has_gaps, counts)
    seen = counts.seen(counts.weight.value)
    solutions, memories = (_with_summaries if is_shared(a.params) else _with_samples)(a, b, first, second, tally, seen)
    whole = count, tally.kept_in(solutions, count), memories
    is_sound, ours = (count.weight.value > 0) & _is_finite(*whole), (a.count, a.solutions, a.memories)
    count, solutions, memories = lax.cond(is_sound, lambda: whole, lambda: ours)
    lost = jnp.where(is_sound | (b.count.weight.value == 0), 0, jnp.minimum(jnp.ceil(b.count.rows), 2**30))
    skipped = increment(increment(a.skipped, b.skipped), lost.astype(jnp.int32))
    return dataclasses.replace(a, count=count, solutions=solutions, memories=memories, skipped=skipped)


def _with_summaries(a: State, b: State, first: Tally, second: Tally, tally: Tally, seen: Seen) -> tuple[Solution, Any]:
    """Pool the moments, and then sweep afresh on a block without rows."""
    (one, its_scores), (other, others_scores) = (_only((each.solutions, each.memories)) for each in (a, b))
    summary, weights, dim = one.summary.joined(other.summary), tally.counts.weight.value, a.params.dim
    share = ratio(second.counts.weight.value, weights)[:, None]

    def fitted(own: tuple[Array, Array, Array, Array]) -> tuple[Array, gaps.Fit, Array]:
        k, estimate, *earlier = own
        ours, theirs = (gaps.of_target(each.summary, k, w) for each, w in zip((one, other), earlier, strict=True))
        view = gaps.View.of(ours.joined(theirs), summary)
        mu = estimate * ratio(summary.spread[:dim], view.unit)
        fit = gaps.Fit.of(view, mu, view.b - matmul(view.G, mu))
        return mu, fit, mu @ (view.b + fit.pull)

    if len(weights) > 1:
        between = (1 - share) * one.estimate + share * other.estimate
        each = _numbers(tally), between, first.counts.weight.value, second.counts.weight.value
        summary = gaps.carried(summary, tally.has_gaps, *over_targets(fitted, each, dim))
    nothing = jnp.zeros((1, dim + len(weights)), weights.dtype)
    block = Block(nothing[:, :dim], nothing[:, dim:], nothing[:, 0], jnp.ones((), weights.dtype))
    targets = square.TargetRows(_numbers(tally), tally.has_gaps, weights, block.Y.T, seen)
    return _stacked(square.learn(one._replace(summary=summary), its_scores.joined(others_scores), block, targets))


def _with_samples(a: State, b: State, first: Tally, second: Tally, tally: Tally, seen: Seen) -> tuple[Solution, Any]:
    """For each target, the lighter stream's open rows arrive at the heavier one's fit. One without a fit is lighter."""
    loss = row_loss(a.params)
    weights = (
        jnp.where(each.solutions.summary.weight.value > 0, own.counts.weight.value, 0)
        for each, own in ((a, first), (b, second))
    )
    leads = jnp.greater_equal(*weights)
    leads = jnp.full_like(leads, 2 * leads.sum() >= len(leads)) if loss.is_joint else leads  # classes move together

    def arriving(own: tuple[Array, Array, Any, Any]) -> tuple[Arrival, Array]:
        leads, n, ours, theirs = own
        (solution, memory, _), (fit, other, new) = select(leads, (ours, theirs), (theirs, ours))
        closed = other.closed
        if not closed.has_products:
            closed = wide.following(closed, fit, solution, fit, expansion.held(loss, fit, new, n))
        is_sample, scores = memory.is_sample & other.is_sample, memory.scores.joined(other.scores)
        memory = Memory(memory.open, memory.closed.joined(closed), scores, memory.columns.joined(other.columns))
        return Arrival(solution, memory, new.y, new.w, new.extra, is_sample), new.X

    ours, theirs = ((own.solutions, own.memories, open_rows(own)) for own in (a, b))
    return expansion.learn(a.params, arriving, (leads, seen.rows, ours, theirs), seen, tally.step)


def _numbers(tally: Tally) -> Array:
    return jnp.arange(len(tally.has_gaps), dtype=jnp.int32)


def _only(tree: object) -> Any:
    """Without the leading axis of summaries."""
    return jax.tree.map(lambda leaf: leaf[0], tree)


def _stacked(tree: object) -> Any:
    return jax.tree.map(lambda leaf: leaf[None], tree)
