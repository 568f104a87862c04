"""The posterior around a target's model, as a Gaussian.

Under fixed penalties its covariance is Sigma / h, with Sigma = (G + diag tau)^-1. Not knowing which slab a coefficient
comes from adds to its variance, and the others then move as they would to make up for it:

    covariance = (Sigma + Sigma D Sigma) / h,   D_j = (d(k m) / dm - k) / (c Sigma_jj^2).

The rows give no scale to a column, or a target, that has not varied. It gets its own size, or 1 if that is more. So a
level that has not been seen is as uncertain as the target is wide, and Thompson sampling tries it.
"""

import jax.numpy as jnp
from jax import Array

from .._algorithms.sums import ratio, root
from .._bayes import sweep
from .._bayes.forms import CrossProducts, Rows
from .backend import inverse_root, once
from .batching import safe_to_vmap
from .target import Target

_inverse_root = safe_to_vmap(inverse_root)


def variances(X: Array, target: Target) -> Array:
    """Of the rows' linear predictions."""
    summary, fitted, (unit, unseen) = target.summary, target.posterior, _scales(target)
    Z = summary.standardised(X)
    moves = target.problem.form.times_sigma(Z, fitted.tau, _inverse_root)
    seen = (1 + jnp.maximum(jnp.sum(moves * Z, 1), 0) + moves**2 @ _slab_variances(target)) / fitted.h
    return unit**2 * (seen + jnp.sum((summary.centred(X) * unseen[None]) ** 2, 1))


def drawn(target: Target) -> tuple[Array, Array]:
    """An estimate and an intercept. The target's `noise` has `noise_size` standard normal numbers."""
    summary, fitted, (unit, unseen), form = target.summary, target.posterior, _scales(target), target.problem.form
    assert target.noise is not None
    of_level, of_prior, of_slab_variances, of_rows = jnp.split(target.noise, [1, 1 + len(unseen), 1 + 2 * len(unseen)])
    pull = root(_slab_variances(target)) * of_slab_variances
    if isinstance(form, CrossProducts):
        factor = _inverse_root(form.G + jnp.diag(fitted.tau))
        move = (of_prior + factor @ pull) @ factor
    else:
        assert isinstance(form, Rows)
        pull += (root(form.w) * of_rows) @ form.Z + jnp.sqrt(form.ridge + fitted.tau) * of_prior
        move = form.times_sigma(pull[None], fitted.tau, _inverse_root)[0]
    error, spread = unit / jnp.sqrt(fitted.h), summary.spread[: len(unseen)]
    estimate = target.estimate + jnp.where(spread > 0, move * ratio(error, spread), unit * unseen * of_prior)
    return estimate, target.level + error * of_level[0] + summary.centred(jnp.zeros_like(estimate[None]))[0] @ estimate


def noise_size(dim: int, max_rows: int | None) -> int:
    return 1 + 2 * dim + (max_rows or 0)


def _slab_variances(target: Target) -> Array:
    """D"""
    (form, _, _, h, _, kappa, unit), fitted = target.problem, target.posterior
    solved = form.solved(fitted.tau, fitted.nu, _inverse_root, ())
    added = sweep.revised(solved, fitted.prior, h, sweep.DISTINCT, kappa, unit, 0, form.least_penalty, once).selection
    return jnp.where(unit > 0, added / solved.c * (solved.c + fitted.tau) ** 2, 0)


def _scales(target: Target) -> tuple[Array, Array]:
    """The target's unit, and in that the standard deviation of each coefficient whose column has not varied."""
    summary, dim = target.summary, len(target.estimate)
    unseen = jnp.where(summary.spread[:dim] > 0, 0, 1 / jnp.maximum(jnp.abs(summary.mean.value[:dim]), 1))
    return jnp.where(target.unit > 0, target.unit, jnp.maximum(jnp.abs(target.level), 1)), unseen
