"""The sample's columns in standard units. Their *indices* start at 1: index 0 is the intercept's."""

import functools
from collections.abc import Iterator
from typing import NamedTuple, TypeAlias

import numpy as np
from scipy import sparse

from saew_jax._arrays import Host

from .. import memory, tables, threads
from ..config import Config
from ..summary import Summary, usable_columns
from . import outliers, tableau

Columns: TypeAlias = "Host | sparse.csc_array"  # (indices, rows)

# A column is left out if the sample shows less than this share of its variance, since it lacks the rows that vary.
# That takes values this many deviations out.
_REPRESENTED, _UNEVEN = 0.25, 12
# A column is searched for outliers if one row has this share of its squares, and is this many deviations out.
_DOMINANT, _FAR = 0.02, 4
# Near copies are found in this many random sums of this many rows. At most this many columns are returned, and none
# of a table that is wider than the last number, since the cost is quadratic.
_SKETCHES, _SKETCH_ROWS, _MOST_COPIES, _WIDEST_FOR_COPIES = 64, 1024, 128, 4096
_COPY_CORRELATION = 0.98
# A block of rows stays in cache.
_BLOCK_VALUES, _LEAST_BLOCK_ROWS = 2**16, 1024
# A value from a few columns costs as much as this many read in order.
_GATHERING = 8


class WorkingSet(NamedTuple):
    indices: Host  # that any head has, the intercept's first
    Z: Columns
    slots: list[Host]  # each head's, among those

    def of(self, head: int) -> tuple[Host, Columns]:
        slots = self.slots[head]
        return (self.indices, self.Z) if len(slots) == len(self.indices) else (self.indices[slots], self.Z[slots])


