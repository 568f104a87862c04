"""The square loss, which the summary holds exactly. All targets share it."""

import jax.numpy as jnp
from jax import Array, lax

from ..control import varying_like
from ..sums import matmul
from . import posterior
from .batching import over_targets
from .posterior import Evidence, Posterior
from .solution import MOST_SWEEPS, Solution, tolerance
from .summary import Block, Scores

# The sandwich factors cost a pass over the block, so they are renewed only after this many sweeps.
_SWEEPS_A_ROUND = 6
# A change of h by this share counts as a mismatch of one standard error.
_NOTABLE_CHANGE = 0.18

_Progress = tuple[Posterior, Array, Array]  # then a count, and whether to go on


def learn(solution: Solution, past: Scores, block: Block) -> tuple[Solution, Scores]:
    """Merge the block, then sweep for each target until it settles."""
    rows, dim, n = jnp.concatenate([block.X, block.Y], 1), block.X.shape[1], block.seen.rows
    summary, past = solution.summary.discounted(block.decay).merge(rows, block.w), past.discounted(block.decay)
    (G, b), unit = summary.correlations(), summary.spread[dim:]
    Z, targets = jnp.split(jnp.where(block.w[:, None] > 0, summary.standardised(rows), 0), [dim], 1)
    varies = (summary.spread[:dim] > 0).astype(Z.dtype)

    def scores(fitted: Posterior) -> Scores:
        return past.merge(summary, Z, (matmul(fitted.mean, Z.T) - targets.T) * unit[:, None] * block.w[None])

    def settle(own: tuple[Posterior, Array, Array, Array]) -> tuple[Posterior, Array]:
        start, b, kappa, is_due = own

        def sweep(progress: _Progress) -> _Progress:
            fitted, sweeps, _ = progress
            fitted, _ = posterior.sweep(fitted, Evidence(G, b, _precision(fitted, n), kappa, varies), Z[:0])
            change = jnp.log(_precision(fitted, n) / fitted.h) / _NOTABLE_CHANGE
            return fitted, sweeps + 1, jnp.maximum(fitted.mismatch, change**2) > tolerance(block.share)

        first = varying_like((start, jnp.int32(0), is_due), Z)
        fitted, sweeps, _ = lax.while_loop(lambda p: p[2] & (p[1] < _SWEEPS_A_ROUND), sweep, first)
        return fitted, sweeps > 1

    def one_round(progress: _Progress) -> _Progress:
        fitted, sweeps, is_due = progress
        fitted, has_moved = over_targets(settle, (fitted, b, scores(fitted).factor(summary), is_due), dim)
        return fitted, sweeps + _SWEEPS_A_ROUND, has_moved

    first = varying_like((solution.posterior, jnp.int32(0), jnp.ones(len(b), bool)), Z)
    fitted = lax.while_loop(lambda p: p[2].any() & (p[1] < MOST_SWEEPS), one_round, first)[0]
    return Solution.of(summary, fitted, unit), scores(fitted)


def _precision(fitted: Posterior, n: Array) -> Array:
    """h = n / sigma^2. With r residual degrees of freedom, sigma^2 = (RSS + 1 / (1 + r)) / (1 + r).

    So a fit that leaves none takes all of the target's variance for noise, and that prior fades as r grows.
    """
    left = 1 + jnp.maximum(n - 1 - fitted.freedom, 0)
    return n * left / (n * jnp.maximum(1 - fitted.explained, 0) + 1 / left)
