"""Rows of data on the host, dense or sparse."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

if TYPE_CHECKING:
    from scipy.sparse import csc_array, csr_array

_WIDEST = np.iinfo(np.int32).max


class Csr(NamedTuple):
    indptr: np.ndarray
    indices: np.ndarray
    data: np.ndarray

    @property
    def row_numbers(self) -> np.ndarray:
        return np.repeat(np.arange(len(self.indptr) - 1, dtype=np.int32), np.diff(self.indptr))

    def dense(self, dim: int) -> np.ndarray:
        X = np.zeros((len(self.indptr) - 1, dim))
        X[self.row_numbers, self.indices] = self.data
        return X

    def cut(self, start: int, stop: int) -> "Csr":
        indptr = self.indptr[start : stop + 1]
        return Csr(indptr - indptr[0], self.indices[indptr[0] : indptr[-1]], self.data[indptr[0] : indptr[-1]])

    def take(self, chosen: np.ndarray) -> "Csr":
        return self.reordered(np.flatnonzero(chosen) if chosen.dtype == bool else chosen)

    def reordered(self, order: np.ndarray) -> "Csr":
        return Csr.of(self.matrix(_WIDEST)[order])

    def matrix(self, dim: int) -> "csr_array":
        from scipy import sparse  # which a model that only predicts need not load

        return self._held_by(sparse.csr_array((len(self.indptr) - 1, dim)))

    def transpose(self, dim: int) -> "csc_array":
        from scipy import sparse

        return self._held_by(sparse.csc_array((dim, len(self.indptr) - 1)))

    def _held_by(self, empty: "csr_array | csc_array") -> "csr_array | csc_array":
        """SciPy's constructors would copy a short view, and its products the narrower of two types of index."""
        kind = np.int32 if self.indptr[-1] <= _WIDEST else np.int64
        empty.indptr, empty.indices = (each.astype(kind, copy=False) for each in self[:2])
        empty.data = self.data
        return empty

    @staticmethod
    def of(X: "csr_array") -> "Csr":
        return Csr(X.indptr.astype(np.int64), X.indices.astype(np.int32, copy=False), X.data.astype(float, copy=False))


class Rows(NamedTuple):
    """Checked rows. Those that reach the engine have a positive weight."""

    X: np.ndarray | Csr  # the second if the stream is sparse
    y: np.ndarray
    weights: np.ndarray  # of all the observations that a row stands for
    counts: np.ndarray  # how many those are
    offsets: np.ndarray | None = None  # `feeding` folds them into the targets and weights, before the engine

    @property
    def dense(self) -> np.ndarray:
        assert not isinstance(self.X, Csr)
        return self.X

    @property
    def sparse(self) -> Csr:
        assert isinstance(self.X, Csr)
        return self.X

    def cut(self, start: int, stop: int) -> "Rows":
        X = self.X.cut(start, stop) if isinstance(self.X, Csr) else self.X[start:stop]
        return self._at(X, slice(start, stop))

    def take(self, chosen: np.ndarray) -> "Rows":
        """A copy of the rows where `chosen` is true, or of those that it numbers."""
        X = self.X.take(chosen) if isinstance(self.X, Csr) else self.X[chosen]
        return self._at(X, chosen)

    def shuffled(self, seed: int) -> "Rows":
        return self.take(np.random.default_rng(seed).permutation(len(self.y)))

    def moved(self, mapping: "csr_array") -> "Rows":
        """With X @ mapping for X."""
        if isinstance(self.X, Csr):
            return self._replace(X=Csr.of((self.X.matrix(mapping.shape[0]) @ mapping).sorted_indices()))
        return self._replace(X=np.ascontiguousarray(self.X @ mapping))

    def head(self, count: int) -> "Rows":
        return self.cut(0, min(len(self.y), count))

    def _at(self, X: np.ndarray | Csr, index: slice | np.ndarray) -> "Rows":
        offsets = None if self.offsets is None else self.offsets[index]
        return Rows(X, self.y[index], self.weights[index], self.counts[index], offsets)


def joined(parts: Sequence[Rows]) -> Rows:
    """A copy of the parts, as one."""
    X: np.ndarray | Csr
    if Xs := [part.X for part in parts if isinstance(part.X, Csr)]:
        indptr = np.cumsum(np.concatenate([[0], *(np.diff(X.indptr) for X in Xs)]))
        X = Csr(indptr, np.concatenate([X.indices for X in Xs]), np.concatenate([X.data for X in Xs]))
    else:
        X = np.concatenate([part.X for part in parts])
    return Rows(X, *map(np.concatenate, zip(*((part.y, part.weights, part.counts) for part in parts), strict=True)))
