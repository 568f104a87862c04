"""Each column's ridge penalty: the one that shrinks its estimate m to k m, as the `prior` would.

Its inverse is the *prior variance*, over the dispersion.
"""

from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import numpy as np

from saew_jax._arrays import Host
from saew_jax._bayes.prior import Shares
from saew_jax._bayes.sweep import fading
from saew_jax._losses import Loss

from ..constraints import Constraints
from . import prior
from .basis import Basis
from .prior import Prior
from .state import Estimate, Past

# A revision takes this share of the change in k. All columns move at once, so correlated ones would overshoot together.
_DAMPING = 0.5
# Only the page shows which those are, so that is times the page's share of the rows, to this power.
_FRESHNESS = 0.25
# k stays this far from 1, and for the surest column from 0, so that every penalty is finite and positive.
_MARGIN = 1e-9
# In shares of the variance of a strong signal, spread evenly over a row's entries: the first prior's variance, and the
# least that its widest component has later.
_FIRST, _REACH = 0.3, 10
# That component also has this many times the largest square of a coefficient, so that one can grow.
_HEADROOM = 4
# Even a kept column needs a finite variance, since it may separate the classes. This is in units of the prediction.
_UNSHRUNK = 100
# A barred column gathers evidence like any other. Its scale is this many times its own, so its prior allows it nothing.
_BARRED = 1e9
# The sandwich factor is drawn towards one by this many rows.
_SANDWICH_ROWS = 4

# The coefficients of some columns, from their numbers and the `Past`'s first three sums for them, stacked.
Shrink: TypeAlias = Callable[[Host, Host], Host]


class Penalties(NamedTuple):
    constraints: Constraints
    counts: Host  # these three are the basis's
    scales: Host
    unshrunk: Host
    unit: float  # of the predictions
    even: float  # the variance of a coefficient, times its scale, if all share a strong signal evenly

    @staticmethod
    def of(basis: Basis, constraints: Constraints, loss: Loss, unit: float) -> "Penalties":
        unit, length = unit or np.float64(1), max(basis.counts.sum() / basis.rows, 1)
        even = loss.signal_variance * unit**2 / length
        scales = basis.scales()
        scales[:, list(constraints.barred)] *= _BARRED
        return Penalties(constraints, basis.counts, scales, basis.unshrunk(constraints), unit, even)

    def opened(self, old: Estimate) -> Estimate:
        """With a prior variance for the columns that are new, and for the kept ones."""
        first = (old.typical or _FIRST * self.even) / old.dispersion / self.scales[0] ** 2
        is_known = old.prior_variance > 0
        prior_variance, variance = (
            np.where(is_known, old.prior_variance, first),
            np.where(is_known, old.variance, first),
        )
        prior_variance[self.unshrunk] = _UNSHRUNK * self.unit**2 / old.dispersion / self.scales[0, self.unshrunk] ** 2
        return old._replace(prior_variance=prior_variance, variance=variance)

    def revised(self, old: Estimate, past: Past, m: Host, fresh: float, earlier: int) -> Estimate:
        """`fresh` is the page's share of the rows, which has had so many `earlier` revisions."""
        c = past.precision
        if not len(seen := np.flatnonzero(self._is_shrunk(c))):
            return old
        found, mixtures, wished = self._fitted(old, seen, m[seen], c[seen], past.noise[seen])
        before, prior_variance = c[seen] * old.variance[seen], old.prior_variance.copy()
        share = _DAMPING * fresh**_FRESHNESS * fading(np.asarray(earlier))
        prior_variance[seen] = prior_variance_for(Shares(before, 1 - before).towards(wished, share), c[seen])
        return old._replace(
            prior_variance=prior_variance, mixtures=mixtures, typical=found.weights @ found.variances
        ).at_precision(c)

    def shrinking(self, old: Estimate, known: Host) -> Shrink:
        """Under the prior that suits the `known` sums of all columns."""
        seen, is_shrunk = np.flatnonzero(self._is_shrunk(known[1])), self._is_shrunk(self.counts)
        evidence, c, noise = known[:, seen]
        found = self._fitted(old, seen, evidence / c, c, noise)[0] if len(seen) else None

        def shrink(columns: Host, sums: Host) -> Host:
            (evidence, c, noise), theta = sums, np.zeros(len(columns))
            np.divide(evidence, c, out=theta, where=c > 0)
            at = np.flatnonzero(is_shrunk[columns] & (c > 0))
            said = self._cavities(old.dispersion, columns[at], theta[at], c[at], noise[at])
            theta[at] *= found.shares(self.scales.take(columns[at], 1), said).kept if found else 0
            return self.constraints.projected(theta)

        return shrink

    def _is_shrunk(self, amounts: Host) -> Host:
        """Whether each column has some, and is not kept."""
        found = amounts > 0
        found[self.unshrunk] = False
        return found

    def _fitted(self, old: Estimate, columns: Host, m: Host, c: Host, noise: Host) -> tuple[Prior, Host, Shares[Host]]:
        """`prior.fitted`, for some columns and their own sums."""
        scales = self.scales.take(columns, 1)
        widest = np.maximum(_HEADROOM * np.max((old.theta[columns] * scales) ** 2, 1), _REACH * self.even)
        return prior.fitted(old.mixtures, widest, scales, self._cavities(old.dispersion, columns, m, c, noise))

    def _cavities(self, dispersion: float, columns: Host, m: Host, c: Host, noise: Host) -> prior.Cavities:
        counts, precision = self.counts[columns], c / dispersion
        kappa = (counts * noise / dispersion / c + _SANDWICH_ROWS) / (counts + _SANDWICH_ROWS)
        return prior.Cavities(m * m * precision, precision, kappa)


def prior_variance_for(shares: Shares[Host], c: Host) -> Host:
    penalty = shares._replace(lost=np.maximum(shares.lost, _MARGIN)).penalty(c, _MARGIN * c / (c.max(initial=0) or 1))
    return 1 / penalty
