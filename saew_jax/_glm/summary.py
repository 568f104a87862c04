"""What `glm` keeps of the rows: weighted moments, merged a block at a time."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._algorithms.control import select
from .._algorithms.sums import Sum, matmul, ratio, root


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

    def joined(self, other: "Count") -> "Count":
        weight = self.weight.add(other.weight.value)
        parts = (ratio(each.weight.value, weight.value) ** 2 * each.concentration.value for each in (self, other))
        return Count(weight, Sum(jnp.add(*parts), jnp.zeros_like(weight.value)))

    @property
    def rows(self) -> Array:
        """Kish's effective number of rows, n. Before any it is 1."""
        return ratio(jnp.ones_like(self.concentration.value), self.concentration.value)

    def seen(self, new: Array) -> "Seen":
        """After a step that brought rows of that weight."""
        return Seen(self.weight.value, self.rows, ratio(new, self.weight.value))


class Seen(NamedTuple):
    """The rows of one target, with those of this step."""

    weight: Array
    rows: Array
    share: Array  # of the weight, which is new


class Block(NamedTuple):
    """The rows of one step."""

    X: Array  # (rows, dim)
    Y: Array  # (rows, targets)
    w: Array  # (rows,), already discounted by each row's age
    decay: Array  # of all earlier weights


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
        return _flushed(self.unit * root(self.variance.value))

    def centred(self, rows: Array) -> Array:
        """Rows of x or of [x, y], less the mean. An offset of the columns costs no digits."""
        width = rows.shape[-1]
        return _flushed((rows - self.mean.value[None, :width]) + self.mean.excess[None, :width])

    def standardised(self, rows: Array) -> Array:
        spread = self.spread[None, : rows.shape[-1]]
        return jnp.where(spread > 0, ratio(self.centred(rows), spread), 0)

    def correlations(self) -> tuple[Array, Array]:
        """G, of the columns, and b, of each target with them. A constant has a correlation of 0 with the others."""
        both = self.covariance.value * self._to_standard[: self.dim, None] * self._to_standard[None]
        return jnp.where(jnp.eye(self.dim, dtype=bool), 1, both[:, : self.dim]), both[:, self.dim :].T

    def variances(self, coefficients: Array) -> Array:
        """theta' G theta for each row, without forming G."""
        scaled = coefficients * self._to_standard[None, : self.dim]
        return jnp.sum(matmul(scaled, self.covariance.value)[:, : self.dim] * scaled, 1)

    @property
    def _to_standard(self) -> Array:
        return jnp.where(self.spread > 0, ratio(self.unit, self.spread), 0)

    def discounted(self, decay: Array) -> "Summary":
        return self._replace(weight=self.weight.times(decay))

    def merge(self, rows: Array, w: Array) -> "Summary":
        """With s the block's share of the weight, and delta its mean less the old one,

        mean += s delta,   C += s (C_block + (1 - s) delta delta' - C).
        """
        weight, known = self.weight.add(w.sum()), self.weight.value > 0
        share, rest, shares = ratio(w.sum(), weight.value), ratio(self.weight.value, weight.value), ratio(w, w.sum())
        # Measured from one of its own values, a constant column has a variance of exactly zero.
        heaviest = lax.stop_gradient(rows[w.argmax()[None]][0])  # as a gather, which leaves split rows where they are
        mean = Sum(jnp.where(known, self.mean.value, heaviest), jnp.where(known, self.mean.excess, 0))
        gaps = jnp.where(w[:, None] > 0, self._replace(mean=mean).centred(rows), 0)
        unit = _unit(jnp.maximum(jnp.abs(gaps).max(0), jnp.where(known, self.spread, 0)))
        gaps, (variance, covariance) = gaps / unit[None], self._second_moments(unit)
        delta = matmul(shares, gaps)
        # Moving the block's centre to sqrt(1 - s) delta adds the term in delta delta'.
        gaps = (gaps - (1 - root(rest)) * delta[None]) * root(shares)[:, None]
        # The narrower side is transposed, which copies it.
        products = matmul(gaps[:, : self.dim].T, gaps) if self.has_products else matmul(gaps[:, self._paired].T, gaps).T
        products = products[: self.dim]
        return Summary(
            weight,
            mean.add(share * delta * unit),
            unit,
            variance.add(share * (jnp.sum(gaps**2, 0) - variance.value)),
            covariance.add(share * (products - covariance.value)),
        )

    def joined(self, other: "Summary") -> "Summary":
        """`merge`, for rows that only a summary is left of."""
        ours, theirs = select(self.weight.value >= other.weight.value, (self, other), (other, self))
        weight = ours.weight.add(theirs.weight.value)
        share = ratio(theirs.weight.value, weight.value)
        delta = jnp.where(share > 0, ours.centred(theirs.mean.value[None])[0] - theirs.mean.excess, 0)
        unit = _unit(jnp.max(jnp.stack([jnp.abs(delta), ours.spread, jnp.where(share > 0, theirs.spread, 0)]), 0))
        gap = root(1 - share) * delta / unit
        between = gap**2, jnp.outer(gap[: self.dim], gap[self._paired])
        moments = zip(ours._second_moments(unit), theirs._second_moments(unit), between, strict=True)
        pooled = (old.add(share * (new.value + spread - old.value)) for old, new, spread in moments)
        return Summary(weight, ours.mean.add(share * delta), unit, *pooled)

    @property
    def _paired(self) -> slice:
        """The columns of [x, y] that `covariance` has."""
        return slice(0 if self.has_products else self.dim, None)

    def _second_moments(self, unit: Array) -> tuple[Sum, Sum]:
        """The variance and the covariance in another unit."""
        scale = jnp.where((self.weight.value > 0) & (self.spread > 0), self.unit / unit, 0)
        covariance = self.covariance.times(scale[: self.dim, None]).times(scale[None, self._paired])
        return self.variance.times(scale).times(scale), covariance


