"""One target's quadratic and model between two steps, as the costlier readings take them."""

from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax.numpy as jnp
from jax import Array

from .._algorithms.sums import ratio
from .._bayes.effects import Problem
from .._bayes.forms import CrossProducts
from . import newton, quadratics
from .batching import over_targets
from .loss import RowLoss
from .memory import Memory
from .posterior import Posterior
from .quadratics import Open
from .solution import Solution
from .summary import Scores, Summary

Reading = TypeVar("Reading")


class Target(NamedTuple):
    problem: Problem[Array]
    seen: Array  # the rows that show G
    scale: Array  # of each coefficient, from standard units to the data's
    noise: Array | None  # for a draw
    # Its part of the `Solution`.
    summary: Summary
    posterior: Posterior
    unit: Array
    level: Array
    estimate: Array


class Source(NamedTuple):
    """One summary's part of a state."""

    solution: Solution
    memory: Scores | Memory
    rows: Open | None  # of a `Memory`
    n: Array  # (targets,)
    noise: Array | None  # with a leading axis of targets


def of_each(read: Callable[[Target], Reading], loss: RowLoss, source: Source) -> Reading:
    solution, memory, rows, n, noise = source
    dim, own_form = solution.summary.dim, None
    if isinstance(memory, Scores) or rows is None:
        assert isinstance(memory, Scores)
        summary, scores, seen = solution.summary, memory, n
        (G, b), units = summary.correlations(), (summary.spread[:dim] > 0).astype(n.dtype)
    else:
        found = quadratics.expansion(loss, rows, solution.unit[0], n[0])(rows)
        summary, scores, Z, targets = memory.merged(rows, found, solution)
        own_form = newton.form_of(solution, summary, Z, rows, found, targets, solution.posterior.freedom[0])
        b, units = own_form.b[None], ratio(summary.spread[:dim], memory.columns.spread)
        units = jnp.where(solution.summary.weight.value > 0, units, 0)  # nothing is solved until the target varies
        is_whole = summary.has_products | (memory.closed.weight.value == 0)
        seen = jnp.where(is_whole, n, jnp.minimum(n, len(rows.w)))

    def of_target(own: tuple[Array, Array, Array, Array, tuple[Array, Array, Array | None], tuple]) -> Reading:
        b, fit, n, kappa, readings, part = own
        problem = Problem(own_form or CrossProducts(G, b), b, fit, part[0].h, n, kappa, jnp.where(n > 1, units, 0))
        return read(Target(problem, *readings, solution.summary, *part))

    merged = solution._replace(summary=summary)
    fits, scales = merged.in_standard_units(merged.estimate), merged.in_data_units(jnp.ones_like(b))
    return over_targets(of_target, (b, fits, n, scores.ratios(summary) ** 2, (seen, scales, noise), solution[1:]), dim)
