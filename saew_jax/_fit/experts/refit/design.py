"""The sample's columns in standard units. A *place* is an index into coefficients that start with the intercept."""

from collections.abc import Iterator
from typing import TypeAlias

import numpy as np
from scipy import sparse

from ...._arrays import Host
from ... import tables, threads
from ...config import Config
from ...linear import Units
from ...sample import Held
from . import tableau

Columns: TypeAlias = "Host | sparse.csc_array"  # (places, rows)

# A column is left out if the sample shows less than this share of its variance, since it lacks the rows that vary.
# That takes values this many deviations out.
_REPRESENTED, _UNEVEN = 0.25, 12
# A column is searched for wild values if one row has this share of its squares, and is this many deviations out.
_DOMINANT, _FAR = 0.02, 4
# A value is wild if it is this many times as far from the median as this quantile of the others that differ from it.
_WILD, _USUAL = 20, 0.9
# Near copies are found in this many random sums of this many rows. At most this many columns are returned, and none
# of a table that is wider than the last number, since the cost is quadratic.
_SKETCHES, _SKETCH_ROWS, _MOST_TWINS, _WIDEST_FOR_TWINS = 64, 1024, 128, 4096
_TWIN_CORRELATION = 0.98
_SLAB_VALUES, _LEAST_SLAB = 2**16, 1024
# A value from a few columns costs as much as this many read in order.
_GATHERING = 8


