"""The sparse learner's state. Sums and variances are in the units of the weighted loss, not over its dispersion."""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from saew_jax._arrays import Host

from ..threads import entrywise
from . import prior
from .basis import Basis


class Past(NamedTuple):
    """The loss of the rows so far, as a quadratic in the intercept b and the coefficients:

    sum_j (precision_j theta_j^2 / 2 - evidence_j theta_j) + curvature (b + means' theta - at_means)^2 / 2.
    """

    evidence: Host  # (dim,), as are the next three
    precision: Host
    noise: Host  # the variance of the evidence, going by each row's own residual
    means: Host  # of the columns, weighted by the curvature
    at_means: float
    curvature: float
    rows: float

    def miss(self, intercept: float, theta: Host) -> float:
        return intercept + self.means @ theta - self.at_means

    def discounted(self, decay: float) -> "Past":
        if decay == 1:
            return self
        sums = self.evidence * decay, self.precision * decay, self.noise * decay**2
        return Past(*sums, self.means, self.at_means, self.curvature * decay, self.rows * decay)


def posterior_variance(prior_variance: Host, precision: Host) -> Host:
    return prior_variance / (1 + precision * prior_variance)


class Estimate(NamedTuple):
    theta: Host  # (dim,), as are the next two
    variance: Host  # of each coefficient
    prior_variance: Host  # the inverse of its ridge penalty; zero until its column has occurred
    intercept: float  # at the centre
    mixtures: Host  # the prior's weights, for each choice of scales
    typical: float  # its variance
    dispersion: float  # divided by this, the loss is a negative log-likelihood
    gap: float  # the mean distance of a residual from the best constant, for a loss with a kink

    def at_precision(self, precision: Host) -> "Estimate":
        (variance,) = entrywise(lambda *each: [posterior_variance(*each)], self.prior_variance, precision)
        return self._replace(variance=variance)

    @property
    def freedom(self) -> float:
        """Its effective number of coefficients."""
        is_used = (self.theta != 0) & (self.prior_variance > 0)
        return float(np.sum(1 - self.variance[is_used] / self.prior_variance[is_used]))


class State(NamedTuple):
    basis: Basis
    past: Past
    estimate: Estimate

    @staticmethod
    def blank(dim: int, common: int = 0) -> "State":
        zeros, zero = np.zeros(dim), np.float64(0)
        estimate = Estimate(zeros, zeros, zeros, zero, prior.FIRST_MIXTURES, zero, zero, zero)
        return State(Basis.blank(dim, common), Past(zeros, zeros, zeros, zeros, zero, zero, zero), estimate)

    def moved(self, mapping: sparse.csr_array) -> "State":
        """For the columns X @ mapping, in which each has a new number."""
        past, estimate = self.past, self.estimate
        past = past._replace(**{name: getattr(past, name) @ mapping for name in past._fields[:4]})
        estimate = estimate._replace(**{name: getattr(estimate, name) @ mapping for name in estimate._fields[:3]})
        return State(self.basis.moved(mapping), past, estimate)
