"""Any other loss, for one target: each row enters the summary as a quadratic that stands in for its loss.

With g and lambda the loss's slope and curvature, averaged over the posterior of the row's prediction, the row has
the target prediction - g / lambda and the weight w lambda. The latest rows stay open, and their quadratics follow
the fit. An older one is closed with the quadratic that it had.

With `max_rows` the square loss comes here too, and the open rows stand in for the summary's products: see `wide`.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..._bayes import forms, sweep
from ..._losses.kinked import MEAN_GAP
from ..control import select, varying_like
from ..sums import ratio, root_mean_square
from . import constant, posterior, wide
from .loss import RowLoss
from .posterior import Evidence
from .solution import Solution
from .summary import Block, Scores, Summary

# No row is closed before this many more have shaped the fit, so single rows learn as well as blocks do.
OPEN_ROWS = 512
# Until this many rows are in, a step starts from the best constant: the last fit has no scale to go by.
_FEW_ROWS = 16
# Gauss-Hermite quadrature. It takes the curvature from the slopes (Stein's lemma), so it cannot miss a sharp bend.
_NODES, _MASSES = np.polynomial.hermite_e.hermegauss(6)
# In units: how far a row's quadratic may pull its prediction, and the largest doubt. Rows on a straight part of
# the loss would pull without end once closed, and an exponential's average overflows.
_REACH = 3.0
# A kink is rounded over this share of the mean |residual|, times n^(-1/4). More biases a tail quantile, and with much
# less, tied targets take all the curvature. Residuals count as at least _EXACT units and at most one.
_BANDWIDTH, _EXACT = 0.1, 1e-3
# A step is halved while the open rows' slopes change along it by more than this many times what was foreseen.
_OVERSHOOT, _SHORTEST_STEP = 1.25, 1e-6
# Rounds go on while the squared step, in standard errors for each coefficient, passes the first of these, or the
# mean squared change in the doubts' logarithms passes the second.
_NOTABLE_STEP, _NOTABLE_CHANGE = 0.03, 0.01


class Rows(NamedTuple):
    X: Array
    y: Array
    w: Array
    prediction: Array  # linear
    doubt: Array  # its posterior standard deviation


class Memory(NamedTuple):
    open: Rows  # the oldest first
    closed: Summary
    scores: Scores  # of the closed rows
    columns: Summary  # x under the weights w alone. The prior is in its units, which do not move with the fit.

    @staticmethod
    def zeros(dim: int, max_rows: int | None, dtype: np.dtype) -> "Memory":
        size = max_rows or OPEN_ROWS
        rows = Rows(jnp.zeros((size, dim), dtype), *[jnp.zeros(size, dtype)] * 4)
        columns = Summary.zeros(1, dim - 1, dtype)  # only its spreads are read, but Orbax saves no empty array
        return Memory(rows, Summary.zeros(dim, 1, dtype, max_rows is None), Scores.zeros(dim, 1, dtype), columns)


class _Quadratics(NamedTuple):
    slope: Array
    curvature: Array
    size: Array  # the root mean square of the slope


_Progress = tuple[Solution, Array, Array, Array]  # then the open rows' predictions and doubts, and a count


def learn(loss: RowLoss, solution: Solution, memory: Memory, block: Block) -> tuple[Solution, Memory]:
    """Open the block's rows, alternate Newton steps on the open rows with sweeps, and close the oldest."""
    old, n = memory.open._replace(w=memory.open.w * block.decay), block.seen.rows
    closed, scores = memory.closed.discounted(block.decay), memory.scores.discounted(block.decay)
    memory = Memory(old, closed, scores, memory.columns.discounted(block.decay).merge(block.X, block.w))
    rows = _joined(old, solution, block)
    is_fresh = closed.weight.value == 0
    is_cold = is_fresh & (_all_equal(old) | (jnp.sum(old.w > 0) < _FEW_ROWS))
    is_flat = is_fresh & _all_equal(rows)
    start, rows = _started(loss, solution, rows, n, is_cold)
    if closed.has_products:
        solution, rows = _settled(loss, start, rows, memory, block, is_flat)
        return _moderated(loss, solution, n), _with_oldest_closed(loss, solution, rows, memory, n, is_flat)
    # Every open row adds to the cost of a solve here, so the oldest are closed first.
    memory = _with_oldest_closed(loss, start, rows, memory, n, is_flat)
    solution, rows = _settled(loss, start, memory.open, memory, block, is_flat)
    solution = _moderated(loss, solution, n)
    closed = wide.following(memory.closed, start, solution, held(loss, solution, rows, n))
    return solution, memory._replace(open=rows, closed=closed)


