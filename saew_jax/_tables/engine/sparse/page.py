"""A page on the sparse learner's columns."""

from typing import NamedTuple

from scipy import sparse

from saew_jax._arrays import Host

from ..rows import Csr
from ..tables import Table


class Page(NamedTuple):
    """It holds the transposes, which SciPy takes as long to make as to multiply a short table."""

    Z: Table
    Z_t: Table
    squares: Table  # of its values
    squares_t: Table
    y: Host
    weights: Host
    counts: Host

    @staticmethod
    def of(Z: Table, y: Host, weights: Host, counts: Host) -> "Page":
        squares = Csr(Z.indptr, Z.indices, Z.data**2).matrix(Z.shape[1]) if isinstance(Z, sparse.csr_array) else Z**2
        return Page(Z, Z.T, squares, squares.T, y, weights, counts)

    def head(self, count: int) -> "Page":
        if count == len(self.y):
            return self
        Z, squares = _head(self.Z, count), _head(self.squares, count)
        return Page(Z, Z.T, squares, squares.T, self.y[:count], self.weights[:count], self.counts[:count])


def _head(X: Table, count: int) -> Table:
    return (
        Csr(X.indptr, X.indices, X.data).cut(0, count).matrix(X.shape[1])
        if isinstance(X, sparse.csr_array)
        else X[:count]
    )
