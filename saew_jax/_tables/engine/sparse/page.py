"""A page on the sparse learner's columns."""

import itertools
from typing import NamedTuple

import numpy as np
from scipy import sparse

from saew_jax._arrays import Host

from .. import threads
from ..rows import Csr
from ..tables import Table


class Products(NamedTuple):
    """A table's, with vectors. A long sparse one is in halves, a thread to each.

    It holds the transposes, which SciPy takes as long to make as to multiply a short table.
    """

    parts: list[Table]
    transposes: list[Table]

    @staticmethod
    def of(Z: Table, rows: int) -> "Products":
        """Of so many first rows."""
        if not isinstance(Z, sparse.csr_array):
            return Products([Z[:rows]], [Z[:rows].T])
        whole, middle = Csr(Z.indptr, Z.indices, Z.data), int(np.searchsorted(Z.indptr, Z.indptr[rows] // 2))
        cuts = (0, rows) if Z.indptr[rows] < threads.WORTH_SHARING_SPARSE else (0, middle, rows)
        parts = [whole.cut(*ends) for ends in itertools.pairwise(cuts)]
        return Products([part.matrix(Z.shape[1]) for part in parts], [part.transpose(Z.shape[1]) for part in parts])

    def times(self, theta: Host) -> Host:
        """Z theta"""
        if len(self.parts) == 1:
            return self.parts[0] @ theta
        return np.concatenate(threads.both(lambda part: part @ theta, *self.parts))

    def sums(self, factors: Host) -> Host:
        """Z' factors"""
        if len(self.parts) == 1:
            return self.transposes[0] @ factors
        pairs = zip(self.transposes, np.split(factors, self.parts[0].shape[:1]), strict=True)
        first, second = threads.both(lambda pair: pair[0] @ pair[1], *pairs)
        return np.add(first, second, out=first)


class Page(NamedTuple):
    tables: tuple[Table, Table]  # Z, and the squares of its values
    Z: Products
    squares: Products
    y: Host
    weights: Host
    counts: Host

    @staticmethod
    def of(Z: Table, y: Host, weights: Host, counts: Host) -> "Page":
        squares = Csr(Z.indptr, Z.indices, Z.data**2).matrix(Z.shape[1]) if isinstance(Z, sparse.csr_array) else Z**2
        return Page((Z, squares), Products.of(Z, len(y)), Products.of(squares, len(y)), y, weights, counts)

    def head(self, count: int) -> "Page":
        if count == len(self.y):
            return self
        Z, squares = (Products.of(each, count) for each in self.tables)
        return Page(self.tables, Z, squares, self.y[:count], self.weights[:count], self.counts[:count])
