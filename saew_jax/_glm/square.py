"""The square loss, which the summary holds exactly. All targets share it."""

import functools
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from .._algorithms.control import varying_like
from .._algorithms.sums import matmul, ratio
from .._bayes import sweep
from .._bayes.forms import CrossProducts, epsilon
from . import gaps, implicit, nudge, posterior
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
    past: Scores
    block: Block
    Z: Array
    targets: TargetRows
    is_due: Array  # whether each sweeps


class _Progress(NamedTuple):
    posterior: Posterior
    fit: Fit
    scores: Scores


def learn(
    solution: Solution, past: Scores, block: Block, targets: TargetRows, step: Array | None = None
) -> tuple[Solution, Scores]:
    """Merge the block, then sweep for each target until it settles. A single row may do without, by its `step`."""
    before, past, dim = solution.summary.discounted(block.decay), past.discounted(block.decay), block.X.shape[1]
    summary = before.merge(jnp.concatenate([block.X, block.Y], 1), block.w)
    Z = jnp.where(block.w[:, None] > 0, summary.standardised(block.X), 0)
    problem = _Problem(before, summary, past, block, Z, targets, targets.number >= 0)
    start = solution.posterior
    if step is not None and len(Z) == 1:
        problem, start = _with_one_row(problem, solution, step)
    first = Fit(summary.spread[dim:], summary.mean.value[dim:], jnp.zeros_like(solution.estimate))
    fitted, fits, scores = implicit.fixed_point(_search, _once_more, problem, _Progress(start, first, past))
    if len(targets.number) > 1:
        summary = gaps.carried(summary, targets.has_gaps, fitted.mean, fits, fitted.explained)
        factor = jnp.where(fits.unit > 0, ratio(fits.unit, summary.spread[dim:]), 1)
        fitted = fitted._replace(mean=fitted.mean * factor[:, None], h=fitted.h / factor**2)
    return Solution.of(summary, fitted, summary.spread[dim:]), scores


def _with_one_row(problem: _Problem, old: Solution, step: Array) -> tuple[_Problem, Posterior]:
    summary, block, targets, dim = problem.summary, problem.block, problem.targets, problem.summary.dim
    seen, unit = targets.seen, summary.spread[dim:]
    mean = old.estimate * ratio(summary.spread[None, :dim], unit[:, None])
    residuals = ratio(summary.centred(jnp.concatenate([block.X, block.Y], 1))[0, dim:], unit) - matmul(
        mean, problem.Z[0]
    )
    mean, is_slight = nudge.nudged(old.posterior, mean, summary, (seen.share * residuals)[:, None] * problem.Z)
    steps = nudge.steps_between_sweeps(seen.share)
    is_due = ~is_slight | (step % steps == 0) | targets.has_gaps
    problem = problem._replace(targets=targets._replace(seen=seen._replace(share=steps * seen.share)), is_due=is_due)
    return problem, old.posterior._replace(mean=jnp.where(is_due[:, None], old.posterior.mean, mean))


def _search(problem: _Problem, first: _Progress) -> _Progress:
    """A round renews the scores, and then sweeps. The last one only does the former."""
    Sweeping = tuple[Posterior, Fit, Array, Array]  # then the sweeps so far, and whether to go on

    def settle(products: tuple[Array, Array], own: tuple[Sweeping, TargetRows, Array]) -> Sweeping:
        start, target, kappa = own
        view, last = _view(problem, products, target), jnp.minimum(start[2] + _SWEEPS_A_ROUND, sweep.MOST)

        def one_sweep(now: Sweeping) -> Sweeping:
            fitted, fit = _swept(view, target.seen, kappa, now[0], now[2])
            return fitted, fit, now[2] + 1, fitted.mismatch > 1

        fitted, fit, sweeps, _ = lax.while_loop(lambda now: now[3] & (now[2] < last), one_sweep, start)
        return fitted, fit, sweeps, (sweeps > start[2] + 1) & (sweeps < sweep.MOST)

    def one_round(now: tuple[Sweeping, Scores, Array]) -> tuple[Sweeping, Scores, Array]:
        sweeping, scores = now[0], _scores(problem, *now[0][:2])
        each = sweeping, problem.targets, scores.factor(problem.summary)
        is_due = sweeping[3].any()

        def settled() -> Sweeping:
            return over_targets(functools.partial(settle, problem.summary.correlations()), each, problem.summary.dim)

        return lax.cond(is_due, settled, lambda: sweeping), scores, is_due

    start = (*first[:2], jnp.zeros_like(problem.targets.number), problem.is_due), first.scores, jnp.ones((), bool)
    sweeping, scores, _ = lax.while_loop(lambda now: now[2], one_round, varying_like(start, problem.Z))
    return _Progress(*sweeping[:2], scores)


def _once_more(problem: _Problem, now: _Progress) -> _Progress:
    def swept(own: tuple[Posterior, TargetRows, Array]) -> tuple[Posterior, Fit]:
        return _swept(_view(problem, products, own[1]), own[1].seen, own[2], own[0], None)

    products, scores = problem.summary.correlations(), _scores(problem, now.posterior, now.fit)
    each = now.posterior, problem.targets, scores.factor(problem.summary)
    return _Progress(*over_targets(swept, each, problem.summary.dim), scores)


def _view(problem: _Problem, products: tuple[Array, Array], target: TargetRows) -> View:
    summary, block, dim, k = problem.summary, problem.block, problem.summary.dim, target.number

    def shared() -> View:
        varies, mean = (summary.spread[:dim] > 0).astype(block.X.dtype), summary.mean.value[dim + k, None]
        return View(products[0], products[1][k], varies, summary.spread[dim + k], jnp.pad(mean, (dim, 0)))

    def own() -> View:
        rows = jnp.column_stack([block.X, block.Y[:, k]])
        return View.of(gaps.of_target(problem.before, k, target.weight).merge(rows, target.w), summary)

    return lax.cond(target.has_gaps, own, shared) if len(products[1]) > 1 else shared()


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
