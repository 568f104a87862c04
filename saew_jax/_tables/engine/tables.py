"""The products that the engine needs of some rows, dense or sparse, on the host."""

from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import numpy as np
from scipy import sparse

from saew_jax._arrays import Host

from . import threads
from .rows import Csr

Table: TypeAlias = "Host | sparse.csr_array"
_Map: TypeAlias = Callable[[Host], Host]

# A value this many deviations from its column's mean is rare: a Gaussian has one in two million.
_RARE = 5
# Values worked on at a time, few enough to stay in cache.
_BLOCK_VALUES = 2**17
# A mean square below this may have underflowed in float32.
_LEAST_SQUARES = 1e-25
# Past this many vectors, one product with their matrix is faster than one with each.
FEW_VECTORS = 8
# NumPy works on short rows up to ten times faster if this many are laid end to end.
_FOLD = 64


class Sums(NamedTuple):
    """Of X - centre, for each column."""

    first: Host  # the weighted sum
    second: Host  # that of the squares
    radius: Host  # at least the largest size, but for rounding; zero for a sparse table


def table(X: Host | Csr, dim: int) -> Table:
    return X.matrix(dim) if isinstance(X, Csr) else X


def dense(X: "Host | sparse.sparray") -> Host:
    return X.toarray() if isinstance(X, sparse.sparray) else X


def predictions(X: Table, coef: Host, origin: Host) -> Host:
    """(X - origin) @ coef, reading only the columns in use. `coef` may have a column for each of several models."""
    if sparse.issparse(X):
        return X @ coef - origin @ coef
    used = np.flatnonzero(coef.reshape(len(coef), -1).any(1))
    gaps = X.take(used, 1).astype(float, copy=False)
    _subtract(gaps, origin[used])
    return gaps @ coef[used]


def sums(X: Table, factors: Host, origin: Host) -> Host:
    """factors @ [1, X - origin], to the precision of X, for factors of shape (..., rows)."""
    size = abs(factors).sum() or 1.0  # so that no sum overflows
    scaled = np.atleast_2d(factors / size).astype(X.dtype)

    def of_half(half: slice) -> Host:
        if len(scaled) > FEW_VECTORS:
            return (scaled[:, half] @ X[half]).astype(float)
        # A few products with vectors, on rows that stay in cache, are faster than one with a thin matrix.
        spans = blocks(half.stop - half.start, X.shape[1]) if len(scaled) > 1 else [slice(None)]
        return np.sum([[each[half][block] @ X[half][block] for each in scaled] for block in spans], 0, float)

    found = np.empty((len(scaled), 1 + len(origin)))
    found[:, 0] = scaled.sum(1, float)
    found[:, 1:] = scaled @ X if sparse.issparse(X) else np.sum(threads.in_halves(of_half, *X.shape), 0)
    found[:, 1:] -= found[:, :1] * origin
    found *= size
    return found.reshape(*factors.shape[:-1], -1)


def moments(X: Table, weights: Host, centre: Host) -> Sums:
    """To the precision of X."""
    total = weights.sum()
    if not len(centre):
        return Sums(*np.zeros((3, 0)))
    if isinstance(X, sparse.csr_array):

        def centred(centre: Host, first: Host, squares: Host) -> tuple[Host, Host]:
            return first - total * centre, squares + centre * (total * centre - 2 * first)

        plain = _column_sums(Csr(X.indptr, X.indices, X.data), X.shape[1], weights, lambda x: x, np.square)
        return Sums(*threads.entrywise(centred, centre, *plain), np.zeros(len(centre)))  # type: ignore[call-arg]
    with np.errstate(over="ignore", invalid="ignore"):
        rounded, shares = centre.astype(X.dtype), (weights / (total or 1)).astype(X.dtype)
        halves = np.array(threads.in_halves(lambda half: _moments(X[half], shares[half], rounded), *X.shape))
        (first, second), shift = halves[:, :2].sum(0), rounded - centre
        radius = np.sqrt(halves[:, 2].max(0)) + abs(shift)
        found = Sums(total * (first + shift), total * (second + shift * (2 * first + shift)), radius)
    if X.dtype != float and len(lost := np.flatnonzero(~((second > _LEAST_SQUARES) & np.isfinite(second + radius)))):
        for values, exact in zip(found, moments(X.take(lost, 1).astype(float), weights, centre[lost]), strict=True):
            values[lost] = exact
    return found


