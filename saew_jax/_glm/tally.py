"""Three numbers for each target, kept in the `Posterior`'s spare leaves so that saved states keep their shape.

Release 0.2.0 left other numbers there, none negative in the last two. So those are negated when they hold a share.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from .._algorithms.sums import ratio
from . import sample
from .solution import Solution
from .summary import Count


class Tally(NamedTuple):
    step: Array  # its number, from any start, which seeds the sample
    has_gaps: Array  # (targets,): whether each has missed rows that others learned
    counts: Count  # (targets,), of the rows that each has learned

    @staticmethod
    def of(solutions: Solution, count: Count) -> "Tally":
        spare = solutions.posterior
        weight, rows = (-leaf[..., 0].ravel() for leaf in (spare.cavity_variance, spare.inclusion))
        has_gaps, is_seen = weight > 0, weight > jnp.finfo(weight.dtype).tiny
        weight, rows = (jnp.where(has_gaps, jnp.where(is_seen, each, 0), 1) for each in (weight, rows))
        counts = Count(
            count.weight.times(weight),
            count.concentration.times(jnp.where(rows > 0, ratio(jnp.ones_like(rows), rows), 0)),
        )
        return Tally(sample.following_step(spare.cavity_mean.ravel()[0]), has_gaps, counts)

    def kept_in(self, solutions: Solution, count: Count) -> Solution:
        spare, tiny = solutions.posterior, jnp.finfo(self.step.dtype).tiny
        weight, rows = ratio(self.counts.weight.value, count.weight.value), self.counts.rows / count.rows

        def leaf(shares: Array) -> Array:
            negated = jnp.where(self.has_gaps & (weight < 1), -jnp.maximum(shares, tiny), 0)
            return jnp.broadcast_to(negated.reshape(*spare.h.shape, 1), spare.mean.shape)

        steps = jnp.full_like(spare.mean, self.step)
        spare = spare._replace(cavity_mean=steps, cavity_variance=leaf(weight), inclusion=leaf(rows))
        return solutions._replace(posterior=spare)
