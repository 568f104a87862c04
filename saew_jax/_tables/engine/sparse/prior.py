"""The shared prior on a page's columns: its range of variances, its scales, and the cells that stand for the columns.

The prior is that of a coefficient times its column's scale. The scales are weighed by their likelihood too: words that
are counted share a unit, and amounts in different units do not.
"""

from typing import NamedTuple

import numpy as np

from saew_jax._arrays import Host
from saew_jax._bayes import backend
from saew_jax._bayes.prior import RANGE, Shares, Table, likeliest, variance_ratios

from ..threads import entrywise

# The variances go down to the smallest effect that any column could show, or to this share of the widest if that is
# less. With seven of them, coefficients that all have one variance lose 3% more.
_SLABS, _NARROWEST = 10, 1e-3
FIRST_MIXTURES = np.full((2, 1 + _SLABS), 1 / (1 + _SLABS))
# A cell's signals agree in this many binary digits after the first, and its z^2 + 8 in the second number. So where the
# odds of an effect turn, z^2 varies by one or two in a cell, which is less than its own error.
_SIGNAL_DIGITS, _Z2_DIGITS, _Z2_SHIFT = 2, 4, 8.0
# A choice of scales counts until the other's evidence leads by this many standard errors.
_CLEAR_LEAD = 2


class Cavities(NamedTuple):
    """Of each column. One that the prior does not shrink has c = 0."""

    z2: Host  # c m^2
    c: Host
    factor: Host  # by which its own rows' noise lowers c


class _Cells(NamedTuple):
    """Columns whose cavities are nearly alike, at their means. About a thousand stand for any number of columns."""

    table: Table[Host]
    numbers: Host  # each column's cell
    signal: Host  # each column's own

    @staticmethod
    def of(variances: Host, scale: Host, cavities: Cavities) -> "_Cells":
        def placed(scale: Host, z2: Host, c: Host) -> tuple[Host, Host]:
            signal = np.minimum(variances[-1] * c / scale**2, RANGE)  # a floor here would swell its prior variance
            rows = _rank(z2 + _Z2_SHIFT, _Z2_SHIFT, _Z2_DIGITS)
            across = np.maximum(_rank(signal, 1 / RANGE, _SIGNAL_DIGITS), 0)
            return signal, (1 + rows * (_rank(np.array(RANGE), 1 / RANGE, _SIGNAL_DIGITS) + 1) + across) * (c > 0)

        signal, keys = entrywise(placed, scale, cavities.z2, cavities.c)
        noisy = np.flatnonzero(cavities.factor > 1)  # they are few, and have a cell each
        keys[noisy] = keys.max() + 1 + np.arange(len(noisy))
        counts = np.bincount(keys)
        used, numbers, factor = 1 + np.flatnonzero(counts[1:]), np.zeros(len(counts), int), np.ones(len(counts))
        numbers[used], factor[keys[noisy]] = np.arange(len(used)), cavities.factor[noisy]
        mean, z2 = (np.bincount(keys, each)[used] / counts[used] for each in (signal, cavities.z2))
        mean = np.maximum(mean, 1 / RANGE)
        # In the shrinkage, the factor would keep a heavy row from being fitted, and so from looking right.
        table = Table.of(variances / variances[-1], mean / factor[used], z2 / factor[used])
        return _Cells(table._replace(signal=mean, counts=counts[used]), numbers.take(keys), signal)

    def odds(self, shares: Shares[Host]) -> Host:
        """k / (1 - k) for each column, which has the prior variance of its cell."""
        return np.append(shares.kept / shares.lost / self.table.signal, 0).take(self.numbers) * self.signal


def _rank(values: Host, least: float, digits: int) -> Host:
    """A positive float's bits rise with its logarithm."""
    shift = np.finfo(float).nmant - digits
    return (values.view(np.int64) >> shift) - (np.float64(least).view(np.int64) >> shift)


class Prior(NamedTuple):
    """The leading axis is that of the choices of scales."""

    variances: Host  # v
    weights: Host  # pi
    trust: Host  # the probability of each choice

    @property
    def typical(self) -> float:
        """The variance of a coefficient times its own scale."""
        return self.weights[0] @ self.variances[0]

    def odds(self, scales: Host, cavities: Cavities) -> list[Host]:
        each = (_Cells.of(v, scale, cavities) for v, scale in zip(self.variances, scales, strict=True))
        return [cells.odds(cells.table.shares(pi)) for cells, pi in zip(each, self.weights, strict=True)]

    def shares(self, *odds: Host) -> Shares[Host]:
        """From those of each choice."""
        lost = [trust / (1 + each) for trust, each in zip(self.trust, odds, strict=True)]
        return Shares(sum(map(np.multiply, lost, odds)), sum(lost))  # type: ignore[type-var, arg-type]


def fitted(mixtures: Host, widest: Host, scales: Host, cavities: Cavities) -> tuple[Prior, list[Host]]:
    """From the last `mixtures`, with its `odds`. The arrays are for each choice of scales."""

    def under(largest: float, scale: Host, start: Host) -> tuple[Host, Host, float, Host, float]:
        narrowest = np.clip(1 / (largest * np.max(cavities.c / scale**2)), 1 / RANGE, _NARROWEST)
        cells = _Cells.of(variances := largest * variance_ratios(narrowest, _SLABS), scale, cavities)
        table, weights = cells.table, likeliest(cells.table.products, start, backend.while_loop)
        shares = table.shares(weights)
        return (
            variances,
            weights,
            table.counts @ table.log_likelihoods(weights),
            cells.odds(shares),
            table.counts @ shares.kept,
        )

    variances, weights, evidence, odds, freedoms = zip(*map(under, widest, scales, mixtures), strict=True)
    # The cavities move with the fit, and each degree of freedom moves the evidence by about one. A choice that took
    # that at its word could turn at every sweep, and never settle.
    trust = np.clip(1 + (np.array(evidence) - max(evidence)) / (_CLEAR_LEAD * np.sqrt(1 + min(freedoms))), 0, 1)
    return Prior(np.array(variances), np.array(weights), trust / trust.sum()), list(odds)