class Design:
    def __init__(self, config: Config, summary: Summary, candidates: int = 0) -> None:
        """If the columns were screened, `candidates` says from how many."""
        self.constraints, self.held = config.constraints, summary.sample.held()
        self.weights = self.held.weights(config, summary.rows)
        self._X, self._gathered = tables.table(self.held.rows.X, config.dim), {0: np.ones(len(self.weights))}
        self._last: tuple[Host, Columns] = np.zeros(1, int), self._gathered[0][None]
        self._widest, self._gram = self._last, (np.zeros(0, int), np.zeros((0, 0)))
        shares = self.weights * self.held.ipw / (self.weights @ self.held.ipw)
        radius = summary.columns.radius * summary.columns.inverse_sd
        usable = usable_columns(config, summary).varies & self._is_represented(summary, shares, radius)
        self.scale = np.where(usable, summary.columns.sd, 1)
        self.usable = np.append(False, usable)  # for each index, as is `kept`
        self.candidates = max(candidates, int(usable.sum()), 1)
        self.is_sparse_only, self.spare_bytes = config.is_sparse_only, config.memory_limit - memory.needed(config)
        self.outliers = np.zeros(len(shares), bool)  # for each row
        self.centre = np.zeros(config.dim) if config.sparse else summary.columns.mean.copy()
        if not config.sparse:
            self._winsorise_scales(config, shares, radius)
        self.kept = self._kept(shares)

    def _is_represented(self, summary: Summary, shares: Host, radius: Host) -> Host:
        found, columns, summarised = np.ones(len(radius), bool), summary.columns, summary.dropped[0].columns
        if len(summarised) < len(found) and (self.held.ipw > 1).any():
            suspects = np.flatnonzero(sparse.issparse(self._X) | (radius > _UNEVEN))
            X = self._X if len(suspects) == len(found) else self._X.take(suspects, 1)
            squares = tables.moments(X, shares, columns.mean[suspects]).second
            found[suspects] = squares > _REPRESENTED * columns.variance[suspects]
            found[summarised] = True
        return found

    def _kept(self, shares: Host) -> Host:
        """One that is a combination of the others stays at zero, as a reference category does, unless it has a sign."""
        indices, kept = 1 + np.array(self.constraints.keep, int), np.zeros(len(self.usable), bool)
        indices = indices[self.usable[indices]]
        if len(indices) and not self.constraints.nonnegative:
            matrix = gram(self._columns(np.append(0, indices)), shares)
            matrix[0] = matrix[:, 0] = matrix[0] * self.constraints.intercept
            self.usable[indices] = tableau.independent(matrix)[1:]
        kept[indices] = self.usable[indices]
        return kept

    def _winsorise_scales(self, config: Config, shares: Host, radius: Host) -> None:
        least = max(np.sqrt(_DOMINANT * len(shares)), _FAR)
        suspects = np.flatnonzero((radius > least) & self.usable[1:])
        radius = tables.moments(self._X.take(suspects, 1), shares, self.centre[suspects]).radius
        if not len(suspects := suspects[radius > least * self.scale[suspects]]):
            return
        for column, low, high in outliers.worth_clipping(self._X, suspects, config.targets(self.held.rows.y), shares):
            clipped = (values := self._X[:, column].astype(float)).clip(low, high)
            self.outliers |= clipped != values
            self.centre[column] = shares @ clipped * self.constraints.intercept
            self.scale[column] = np.sqrt(shares @ (clipped - self.centre[column]) ** 2)

    @functools.cached_property
    def penalty_factors(self) -> Host:
        return np.append(0, tableau.tie_breaks(len(self.scale))) * ~self.kept

    def working_set(self, chosen: Host) -> WorkingSet:
        """`chosen` is (heads, 1 + dim), and true for each intercept."""
        indices = np.flatnonzero(chosen.any(0))
        return WorkingSet(indices, self._columns(indices), list(map(np.flatnonzero, chosen[:, indices])))

    def _columns(self, indices: Host) -> Columns:
        if not np.array_equal(indices, self._last[0]):
            is_widest = np.array_equal(indices, self._widest[0])
            self._last = self._widest if is_widest else (indices, self._assembled(indices))
            self._widest = max(self._widest, self._last, key=lambda each: len(each[0]))
        return self._last[1]

    def fixed_gram(self, indices: Host, Z: Columns, weights: Host) -> Host:
        """For weights that are the same in every call, so that the last large one can serve again."""
        known, matrix = self._gram
        slots = np.searchsorted(known, indices)
        if slots[-1] < len(known) and np.array_equal(known[slots], indices):
            return matrix[np.ix_(slots, slots)]
        matrix = gram(Z, weights)
        self._gram = max(self._gram, (indices, matrix), key=lambda each: len(each[0]))
        return matrix.copy()

    @functools.cached_property
    def _by_column(self) -> sparse.csr_array:
        return sparse.csr_array(self._X.T)

    def _assembled(self, indices: Host) -> Columns:
        if sparse.issparse(self._X):
            scaled = self._by_column[indices[1:] - 1] / self.scale[indices[1:] - 1, None]
            return sparse.vstack([sparse.csr_array(self._gathered[0][None]), scaled], "csc")
        if len(new := np.array([index - 1 for index in indices.tolist() if index not in self._gathered], int)):
            values = np.empty((len(new), len(self._X)))

            def gather(half: slice) -> None:
                for block in tables.blocks(half.stop - half.start, len(new)):
                    gaps = self._X[half][block].take(new, 1) - self.centre[new]
                    values[:, half][:, block] = (gaps / self.scale[new]).T

            threads.in_halves(gather, len(self._X), _GATHERING * len(new))
            self._gathered.update(zip((new + 1).tolist(), values, strict=True))
        return np.stack([self._gathered[index] for index in indices.tolist()])

    def predictions(self, theta: Host) -> Host:
        """(heads, rows)."""
        indices, Z = self._last
        if np.count_nonzero(theta[:, indices]) < np.count_nonzero(theta):
            indices, Z, _ = self.working_set(support(theta))
        return theta[:, indices] @ Z

    def correlations(self, factors: Host) -> Host:
        """factors @ Z' for every index, to the precision of the data."""
        sums = tables.sums(self._X, factors, self.centre)
        sums[:, 1:] /= self.scale
        return sums

    def near_copies(self) -> Host:
        """The indices of columns with a near copy. Their difference may matter where neither does alone."""
        if sparse.issparse(self._X) or len(self.scale) > _WIDEST_FOR_COPIES:
            return np.zeros(0, int)
        rows = (self._X[:: -(-len(self._X) // _SKETCH_ROWS)] - self.centre) / self.scale
        sketch = np.random.default_rng(0).normal(size=(_SKETCHES, len(rows))) @ (rows - rows.mean(0))
        lengths = np.linalg.norm(sketch, axis=0)
        sketch *= self.usable[1:] / np.where(lengths > 0, lengths, 1)
        closeness = abs(sketch.T @ sketch)
        np.fill_diagonal(closeness, 0)
        nearest = closeness.max(1)
        closest = np.argsort(-nearest, kind="stable")[:_MOST_COPIES]
        return 1 + closest[nearest[closest] > _COPY_CORRELATION]


def support(theta: Host) -> Host:
    """Whether each coefficient is in use. An intercept always is."""
    used = theta != 0
    used[:, 0] = True
    return used


def gram(Z: Columns, weights: Host) -> Host:
    roots = np.sqrt(weights)

    def of_half(half: slice) -> Host:
        scaled = (block * roots[rows] for rows, block in _blocks(Z, half))
        return sum((tables.dense(block @ block.T) for block in scaled), np.zeros((Z.shape[0],) * 2))

    return np.sum(threads.in_halves(of_half, Z.shape[1], _cost(Z)), 0)


def squared_lengths(matrix: Host, Z: Columns) -> Host:
    """Of `matrix` times each row's values."""

    def of_half(half: slice) -> Host:
        products = (matrix @ block for _, block in _blocks(Z, half))
        return np.concatenate([np.einsum("ij,ij->j", product, product) for product in products])

    return np.concatenate(threads.in_halves(of_half, Z.shape[1], _cost(Z)))


def _cost(Z: Columns) -> int:
    """Of a row's products, in passes over one value."""
    return Z.shape[0] ** 2 // threads.PRODUCTS_PER_VALUE


def _blocks(Z: Columns, rows: slice) -> Iterator[tuple[slice, Columns]]:
    size = max(_BLOCK_VALUES // Z.shape[0], _LEAST_BLOCK_ROWS)
    spans = (slice(start, min(start + size, rows.stop)) for start in range(rows.start, rows.stop, size))
    return ((span, Z[:, span]) for span in spans)
