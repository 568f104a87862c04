"""The shared prior on a page's columns: its range of variances, its choice of scales, and its tables in blocks.

The prior is that of a coefficient times its column's scale. The scales are chosen by their likelihood too: words that
are counted share a unit, and amounts in different units do not.
"""

from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np

from saew_jax._arrays import Host
from saew_jax._bayes import backend
from saew_jax._bayes.prior import RANGE, Shares, Table, likeliest, noise_factor, variance_ratios

from ..tables import blocks

# The variances go down to the smallest effect that any column could show, or to this share of the widest if that is
# less. With seven of them, coefficients that all have one variance lose 3% more.
_SLABS, _NARROWEST = 10, 1e-3
FIRST_MIXTURES = np.full((2, 1 + _SLABS), 1 / (1 + _SLABS))


class Cavities(NamedTuple):
    z2: Host  # c m^2
    c: Host
    kappa: Host


class Prior(NamedTuple):
    variances: Host  # v
    weights: Host  # pi
    choice: int  # of the scales

    def shares(self, scales: Host, cavities: Cavities) -> Shares[Host]:
        return _shares(_tables(self.variances, scales[self.choice], cavities), self.weights)


def _tables(variances: Host, scale: Host, cavities: Cavities) -> Iterator[Table[Host]]:
    """At least one. Each stays in a processor's cache, where its float32 values take half the room."""
    ratios = (variances / variances[-1]).astype(np.float32)
    for block in blocks(max(len(scale), 1), len(variances) // 2):
        z2, c, kappa = (each[block] for each in cavities)
        signal, z2, factor = map(_single, (variances[-1] * c / scale[block] ** 2, z2, noise_factor(kappa)))
        # In the shrinkage, kappa would keep a heavy row from being fitted, and so from looking right.
        yield Table.of(ratios, signal / factor, z2 / factor)._replace(signal=signal)


def _shares(tables: Iterable[Table[Host]], weights: Host) -> Shares[Host]:
    parts = zip(*(table.shares(_single(weights)) for table in tables), strict=True)
    return Shares(*(np.concatenate(each, dtype=float) for each in parts))


def fitted(mixtures: Host, widest: Host, scales: Host, cavities: Cavities) -> tuple[Prior, Host, Shares[Host]]:
    """From the last `mixtures`. The arrays are for each choice of scales. Also gives the new ones, and the shares."""

    def under(choice: int) -> tuple[float, Prior, Shares[Host]]:
        largest, scale = widest[choice], scales[choice]
        narrowest = np.clip(1 / (largest * np.max(cavities.c / scale**2)), 1 / RANGE, _NARROWEST)
        variances = largest * variance_ratios(narrowest, _SLABS)
        tables = list(_tables(variances, scale, cavities))

        def products(weights: Host) -> Host:
            return np.sum([table.products(_single(weights)) for table in tables], 0, float)

        weights = likeliest(products, mixtures[choice], backend.while_loop)
        likelihoods = (table.log_likelihoods(_single(weights)).sum(dtype=float) for table in tables)
        return sum(likelihoods) if len(scales) > 1 else 0, Prior(variances, weights, choice), _shares(tables, weights)

    found, new = [under(choice) for choice in range(len(scales))], mixtures.copy()
    new[: len(found)] = [prior.weights for _, prior, _ in found]
    _, prior, shares = max(found, key=lambda each: each[0])
    return prior, new, shares


def _single(values: Host) -> Host:
    return values.clip(1 / RANGE, RANGE).astype(np.float32)
