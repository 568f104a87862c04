"""Each column's ridge penalty: the one that shrinks its estimate m to k m, as the `prior` would.

Its inverse is the *prior variance*, over the dispersion.
"""

from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import numpy as np

from saew_jax._arrays import Host
from saew_jax._bayes.prior import RANGE, Shares, noise_factor
from saew_jax._bayes.sweep import fading
from saew_jax._losses import Loss

from ..constraints import Constraints
from ..threads import entrywise
from . import prior
from .basis import Basis
from .prior import Prior
from .state import Estimate, Past, posterior_variance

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
    def of(basis: Basis, constraints: Constraints, loss: Loss, unit: float, columns: Host | None = None) -> "Penalties":
        """For some `columns`, in increasing order, or for all."""
        unit, length = unit or np.float64(1), max(basis.counts.sum() / basis.rows, 1)
        columns = np.arange(len(basis.counts)) if columns is None else columns
        scales, even = basis.scales(columns), loss.signal_variance * unit**2 / length
        barred, unshrunk = (
            np.flatnonzero(np.isin(columns, each)) for each in (constraints.barred, basis.unshrunk(constraints))
        )
        scales[:, barred] *= _BARRED
        return Penalties(constraints, basis.counts.take(columns), scales, unshrunk, unit, even)

    def opened(self, old: Estimate) -> Estimate:
        """With a prior variance for the columns that are new, and for the kept ones."""
        typical, new = (old.typical or _FIRST * self.even) / old.dispersion, np.flatnonzero(old.prior_variance <= 0)
        if not len(new) and not len(self.unshrunk):
            return old
        prior_variance, variance = old.prior_variance.copy(), old.variance.copy()
        prior_variance[new] = variance[new] = typical / self.scales[0].take(new) ** 2
        prior_variance[self.unshrunk] = _UNSHRUNK * self.unit**2 / old.dispersion / self.scales[0, self.unshrunk] ** 2
        return old._replace(prior_variance=prior_variance, variance=variance)

    def revised(self, old: Estimate, past: Past, m: Host, fresh: float, earlier: int) -> Estimate:
        """`fresh` is the page's share of the rows, which has had so many `earlier` revisions."""
        cavities = self._cavities(old.dispersion, self._shrunk(), m, past.precision, past.noise)
        if not (surest := cavities.c.max() * old.dispersion):
            return old
        (found, odds), mixtures = self._fitted(old, cavities), old.mixtures.copy()
        share, mixtures[: len(odds)] = _DAMPING * fresh**_FRESHNESS * fading(np.asarray(earlier)), found.weights

        def damped(c: Host, shrunk: Host, prior_variance: Host, variance: Host, *odds: Host) -> tuple[Host, Host]:
            before = c * variance
            with np.errstate(divide="ignore", invalid="ignore"):
                wished = prior_variance_for(Shares(before, 1 - before).towards(found.shares(*odds), share), c, surest)
            prior_variance = np.where(shrunk > 0, wished, prior_variance)
            return prior_variance, posterior_variance(prior_variance, c)

        prior_variance, variance = entrywise(
            damped, past.precision, cavities.c, old.prior_variance, old.variance, *odds
        )
        return old._replace(prior_variance=prior_variance, variance=variance, mixtures=mixtures, typical=found.typical)

    def shrinking(self, old: Estimate, known: Host) -> Shrink:
        """Under the prior that suits the `known` sums of all columns."""
        counts = self._shrunk()

        def read(counts: Host, sums: Host) -> tuple[Host, prior.Cavities]:
            m = np.divide(sums[0], sums[1], out=np.zeros(len(counts)), where=sums[1] > 0)
            return m, self._cavities(old.dispersion, counts, m, *sums[1:])

        found = self._fitted(old, seen)[0] if (seen := read(counts, known)[1]).c.any() else None

        def shrink(columns: Host, sums: Host) -> Host:
            m, said = read(counts[columns], sums)
            kept = found.shares(*found.odds(self.scales.take(columns, 1), said)).kept if found else 0
            return self.constraints.projected(np.where(said.c > 0, kept * m, m))

        return shrink

    def _shrunk(self) -> Host:
        """The `counts`, with none for the kept columns."""
        if not len(self.unshrunk):
            return self.counts
        counts = self.counts.copy()
        counts[self.unshrunk] = 0
        return counts

    def _fitted(self, old: Estimate, cavities: prior.Cavities) -> tuple[Prior, list[Host]]:
        sizes = entrywise(
            lambda theta, c, *scales: [abs(theta) * (c > 0) * each for each in scales],
            old.theta,
            cavities.c,
            *self.scales,
        )
        largest = [each.max() for each in sizes]
        widest = np.maximum(_HEADROOM * np.square(largest), _REACH * self.even)
        return prior.fitted(old.mixtures, widest, self.scales, cavities)

    @staticmethod
    def _cavities(dispersion: float, counts: Host, m: Host, c: Host, noise: Host) -> prior.Cavities:
        def read(counts: Host, m: Host, c: Host, noise: Host) -> prior.Cavities:
            precision = c * (counts > 0) / dispersion
            loudness = noise / dispersion / np.where(c > 0, c, np.inf)
            kappa = (counts * loudness + _SANDWICH_ROWS) / (counts + _SANDWICH_ROWS)
            return prior.Cavities(np.minimum(m * m * precision, RANGE), precision, noise_factor(kappa))

        return prior.Cavities(*entrywise(read, counts, m, c, noise))


def prior_variance_for(shares: Shares[Host], c: Host, surest: float) -> Host:
    """`surest` is the largest c."""
    return 1 / shares._replace(lost=np.maximum(shares.lost, _MARGIN)).penalty(c, _MARGIN / surest * c)