@np.errstate(over="ignore", invalid="ignore")
def _moments(X: Host, shares: Host, centre: Host) -> Host:
    """The two means, and the largest square."""
    first, second, largest = found = np.zeros((3, len(centre)))
    for block in blocks(*X.shape):
        gaps = X[block] - centre
        first += shares[block] @ gaps
        second += shares[block] @ np.square(gaps, out=gaps)
        fold = _FOLD if len(gaps) % _FOLD == 0 and len(centre) < _FOLD else 1
        np.maximum(largest, np.fmax.reduce(gaps.reshape(-1, fold * len(centre))).reshape(fold, -1).max(0), out=largest)
    return found


def sizes(X: Csr, dim: int) -> list[Host]:
    """The number of each column's non-zeros, and the sum of the logarithms of their sizes."""

    def logarithms(values: Host) -> Host:
        return np.log(found := abs(values), out=found, where=found > 0)

    return _column_sums(X, dim, np.ones(len(X.indptr) - 1), lambda x: (x != 0).astype(float), logarithms)


def _column_sums(X: Csr, dim: int, weights: Host, first: _Map, second: _Map) -> list[Host]:
    """Of two functions of the values."""
    is_long = len(X.data) >= threads.WORTH_SHARING_SPARSE
    return threads.each(lambda f: X._replace(data=f(X.data)).transpose(dim) @ weights, (first, second), is_long)


def rarities(X: Table, mean: Host, inverse_sd: Host, radius: Host) -> Host:
    """For each row, the sum of the squares of its rare values, in deviations. No column adds over 1 to their mean.

    Of a dense table it reads only the columns whose `radius`, a bound on the distance from the mean, is that far.
    """
    if isinstance(X, sparse.csr_array):
        (squares,) = threads.entrywise(
            lambda values, at: [_rare_squares((values - mean.take(at)) * inverse_sd.take(at))], X.data, X.indices
        )
        return Csr(X.indptr, X.indices, squares).matrix(X.shape[1]).sum(1)
    spiky = np.flatnonzero(radius * inverse_sd > _RARE)
    scores = ((X[block].take(spiky, 1) - mean[spiky]) * inverse_sd[spiky] for block in blocks(len(X), len(spiky)))
    return np.concatenate([_rare_squares(z).sum(1) for z in scores])


def _rare_squares(z: Host) -> Host:
    return z * z * (abs(z) > _RARE)


def gram(X: Host, y: Host, weights: Host, origin: Host) -> Host:
    """Of [1, X - origin, y], in float64."""
    roots, cost = np.sqrt(weights), len(origin) * (3 + len(origin) // threads.PRODUCTS_PER_VALUE)  # passes, and product

    def of_half(half: slice) -> Host:
        total = np.zeros((len(origin) + 2,) * 2)
        for block in blocks(half.stop - half.start, len(origin)):
            Z = np.empty((len(total), block.stop - block.start))
            Z[0], Z[1:-1], Z[-1] = 1, X[half][block].T, y[half][block]
            Z[1:-1] -= origin[:, None]
            Z *= roots[half][block]
            total += Z @ Z.T
        return total

    return np.sum(threads.in_halves(of_half, len(X), cost), 0)


def _subtract(X: Host, centre: Host) -> None:
    """In place, from contiguous rows."""
    if whole := len(X) // _FOLD * _FOLD * (0 < len(centre) < _FOLD):
        folded = X[:whole].reshape(-1, _FOLD * len(centre))
        folded -= np.tile(centre, _FOLD)
    X[whole:] -= centre


def blocks(rows: int, width: int) -> list[slice]:
    size = 1 << max(_BLOCK_VALUES // max(width, 1), 1).bit_length() - 1
    return [slice(start, min(start + size, rows)) for start in range(0, rows, size)]
