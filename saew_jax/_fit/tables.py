"""The products that the sample needs of its rows, dense or sparse, on the host."""

from typing import TypeAlias

import numpy as np
from scipy import sparse

from .arrays import Host
from .rows import Csr

Table: TypeAlias = "Host | sparse.csr_array"

# A value this many deviations from its column's mean is rare: a Gaussian has seven in a million.
_RARE = 4.5
# Rows converted to float64 at a time, few enough to stay in cache.
_SLAB_VALUES = 2**16
# NumPy reduces short rows ten times faster if this many are laid end to end.
_FOLD = 64


def table(X: Host | Csr, dim: int) -> Table:
    return sparse.csr_array((X.data, X.indices, X.indptr), (len(X.indptr) - 1, dim)) if isinstance(X, Csr) else X


def predictions(X: Table, slopes: Host, origin: Host) -> Host:
    """(X - origin) @ slopes, reading only the columns in use."""
    if sparse.issparse(X):
        return X @ slopes - origin @ slopes
    used = np.flatnonzero(slopes)
    return (X.take(used, 1) - origin[used]) @ slopes[used]


def sums(X: Table, factors: Host, origin: Host) -> Host:
    """factors @ [1, X - origin] in float64, for factors of shape (..., rows)."""
    total = factors.sum(-1, keepdims=True)
    if sparse.issparse(X):
        products = factors @ X
    else:
        products = sum(factors[..., part] @ X[part].astype(float, copy=False) for part in _slabs(*X.shape))
    return np.concatenate([total, products - total * origin], -1)


def squares(X: Table, weights: Host, mean: Host) -> Host:
    """weights @ (X - mean)²."""
    if isinstance(X, sparse.csr_array):
        return weights @ X.power(2) - 2 * mean * (weights @ X) + weights.sum() * mean**2
    return sum((weights[part] @ (X[part] - mean) ** 2 for part in _slabs(*X.shape)), np.zeros(len(mean)))


def rarities(X: Table, mean: Host, sd: Host) -> Host:
    """For each row, the sum of the squares of its rare values, in deviations. No column adds over 1 to their mean."""
    sd = np.where(sd > 0, sd, np.inf)
    if isinstance(X, sparse.csr_array):
        z = (X.data - mean[X.indices]) / sd[X.indices]
        return sparse.csr_array((np.where(abs(z) > _RARE, z * z, 0), X.indices, X.indptr), X.shape).sum(1)
    spiky = np.flatnonzero(reach(X, mean) > _RARE * sd)
    slabs = ((X[part].take(spiky, 1) - mean[spiky]) / sd[spiky] for part in _slabs(len(X), len(spiky)))
    return np.concatenate([np.where(abs(z) > _RARE, z * z, 0).sum(1) for z in slabs])


def reach(X: Host, mean: Host) -> Host:
    """The distance of each column's furthest value from its mean."""
    fold = _FOLD if len(X) % _FOLD == 0 and len(mean) < _FOLD else 1
    folded = X.reshape(-1, fold * len(mean))
    most, least = (reduce(reduce(folded).reshape(fold, -1)) for reduce in (np.fmax.reduce, np.fmin.reduce))
    return np.maximum(most - mean, mean - least)


def _slabs(rows: int, width: int) -> list[slice]:
    size = 1 + _SLAB_VALUES // (1 + width)
    return [slice(start, start + size) for start in range(0, rows, size)]
