"""The multinomial loss, as a logistic target for each class.

The log-odds of a class are its prediction less its *rivals'*, ln sum exp of the others. All classes take a `newton`
round at once, each as if the others stood still. Arrays have a leading axis of classes.
"""

import jax
import jax.numpy as jnp
from jax import Array

from .._algorithms.sums import matmul
from . import newton
from .batching import over_targets
from .loss import RowLoss
from .newton import Problem, Progress
from .solution import Solution


def advanced(loss: RowLoss, problems: Problem, progress: Progress, earlier: Array | None) -> Progress:
    each = with_rivals(problems, progress.solution), progress
    return over_targets(lambda own: newton.unless_flat(loss, *own, earlier), each, problems.rows.X.shape[-1])


def is_due(problems: Problem, progress: Progress, rounds: Array) -> Array:
    return jax.vmap(newton.is_due, (0, 0, None))(problems, progress, rounds).any()


def with_rivals(problems: Problem, solutions: Solution) -> Problem:
    return problems._replace(rows=problems.rows._replace(rivals=rivals(solutions, problems.rows.X)))


def rivals(solutions: Solution, X: Array) -> Array:
    """On each class's own rows. They are centred as for a class that has a fit, so that an offset costs no digits."""
    centre = jax.tree.map(lambda leaf: leaf[solutions.summary.weight.value.argmax()], solutions.summary)
    levels = jax.vmap(Solution.at_mean_of, (0, None))(solutions, centre)
    linear = levels[None] + matmul(solutions.estimate[:, 0], jax.vmap(centre.centred)(X).mT)
    return jax.nn.logsumexp(linear, 1, where=~jnp.eye(len(X), dtype=bool)[..., None])
