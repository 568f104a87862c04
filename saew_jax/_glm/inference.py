"""Inclusion, credible sets and debiased estimates, for one target. Each is computed anew, so no step pays for it."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from .._bayes import debiasing, effects
from .._bayes.effects import Effects
from .backend import inverse_root, while_loop
from .target import Target

# The noise's dependence on the columns is fitted with this ridge, which only near copies feel.
_NOISE_RIDGE = 1e-3


class Estimates(NamedTuple):
    debiased: Array
    standard_error: Array


def located(level: Array, most: int, target: Target) -> Effects[Array]:
    problem = target.problem
    found = effects.located(problem, effects.searched(problem, most, while_loop), level, while_loop)
    return found._replace(inclusion=jnp.where((problem.unit > 0) & (target.scale > 0), found.inclusion, 0))


def estimated(most: int, target: Target) -> Estimates:
    """The summary has only the diagonal of B, kappa. The rest is that of a noise whose variance is quadratic in
    Gaussian columns: B = G + G diag(e) G, with e to match."""
    problem, seen, scale = target.problem, target.seen, target.scale
    G, search = problem.form.rows_of_G(jnp.arange(len(scale))), effects.searched(problem, most, while_loop)
    is_enough = debiasing.has_rows_enough(seen, problem.columns, seen == problem.rows)
    is_inside = is_enough | search.selection.chosen
    found = debiasing.debiased(G, problem.b, problem.fit, is_inside, seen, inverse_root, while_loop)
    root, R = inverse_root(G * G + _NOISE_RIDGE * jnp.eye(len(G), dtype=G.dtype)), found.W @ G
    uneven = jnp.maximum(R**2 @ (root @ (problem.kappa - 1) @ root), 0)
    error = scale * jnp.sqrt((jnp.sum(R * found.W, 1) + uneven) / jnp.where(is_enough, problem.h, search.h))
    is_known, unknown = found.is_known & (problem.unit > 0) & jnp.isfinite(error), float(jnp.finfo(G.dtype).max) ** 0.5
    return Estimates(jnp.where(is_known, scale * found.estimate, 0), jnp.where(is_known, error, unknown))
