"""Exact zeros: the posterior mean, projected on as few columns as lose nothing notable."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from ..control import varying_like
from ..sums import matmul, ratio
from .batching import over_targets, safe_to_vmap
from .posterior import Posterior, least_ridge
from .solution import Solution

# The zeros may cost as much risk as the noise of this many coefficients, as in AIC, and of this share of those fitted.
_ALLOWANCE, _SHARE = 2.0, 0.1


class _Selection(NamedTuple):
    size: Array
    theta: Array
    directions: Array  # (dim, dim): the first `size` rows span the chosen columns, and are orthonormal under A
    pull: Array  # A (mu - theta)
    left: Array  # of each column's A_jj, given the chosen ones


@safe_to_vmap
def projected(solutions: Solution, max_features: Array) -> Solution:
    """The same solutions, along a leading axis, with sparse estimates."""
    return over_targets(lambda each: _projected(each, max_features), solutions, solutions.summary.dim)


def _projected(solution: Solution, max_features: Array) -> Solution:
    G, spread = solution.summary.correlations()[0], solution.summary.spread[: solution.summary.dim]
    means = solution.estimate * ratio(spread[None], solution.unit[:, None])
    each = over_targets(lambda own: _forward(G, own[0], own[1], max_features), (means, solution.posterior), len(G))
    return solution._replace(estimate=solution.in_data_units(each))


def _forward(G: Array, mu: Array, fitted: Posterior, max_features: Array) -> Array:
    """Forward selection under the posterior's precision, A = G + diag tau, until h |mu - theta|^2_G is small.

    theta is the posterior mean given that the other coefficients are zero.
    """
    ridge = least_ridge(G.dtype)
    tau = fitted.tau + ridge

    def times_A(vector: Array) -> Array:
        return matmul(G, vector) + tau * vector

    def gains(now: _Selection) -> Array:
        return jnp.where(now.left > ridge / 2, now.pull**2 / now.left, 0)

    def falls_short(now: _Selection) -> Array:
        gap = mu - now.theta
        cost = fitted.h * jnp.sum(gap * (now.pull - tau * gap))
        return (cost > _ALLOWANCE + _SHARE * fitted.freedom) & (now.size < max_features) & (gains(now).max() > 0)

    def extended(now: _Selection) -> _Selection:
        j = gains(now).argmax()
        column = (jnp.arange(len(mu)) == j).astype(mu.dtype)
        direction = column - matmul(matmul(now.directions, G[j] + tau * column), now.directions)
        image = times_A(direction)
        norm = jnp.sqrt(jnp.maximum(jnp.sum(direction * image), ridge))
        direction, image = direction / norm, image / norm
        step = jnp.sum(direction * now.pull)
        directions, left = now.directions.at[now.size].set(direction), (now.left - image**2).at[j].set(0)
        return _Selection(now.size + 1, now.theta + step * direction, directions, now.pull - step * image, left)

    start = _Selection(jnp.int32(0), jnp.zeros_like(mu), jnp.zeros_like(G), times_A(mu), 1 + tau)
    return lax.while_loop(falls_short, extended, varying_like(start, mu, max_features)).theta
