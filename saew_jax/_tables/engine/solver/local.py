"""One head's objective near a fit, as `_bayes` takes it: a quadratic in centred columns of unit variance."""

from typing import NamedTuple

import numpy as np

from saew_jax._arrays import Host
from saew_jax._bayes import backend, effects
from saew_jax._bayes.effects import Problem, Search
from saew_jax._bayes.forms import CrossProducts, Form, Rows

from .. import tables
from . import loo
from .design import Columns, support
from .objective import Objective

# Up to this many columns G is formed, which costs their square. Past that the rows stand for it.
WIDEST = 4096
# A column is constant on the rows that bear on the fit if it keeps under this share of its squares about its mean.
_CONSTANT = 1e-12
# The search has room for twice the fit's coefficients and this many more, in a matrix of at most so many numbers.
_SPARE, _MOST_NUMBERS = 32, 2**22


class Local(NamedTuple):
    problem: Problem[Host]
    indices: Host  # of its columns
    Z: Columns  # the intercept's, then those
    centre: Host
    sd: Host  # infinite for a constant
    unit: float  # of the predictions
    curvatures: Host  # of each row
    total: float  # of all rows
    seen: float  # the effective number of observations that show G

    @staticmethod
    def at(objective: Objective, theta: Host) -> "Local":
        design, weights, unit = objective.design, objective.weights, objective.unit or 1.0
        indices, Z = design.working_set((design.usable | support(theta)[0])[None]).of(0)
        found = objective.long_expansion(theta[:, indices] @ Z)
        curvatures, gradient = found.curvature[0], objective.gradient(theta, found.derivative, indices, Z)[0]
        if len(indices) <= 1 + WIDEST:
            H = objective.hessian(curvatures, indices, Z)
            total, sums, squares = H[0, 0], H[0, 1:], np.diagonal(H)[1:]
        else:
            w = weights.fitting * curvatures
            total, sums, squares = w.sum(), (Z @ w)[1:] * design.constraints.intercept, (Z**2 @ w)[1:]
        centre = sums / total
        variance = squares / total - centre**2
        sd = np.sqrt(np.where(variance > _CONSTANT * squares / total, variance, np.inf))
        varies, zeros = np.isfinite(sd), np.zeros(len(sd))
        if len(indices) <= 1 + WIDEST:
            form: Form[Host] = CrossProducts((H[1:, 1:] / total - np.outer(centre, centre)) / sd / sd[:, None], zeros)
        else:
            form = Rows((tables.dense(Z)[1:].T - centre) / sd, w / total, 0 * w, zeros, zeros, 1.0 * varies)
        spread = np.where(varies, sd, 0)
        fit = theta[0, indices[1:]] * spread / unit
        b = form.times(fit) - (gradient[1:] - centre * gradient[0]) / (total * sd * unit)
        noises = weights.total * weights.single * found.derivative[0] ** 2
        noises /= noises.sum() or 1
        kappa = ((Z**2 @ noises)[1:] - 2 * centre * (Z @ noises)[1:] + centre**2) / sd**2
        h = np.float64(min(total * unit**2 / loo.dispersion_at(objective, theta), objective.observations / loo.EXACT))
        bearing = weights.total * curvatures
        seen = bearing.sum() ** 2 / np.sum(bearing**2 * weights.single / weights.own)
        problem = Problem(form, b, fit, np.asarray(h), np.asarray(objective.observations), kappa, spread)
        return Local(problem, indices[1:], Z, centre, sd, unit, curvatures, total, seen)

    def searched(self) -> Search[Host]:
        dim, size = len(self.sd), int(np.count_nonzero(self.problem.fit))
        most = min(dim, 2 * size + _SPARE, int(self.problem.rows), max(_MOST_NUMBERS // dim, _SPARE))
        return effects.searched(self.problem, max(most, 1), backend.while_loop)