def held(loss: RowLoss, solution: Solution, rows: Rows, n: Array) -> forms.Rows[Array]:
    """For its G alone."""
    curvature = _expansion(loss, rows, solution.unit[0], n)(rows).curvature
    Z = _standardised(solution.summary, rows)
    return wide.gram(solution.summary, Z, rows.w * curvature, solution.posterior.freedom[0])


def quadratic(loss: RowLoss, solution: Solution, memory: Memory, n: Array) -> tuple[Summary, Scores, forms.Form[Array]]:
    """Of all rows, between two steps."""
    rows = memory.open
    quadratics = _expansion(loss, rows, solution.unit[0], n)(rows)
    summary, scores, Z, targets = _merged(memory, rows, quadratics, solution)
    weights, freedom = rows.w * quadratics.curvature, solution.posterior.freedom[0]
    return summary, scores, _form(solution, summary, Z, weights, targets, freedom)


def _settled(
    loss: RowLoss, start: Solution, rows: Rows, memory: Memory, block: Block, is_flat: Array
) -> tuple[Solution, Rows]:
    def one_round(progress: _Progress) -> _Progress:
        solution, prediction, doubt, rounds = progress
        now = rows._replace(prediction=prediction, doubt=doubt)
        solution, now = _round(loss, start, solution, now, memory, block, rounds)
        return solution, now.prediction, now.doubt, rounds + 1

    def is_due(progress: _Progress) -> Array:
        mismatch, rounds = progress[0].posterior.mismatch[0], progress[3]
        return ~is_flat & (rounds < sweep.MOST) & ((mismatch > 1) | (rounds == 0))

    first = varying_like((start, rows.prediction, rows.doubt, jnp.int32(0)), rows.X)
    solution, prediction, doubt, _ = lax.while_loop(is_due, one_round, first)
    return solution, rows._replace(prediction=prediction, doubt=doubt)


def _moderated(loss: RowLoss, solution: Solution, n: Array) -> Solution:
    error = solution.unit[0] ** 2 / solution.posterior.h[0]
    variance = sweep.unseen_variance(error, solution.posterior.freedom[0], solution.summary.dim / n)
    return solution._replace(estimate=solution.estimate * loss.moderation(variance))


def _with_oldest_closed(
    loss: RowLoss, solution: Solution, rows: Rows, memory: Memory, n: Array, is_flat: Array
) -> Memory:
    latest = jnp.argsort(rows.w > 0, stable=True)[-len(memory.open.w) :]
    kept = jax.tree.map(lambda leaf: leaf[latest], rows)
    # While all targets are equal no quadratic means anything, so the open rows stand for the others too.
    kept = kept._replace(w=kept.w * jnp.where(is_flat, rows.w.sum() / kept.w.sum(), 1))
    leaving = rows._replace(w=jnp.where(is_flat, 0, rows.w.at[latest].set(0)))
    if not memory.closed.has_products:  # no block is longer than the memory, so only old rows leave
        leaving = jax.tree.map(lambda leaf: leaf[: len(latest)], leaving)
    quadratics = _expansion(loss, rows, solution.unit[0], n)(leaving)
    closed, scores, *_ = _merged(memory, leaving, quadratics, solution)
    return Memory(kept, closed, scores, memory.columns)


