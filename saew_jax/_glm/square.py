"""The square loss, which the summary holds exactly. All targets share it."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from .._algorithms.control import varying_like
from .._algorithms.sums import matmul, ratio
from .._bayes import sweep
from .._bayes.forms import CrossProducts, epsilon
from . import gaps, implicit, posterior
from .batching import over_targets
from .gaps import Fit, View
from .posterior import Likelihood, Posterior
from .solution import Solution
from .summary import Block, Scores, Seen, Summary

# The sandwich factors cost a pass over the block, so they are renewed only after this many sweeps.
_SWEEPS_A_ROUND = 6


class TargetRows(NamedTuple):
    """One target's part in a step."""

    number: Array
    has_gaps: Array
    weight: Array  # of its earlier rows, discounted
    w: Array  # (rows,), which is 0 in its gaps
    seen: Seen


class _Problem(NamedTuple):
    before: Summary
    summary: Summary
    G: Array
    b: Array
    past: Scores
    block: Block
    Z: Array
    targets: TargetRows


class _Progress(NamedTuple):
    posterior: Posterior
    fit: Fit
    scores: Scores


def learn(solution: Solution, past: Scores, block: Block, targets: TargetRows) -> tuple[Solution, Scores]:
    """Merge the block, then sweep for each target until it settles."""
    before, past, dim = solution.summary.discounted(block.decay), past.discounted(block.decay), block.X.shape[1]
    summary = before.merge(jnp.concatenate([block.X, block.Y], 1), block.w)
    Z = jnp.where(block.w[:, None] > 0, summary.standardised(block.X), 0)
    problem = _Problem(before, summary, *summary.correlations(), past, block, Z, targets)
    first = Fit(summary.spread[dim:], summary.mean.value[dim:], jnp.zeros_like(problem.b))
    fitted, fits, scores = implicit.fixed_point(
        _search, _once_more, problem, _Progress(solution.posterior, first, past)
    )
    if len(targets.number) > 1:
        summary = gaps.carried(summary, targets.has_gaps, fitted.mean, fits, fitted.explained)
        factor = jnp.where(fits.unit > 0, ratio(fits.unit, summary.spread[dim:]), 1)
        fitted = fitted._replace(mean=fitted.mean * factor[:, None], h=fitted.h / factor**2)
    return Solution.of(summary, fitted, summary.spread[dim:]), scores


def _search(problem: _Problem, first: _Progress) -> _Progress:
    """A round renews the scores, and then sweeps. The last one only does the former."""
    Sweeping = tuple[Posterior, Fit, Array, Array]  # then the sweeps so far, and whether to go on

    def settle(own: tuple[Sweeping, TargetRows, Array]) -> Sweeping:
        start, target, kappa = own
        view, last = _view(problem, target), jnp.minimum(start[2] + _SWEEPS_A_ROUND, sweep.MOST)

        def one_sweep(now: Sweeping) -> Sweeping:
            fitted, fit = _swept(view, target.seen, kappa, now[0], now[2])
            return fitted, fit, now[2] + 1, fitted.mismatch > 1

        fitted, fit, sweeps, _ = lax.while_loop(lambda now: now[3] & (now[2] < last), one_sweep, start)
        return fitted, fit, sweeps, (sweeps > start[2] + 1) & (sweeps < sweep.MOST)

    def one_round(now: tuple[Sweeping, Scores, Array]) -> tuple[Sweeping, Scores, Array]:
        sweeping, scores = now[0], _scores(problem, *now[0][:2])
        each = sweeping, problem.targets, scores.factor(problem.summary)
        is_due = sweeping[3].any()
        return lax.cond(is_due, lambda: over_targets(settle, each, len(problem.G)), lambda: sweeping), scores, is_due

    targets = len(problem.b)
    start = (*first[:2], jnp.zeros(targets, jnp.int32), jnp.ones(targets, bool)), first.scores, jnp.ones((), bool)
    sweeping, scores, _ = lax.while_loop(lambda now: now[2], one_round, varying_like(start, problem.Z))
    return _Progress(*sweeping[:2], scores)


def _once_more(problem: _Problem, now: _Progress) -> _Progress:
    def swept(own: tuple[Posterior, TargetRows, Array]) -> tuple[Posterior, Fit]:
        return _swept(_view(problem, own[1]), own[1].seen, own[2], own[0], None)

    scores = _scores(problem, now.posterior, now.fit)
    each = now.posterior, problem.targets, scores.factor(problem.summary)
    return _Progress(*over_targets(swept, each, len(problem.G)), scores)


def _view(problem: _Problem, target: TargetRows) -> View:
    summary, block, dim, k = problem.summary, problem.block, len(problem.G), target.number

    def shared() -> View:
        varies, mean = (summary.spread[:dim] > 0).astype(block.X.dtype), summary.mean.value[dim + k, None]
        return View(problem.G, problem.b[k], varies, summary.spread[dim + k], jnp.pad(mean, (dim, 0)))

    def own() -> View:
        rows = jnp.column_stack([block.X, block.Y[:, k]])
        return View.of(gaps.of_target(problem.before, k, target.weight).merge(rows, target.w), summary)

    return lax.cond(target.has_gaps, own, shared) if len(problem.b) > 1 else shared()


def _swept(view: View, seen: Seen, kappa: Array, fitted: Posterior, sweeps: Array | None) -> tuple[Posterior, Fit]:
    form, n = CrossProducts(view.G, view.b), seen.rows
    fitted = posterior.opened(fitted, kappa, seen, sweeps)
    solved = posterior.solved(fitted, form, ())
    unexplained = jnp.maximum(1 - posterior.explained(solved, form.b), epsilon(n) * (solved.mean @ solved.mean))
    h = n / sweep.noise(unexplained, 1.0, n, posterior.freedom(solved, view.varies))
    fitted = posterior.revised(fitted, form, solved, Likelihood(h, kappa, view.varies, seen), sweeps)
    return fitted, Fit.of(view, solved.mean, solved.pull)


def _scores(problem: _Problem, fitted: Posterior, fits: Fit) -> Scores:
    residuals = matmul(fitted.mean, problem.Z.T) * fits.unit[:, None] + (fits.level[:, None] - problem.block.Y.T)
    return problem.past.merge(problem.summary, problem.Z, residuals * problem.targets.w)
