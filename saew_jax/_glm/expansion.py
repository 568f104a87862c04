"""Any other loss: each row enters a target's summary as one of the `quadratics`.

A step opens the block's rows, runs `newton` rounds on all open ones, and closes those that the `sample` leaves out.
With `max_rows` the square loss comes here too, and the open rows stand in for the summary's products: see `wide`.
"""

from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from .._algorithms.control import select, varying_like
from .._algorithms.sums import ratio
from .._bayes import forms, sweep
from . import constant, implicit, newton, quadratics, sample, softmax, wide
from .batching import over_targets
from .loss import RowLoss
from .memory import Memory, Rows, standardised  # pickles name the first two as this module's
from .newton import Problem, Progress
from .params import Params, row_loss
from .quadratics import Open
from .solution import Solution
from .summary import Block, Seen

# Until this many rows are in, a step starts from the best constant: the last fit has no scale to go by.
_FEW_ROWS = 16

T = TypeVar("T")


class Arrival(NamedTuple):
    """New rows for one target, and a memory that counts them among its `columns`."""

    solution: Solution
    memory: Memory
    y: Array
    w: Array
    extra: Array
    is_sample: Array  # as `Memory` has it


def arrival(solution: Solution, memory: Memory, block: Block) -> Arrival:
    memory = memory.discounted(block.decay)
    memory = memory._replace(columns=memory.columns.merge(block.X, block.w))
    return Arrival(solution, memory, block.Y[:, 0], block.w, jnp.zeros_like(block.w), memory.is_sample)


def learn(
    params: Params, arriving: Callable[[T], tuple[Arrival, Array]], each: T, seen: Seen, step: Array
) -> tuple[Solution, Memory]:
    """`each` and `seen` have a leading axis of targets. `arriving` gives one's arrival, and the new rows' X."""
    loss, dim = row_loss(params), params.dim

    def opened(own: tuple[T, Seen]) -> tuple[Problem, Array]:
        arrival, X = arriving(own[0])
        return _opened(loss, arrival, X, own[1], step), arrival.is_sample

    def closed(own: tuple[Problem, Progress, Array]) -> tuple[Solution, Memory]:
        return _closed(loss, *own, step)

    def alone(own: tuple[T, Seen]) -> tuple[Solution, Memory]:
        problem, is_sample = opened(own)
        progress = implicit.fixed_point(_search, _once_more, (params, problem), Progress.first(problem))
        return closed((problem, progress, is_sample))

    if not loss.is_joint:
        return over_targets(alone, (each, seen), dim)
    problems, are_samples = over_targets(opened, (each, seen), dim)
    progress = implicit.fixed_point(_search, _once_more, (params, problems), jax.vmap(Progress.first)(problems))
    return over_targets(closed, (softmax.with_rivals(problems, progress.solution), progress, are_samples), dim)


def held(loss: RowLoss, solution: Solution, rows: Open, n: Array) -> forms.Rows[Array]:
    """For its G alone."""
    curvature = quadratics.expansion(loss, rows, solution.unit[0], n)(rows).curvature
    Z = standardised(solution.summary, rows)
    return wide.gram(solution.summary, Z, rows, curvature, solution.posterior.freedom[0])


def _opened(loss: RowLoss, arrival: Arrival, X: Array, seen: Seen, step: Array) -> Problem:
    solution, memory = arrival.solution, arrival.memory
    old = memory.rows(solution)
    rows = _joined(old, arrival, X)
    is_fresh = memory.closed.weight.value == 0
    is_cold = is_fresh & (_all_equal(old) | (jnp.sum(old.w > 0) < _FEW_ROWS))
    start, rows = _started(loss, solution, rows, seen.rows, is_cold)
    problem = Problem(start, rows, memory, seen, is_fresh & _all_equal(rows))
    if memory.closed.has_products:
        return problem
    # Every open row adds to the cost of a solve here, so the sample is drawn first.
    memory, rows = _thinned(loss, problem, start, memory, rows, step)
    return problem._replace(rows=rows, memory=memory._replace(open=Rows.of(rows, arrival.is_sample)))


def _search(data: tuple[Params, Problem], first: Progress) -> Progress:
    """The loss is made anew from `data`, since `implicit` must be given every array, and its level is one."""
    loss, problem = row_loss(data[0]), data[1]
    method = softmax if loss.is_joint else newton
    return lax.while_loop(
        lambda now: method.is_due(problem, *now) & (now[1] < sweep.MOST),
        lambda now: (method.advanced(loss, problem, *now), now[1] + 1),
        varying_like((first, jnp.int32(0)), problem.rows.X),
    )[0]


