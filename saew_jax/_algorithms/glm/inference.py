"""The readings of `_inference`, for each target of one summary. Each is computed anew, so no step pays for it."""

from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax.numpy as jnp
from jax import Array

from ..._bayes.forms import CrossProducts, Form
from ..._inference import debiasing, effects
from ..._inference.effects import Effects, Problem
from ..sums import ratio
from . import expansion
from .backend import inverse_root, while_loop
from .batching import over_targets
from .loss import RowLoss
from .solution import Solution
from .summary import Scores

# The noise's dependence on the columns is fitted with this ridge, which only near copies feel.
_NOISE_RIDGE = 1e-3

Reading = TypeVar("Reading")


class Target(NamedTuple):
    problem: Problem[Array]
    seen: Array  # the rows that show G
    scale: Array  # of each coefficient, from standard units to the data's


class Estimates(NamedTuple):
    debiased: Array
    standard_error: Array


def of_each(
    read: Callable[[Target], Reading], loss: RowLoss, solution: Solution, memory: Scores | expansion.Memory, n: Array
) -> Reading:
    n, dim = jnp.where(jnp.isfinite(n), n, 1), solution.summary.dim
    if isinstance(memory, Scores):
        summary, scores, seen = solution.summary, memory, n
        G, b = summary.correlations()
        form: Form[Array] = CrossProducts(G, b[0])
        units = (summary.spread[:dim] > 0).astype(n.dtype)
    else:
        summary, scores, form = expansion.quadratic(loss, solution, memory, n)
        b, units = form.b[None], ratio(summary.spread[:dim], memory.columns.spread)
        units = jnp.where(solution.summary.weight.value > 0, units, 0)  # nothing is solved until the target varies
        is_whole = summary.has_products | (memory.closed.weight.value == 0)
        seen = jnp.where(is_whole, n, jnp.minimum(n, len(memory.open.w)))
    solution = solution._replace(summary=summary)

    def of_target(own: tuple[Array, ...]) -> Reading:
        b, fit, h, kappa, scale = own
        return read(Target(Problem(form, b, fit, h, n, kappa, units), seen, scale))

    fits, scales = solution.in_standard_units(solution.estimate), solution.in_data_units(jnp.ones_like(b))
    return over_targets(of_target, (b, fits, solution.posterior.h, scores.ratios(summary) ** 2, scales), dim)


def located(level: Array, most: int, target: Target) -> Effects[Array]:
    problem = target.problem
    found = effects.located(problem, effects.searched(problem, most, while_loop), level, while_loop)
    return found._replace(inclusion=jnp.where((problem.unit > 0) & (target.scale > 0), found.inclusion, 0))


def estimated(most: int, target: Target) -> Estimates:
    """The summary has only the diagonal of B, kappa. The rest is that of a noise whose variance is quadratic in
    Gaussian columns: B = G + G diag(e) G, with e to match."""
    problem, seen, scale = target
    G, search = problem.form.rows_of_G(jnp.arange(len(scale))), effects.searched(problem, most, while_loop)
    is_enough = debiasing.has_rows_enough(seen, problem.columns, seen == problem.rows)
    is_inside = is_enough | search.selection.chosen
    found = debiasing.debiased(G, problem.b, problem.fit, is_inside, seen, inverse_root, while_loop)
    root, R = inverse_root(G * G + _NOISE_RIDGE * jnp.eye(len(G), dtype=G.dtype)), found.W @ G
    uneven = jnp.maximum(R**2 @ (root @ (problem.kappa - 1) @ root), 0)
    error = scale * jnp.sqrt((jnp.sum(R * found.W, 1) + uneven) / jnp.where(is_enough, problem.h, search.h))
    is_known, unknown = found.is_known & (problem.unit > 0) & jnp.isfinite(error), float(jnp.finfo(G.dtype).max) ** 0.5
    return Estimates(jnp.where(is_known, scale * found.estimate, 0), jnp.where(is_known, error, unknown))
