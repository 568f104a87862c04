"""The columns on which a page is solved. A hashed table has millions more, which would set the cost of every sweep.

The others keep their penalties until they next occur.
"""

import math
from typing import NamedTuple

import numpy as np

from saew_jax._arrays import Host

from ..constraints import Constraints
from ..rows import Csr
from ..tables import Table
from .penalties import Penalties
from .state import Estimate, Past, State

# Beside the page's own, up to this many evenly spaced columns are active, so that a short page cannot decide the prior.
_SPACED = 2**17


class Active(NamedTuple):
    mask: Host  # (dim,)
    columns: Host

    @staticmethod
    def of(Z: Table) -> "Active":
        mask = np.zeros(dim := Z.shape[1], bool)
        mask[:: math.ceil(dim / _SPACED)] = True
        mask[slice(None) if isinstance(Z, np.ndarray) or mask.all() else Z.indices] = True
        return Active(mask, np.flatnonzero(mask))

    def table(self, Z: Table) -> Table:
        if isinstance(Z, np.ndarray) or self.mask.all():
            return Z
        numbers = np.cumsum(self.mask, dtype=np.int32) - 1
        return Csr(Z.indptr, numbers.take(Z.indices), Z.data).matrix(len(self.columns))

    def penalties(self, whole: Penalties) -> Penalties:
        unshrunk = np.searchsorted(self.columns, whole.unshrunk[self.mask[whole.unshrunk]])
        counts, scales = whole.counts.take(self.columns), whole.scales.take(self.columns, 1)
        return whole._replace(counts=counts, scales=scales, unshrunk=unshrunk)

    def taken(self, state: State, decay: float) -> tuple[Past, Estimate]:
        """With the past discounted, and the other coefficients held where they are."""
        _, past, estimate = state
        at_means = past.at_means - (past.means * estimate.theta) @ ~self.mask
        sums, vectors = ([each.take(self.columns) for each in whole] for whole in (past[:4], estimate[:3]))
        return Past._make([*sums, at_means, *past[5:]]).discounted(decay), Estimate._make([*vectors, *estimate[3:]])

    def restored(
        self, old: State, past: Past, new: Estimate, decay: float, limits: Constraints
    ) -> tuple[Past, Estimate]:
        """For all columns, from the state before the page, and the active ones' after it."""
        earlier = old.past.discounted(decay)
        variance = old.estimate.at_precision(earlier.precision).variance
        theta = limits.projected(earlier.evidence * variance)
        means = earlier.means * (earlier.curvature / (past.curvature or 1))
        sums, vectors = [*earlier[:3], means], [theta, variance, old.estimate.prior_variance.copy()]
        for whole, part in zip(sums + vectors, past[:4] + new[:3], strict=True):
            whole[self.columns] = part
        return Past._make([*sums, new.intercept + means @ theta, *past[5:]]), Estimate._make([*vectors, *new[3:]])
