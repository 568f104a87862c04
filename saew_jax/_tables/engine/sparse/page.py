"""A page on the sparse learner's columns."""

import functools
from typing import NamedTuple

import numpy as np
from scipy import sparse

from saew_jax._arrays import Host

from .. import threads
from ..rows import Csr

# The median of about so many entries' columns cuts a table in halves.
_SAMPLED = 1024


class _Part(NamedTuple):
    """Some neighbouring columns. SciPy takes as long to make a transpose as to multiply a short table."""

    columns: slice
    matrix: sparse.csr_array
    transpose: sparse.csc_array

    @staticmethod
    def of(columns: slice, X: Csr) -> "_Part":
        return _Part(columns, X.matrix(width := columns.stop - columns.start), X.transpose(width))

    @property
    def entries(self) -> Csr:
        return Csr(self.matrix.indptr, self.matrix.indices, self.matrix.data)


class Products(NamedTuple):
    """A table's, with vectors. A dense `block` takes the place of some columns, or of all.

    The rest of a long table is in halves, a thread to each. They are halves of the columns, so that the threads share
    no vector of the table's width, which would not stay in cache.
    """

    dense: Host  # the numbers of the block's columns
    block: Host
    parts: list[_Part]

    @staticmethod
    def of(X: sparse.csr_array, dense: Host, block: Host) -> "Products":
        def part(columns: slice) -> _Part:
            own = X if columns.stop - columns.start == X.shape[1] else X[:, columns]
            return _Part.of(columns, Csr(own.indptr, own.indices, own.data))

        cuts = [0, X.shape[1]]
        if X.nnz >= threads.WORTH_SHARING_SPARSE:
            cuts.insert(1, int(np.median(X.indices[:: X.nnz // _SAMPLED])))
        return Products(dense, block, threads.each(part, list(map(slice, cuts, cuts[1:]))))

    def squared(self) -> "Products":
        def part(old: _Part) -> _Part:
            return _Part.of(old.columns, old.entries._replace(data=old.matrix.data**2))

        return Products(self.dense, self.block**2, threads.each(part, self.parts))

    def head(self, rows: int) -> "Products":
        parts = [_Part.of(part.columns, part.entries.cut(0, rows)) for part in self.parts]
        return Products(self.dense, self.block[:rows], parts)

    def times(self, theta: Host) -> Host:
        """Z theta"""
        terms = []
        if len(self.dense):
            terms, theta = [self.block @ theta[self.dense]], theta.copy()
            theta[self.dense] = 0
        terms += threads.each(lambda part: part.matrix @ theta[part.columns], self.parts)
        return functools.reduce(np.add, terms)

    def sums(self, factors: Host, base: Host | None = None) -> Host:
        """Z' factors, plus any `base`."""

        def fill(part: _Part) -> None:
            np.add(part.transpose @ factors, 0 if base is None else base[part.columns], out=found[part.columns])

        found = np.empty(self.parts[-1].columns.stop if self.parts else len(self.dense))
        threads.each(fill, self.parts)
        found[self.dense] = factors @ self.block + (0 if base is None else base[self.dense])
        return found


class Page(NamedTuple):
    Z: Products
    squares: Products  # of its values
    y: Host
    weights: Host
    counts: Host

    def head(self, count: int) -> "Page":
        return Page(self.Z.head(count), self.squares.head(count), *(each[:count] for each in self[2:]))