def _joined(old: Rows, solution: Solution, block: Block) -> Rows:
    """A new row starts within the open rows' predictions, since a wild one's curvature would swamp theirs."""
    doubt = solution.unit * jnp.sqrt((1 + solution.posterior.freedom) / solution.posterior.h)
    prediction = jnp.clip(solution.linear(block.X)[0], *_extremes(old.prediction, old.w))
    new = Rows(block.X, block.Y[:, 0], block.w, prediction, jnp.broadcast_to(doubt, block.w.shape))
    rows = jax.tree.map(lambda *leaves: jnp.concatenate(leaves), old, new)
    # A row without weight gets the target and the prediction of one with, so the loss meets no others.
    sources = jnp.where(rows.w > 0, jnp.arange(len(rows.w)), rows.w.argmax())
    return jax.tree.map(lambda leaf: leaf[sources], rows)._replace(X=rows.X, w=rows.w)


def _started(loss: RowLoss, solution: Solution, rows: Rows, n: Array, is_cold: Array) -> tuple[Solution, Rows]:
    """Go on in a unit that is wide enough for these rows, or start from their best constant."""

    def slopes(at: Array) -> Array:
        return loss.slope(jnp.full_like(rows.y, at), rows.y, jnp.finfo(at.dtype).tiny)

    shares = rows.w / rows.w.sum()
    at = constant.best(slopes, shares, n)
    unit = constant.unit(slopes, shares, rows.y, at)
    cold = Solution.zeros(rows.X.shape[1], 1, at.dtype, solution.summary.has_products)
    cold = cold._replace(unit=unit[None], level=at[None])
    cold_rows = rows._replace(prediction=jnp.full_like(shares, at), doubt=jnp.full_like(shares, unit / jnp.sqrt(n)))
    wider = jnp.maximum(solution.unit, unit)
    sites = solution.posterior._replace(nu=solution.posterior.nu * ratio(solution.unit, wider)[:, None])
    return select(is_cold, (cold, cold_rows), (solution._replace(unit=wider, posterior=sites), rows))


def _round(
    loss: RowLoss, start: Solution, past: Solution, rows: Rows, memory: Memory, block: Block, earlier: Array
) -> tuple[Solution, Rows]:
    """A sweep on the present quadratics, and a step towards its mean."""
    unit, n = past.unit[0], block.seen.rows
    expanded = _expansion(loss, rows, unit, n)
    quadratics = expanded(rows)
    summary, scores, Z, targets = _merged(memory, rows, quadratics, start)

    # The sandwich estimate of the intercept's standard error sets h, so neither the loss's scale nor
    # overdispersion needs a setting. Classes that are fitted perfectly would make it zero.
    curvature = summary.weight.value
    error = scores.norm[0] / curvature
    if loss.has_classes:
        error = jnp.maximum(error, jnp.sqrt(block.seen.weight.value / curvature / n))
    h = jnp.minimum((unit / error) ** 2, n / jnp.finfo(n.dtype).eps)
    fitted = jax.tree.map(lambda leaf: leaf[0], past.posterior)
    form = _form(start, summary, Z, rows.w * quadratics.curvature, targets, fitted.freedom)
    evidence = Evidence(h, scores.factor(summary)[0], ratio(summary.spread[:-1], memory.columns.spread), block)
    fitted = posterior.opened(fitted, evidence.kappa, block, earlier)
    solved = posterior.solved(fitted, form, Z)
    fitted = posterior.revised(fitted, form, solved, evidence, earlier)
    proposal = Solution.of(summary, jax.tree.map(lambda leaf: leaf[None], fitted), past.unit)
    if not summary.has_products:
        proposal = proposal._replace(level=proposal.level + start.at_mean_of(summary))

    move = jnp.where(rows.w > 0, proposal.linear(rows.X)[0] - rows.prediction, 0)
    along = rows.w * (move / unit)  # the square of a move could underflow
    foreseen = jnp.sum(along * quadratics.curvature * move)

    def overshoots(t: Array) -> Array:
        later = expanded(rows._replace(prediction=rows.prediction + t * move)).slope
        return ~(jnp.sum(along * (later - quadratics.slope)) <= _OVERSHOOT * foreseen) & (t > _SHORTEST_STEP)

    t = lax.while_loop(overshoots, lambda t: t / 2, varying_like(jnp.ones_like(h), move))
    # A harmonic mean, which at most doubles a doubt: a wider one raises the curvature, which narrows the next.
    doubt = unit * jnp.minimum(jnp.sqrt((1 + solved.variances) / h), _REACH)
    growth = 2 * doubt / (doubt + rows.doubt)
    step = foreseen / (curvature * unit) * h / (_NOTABLE_STEP * (1 + fitted.freedom))
    change = jnp.sum(rows.w * jnp.log(growth) ** 2) / (_NOTABLE_CHANGE * block.seen.weight.value)
    mismatch = jnp.maximum(proposal.posterior.mismatch, jnp.maximum(step, change))
    proposal = proposal._replace(posterior=proposal.posterior._replace(mismatch=mismatch))
    return past.towards(proposal, t), rows._replace(prediction=rows.prediction + t * move, doubt=rows.doubt * growth)


