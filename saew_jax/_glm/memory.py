"""What a target keeps of the rows under any loss but the square, and under that with `max_rows`."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from .._algorithms.control import select
from .._algorithms.sums import ratio
from .quadratics import Open, Quadratics
from .solution import Solution
from .summary import Scores, Summary

# So many rows stay open. None is closed before they have shaped the fit, so single rows learn as well as blocks do.
OPEN_ROWS = 512


class Rows(NamedTuple):
    """`Open` rows, in the leaves of a saved state. To make room for `extra`, the predictions are computed anew.

    So `prediction` holds that, and the doubts are negated to say so. Release 0.2.0 kept the latest rows, which are no
    sample of those that it closed. Such a memory keeps its positive doubts, and never gives its closed rows up.
    """

    X: Array
    y: Array
    w: Array
    prediction: Array
    doubt: Array  # each prediction's posterior standard deviation, under its saved name

    @staticmethod
    def of(rows: Open, is_sample: Array) -> "Rows":
        return Rows(rows.X, rows.y, rows.w, rows.extra, jnp.where(is_sample, -rows.sd, rows.sd))


class Memory(NamedTuple):
    open: Rows
    closed: Summary
    scores: Scores  # of the closed rows
    columns: Summary  # x under the weights w alone. The prior is in its units, which do not move with the fit.

    @staticmethod
    def zeros(dim: int, max_rows: int | None, dtype: np.dtype) -> "Memory":
        size = max_rows or OPEN_ROWS
        rows = Rows(jnp.zeros((size, dim), dtype), *[jnp.zeros(size, dtype)] * 4)
        columns = Summary.zeros(1, dim - 1, dtype)  # only its spreads are read, but Orbax saves no empty array
        return Memory(rows, Summary.zeros(dim, 1, dtype, max_rows is None), Scores.zeros(dim, 1, dtype), columns)

    @property
    def is_sample(self) -> Array:
        """Whether the open rows stand for the closed ones."""
        return (self.closed.weight.value == 0) | (self.open.doubt.max() <= 0)

    def discounted(self, decay: Array) -> "Memory":
        rows = self.open._replace(w=self.open.w * decay, prediction=self.open.prediction * decay)
        return Memory(
            rows, self.closed.discounted(decay), self.scores.discounted(decay), self.columns.discounted(decay)
        )

    def rows(self, solution: Solution) -> Open:
        X, y, w, extra, doubt = self.open
        return Open(X, y, w, jnp.where(doubt.max() <= 0, extra, 0), solution.linear(X)[0], jnp.abs(doubt))

    def given_up(self, rows: Open, is_stale: Array) -> tuple["Memory", Open]:
        """If so, without the closed rows, whose weight the open ones take."""
        kept = jnp.where(is_stale, 0, jnp.ones((), rows.w.dtype))
        memory = self._replace(closed=self.closed.discounted(kept), scores=self.scores.discounted(kept))
        return memory, select(is_stale, rows._replace(w=rows.total, extra=jnp.zeros_like(rows.w)), rows)

    def merged(self, rows: Open, found: Quadratics, start: Solution) -> tuple[Summary, Scores, Array, Array]:
        """The closed rows with these, their x in its standard units, and their targets as it holds them."""
        targets = rows.prediction - ratio(found.slope, found.curvature)
        if not self.closed.has_products:
            targets -= start.linear(rows.X)[0]
        summary = self.closed.merge(jnp.column_stack([rows.X, targets]), rows.w * found.curvature)
        Z = standardised(summary, rows)
        return summary, self.scores.merge(summary, Z, (rows.w * found.size)[None]), Z, targets


def standardised(summary: Summary, rows: Open) -> Array:
    """A row that is fitted all but surely has no weight, and can lie any distance out. Its square must stay finite."""
    limit = 1 / jnp.finfo(rows.X.dtype).eps
    return jnp.where(rows.w[:, None] > 0, jnp.clip(summary.standardised(rows.X), -limit, limit), 0)