def _once_more(data: tuple[Params, Problem], now: Progress) -> Progress:
    loss = row_loss(data[0])
    return (softmax.advanced if loss.is_joint else newton.unless_flat)(loss, data[1], now, None)


def _closed(
    loss: RowLoss, problem: Problem, progress: Progress, is_sample: Array, step: Array
) -> tuple[Solution, Memory]:
    (memory, rows), fit, n = progress.applied(problem), progress.solution, problem.seen.rows
    error = fit.unit[0] ** 2 / fit.posterior.h[0]
    moderation = loss.moderation(sweep.unseen_variance(error, fit.posterior.freedom[0], fit.summary.dim / n))
    solution = fit._replace(estimate=fit.estimate * moderation)
    if memory.closed.has_products:
        memory, rows = _thinned(loss, problem, fit, memory, rows, step)
    else:
        closed = wide.following(memory.closed, problem.start, solution, solution, held(loss, solution, rows, n))
        memory = memory._replace(closed=closed)
    return solution, memory._replace(open=Rows.of(rows, is_sample))


def _thinned(
    loss: RowLoss, problem: Problem, fit: Solution, memory: Memory, rows: Open, step: Array
) -> tuple[Memory, Open]:
    """With the rows closed that the sample leaves out, and the sample."""
    size, found = len(memory.open.w), quadratics.expansion(loss, rows, fit.unit[0], problem.seen.rows)(rows)
    lots = sample.lots(step, size, len(rows.w) - size)
    places, kept = sample.drawn(rows, None if loss.is_quadratic else found.size, lots, size)
    # While all targets are equal no quadratic means anything, so the sample alone stands for the others.
    leaving = rows._replace(w=jnp.where(problem.is_flat, 0, rows.w.at[places].set(0))), found
    if not memory.closed.has_products:  # whose rows are long
        places = lax.top_k((leaving[0].w > 0).astype(jnp.float32), len(rows.w) - size)[1]
        leaving = jax.tree.map(lambda leaf: leaf[places], leaving)
    closed, scores, *_ = memory.merged(*leaving, fit)
    return memory._replace(closed=closed, scores=scores).given_up(kept, problem.is_flat)


def _joined(old: Open, arrival: Arrival, X: Array) -> Open:
    """A new row starts within the open rows' predictions, since a wild one's curvature would swamp theirs."""
    solution = arrival.solution
    sd = solution.unit * jnp.sqrt((1 + solution.posterior.freedom) / solution.posterior.h)
    prediction = jnp.clip(solution.linear(X)[0], *lax.stop_gradient(_extremes(old.prediction, old.w)))
    new = Open(X, arrival.y, arrival.w, arrival.extra, prediction, jnp.broadcast_to(sd, prediction.shape))
    rows = jax.tree.map(sample.joined, old, new)
    # A row without weight gets the target and the prediction of one with, so the loss meets no others.
    source = rows.w.argmax()
    y, prediction, sd = (jnp.where(rows.w > 0, each, each[source]) for each in (rows.y, rows.prediction, rows.sd))
    return Open(rows.X, y, rows.w, jnp.where(arrival.is_sample, rows.extra, 0), prediction, sd)


def _started(loss: RowLoss, solution: Solution, rows: Open, n: Array, is_cold: Array) -> tuple[Solution, Open]:
    """Go on in a unit that is wide enough for these rows, or start from their best constant."""

    def slopes(at: Array) -> Array:
        return loss.slope(jnp.full_like(rows.y, at), rows.y, jnp.finfo(at.dtype).tiny)

    shares = ratio(rows.total, rows.total.sum())
    at = constant.best(slopes, shares, n)
    unit = constant.unit(slopes, shares, rows.y, at)
    cold = Solution.zeros(rows.X.shape[1], 1, at.dtype, solution.summary.has_products)
    cold = cold._replace(unit=unit[None], level=at[None])
    cold_rows = rows._replace(prediction=jnp.full_like(shares, at), sd=jnp.full_like(shares, unit / jnp.sqrt(n)))
    wider = jnp.maximum(solution.unit, unit)
    sites = solution.posterior._replace(nu=solution.posterior.nu * ratio(solution.unit, wider)[:, None])
    return select(is_cold, (cold, cold_rows), (solution._replace(unit=wider, posterior=sites), rows))


def _extremes(values: Array, w: Array) -> tuple[Array, Array]:
    return values.min(where=w > 0, initial=jnp.inf), values.max(where=w > 0, initial=-jnp.inf)


def _all_equal(rows: Open) -> Array:
    least, most = _extremes(rows.y, rows.w)
    return ~(least < most)
