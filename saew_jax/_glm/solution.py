"""The model that a summary gives for each of its targets."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._algorithms.sums import matmul, ratio
from . import posterior
from .posterior import Posterior
from .summary import Summary


class Solution(NamedTuple):
    summary: Summary
    posterior: Posterior  # with a leading axis of targets
    unit: Array  # (targets,): the standard unit of the linear prediction
    level: Array  # (targets,): the linear prediction at the summary's mean
    estimate: Array  # (targets, dim), in the data's units

    @staticmethod
    def zeros(dim: int, targets: int, dtype: np.dtype, has_products: bool = True) -> "Solution":
        each, line = jax.vmap(lambda: posterior.init(dim, dtype), axis_size=targets)(), jnp.zeros(targets, dtype)
        return Solution(Summary.zeros(dim, targets, dtype, has_products), each, line, line, each.mean)

    @staticmethod
    def of(summary: Summary, fitted: Posterior, unit: Array) -> "Solution":
        partial = Solution(summary, fitted, unit, summary.mean.value[summary.dim :], fitted.mean)
        return partial._replace(estimate=partial.in_data_units(fitted.mean))

    def in_data_units(self, coefficients: Array) -> Array:
        spread = self.summary.spread[None, : self.summary.dim]
        return jnp.where(spread > 0, coefficients * ratio(self.unit[:, None], spread), 0)

    def in_standard_units(self, coefficients: Array) -> Array:
        return coefficients * ratio(self.summary.spread[None, : self.summary.dim], self.unit[:, None])

    def linear(self, X: Array) -> Array:
        """The linear predictions, (targets, rows)."""
        return self.level[:, None] + matmul(self.summary.centred(X), self.estimate.T).T

    def at_mean_of(self, summary: Summary) -> Array:
        """The linear predictions, (targets,)."""
        return self.linear(summary.mean.value[None, : summary.dim])[:, 0]

    def towards(self, other: "Solution", t: Array) -> "Solution":
        """`other`, with the model that lies the share t of the way to it."""
        level = other.level + (1 - t) * (self.at_mean_of(other.summary) - other.at_mean_of(other.summary))
        return other._replace(level=level, estimate=other.estimate + (1 - t) * (self.estimate - other.estimate))
