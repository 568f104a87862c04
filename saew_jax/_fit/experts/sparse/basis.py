"""The units in which the sparse expert learns.

Each column is divided by its largest value, which keeps a rare column's evidence as weak as it is. Columns that most
rows have are standardised and decorrelated instead, since a learner that takes one column at a time is slow on those.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from ...._arrays import Host
from ... import tables
from ...config import Config
from ...linear import Linear
from ...rows import Csr

# A column is common if this share of the first page's rows have it. A row costs the square of their number, so at
# most this many are.
_COMMON, MOST_COMMON = 0.75, 512
# A combination of standardised columns with less variance is rounding, as between copies, and is not magnified.
_LEAST_VARIANCE = 1e-12
# A common column whose deviation is below this share of its mean is constant.
_ROUNDING = 1e-14
# The scale of a column that has had no value yet. Those below it count as zero.
_UNSEEN = 1e-150


class Basis(NamedTuple):
    scale: Host  # (dim,)
    common: Host  # (k,): those columns, in increasing order
    centre: Host  # (k,)
    whitening: Host  # (k, k)

    @staticmethod
    def blank(dim: int, common: int = 0) -> "Basis":
        return Basis(np.full(dim, _UNSEEN), np.arange(common), np.zeros(common), np.eye(common))

    def widened(self, X: Csr, config: Config, is_first: bool) -> "Basis":
        """With scales that cover a new page. The first one settles which columns are common."""
        scale, table = np.maximum(self.scale, tables.largest(X, len(self.scale))), X.matrix(len(self.scale))
        common = _common(table) if is_first else self.common
        if not len(common):
            return self._replace(scale=scale)
        values = table[:, common].toarray()
        centre, whitening = _whitening(values, config) if is_first else (self.centre, self.whitening)
        scale[common] = np.maximum(np.mean(((values - centre) @ whitening) ** 2, 0) ** 0.5, self.scale[common]).clip(1)
        return Basis(scale, common, centre, whitening)

    def unshrunk(self, config: Config) -> Host:
        """The kept columns. Whitening spreads one over all the common ones."""
        is_spread = not config.nonnegative and np.isin(config.keep, self.common).any()
        return np.union1d(config.keep, self.common if is_spread else config.keep)

    def entries(self, X: Csr) -> Csr:
        """The rows in these units."""
        if len(self.common):
            table, count = X.matrix(len(self.scale)), len(self.common)
            whitened = (table[:, self.common].toarray() - self.centre) @ self.whitening
            others = table.copy()
            others.data[np.isin(X.indices, self.common, kind="table")] = 0
            others.eliminate_zeros()
            starts = others.indptr[:-1].repeat(count)
            indices = np.insert(others.indices, starts, np.tile(self.common, len(whitened)))
            indptr = others.indptr + count * np.arange(len(others.indptr))
            X = Csr(indptr, indices, np.insert(others.data, starts, whitened.ravel()))
        return X._replace(data=X.data / self.scale.take(X.indices))

    def model(self, level: float, weights: Host, unit: float, origin: Host) -> Linear:
        """In the data's units, for weights that predict in multiples of `unit`."""
        slopes = weights / self.scale
        slopes *= unit
        slopes[self.common] = self.whitening @ slopes[self.common]
        return Linear(level + slopes @ origin - slopes[self.common] @ self.centre, slopes)


def _common(table: sparse.csr_array) -> Host:
    present = np.ones(table.shape[0], np.float32) @ sparse.csr_array(
        ((table.data != 0).astype(np.float32), table.indices, table.indptr), table.shape
    )
    common = np.flatnonzero(present > _COMMON * table.shape[0])
    return np.sort(common[np.argsort(-present[common], kind="stable")[:MOST_COMMON]])


def _whitening(values: Host, config: Config) -> tuple[Host, Host]:
    """Of all whitenings, the one that keeps each new column closest to an old one. A constant column stays as it is."""
    centre = (values[0] + (values - values[0]).mean(0)) * config.intercept
    sd = np.sqrt(np.mean((values - centre) ** 2, 0))
    constant = sd <= _ROUNDING * abs(centre)
    sd[constant] = abs(centre[constant])
    if config.nonnegative:
        return centre, np.diag(1 / sd)  # mixed columns would lose their signs
    standard = (values - centre) / sd * ~constant
    variances, axes = np.linalg.eigh(standard.T @ standard / len(values) + np.diag(constant))
    return centre, (axes / np.sqrt(np.where(variances > _LEAST_VARIANCE, variances, 1))) @ axes.T / sd[:, None]
