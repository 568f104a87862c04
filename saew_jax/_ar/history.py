"""The latest values of each series, with gaps filled and breaks taken out. Every queue has its newest entry first."""

from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._algorithms.sums import increment

# A break is a change of over this many times the series' fifth largest: a level shift, or one side of a spike.
_BREAK, _RANK = 5.0, 5
# So the history spans that many windows, and a change that comes once a season is no break. It has at least:
_LEAST_SPAN = 128

Tree = TypeVar("Tree")


class History(NamedTuple):
    values: Array  # (span, series)
    is_known: Array  # (span, series)
    expected: Array  # (span, series): the change that was forecast for each
    covariates: Array | None  # (span, series, covariates), which are NaN before their first value
    ages: Array  # (series,): the steps since its first value

    @staticmethod
    def zeros(series: int, horizon: int, lags: int, covariates: int, dtype: np.dtype) -> "History":
        shape = max(_RANK * lags + horizon, _LEAST_SPAN), series
        unknown = jnp.full((*shape, covariates), jnp.nan, dtype) if covariates else None
        zeros = jnp.zeros(shape, dtype)
        return History(zeros, jnp.zeros(shape, bool), zeros, unknown, jnp.zeros(series, jnp.int32))

    def extended(self, y: Array, expected: Array, covariates: Array | None) -> "History":
        """A gap takes the `expected` change, within the range of the others so that a long one cannot run away."""
        is_known, has_begun = jnp.isfinite(y), self.ages > 0
        y = jnp.where(is_known, y, jnp.clip(self.values[0] + expected, self.values.min(0), self.values.max(0)))
        if covariates is not None and self.covariates is not None:
            covariates = pushed(self.covariates, jnp.where(jnp.isfinite(covariates), covariates, self.covariates[0]))
        values = jnp.where(has_begun[None], pushed(self.values, y), y[None])
        others = pushed((self.is_known, self.expected), (is_known, expected))
        return History(values, *others, covariates, increment(self.ages, has_begun | is_known))

    def path(self, length: int) -> Array:
        """The latest values less the last, with the expected change in place of a break that no covariate shares."""
        changes, is_break = _changes(self.values)
        if self.covariates is not None:
            is_break &= ~_changes(self.covariates)[1].any(-1)
        changes = jnp.where(is_break, self.expected[:-1], changes)[: length - 1]
        return jnp.pad(jnp.cumsum(-changes, 0), ((1, 0), (0, 0)))


def pushed(queue: Tree, new: Tree) -> Tree:
    return jax.tree.map(lambda old, first: jnp.concatenate([first[None], old[:-1]]), queue, new)


def _changes(values: Array) -> tuple[Array, Array]:
    """And whether each is a break."""
    changes = jnp.nan_to_num(values[:-1] - values[1:])
    ordinary = (sizes := jnp.abs(changes)).max(0, keepdims=True)
    for _ in range(_RANK - 1):  # a CPU's `top_k` would take most of the step's time
        smaller = jnp.where(sizes < ordinary, sizes, 0).max(0, keepdims=True)
        ordinary = jnp.where((sizes >= ordinary).sum(0, keepdims=True) < _RANK, smaller, ordinary)
    return changes, sizes / _BREAK > ordinary
