"""The columns on which a page is solved. A hashed table has millions more, which would set the cost of every sweep.

The others keep their penalties until they next occur.
"""

import math
from typing import NamedTuple

import numpy as np

from saew_jax._arrays import Host

from ..constraints import Constraints
from ..rows import Csr
from ..threads import entrywise
from .basis import Basis
from .page import Products
from .state import Estimate, Past, State, posterior_variance

# Beside the page's own, up to this many evenly spaced columns are active, so that a short page cannot decide the prior.
_SPACED = 2**17


class Active(NamedTuple):
    mask: Host  # (dim,)
    columns: Host

    @staticmethod
    def of(X: Host | Csr, basis: Basis) -> "Active":
        mask = np.zeros(dim := len(basis.centre), bool)
        mask[:: math.ceil(dim / _SPACED)] = mask[basis.common] = True
        mask[X.indices if isinstance(X, Csr) and not mask.all() else slice(None)] = True
        return Active(mask, np.flatnonzero(mask))

    def products(self, X: Host | Csr, basis: Basis) -> Products:
        dense, block = basis.block(X)
        if not isinstance(X, Csr):
            return Products(dense, block, [])
        if not self.mask.all():
            numbers = np.cumsum(self.mask, dtype=np.int32) - 1
            X, dense = X._replace(indices=entrywise(lambda at: [numbers[at]], X.indices)[0]), numbers[dense]
        return Products.of(X.matrix(len(self.columns)), dense, block)

    def taken(self, state: State, decay: float) -> tuple[Past, Estimate]:
        """With the past discounted, and the other coefficients held where they are."""
        _, past, estimate = state
        own = entrywise(lambda at: [each.take(at) for each in past[:4] + estimate[:3]], self.columns)
        at_means = past.at_means - (past.means @ estimate.theta - own[3] @ own[4])
        return Past._make([*own[:4], at_means, *past[5:]]).discounted(decay), Estimate._make([*own[4:], *estimate[3:]])

    def restored(
        self, old: State, past: Past, new: Estimate, decay: float, limits: Constraints
    ) -> tuple[Past, Estimate]:
        """For all columns, from the state before the page, and the active ones' after it."""
        earlier = old.past.discounted(decay)
        share = earlier.curvature / (past.curvature or 1)

        def unmoved(evidence: Host, precision: Host, noise: Host, means: Host, prior: Host) -> tuple[Host, ...]:
            variance = posterior_variance(prior, precision)
            own = evidence, precision, noise, means * share, limits.projected(evidence * variance), variance, prior
            return tuple(map(np.copy, own))

        vectors = entrywise(unmoved, *earlier[:4], old.estimate.prior_variance)
        for whole, part in zip(vectors, past[:4] + new[:3], strict=True):
            whole[self.columns] = part
        at_means = new.intercept + vectors[3] @ vectors[4]
        return Past._make([*vectors[:4], at_means, *past[5:]]), Estimate._make([*vectors[4:], *new[3:]])
