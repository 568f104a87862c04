"""Expectation propagation for one target, on a quadratic loss in standard units.

The posterior is proportional to exp(-h (theta' G theta / 2 - b' theta)) times, for each coefficient, the prior
sum_k pi_k N(0, v_k) with v_0 = 0. A Gaussian site, exp(-h (tau theta^2 / 2 - nu theta)), stands in for each prior.
In units of h, the sites give the same mean whatever the next estimate of the noise is.

After Hernández-Lobato, Hernández-Lobato and Suárez, Machine Learning 99, 2015.
"""

import functools
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.linalg import solve_triangular

from ..control import varying_like
from ..sums import matmul

# The prior's variances run evenly in logarithms, from that of an effect of two standard errors (at most one unit)
# to that of one of ten units.
_SLABS, _NARROWEST, _WIDEST = 8, 4.0, 100.0
# Steps of EM on pi in each sweep. They cost little beside the factorisation.
_PRIOR_STEPS = 5
# The share of its revision that a site takes. All move at once, so correlated ones would overshoot together.
_DAMPING = 0.6
# Moment matching can ask for a negative precision. A site has at least this share of that of the ridge which shrinks
# as much. A weaker one matches the mean by pulling from afar, and collinear columns then throw each other out.
_LEAST_SITE = 0.3
# Beside a site of more than this many times its precision, a cavity would be lost in rounding.
_LARGEST_SITE = 1e3
# The sandwich factor counts in the selection only beyond this. It is measured around the shrunken fit, so in full
# it would take a real effect on a long-tailed column for noise. An effect that rests on one row still has z^2 <= 2.
_SANDWICH_ALLOWANCE = 2.0
# The first ridge to try, in units of the float's epsilon: about the rounding of a correlation.
_RIDGE = 8
# A column with h a^2 below this is a seventh of a standard error from zero, and may be pinned there.
_NEGLIGIBLE = 0.02
# The working set has one of these sizes, or all the columns. Each size is compiled.
_SET_SIZES = 16, 64, 256, 1024
# It grows only once this share of it matters. One effect makes all the columns near it seem to, until it is fitted.
_FULL = 0.75


class Evidence(NamedTuple):
    G: Array  # (dim, dim)
    b: Array  # (dim,)
    h: Array
    kappa: Array  # (dim,), the sandwich factors
    prior_unit: Array  # (dim,): it multiplies each sqrt(v_k), and is 0 for a constant column


class Posterior(NamedTuple):
    tau: Array  # (dim,)
    nu: Array  # (dim,)
    prior: Array  # pi
    rank: Array  # (dim,): h a^2. The next working set has the largest.
    wanted: Array  # the least size of that set
    mean: Array  # (dim,): mu
    cavity_mean: Array  # (dim,): m
    cavity_variance: Array  # (dim,): kappa / c
    inclusion: Array  # (dim,)
    h: Array
    freedom: Array  # the degrees of freedom of mu
    explained: Array  # 2 mu' b - mu' G mu
    mismatch: Array  # the largest (a - mu)^2, in variances. It is zero at a fixed point.


class _Marginals(NamedTuple):
    mean: Array  # mu
    pull: Array  # h (b - G mu)
    cavity_precision: Array  # c
    pinned: Array  # the site's share of the precision, which is 1 outside the working set
    row_variance: Array


def init(dim: int, dtype: np.dtype) -> Posterior:
    """Every coefficient starts pinned at zero."""
    line, zero = jnp.zeros(dim, dtype), jnp.zeros((), dtype)
    tau, prior = line + _LARGEST_SITE, _pseudo_counts(dtype) / 2
    return Posterior(tau, line, prior, line, zero, line, line, line, line, zero + 1, zero, zero, zero)


def sweep(past: Posterior, evidence: Evidence, Z: Array) -> tuple[Posterior, Array]:
    """Revise every site, and give the posterior variance of `Z @ theta` too.

    Without its site, coefficient j has the cavity N(m_j, 1 / c_j). Under the true prior, that gives

        w_jk ~ pi_k N(m_j; 0, v_k + kappa_j / c_j),   and theta_j a mean a_j and a variance s_j.

    The new site is the one under which the cavity has those moments.
    """
    sizes = [size for size in _SET_SIZES if size < _FULL * len(past.mean)]
    branches = [functools.partial(_marginals, size) for size in (*sizes, len(past.mean))]
    q = lax.switch(jnp.sum(past.wanted > jnp.array(sizes, past.wanted.dtype)), branches, past, evidence, Z)
    h, c = evidence.h, q.cavity_precision
    m, noise = q.mean + q.pull / c, jnp.maximum(evidence.kappa / _SANDWICH_ALLOWANCE, 1) / c

    prior, w, shrinkages = _mixture(past.prior, m, noise, evidence)
    shrinkage = jnp.sum(w * shrinkages, 0)
    kept = jnp.maximum(1 - shrinkage, jnp.finfo(m.dtype).eps)
    a, s = m * kept, kept / c + m**2 * jnp.sum(w * (shrinkages - shrinkage[None]) ** 2, 0)

    # Damping acts on the moments. They are held as differences from the cavity's, where float32 keeps their digits.
    site = jnp.clip(1 / s - c, _LEAST_SITE * c * shrinkage / kept, _LARGEST_SITE * c)
    step = jnp.where(q.pinned < 1, _DAMPING, 1)
    pinned = (1 - step) * q.pinned + step * site / (site + c)
    shift = -(1 - step) * q.pull / c - step * m * shrinkage
    site, rank = c * pinned / (1 - pinned), h * (m + shift) ** 2
    matters = rank > _NEGLIGIBLE
    revised = Posterior(
        tau=site / h,
        nu=(site * (m + shift) + c * shift) / h,
        prior=prior,
        rank=rank,
        wanted=jnp.minimum(matters.sum(dtype=h.dtype), jnp.sum(matters & (q.pinned < 1), dtype=h.dtype) / _FULL),
        mean=q.mean,
        cavity_mean=m,
        cavity_variance=evidence.kappa / c,
        inclusion=jnp.where(evidence.prior_unit > 0, jnp.minimum(w[1:].sum(0), 1), 0),
        h=h,
        freedom=jnp.sum(1 - q.pinned, where=evidence.prior_unit > 0),
        explained=jnp.sum(q.mean * (evidence.b + q.pull / h)),
        mismatch=jnp.max((a - q.mean) ** 2 / jnp.maximum(noise, s)),
    )
    return revised, q.row_variance


