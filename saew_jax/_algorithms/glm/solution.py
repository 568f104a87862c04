"""The model that a summary gives for each of its targets, and when the sweeps towards it may stop."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..sums import matmul, ratio
from . import posterior
from .posterior import Posterior
from .summary import Summary

# Sweeps go on until each mean is within a third of a standard error of where its prior wants it. After a block
# that adds little, two standard errors will do: the next block sweeps on, and on collinear columns they may cycle.
_TOLERANCE, _LOOSEST = 0.1, 4.0
# No step takes more. A cold start on correlated columns needs about 15.
MOST_SWEEPS = 30


class Solution(NamedTuple):
    summary: Summary
    posterior: Posterior  # with a leading axis of targets
    unit: Array  # (targets,): the standard unit of the linear prediction
    level: Array  # (targets,): the linear prediction at the summary's mean
    estimate: Array  # (targets, dim), in the data's units

    @staticmethod
    def zeros(dim: int, targets: int, dtype: np.dtype) -> "Solution":
        each, line = jax.vmap(lambda: posterior.init(dim, dtype), axis_size=targets)(), jnp.zeros(targets, dtype)
        return Solution(Summary.zeros(dim, targets, dtype), each, line, line, each.mean)

    @staticmethod
    def of(summary: Summary, fitted: Posterior, unit: Array) -> "Solution":
        partial = Solution(summary, fitted, unit, summary.mean.value[summary.dim :], fitted.mean)
        return partial._replace(estimate=partial.in_data_units(fitted.mean))

    def in_data_units(self, coefficients: Array, of_constants: float = 0.0) -> Array:
        spread = self.summary.spread[None, : self.summary.dim]
        return jnp.where(spread > 0, coefficients * ratio(self.unit[:, None], spread), of_constants)

    def linear(self, X: Array) -> Array:
        """The linear predictions, (targets, rows)."""
        return self.level[:, None] + matmul(self.estimate, self.summary.centred(X).T)

    def towards(self, other: "Solution", t: Array) -> "Solution":
        """`other`, with the model that lies the share t of the way to it."""
        centre = other.summary.mean.value[None, : other.summary.dim]
        level = other.level + (1 - t) * (self.linear(centre) - other.linear(centre))[:, 0]
        return other._replace(level=level, estimate=other.estimate + (1 - t) * (self.estimate - other.estimate))


def tolerance(share: Array) -> Array:
    """The mismatch that may remain after a block with this share of the weight."""
    return jnp.minimum(_TOLERANCE / jnp.sqrt(share), _LOOSEST)
