"""The sweeps of `_bayes` for one target, on a quadratic loss in standard units.

Where few columns matter, only a *working set* of them is solved for, and the others stay at zero.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._algorithms.control import select, varying_like
from .._bayes import prior, stepwise, sweep
from .._bayes.forms import CrossProducts, Form, Solved, rounding
from .._bayes.stepwise import Quadratic, Selection
from .backend import inverse_root, once, while_loop
from .summary import Seen

# After a block that adds little, a mismatch of two standard errors will do: the next block sweeps on.
_LOOSEST = 4.0
# After a block with this share of the weight, the sweeps start afresh from a ridge: from zero they would miss columns
# that only matter together. A subset is then its rival, as it is when this many sweeps have not settled.
_FRESH, _UNSETTLED = 0.75, 5
# The working set has one of these sizes, if that is under this share of the columns. Each size is compiled.
_SET_SIZES, _WORTHWHILE = (16, 64, 512), 0.75
# Together, the columns outside it may be worth this much deviance, which chance seldom gives, and this much a row.
_NEGLIGIBLE, _NEGLIGIBLE_A_ROW = 8.0, 0.02
# The rival subset has at most this many columns.
_MOST_CHOSEN = 32


class Likelihood(NamedTuple):
    h: Array
    kappa: Array  # (dim,), the sandwich factors
    prior_unit: Array  # (dim,): it multiplies each sqrt(v_k), and is 0 for a constant column
    seen: Seen


class Posterior(NamedTuple):
    tau: Array  # (dim,)
    nu: Array  # (dim,)
    prior: Array  # pi
    rank: Array  # (dim,): h aim^2. The next working set has the largest.
    wanted: Array  # the least size of that set
    mean: Array  # (dim,): mu
    # Spare leaves of (dim,), which hold the `Tally`. Saved states only open in a tree with the same names and shapes.
    cavity_mean: Array
    cavity_variance: Array
    inclusion: Array
    h: Array
    freedom: Array  # the degrees of freedom of mu
    explained: Array  # 2 mu' b - mu' G mu
    mismatch: Array  # over its tolerance, so at most 1 once the sweeps have settled


def init(dim: int, dtype: np.dtype) -> Posterior:
    line, zero = jnp.zeros(dim, dtype), jnp.zeros((), dtype)
    weights = prior.pseudo_counts(jnp.zeros(1 + sweep.SLABS, dtype)) / 2
    return Posterior(line + 1, line, weights, line, zero, line, line, line, line, zero + 1, zero, zero, zero)


def opened(past: Posterior, kappa: Array, seen: Seen, sweeps: Array | None) -> Posterior:
    """Where a sweep starts: at a ridge if it is the first on a fresh block, or the first of all.

    A column that a few wild rows bear on must not fit them there, or they would look right from then on.
    """
    if sweeps is None:
        return past
    tau = sweep.first_penalty(dim := len(kappa), seen.rows) * prior.noise_factor(kappa)
    ridge = past._replace(tau=tau, nu=0 * tau, wanted=jnp.full_like(past.wanted, dim))
    return select((sweeps == 0) & ((seen.share > _FRESH) | (past.wanted == 0)), ridge, past)


def solved(past: Posterior, form: Form[Array], asked: tuple[Array, ...]) -> Solved[Array]:
    """Under the last penalties, with the variances of the rows that are `asked` about."""
    sizes = _sizes(len(past.tau))
    branches = [functools.partial(_on_working_set, past, form, asked, size) for size in sizes]
    branches.append(functools.partial(form.solved, past.tau, past.nu, inverse_root, asked))
    return lax.switch(jnp.sum(past.wanted > jnp.array(sizes, past.wanted.dtype)), branches)


def revised(
    past: Posterior, form: Form[Array], solved: Solved[Array], likelihood: Likelihood, sweeps: Array | None
) -> Posterior:
    """With new penalties, after so many earlier `sweeps` on this block. With None it has a reverse-mode derivative."""
    h, kappa, unit, seen = likelihood
    earlier, loop = (0, once) if sweeps is None else (sweeps, while_loop)
    # A narrower slab would fill the sparse estimate with noise.
    new = sweep.revised(solved, past.prior, h, sweep.DISTINCT, kappa, unit, earlier, form.least_penalty, loop)
    rank, tolerance = h * new.aim**2, jnp.minimum(sweep.TOLERANCE / jnp.sqrt(seen.share), _LOOSEST)
    wanted, is_next = _working_set(form, new.aim, h, seen.rows)
    dense = past._replace(
        tau=new.tau,
        nu=new.nu,
        prior=new.weights,
        rank=rank,
        wanted=wanted,
        mean=solved.mean,
        h=h,
        freedom=freedom(solved, unit),
        explained=explained(solved, form.b),
        mismatch=lax.stop_gradient(jnp.max(new.mismatches, where=is_next, initial=0) / tolerance),
    )
    if sweeps is None:
        return dense
    is_challenged = ((sweeps == 0) & (seen.share > _FRESH)) | ((sweeps == _UNSETTLED) & (dense.mismatch > 1))
    dense = varying_like(dense, solved.mean, h)
    return lax.cond(is_challenged, lambda: _with_subset(dense, form, likelihood), lambda: dense)


def freedom(solved: Solved[Array], prior_unit: Array) -> Array:
    return jnp.sum(solved.shares.kept, where=prior_unit > 0)


def explained(solved: Solved[Array], b: Array) -> Array:
    """2 mu' b - mu' G mu"""
    return solved.mean @ (b + solved.pull)


def _with_subset(dense: Posterior, form: Form[Array], likelihood: Likelihood) -> Posterior:
    """The penalties of a forward selection, if its estimated risk is the lower. Sweeps only find a local optimum.

    In deviance, each of the ridge's degrees of freedom costs 2, as in AIC.
    """
    b, dim, rows = form.b, len(dense.tau), likelihood.seen.rows
    trust, most = (
        jnp.where(likelihood.prior_unit > 0, 1 / prior.noise_factor(likelihood.kappa), 0),
        min(_MOST_CHOSEN, dim),
    )

    def noise(now: Selection[Array]) -> Array:
        """Over the ridge's."""
        return jnp.maximum(1 + dense.h * (dense.explained - now.theta @ (b + now.pull)) / rows, rounding(b))

    def prices(k: Array) -> Array:
        return stepwise.price(dim, k.astype(b.dtype))

    def gains_enough(now: Selection[Array]) -> Array:
        return dense.h * now.gains.max() > noise(now) * prices(now.size + 1)

    def needed(trust: Array, _: None) -> tuple[Array, Selection[Array]]:
        found = Quadratic(form, jnp.full_like(b, rounding(b)), b).forward(trust, most, gains_enough, while_loop)
        return jnp.where(dense.h * found.costs > noise(found) * prices(found.size), trust, 0), found

    # Greedy steps take stand-ins for the true columns, which then make them useless. A second pass leaves those out.
    found = jax.tree.map(lambda leaf: leaf[1], lax.scan(needed, varying_like(trust, b), length=2)[1])
    counts = jnp.arange(1, most + 1, dtype=jnp.int32)
    risk = rows * jnp.log(noise(found)) + jnp.sum(prices(counts), where=counts <= found.size)
    tau = jnp.where(found.theta != 0, form.least_penalty, sweep.largest_penalty(b))
    rank, wanted = dense.h * found.theta**2, found.size.astype(b.dtype)
    subset = dense._replace(tau=tau, nu=0 * tau, rank=rank, wanted=wanted, mismatch=dense.mismatch + 2)
    return select((risk < 2 * dense.freedom) & (found.size > 0), subset, dense)


