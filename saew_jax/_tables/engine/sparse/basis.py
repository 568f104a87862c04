"""The columns on which the sparse learner learns, and the typical size of each.

Columns that most rows of a sparse table have are standardised and decorrelated, since the learner keeps no ties
between columns from one page to the next. A dense table has too many for that, and its columns are only centred.
"""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
from scipy import sparse

from saew_jax._arrays import Host

from .. import tables
from ..constraints import Constraints
from ..linear import Linear
from ..moments import Moments
from ..rows import Csr
from ..threads import entrywise

# A column is common if this share of the first page's rows have it. A row costs the square of their number, so at
# most this many are.
_COMMON, MOST_COMMON = 0.75, 512
# A combination of standardised columns with less variance is rounding, as between copies, and is not magnified.
_LEAST_VARIANCE = 1e-12
# A common column whose deviation is below this share of its mean is constant.
_ROUNDING = 1e-14
# Scales whose logarithms deviate by less are as good as one, as for indicators with a few collisions.
_ALIKE = 0.05


class Basis(NamedTuple):
    counts: Host  # (dim,), as are the next two: of each column's non-zeros
    log_scale: Host  # the mean logarithm of their sizes, which a few large ones hardly move; if dense, of the deviation
    centre: Host  # zero for a sparse column that is not common
    common: Host  # (k,): those columns, in increasing order
    whitening: Host  # (k, k)
    rows: float

    @staticmethod
    def blank(dim: int, common: int = 0) -> "Basis":
        zeros = np.zeros(dim)
        return Basis(zeros, zeros, zeros, np.arange(common), np.eye(common), np.float64(0))

    def widened(self, X: Host | Csr, columns: Moments, limits: Constraints, is_first: bool) -> "Basis":
        """After a new page. The first one settles the centre, and which columns are common."""
        if not isinstance(X, Csr):
            return self._replace(centre=columns.mean if is_first else self.centre).with_dense(len(X), columns)
        new = self.with_sparse(len(X.indptr) - 1, tables.sizes(X, len(self.centre)))
        if not is_first or not len(common := _common(new.counts, new.rows, limits)):
            return new
        centre = np.zeros(len(self.centre))
        centre[common], whitening = _whitening(_values(X, common, len(centre)), limits)
        return new._replace(centre=centre, common=common, whitening=whitening)

    def with_dense(self, rows: int, columns: Moments) -> "Basis":
        log_scale = np.log(columns.sd, out=np.zeros(len(self.centre)), where=columns.varies)
        return self._replace(counts=(self.rows + rows) * columns.varies, log_scale=log_scale, rows=self.rows + rows)

    def with_sparse(self, rows: int, sizes: Iterable[Host]) -> "Basis":
        """After more rows, with these `tables.sizes`."""

        def pooled(counts: Host, log_scale: Host, more: Host, logs: Host) -> tuple[Host, Host]:
            return (total := counts + more), (counts * log_scale + logs) / total.clip(1)

        counts, log_scale = entrywise(pooled, self.counts, self.log_scale, *sizes)
        return self._replace(counts=counts, log_scale=log_scale, rows=self.rows + rows)

    def scales(self, columns: Host) -> Host:
        """(choices, columns): each one's own scale, and then, unless that is much the same, one that they all share."""
        is_plain = self.counts > 0
        is_plain[self.common] = False
        logs, count = self.log_scale * is_plain if len(self.common) else self.log_scale, np.count_nonzero(is_plain) or 1
        own, mean = np.exp(logs.take(columns)), logs.sum() / count
        if logs @ logs / count - mean**2 < _ALIKE**2:
            return own[None]
        return np.stack([own, np.where(is_plain.take(columns), np.exp(mean), 1)])

    def unshrunk(self, limits: Constraints) -> Host:
        """The kept columns. Whitening spreads one over all the common ones."""
        is_spread = not limits.nonnegative and np.isin(limits.keep, self.common).any()
        return np.setdiff1d(np.union1d(limits.keep, self.common if is_spread else ()), limits.barred).astype(int)

    def block(self, X: Host | Csr) -> tuple[Host, Host]:
        """The columns that are dense here, and their values. The others are X's own."""
        if not isinstance(X, Csr):
            return np.arange(len(self.centre)), (X - self.centre) * (self.counts > 0)
        return self.common, (_values(X, self.common, len(self.centre)) - self.centre[self.common]) @ self.whitening

    def whitened(self, values: Host) -> Host:
        """Of a row, or a sum of rows, that is measured from the centre."""
        found = values.copy()
        found[self.common] = values[self.common] @ self.whitening
        return found

    def model(self, intercept: float, theta: Host, origin: Host) -> Linear:
        """On the table's own columns, for an `intercept` at the centre."""
        coef = theta.copy()
        coef[self.common] = self.whitening @ coef[self.common]
        return Linear(intercept + coef @ (origin - self.centre), coef)

    def shifted(self, shift: Host) -> "Basis":
        return self._replace(centre=self.centre + shift)

    def moved(self, mapping: sparse.csr_array) -> "Basis":
        """For the columns X @ mapping, in which each has a new number."""
        order = np.argsort(common := mapping.indices[self.common].astype(int))
        counts, log_scale, centre = (each @ mapping for each in self[:3])
        return Basis(counts, log_scale, centre, common[order], self.whitening[np.ix_(order, order)], self.rows)


def _common(counts: Host, rows: float, limits: Constraints) -> Host:
    """Whitening would mix a barred column into the others."""
    common = np.setdiff1d(np.flatnonzero(counts > _COMMON * rows), limits.barred).astype(int)
    return np.sort(common[np.argsort(-counts[common], kind="stable")[:MOST_COMMON]])


def _values(X: Csr, columns: Host, dim: int) -> Host:
    """SciPy's indexing takes three times as long."""
    if not len(columns):
        return np.zeros((len(X.indptr) - 1, 0))
    is_wanted = np.zeros(dim, bool)
    is_wanted[columns] = True
    entries = np.flatnonzero(entrywise(lambda at: [is_wanted.take(at)], X.indices)[0])
    slots = np.searchsorted(columns, X.indices[entries])
    return Csr(np.searchsorted(entries, X.indptr), slots, X.data[entries]).dense(len(columns))


def _whitening(values: Host, limits: Constraints) -> tuple[Host, Host]:
    """Of all whitenings, the one that keeps each new column closest to an old one. A constant column stays as it is."""
    centre = (values[0] + (values - values[0]).mean(0)) * limits.intercept
    sd = np.sqrt(np.mean((values - centre) ** 2, 0))
    constant = sd <= _ROUNDING * abs(centre)
    sd[constant] = abs(centre[constant])
    if limits.nonnegative:
        return centre, np.diag(1 / sd)  # mixed columns would lose their signs
    standard = (values - centre) / sd * ~constant
    variances, axes = np.linalg.eigh(standard.T @ standard / len(values) + np.diag(constant))
    return centre, (axes / np.sqrt(np.where(variances > _LEAST_VARIANCE, variances, 1))) @ axes.T / sd[:, None]
