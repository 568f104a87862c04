"""A single row of a long stream, under the square loss: a rank-one update in place of most sweeps.

With the row's standardised columns z, its residual r and its share s of the weight, it pulls on the coefficients by
g = s r z. They move along p = g / (1 + tau), to the ridge's minimum on that line: by p'g / p'(G + diag tau) p.
That is recursive least squares if the columns are uncorrelated, and never overshoots if they are not.
"""

import jax.numpy as jnp
from jax import Array, lax

from .._algorithms.sums import ratio
from .._bayes import sweep
from .posterior import Posterior
from .summary import Summary

# A sweep comes before this share of the weight has arrived since the last, and within so many steps.
_STALE, _MOST_STEPS = 1 / 32, 64


def steps_between_sweeps(share: Array) -> Array:
    """A power of two, so that a step's number says whether it sweeps."""
    most = lax.stop_gradient(jnp.clip(ratio(jnp.full_like(share, _STALE), share), 1, _MOST_STEPS))
    return jnp.exp2(jnp.floor(jnp.log2(most))).round()


def nudged(past: Posterior, mean: Array, summary: Summary, pull: Array) -> tuple[Array, Array]:
    """Each target's new `mean`, and whether that will do: the row must move no z-score by more than a sweep may."""
    way = pull / (1 + past.tau)
    curvature = summary.variances(way) + jnp.sum(past.tau * way**2, 1)
    is_slight = (past.h * jnp.max(pull**2, 1) < sweep.TOLERANCE) & (past.mismatch <= 1)
    return mean + ratio(jnp.sum(way * pull, 1), curvature)[:, None] * way, is_slight