def _sizes(dim: int) -> list[int]:
    return [size for size in _SET_SIZES if size < _WORTHWHILE * dim]


def _working_set(form: Form[Array], aim: Array, h: Array, rows: Array) -> tuple[Array, Array]:
    """The least size that leaves out next to nothing, and whether each column is in that set.

    Thousands of correlated columns can matter together where none does alone, so the rest are judged by their sum.
    """
    if not (sizes := _sizes(dim := len(aim))):
        return jnp.asarray(dim, h.dtype), jnp.ones(dim, bool)
    ranked = lax.top_k((h * aim**2).astype(jnp.float32), sizes[-1])[1]
    places, choices = jnp.full(dim, dim - 1).at[ranked].set(jnp.arange(sizes[-1])), jnp.array([*sizes, dim])
    rest = jnp.where(places[None] >= choices[:-1, None], aim[None], 0)
    is_enough = h * jnp.sum(rest * form.times(rest), 1) < jnp.minimum(_NEGLIGIBLE, _NEGLIGIBLE_A_ROW * rows)
    size = choices[jnp.append(is_enough, True).argmax()]
    return size.astype(h.dtype), places < size


def _on_working_set(past: Posterior, form: Form[Array], asked: tuple[Array, ...], size: int) -> Solved[Array]:
    """Outside the set W, c_j = G_jj - G_jW Sigma G_Wj."""
    W, b, zeros = lax.top_k(past.rank.astype(jnp.float32), size)[1], form.b, jnp.zeros_like(past.tau)
    rows = form.rows_of_G(W)
    asked = rows.T, *(each[:, W] for each in asked)
    inside = CrossProducts(rows[:, W], b[W]).solved(past.tau[W], past.nu[W], inverse_root, asked)
    c = jnp.maximum(form.diagonal - inside.variances[0], rounding(b))
    shares = prior.Shares(zeros.at[W].set(inside.shares.kept), (zeros + 1).at[W].set(inside.shares.lost))
    mean, pull = zeros.at[W].set(inside.mean), (b - inside.mean @ rows).at[W].set(inside.pull)
    return Solved(mean, pull, c.at[W].set(inside.c), shares, inside.variances[1:])
