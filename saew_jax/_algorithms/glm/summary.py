"""What `glm` keeps of the rows: weighted moments, merged a block at a time."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..sums import Sum, matmul, ratio


class Count(NamedTuple):
    weight: Sum  # sum w
    concentration: Sum  # sum w^2 / (sum w)^2

    @staticmethod
    def zero(dtype: np.dtype) -> "Count":
        return Count(Sum.zeros((), dtype), Sum.zeros((), dtype))

    def add(self, decay: Array, w: Array) -> "Count":
        weight = self.weight.times(decay).add(w.sum())
        shares = ratio(w, weight.value)
        share = shares.sum()
        change = jnp.sum(shares**2) - share * (2 - share) * self.concentration.value
        return Count(weight, self.concentration.add(change))

    @property
    def rows(self) -> Array:
        """Kish's effective number of rows, n."""
        return 1 / self.concentration.value


class Block(NamedTuple):
    """The rows of one step."""

    X: Array  # (rows, dim)
    Y: Array  # (rows, targets)
    w: Array  # (rows,), already discounted by each row's age
    decay: Array  # of all earlier weights
    seen: Count  # with these rows

    @property
    def share(self) -> Array:
        return self.w.sum() / self.seen.weight.value


class Summary(NamedTuple):
    """The moments of [x, y]. Second ones are in a `unit` near each column's spread, so that no square overflows."""

    weight: Sum
    mean: Sum  # (dim + targets,)
    unit: Array  # (dim + targets,), powers of two
    variance: Sum  # (dim + targets,)
    covariance: Sum  # (dim, dim + targets), or (dim, targets) without the products of two columns

    @staticmethod
    def zeros(dim: int, targets: int, dtype: np.dtype, has_products: bool = True) -> "Summary":
        line, covariance = Sum.zeros((dim + targets,), dtype), Sum.zeros((dim, dim * has_products + targets), dtype)
        return Summary(Sum.zeros((), dtype), line, line.value, line, covariance)

    @property
    def has_products(self) -> bool:
        return self.covariance.value.shape[-1] == self.unit.shape[-1]

    @property
    def dim(self) -> int:
        return self.covariance.value.shape[-2]

    @property
    def spread(self) -> Array:
        """The standard deviations."""
        return _flushed(self.unit * jnp.sqrt(jnp.maximum(self.variance.value, 0)))

    def centred(self, rows: Array) -> Array:
        """Rows of x or of [x, y], less the mean. An offset of the columns costs no digits."""
        width = rows.shape[-1]
        return _flushed((rows - self.mean.value[None, :width]) + self.mean.excess[None, :width])

    def standardised(self, rows: Array) -> Array:
        spread = self.spread[None, : rows.shape[-1]]
        return jnp.where(spread > 0, ratio(self.centred(rows), spread), 0)

    def correlations(self) -> tuple[Array, Array]:
        """G, of the columns, and b, of each target with them. A constant has a correlation of 0 with the others."""
        scale = jnp.where(self.spread > 0, ratio(self.unit, self.spread), 0)
        both = self.covariance.value * scale[: self.dim, None] * scale[None]
        return jnp.where(jnp.eye(self.dim, dtype=bool), 1, both[:, : self.dim]), both[:, self.dim :].T

    def discounted(self, decay: Array) -> "Summary":
        return self._replace(weight=self.weight.times(decay))

    def merge(self, rows: Array, w: Array) -> "Summary":
        """With s the block's share of the weight, and delta its mean less the old one,

        mean += s delta,   C += s (C_block + (1 - s) delta delta' - C).
        """
        weight, known = self.weight.add(w.sum()), self.weight.value > 0
        share, rest, shares = ratio(w.sum(), weight.value), ratio(self.weight.value, weight.value), ratio(w, w.sum())
        # Measured from one of its own values, a constant column has a variance of exactly zero.
        mean = Sum(jnp.where(known, self.mean.value, rows[w.argmax()]), self.mean.excess)
        gaps = jnp.where(w[:, None] > 0, self._replace(mean=mean).centred(rows), 0)
        largest = jnp.maximum(jnp.abs(gaps).max(0), self.spread)
        unit = jnp.where(largest > 0, lax.reduce_precision(largest, jnp.finfo(largest.dtype).nexp, 0), 1)
        rescale = jnp.where(known & (self.spread > 0), self.unit / unit, 0)
        gaps = gaps / unit[None]
        delta = matmul(shares, gaps)
        # Moving the block's centre to sqrt(1 - s) delta adds the term in delta delta'.
        gaps = (gaps - (1 - jnp.sqrt(rest)) * delta[None]) * jnp.sqrt(shares)[:, None]
        variance = self.variance.times(rescale).times(rescale)
        paired = slice(0 if self.has_products else self.dim, None)
        covariance = self.covariance.times(rescale[: self.dim, None]).times(rescale[None, paired])
        # The narrower side is transposed, which copies it.
        products = matmul(gaps[:, : self.dim].T, gaps) if self.has_products else matmul(gaps[:, paired].T, gaps).T
        products = products[: self.dim]
        return Summary(
            weight,
            mean.add(share * delta * unit),
            unit,
            variance.add(share * (jnp.sum(gaps**2, 0) - variance.value)),
            covariance.add(share * (products - covariance.value)),
        )


def _flushed(sizes: Array) -> Array:
    """Zero where a share of it would underflow.

    Under a half-life, the mean of a column that has stopped varying nears its value for ever. Once the steps underflow
    the gap would stay, and pass for a column that moves with the target.
    """
    limits = jnp.finfo(sizes.dtype)
    return jnp.where(jnp.abs(sizes) < limits.tiny / limits.eps, 0, sizes)


class Scores(NamedTuple):
    """The middle of the sandwich estimate, from each row's weighted slope u = w * loss'(prediction)."""

    norm: Array  # (targets,): sqrt(sum u^2)
    spread: Array  # (targets, dim): sqrt(sum u^2 (x - mean)^2 / sum u^2)

    @staticmethod
    def zeros(dim: int, targets: int, dtype: np.dtype) -> "Scores":
        return Scores(jnp.zeros(targets, dtype), jnp.zeros((targets, dim), dtype))

    def discounted(self, decay: Array) -> "Scores":
        return self._replace(norm=self.norm * decay)

    def merge(self, summary: Summary, Z: Array, u: Array) -> "Scores":
        """`Z` is x as `summary` standardises it, and `u` is (targets, rows)."""
        largest = jnp.maximum(self.norm, jnp.abs(u).max(1))[:, None]
        past, squares = ratio(self.norm[:, None], largest) ** 2, ratio(u, largest) ** 2
        total = past + squares.sum(1, keepdims=True)
        factor = ratio(past * self.ratios(summary) ** 2 + matmul(squares, Z**2), total)
        return Scores((largest * jnp.sqrt(total))[:, 0], jnp.sqrt(factor) * summary.spread[None, : summary.dim])

    def factor(self, summary: Summary) -> Array:
        """kappa: how much more a coefficient varies than if the noise were even."""
        return jnp.maximum(self.ratios(summary) ** 2, 1)

    def ratios(self, summary: Summary) -> Array:
        """The root of kappa, also where that is below one."""
        spread = summary.spread[None, : summary.dim]
        return jnp.where(spread > 0, ratio(self.spread, spread), 0)
