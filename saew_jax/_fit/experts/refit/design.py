"""The sample's columns in standard units. A *place* is an index into coefficients that start with the intercept."""

from collections.abc import Iterator
from typing import TypeAlias

import numpy as np
from scipy import sparse

from ... import tables
from ...arrays import Host
from ...config import Config
from ...linear import Units
from ...sample import Held

Columns: TypeAlias = "Host | sparse.csc_array"  # (places, rows)

# A column is left out if the sample shows less than this share of its variance, since it lacks the rows that vary.
_REPRESENTED = 0.25
# A column is searched for wild values if one row has this share of its squares, and is this many deviations out.
_DOMINANT, _FAR = 0.02, 4
# A value is wild if it is this many times as far from the median as this quantile of the others that differ from it.
_WILD, _USUAL = 20, 0.9
# Near copies are found in this many random sums of this many rows. At most this many columns are returned, and none
# of a table that is wider than the last number, since the cost is quadratic.
_SKETCHES, _SKETCH_ROWS, _MOST_TWINS, _WIDEST_FOR_TWINS = 64, 1024, 128, 4096
_TWIN_CORRELATION = 0.98
_SLAB_VALUES, _LEAST_SLAB = 2**16, 1024


class Design:
    def __init__(self, held: Held, now: int, units: Units[Host], config: Config, summarised: Host) -> None:
        """As of `now` rows. The `summarised` columns have statistics beyond the sample."""
        self.held, self.config = held, config
        self.weights = weights = held.weights(config, now)
        self._X, self._gathered = tables.table(held.rows.X, config.dim), {0: np.ones(len(weights))}
        self._last: tuple[Host, Columns] = np.zeros(1, int), self._gathered[0][None]
        mean, variance, usable = units.columns.mean, units.columns.variance, units.columns.varies
        standing = weights * held.multiples / (weights @ held.multiples)
        if len(summarised) < config.dim and (held.multiples > 1).any():
            shown = tables.squares(self._X, standing, mean) > _REPRESENTED * variance
            shown[summarised] = True
            usable = usable & shown
        self.scale = np.where(usable, np.sqrt(variance), 1)
        self.usable = np.append(False, usable)  # for each place
        self.wild = np.zeros(len(weights), bool)  # for each row
        if config.sparse:
            self.centre, self._by_column = np.zeros(config.dim), sparse.csr_array(self._X.T)
        else:
            self.centre = mean.copy()
            self._discount_wild_values(standing)

    def _discount_wild_values(self, standing: Host) -> None:
        """One would inflate its column's scale, and so its penalty."""
        spiky = tables.reach(self._X, self.centre) / self.scale > max(np.sqrt(_DOMINANT * len(standing)), _FAR)
        for column in np.flatnonzero(spiky & self.usable[1:]):
            values = self._X[:, column].astype(float)
            middle = np.partition(values, len(values) // 2)[len(values) // 2]
            gaps = abs(values - middle)
            gaps = np.sort(gaps[gaps > 0])
            if len(gaps) and gaps[-1] > (limit := _WILD * gaps[int(_USUAL * (len(gaps) - 1))]):
                self.wild |= abs(values - middle) > limit
                values = values.clip(middle - limit, middle + limit)
                self.centre[column] = standing @ values
                self.scale[column] = np.sqrt(standing @ (values - self.centre[column]) ** 2)

    def columns(self, places: Host) -> Columns:
        """The places must start with the intercept's."""
        if not np.array_equal(places, self._last[0]):
            self._last = places, self._assembled(places)
        return self._last[1]

    def _assembled(self, places: Host) -> Columns:
        if sparse.issparse(self._X):
            scaled = self._by_column[places[1:] - 1] / self.scale[places[1:] - 1, None]
            return sparse.vstack([sparse.csr_array(self._gathered[0][None]), scaled], "csc")
        if len(new := np.array([place - 1 for place in places.tolist() if place not in self._gathered], int)):
            values = np.array(self._X.take(new, 1).T, float, order="C")
            values -= self.centre[new, None]
            values /= self.scale[new, None]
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
        size = abs(factors).max() or 1.0
        products = size * ((factors / size).astype(self._X.dtype) @ self._X).astype(float)
        return np.append(factors.sum(), (products - factors.sum() * self.centre) / self.scale)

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
    scaled = (block * roots[part] for part, block in slabs(Z))
    return sum((dense(block @ block.T) for block in scaled), np.zeros((Z.shape[0],) * 2))


def squared_lengths(matrix: Host, Z: Columns) -> Host:
    """Of `matrix` times each row's values."""
    products = (matrix @ block for _, block in slabs(Z))
    return np.concatenate([np.einsum("ij,ij->j", product, product) for product in products])


def slabs(Z: Columns) -> Iterator[tuple[slice, Columns]]:
    """The rows in parts that stay in cache."""
    size = max(_SLAB_VALUES // Z.shape[0], _LEAST_SLAB)
    return ((part := slice(start, start + size), Z[:, part]) for start in range(0, Z.shape[1], size))


def dense(Z: Columns) -> Host:
    return Z.toarray() if isinstance(Z, sparse.sparray) else Z
