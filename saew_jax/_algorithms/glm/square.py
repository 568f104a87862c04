"""The square loss, which the summary holds exactly. All targets share it."""

import jax.numpy as jnp
from jax import Array, lax

from ..._bayes import sweep
from ..._bayes.forms import CrossProducts, epsilon
from ..control import varying_like
from ..sums import matmul
from . import posterior
from .batching import over_targets
from .posterior import Evidence, Posterior
from .solution import Solution
from .summary import Block, Scores

# The sandwich factors cost a pass over the block, so they are renewed only after this many sweeps.
_SWEEPS_A_ROUND = 6

_Progress = tuple[Posterior, Array, Array]  # then the sweeps so far, and whether to go on


def learn(solution: Solution, past: Scores, block: Block) -> tuple[Solution, Scores]:
    """Merge the block, then sweep for each target until it settles."""
    rows, dim, n = jnp.concatenate([block.X, block.Y], 1), block.X.shape[1], block.seen.rows
    summary, past = solution.summary.discounted(block.decay).merge(rows, block.w), past.discounted(block.decay)
    (G, b), unit = summary.correlations(), summary.spread[dim:]
    Z, targets = jnp.split(jnp.where(block.w[:, None] > 0, summary.standardised(rows), 0), [dim], 1)
    varies = (summary.spread[:dim] > 0).astype(Z.dtype)

    def scores(fitted: Posterior) -> Scores:
        return past.merge(summary, Z, (matmul(fitted.mean, Z.T) - targets.T) * unit[:, None] * block.w[None])

    def settle(own: tuple[_Progress, Array, Array]) -> _Progress:
        start, form, kappa = own[0], CrossProducts(G, own[1]), own[2]

        def one_sweep(progress: _Progress) -> _Progress:
            fitted, sweeps, _ = progress
            fitted = posterior.opened(fitted, kappa, block, sweeps)
            solved = posterior.solved(fitted, form, None)
            rounding = epsilon(n) * (solved.mean @ solved.mean)
            unexplained = jnp.maximum(1 - posterior.explained(solved, form.b), rounding)
            h = n / sweep.noise(unexplained, 1.0, n, posterior.freedom(solved, varies))
            fitted = posterior.revised(fitted, form, solved, Evidence(h, kappa, varies, block), sweeps)
            return fitted, sweeps + 1, fitted.mismatch > 1

        last = jnp.minimum(start[1] + _SWEEPS_A_ROUND, sweep.MOST)
        fitted, sweeps, _ = lax.while_loop(lambda p: p[2] & (p[1] < last), one_sweep, start)
        return fitted, sweeps, (sweeps > start[1] + 1) & (sweeps < sweep.MOST)

    def one_round(progress: _Progress) -> _Progress:
        return over_targets(settle, (progress, b, scores(progress[0]).factor(summary)), dim)

    first = solution.posterior, jnp.zeros(len(b), jnp.int32), jnp.ones(len(b), bool)
    fitted = lax.while_loop(lambda p: p[2].any(), one_round, varying_like(first, Z))[0]
    return Solution.of(summary, fitted, unit), scores(fitted)