def _form(start: Solution, summary: Summary, Z: Array, w: Array, targets: Array, freedom: Array) -> forms.Form[Array]:
    """From what `_merged` gave, and the open rows' weights in it."""
    if not summary.has_products:
        return wide.around(start, summary, wide.gram(summary, Z, w, freedom), targets)
    G, b = summary.correlations()
    return forms.CrossProducts(G, b[0] * summary.spread[-1] / start.unit[0])


def _expansion(loss: RowLoss, rows: Rows, unit: Array, n: Array) -> Callable[[Rows], _Quadratics]:
    """g = E slope(p + doubt xi) and lambda = E xi slope(p + doubt xi) / doubt, for a standard normal xi.

    Any kink is rounded to suit these `rows`.
    """
    residual = jnp.average(jnp.clip(jnp.abs(rows.y - rows.prediction), _EXACT * unit, unit), weights=rows.w)
    share = jnp.maximum(_BANDWIDTH * n**-0.25, loss.threshold / MEAN_GAP)
    bandwidth = jnp.maximum(share * residual, jnp.finfo(n.dtype).tiny)
    nodes, masses = (jnp.asarray(each, unit.dtype)[:, None] for each in (_NODES, _MASSES / _MASSES.sum()))

    def quadratics(rows: Rows) -> _Quadratics:
        least = 2 * jnp.finfo(unit.dtype).eps * jnp.abs(rows.prediction)  # or the nodes coincide
        predictions = rows.prediction[None] + nodes * (doubt := jnp.maximum(rows.doubt, least))[None]
        slopes = loss.slope(predictions, jnp.broadcast_to(rows.y, predictions.shape), bandwidth)
        g = jnp.sum(masses * slopes, 0)
        curvature = ratio(jnp.sum(masses * nodes * (slopes - g[None]), 0), doubt)
        curvature = jnp.maximum(curvature, ratio(jnp.abs(g), _REACH * unit))
        if loss.is_quadratic:  # which is its own stand-in
            curvature = jnp.broadcast_to(loss.slope(jnp.ones_like(n), jnp.zeros_like(n), bandwidth), g.shape)
        return _Quadratics(g, curvature, root_mean_square(slopes, masses))

    return quadratics


def _merged(
    memory: Memory, rows: Rows, quadratics: _Quadratics, start: Solution
) -> tuple[Summary, Scores, Array, Array]:
    """The closed rows with these, their x in its standard units, and their targets as it holds them."""
    targets = rows.prediction - ratio(quadratics.slope, quadratics.curvature)
    if not memory.closed.has_products:
        targets -= start.linear(rows.X)[0]
    summary = memory.closed.merge(jnp.column_stack([rows.X, targets]), rows.w * quadratics.curvature)
    Z = _standardised(summary, rows)
    return summary, memory.scores.merge(summary, Z, (rows.w * quadratics.size)[None]), Z, targets


def _standardised(summary: Summary, rows: Rows) -> Array:
    """A row that is fitted beyond doubt has no weight, and can lie any distance out. Its square must stay finite."""
    limit = 1 / jnp.finfo(rows.X.dtype).eps
    return jnp.where(rows.w[:, None] > 0, jnp.clip(summary.standardised(rows.X), -limit, limit), 0)


def _extremes(values: Array, w: Array) -> tuple[Array, Array]:
    return values.min(where=w > 0, initial=jnp.inf), values.max(where=w > 0, initial=-jnp.inf)


def _all_equal(rows: Rows) -> Array:
    least, most = _extremes(rows.y, rows.w)
    return ~(least < most)
