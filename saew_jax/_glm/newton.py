"""One round for one target: a sweep on the open rows' present quadratics, and a damped step towards its mean."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from .._algorithms.control import varying_like
from .._algorithms.sums import ratio
from .._bayes import forms
from . import posterior, quadratics, sample, wide
from .loss import RowLoss
from .memory import Memory
from .posterior import Likelihood
from .quadratics import REACH, Open, Quadratics
from .solution import Solution
from .summary import Seen, Summary

# A step is halved while the open rows' slopes change along it by more than this many times what was foreseen.
_OVERSHOOT, _SHORTEST_STEP = 1.25, 1e-6
# Rounds go on while the squared step, in standard errors for each coefficient, passes the first of these, or the
# mean squared change in the deviations' logarithms passes the second.
_NOTABLE_STEP, _NOTABLE_CHANGE = 0.03, 0.01


class Problem(NamedTuple):
    """What stays the same through the rounds of a step."""

    start: Solution
    rows: Open
    memory: Memory  # its own open rows are not read
    seen: Seen
    is_flat: Array  # whether all targets so far are equal, so that there is nothing to solve


class Progress(NamedTuple):
    solution: Solution
    prediction: Array
    sd: Array
    is_stale: Array  # whether the closed rows are given up

    @staticmethod
    def first(problem: Problem) -> "Progress":
        return Progress(problem.start, problem.rows.prediction, problem.rows.sd, jnp.zeros((), bool))

    def applied(self, problem: Problem) -> tuple[Memory, Open]:
        rows = problem.rows._replace(prediction=self.prediction, sd=self.sd)
        return problem.memory.given_up(rows, self.is_stale)


def is_due(problem: Problem, progress: Progress, rounds: Array) -> Array:
    return ~problem.is_flat & ((progress.solution.posterior.mismatch[0] > 1) | (rounds == 0))


def unless_flat(loss: RowLoss, problem: Problem, progress: Progress, earlier: Array | None) -> Progress:
    return lax.cond(problem.is_flat, lambda: progress, lambda: advanced(loss, problem, progress, earlier))


def advanced(loss: RowLoss, problem: Problem, progress: Progress, earlier: Array | None) -> Progress:
    """After so many `earlier` rounds on this block. With None it is the map that `implicit` differentiates."""
    (memory, rows), past, start, seen = progress.applied(problem), progress.solution, problem.start, problem.seen
    unit, n = past.unit[0], seen.rows
    expanded = quadratics.expansion(loss, rows, unit, n)
    found = expanded(rows)
    summary, scores, Z, targets = memory.merged(rows, found, start)

    # The sandwich estimate of the intercept's standard error sets h, so neither the loss's scale nor
    # overdispersion needs a setting. Classes that are fitted perfectly would make it zero.
    curvature = summary.weight.value
    error = ratio(scores.norm[0], curvature)
    if loss.has_classes:
        error = jnp.maximum(error, jnp.sqrt(ratio(seen.weight, curvature) / n))
    h = 1 / jnp.maximum(ratio(error, unit) ** 2, jnp.finfo(n.dtype).eps / n)
    fitted = jax.tree.map(lambda leaf: leaf[0], past.posterior)
    form = form_of(start, summary, Z, rows, found, targets, fitted.freedom)
    likelihood = Likelihood(h, scores.factor(summary)[0], ratio(summary.spread[:-1], memory.columns.spread), seen)
    fitted = posterior.opened(fitted, likelihood.kappa, seen, earlier)
    gap = sample.gap(memory.closed, past, start, rows, found, summary, Z)
    solved = posterior.solved(fitted, form, (Z, gap[None, :-1]))
    variances, distance = solved.variances[0], solved.variances[1][0] + gap[-1] ** 2
    fitted = posterior.revised(fitted, form, solved, likelihood, earlier)
    is_stale = sample.is_stale(distance, rows, ratio(found.size / unit, curvature), variances, fitted.freedom)
    proposal = Solution.of(summary, jax.tree.map(lambda leaf: leaf[None], fitted), past.unit)
    if not summary.has_products:
        proposal = proposal._replace(level=proposal.level + start.at_mean_of(summary))

    move = jnp.where(rows.w > 0, proposal.linear(rows.X)[0] - rows.prediction, 0)
    along = rows.w * (move / unit)  # the square of a move could underflow
    foreseen = jnp.sum(along * found.curvature * move)

    def overshoots(t: Array) -> Array:
        later = expanded(rows._replace(prediction=rows.prediction + t * move)).slope
        return ~(jnp.sum(along * (later - found.slope)) <= _OVERSHOOT * foreseen) & (t > _SHORTEST_STEP)

    t = lax.while_loop(overshoots, lambda t: t / 2, varying_like(jnp.ones((), h.dtype), move))
    if loss.is_joint:  # the softmax's Hessian is at most twice its diagonal, so the classes together cannot overshoot
        t /= 2
    # A harmonic mean, which at most doubles a sd: a wider one raises the curvature, which narrows the next.
    sd = unit * jnp.minimum(jnp.sqrt((1 + variances) / h), REACH)
    growth = ratio(2 * sd, sd + rows.sd)
    step = foreseen / (curvature * unit) * h / (_NOTABLE_STEP * (1 + fitted.freedom))
    change = jnp.sum(rows.w * jnp.log(growth) ** 2) / (_NOTABLE_CHANGE * seen.weight)
    mismatch = jnp.maximum(jnp.maximum(fitted.mismatch, jnp.where(is_stale, 2, change)), step)
    proposal = proposal._replace(posterior=proposal.posterior._replace(mismatch=lax.stop_gradient(mismatch)[None]))
    return Progress(
        past.towards(proposal, t), rows.prediction + t * move, rows.sd * growth, progress.is_stale | is_stale
    )


def form_of(
    start: Solution, summary: Summary, Z: Array, rows: Open, found: Quadratics, targets: Array, freedom: Array
) -> forms.Form[Array]:
    """From what `Memory.merged` gave."""
    if not summary.has_products:
        return wide.around(start, summary, wide.gram(summary, Z, rows, found.curvature, freedom), targets)
    G, b = summary.correlations()
    return forms.CrossProducts(G, b[0] * ratio(summary.spread[-1], start.unit[0]))