def _unit(size: Array) -> Array:
    """The nearest power of two."""
    size = lax.stop_gradient(size)
    return jnp.where(size > 0, lax.reduce_precision(size, jnp.finfo(size.dtype).nexp, 0), 1)


@jax.custom_jvp
def _flushed(sizes: Array) -> Array:
    """Zero where a share of it would underflow.

    Under a half-life, the mean of a column that has stopped varying nears its value for ever. Once the steps underflow
    the gap would stay, and pass for a column that moves with the target.
    """
    limits = jnp.finfo(sizes.dtype)
    return jnp.where(jnp.abs(sizes) < limits.tiny / limits.eps, 0, sizes)


_flushed.defjvps(lambda tangent, *_: tangent)  # a value that equals the mean still has a derivative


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
        largest = lax.stop_gradient(jnp.maximum(self.norm, jnp.abs(u).max(1)))[:, None]
        past, squares = ratio(self.norm[:, None], largest) ** 2, ratio(u, largest) ** 2
        total = past + squares.sum(1, keepdims=True)
        factor = ratio(past * self.ratios(summary) ** 2 + matmul(squares, Z**2), total)
        return Scores((largest * root(total))[:, 0], root(factor) * summary.spread[None, : summary.dim])

    def joined(self, other: "Scores") -> "Scores":
        norm = jnp.hypot(self.norm, other.norm)
        return Scores(norm, jnp.hypot(*(ratio(each.norm, norm)[:, None] * each.spread for each in (self, other))))

    def factor(self, summary: Summary) -> Array:
        """kappa: how much more a coefficient varies than if the noise were even."""
        return jnp.maximum(self.ratios(summary) ** 2, 1)

    def ratios(self, summary: Summary) -> Array:
        """The root of kappa, also where that is below one."""
        spread = summary.spread[None, : summary.dim]
        return jnp.where(spread > 0, ratio(self.spread, spread), 0)