def _marginals(size: int, past: Posterior, evidence: Evidence, Z: Array) -> _Marginals:
    """The Gaussian posterior on a working set W, with the other coefficients at zero.

    Sigma = (h G_WW + h diag tau)^-1,   mu = h Sigma (b + nu),
    c_j = 1 / Sigma_jj - h tau_j inside W,   c_j = h - h^2 G_jW Sigma G_Wj outside.
    """
    G, b, h = evidence.G, evidence.b, evidence.h
    is_whole = size == len(b)
    W = slice(None) if is_whole else lax.top_k(past.rank.astype(jnp.float32), size)[1]
    rows, tau = G[W], past.tau[W]
    factor, ridge = _cholesky(rows[:, W] + jnp.diag(tau))
    root = solve_triangular(factor, jnp.eye(size, dtype=G.dtype), lower=True)  # Sigma = root' root / h
    mu = matmul(matmul(root, b[W] + past.nu[W]), root)
    outside = b if is_whole else 1 + ridge - jnp.sum(matmul(root, rows) ** 2, 0)
    c = jnp.maximum(outside.at[W].set(1 / jnp.sum(root**2, 0) - tau), ridge)
    mean, pinned = jnp.zeros_like(b).at[W].set(mu), jnp.ones_like(b).at[W].set(tau / (tau + c[W]))
    pull = h * (b - matmul(mu, rows) - ridge * mean)
    return _Marginals(mean, pull, h * c, pinned, jnp.sum(matmul(Z[:, W], root.T) ** 2, 1) / h)


def _cholesky(matrix: Array) -> tuple[Array, Array]:
    """The factor of matrix + ridge I, and that ridge: the first that outweighs rounding, going up by tens."""

    def attempt(carry: tuple[Array, Array]) -> tuple[Array, Array]:
        ridge = 10 * carry[1]
        identity = jnp.eye(len(matrix), dtype=matrix.dtype)
        return lax.linalg.cholesky(matrix + ridge * identity, symmetrize_input=False), ridge

    def failed(carry: tuple[Array, Array]) -> Array:
        factor, ridge = carry
        return ~(jnp.diagonal(factor).min() ** 2 > ridge / 2) & (ridge < 1)

    start = jnp.zeros_like(matrix), jnp.asarray(least_ridge(matrix.dtype) / 10, matrix.dtype)
    return lax.while_loop(failed, attempt, varying_like(start, matrix))


def least_ridge(dtype: np.dtype) -> float:
    return _RIDGE * float(jnp.finfo(dtype).eps)


def _mixture(prior: Array, m: Array, noise: Array, evidence: Evidence) -> tuple[Array, Array, Array]:
    """pi, by EM. Then w, and the share of m that each component takes away, both (components, dim)."""
    steps = jnp.linspace(0, 1, _SLABS, dtype=m.dtype)
    v = jnp.pad(jnp.minimum(_NARROWEST / evidence.h, 1) ** (1 - steps) * _WIDEST**steps, (1, 0))
    shrinkages = noise[None] / (v[:, None] * evidence.prior_unit[None] ** 2 + noise[None])
    exponents = (shrinkages.min(0, keepdims=True) - shrinkages) * (m**2 / noise / 2)[None]
    likelihoods = jnp.sqrt(shrinkages) * jnp.exp(exponents)

    def revised(_: Array, prior: Array) -> Array:
        each = jnp.where(evidence.prior_unit > 0, 1 / matmul(prior, likelihoods), 0)
        counts = prior * matmul(likelihoods, each) + _pseudo_counts(m.dtype)
        return counts / counts.sum()

    prior = lax.fori_loop(0, _PRIOR_STEPS, revised, prior)
    w = prior[:, None] * likelihoods
    return prior, w / w.sum(0, keepdims=True), shrinkages


def _pseudo_counts(dtype: np.dtype) -> Array:
    """One column for the spike, and one shared between the slabs."""
    return jnp.asarray([1, *[1 / _SLABS] * _SLABS], dtype)