class Design:
    def __init__(
        self, held: Held, now: int, units: Units, config: Config, summarised: Host, candidates: int = 0
    ) -> None:
        """As of `now` rows. The `summarised` columns have statistics beyond the sample.

        If the columns were screened, `candidates` says from how many.
        """
        self.held, self.config = held, config
        self.weights = weights = held.weights(config, now)
        self._X, self._gathered = tables.table(held.rows.X, config.dim), {0: np.ones(len(weights))}
        self._last: tuple[Host, Columns] = np.zeros(1, int), self._gathered[0][None]
        self._widest, self._gram = self._last, (np.zeros(0, int), np.zeros((0, 0)))
        mean, variance, usable = units.columns.mean, units.columns.variance, units.columns.varies
        standing = weights * held.multiples / (weights @ held.multiples)
        reach = units.columns.reach * units.columns.inverse_sd
        if len(summarised) < config.dim and (held.multiples > 1).any():
            shown = np.ones(config.dim, bool)
            if config.sparse:
                shown = tables.moments(self._X, standing, mean).second > _REPRESENTED * variance
            elif len(uneven := np.flatnonzero(reach > _UNEVEN)):
                squares = tables.moments(self._X.take(uneven, 1), standing, mean[uneven]).second
                shown[uneven] = squares > _REPRESENTED * variance[uneven]
            shown[summarised] = True
            usable = usable & shown
        self.scale = np.where(usable, np.sqrt(variance), 1)
        self.usable = np.append(False, usable)  # for each place
        self.candidates = max(candidates, int(usable.sum()), 1)
        self.wild = np.zeros(len(weights), bool)  # for each row
        if config.sparse:
            self.centre, self._by_column = np.zeros(config.dim), sparse.csr_array(self._X.T)
        else:
            self.centre = mean.copy()
            self._discount_wild_values(standing, reach)
        self.kept = self._kept_places(standing)

    def _kept_places(self, standing: Host) -> Host:
        """One that is a combination of the others stays at zero, as a reference level does. Or a sign settles that."""
        places = 1 + np.array(self.config.keep, int)
        places = places[self.usable[places]]
        if len(places) and not self.config.nonnegative:
            matrix = gram(self.columns(np.append(0, places)), standing)
            matrix[0] = matrix[:, 0] = matrix[0] * self.config.intercept
            self.usable[places] = tableau.independent(matrix)[1:]
        return places[self.usable[places]]

    def _discount_wild_values(self, standing: Host, reach: Host) -> None:
        """One would inflate its column's scale, and so its penalty."""
        least = max(np.sqrt(_DOMINANT * len(standing)), _FAR)
        suspects = np.flatnonzero((reach > least) & self.usable[1:])
        reach = tables.moments(self._X.take(suspects, 1), standing, self.centre[suspects]).reach
        for column in suspects[reach > least * self.scale[suspects]]:
            values = self._X[:, column].astype(float)
            middle = np.partition(values, len(values) // 2)[len(values) // 2]
            gaps = abs(values - middle)
            gaps = np.sort(gaps[gaps > 0])
            if len(gaps) and gaps[-1] > (limit := _WILD * gaps[int(_USUAL * (len(gaps) - 1))]):
                self.wild |= abs(values - middle) > limit
                values = values.clip(middle - limit, middle + limit)
                self.centre[column] = standing @ values * self.config.intercept
                self.scale[column] = np.sqrt(standing @ (values - self.centre[column]) ** 2)

    def columns(self, places: Host) -> Columns:
        """The places must start with the intercept's."""
        if not np.array_equal(places, self._last[0]):
            self._last = self._widest if np.array_equal(places, self._widest[0]) else (places, self._assembled(places))
            self._widest = max(self._widest, self._last, key=lambda each: len(each[0]))
        return self._last[1]

    def fixed_gram(self, places: Host, weights: Host) -> Host:
        """For weights that are the same in every call, so that the last large one can serve again."""
        known, matrix = self._gram
        if not np.isin(places, known).all():
            known, matrix = places, gram(self.columns(places), weights)
            self._gram = max(self._gram, (known, matrix), key=lambda each: len(each[0]))
        slots = np.searchsorted(known, places)
        return matrix[np.ix_(slots, slots)]

    def _assembled(self, places: Host) -> Columns:
        if sparse.issparse(self._X):
            scaled = self._by_column[places[1:] - 1] / self.scale[places[1:] - 1, None]
            return sparse.vstack([sparse.csr_array(self._gathered[0][None]), scaled], "csc")
        if len(new := np.array([place - 1 for place in places.tolist() if place not in self._gathered], int)):
            values = np.empty((len(new), len(self._X)))

            def gather(half: slice) -> None:
                for part in tables.slabs(half.stop - half.start, len(new)):
                    gaps = self._X[half][part].take(new, 1) - self.centre[new]
                    values[:, half][:, part] = (gaps / self.scale[new]).T

            threads.in_halves(gather, len(self._X), _GATHERING * len(new))
            self._gathered.update(zip((new + 1).tolist(), values, strict=True))
        return np.stack([self._gathered[place] for place in places.tolist()])

    def predictions(self, theta: Host, places: Host) -> Host:
        """Of coefficients that are zero outside the `places`."""
        known, Z = self._last
        if np.count_nonzero(theta[known]) < np.count_nonzero(theta):
            known, Z = places, self.columns(places)
        return theta[known] @ Z

    def correlations(self, factors: Host) -> Host:
        """factors @ Z for every place, to the precision of the data."""
        sums = tables.sums(self._X, factors, self.centre)
        sums[1:] /= self.scale
        return sums

    def twins(self) -> Host:
        """The places of columns with a near copy. Their difference may matter where neither does alone."""
        if sparse.issparse(self._X) or len(self.scale) > _WIDEST_FOR_TWINS:
            return np.zeros(0, int)
        rows = (self._X[:: -(-len(self._X) // _SKETCH_ROWS)] - self.centre) / self.scale
        sketch = np.random.default_rng(0).normal(size=(_SKETCHES, len(rows))) @ (rows - rows.mean(0))
        lengths = np.linalg.norm(sketch, axis=0)
        sketch *= self.usable[1:] / np.where(lengths > 0, lengths, 1)
        closeness = abs(sketch.T @ sketch)
        np.fill_diagonal(closeness, 0)
        nearest = closeness.max(1)
        closest = np.argsort(-nearest, kind="stable")[:_MOST_TWINS]
        return 1 + closest[nearest[closest] > _TWIN_CORRELATION]


def gram(Z: Columns, weights: Host) -> Host:
    roots = np.sqrt(weights)

    def of_half(half: slice) -> Host:
        scaled = (block * roots[part] for part, block in slabs(Z, half))
        return sum((tables.dense(block @ block.T) for block in scaled), np.zeros((Z.shape[0],) * 2))

    return np.sum(threads.in_halves(of_half, Z.shape[1], _cost(Z)), 0)


def squared_lengths(matrix: Host, Z: Columns) -> Host:
    """Of `matrix` times each row's values."""

    def of_half(half: slice) -> Host:
        products = (matrix @ block for _, block in slabs(Z, half))
        return np.concatenate([np.einsum("ij,ij->j", product, product) for product in products])

    return np.concatenate(threads.in_halves(of_half, Z.shape[1], _cost(Z)))


def _cost(Z: Columns) -> int:
    return Z.shape[0] ** 2 // threads.PRODUCTS_PER_VALUE


def slabs(Z: Columns, rows: slice) -> Iterator[tuple[slice, Columns]]:
    """The rows in parts that stay in cache."""
    size = max(_SLAB_VALUES // Z.shape[0], _LEAST_SLAB)
    parts = (slice(start, min(start + size, rows.stop)) for start in range(rows.start, rows.stop, size))
    return ((part, Z[:, part]) for part in parts)
