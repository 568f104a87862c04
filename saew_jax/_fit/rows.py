"""Rows of data on the host, dense or sparse."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np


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

    def take(self, chosen: np.ndarray) -> "Csr":
        lengths = np.diff(self.indptr)
        entries = np.repeat(chosen, lengths)
        return Csr(np.append(0, np.cumsum(lengths[chosen])), self.indices[entries], self.data[entries])


class Rows(NamedTuple):
    """Checked rows of positive weight."""

    X: np.ndarray | Csr  # the second if the stream is sparse
    y: np.ndarray
    weights: np.ndarray  # of all the observations that a row stands for
    counts: np.ndarray  # how many those are

    def cut(self, start: int, stop: int) -> "Rows":
        X = self.X
        if isinstance(X, Csr):
            first, last = X.indptr[start], X.indptr[stop]
            X = Csr(X.indptr[start : stop + 1] - first, X.indices[first:last], X.data[first:last])
        else:
            X = X[start:stop]
        return Rows(X, self.y[start:stop], self.weights[start:stop], self.counts[start:stop])

    def take(self, chosen: np.ndarray) -> "Rows":
        """A copy of the rows where `chosen` is true."""
        X = self.X.take(chosen) if isinstance(self.X, Csr) else self.X[chosen]
        return Rows(X, self.y[chosen], self.weights[chosen], self.counts[chosen])

    def head(self, count: int) -> "Rows":
        return self.cut(0, min(len(self.y), count))


def joined(parts: Sequence[Rows]) -> Rows:
    """A copy of the parts, as one."""
    X: np.ndarray | Csr
    if Xs := [part.X for part in parts if isinstance(part.X, Csr)]:
        indptr = np.cumsum(np.concatenate([[0], *(np.diff(X.indptr) for X in Xs)]))
        X = Csr(indptr, np.concatenate([X.indices for X in Xs]), np.concatenate([X.data for X in Xs]))
    else:
        X = np.concatenate([part.X for part in parts])
    return Rows(X, *map(np.concatenate, zip(*((part.y, part.weights, part.counts) for part in parts), strict=True)))
