"""Exact zeros: the posterior mean, projected on as few columns as lose nothing notable."""

import jax.numpy as jnp
from jax import Array

from .._bayes.forms import Form, rounding
from .._bayes.stepwise import Quadratic, Selection
from .backend import while_loop
from .batching import over_targets
from .posterior import Posterior
from .solution import Solution

# The zeros may cost as much risk as the noise of this many coefficients, as in AIC, and of this share of those fitted.
_ALLOWANCE, _SHARE = 2.0, 0.1


def projected(solution: Solution, form: Form[Array], most: int, max_features: Array) -> Solution:
    """By forward selection under the posterior's precision, A = G + diag tau, until h |mu - theta|^2_G is small.

    theta is the posterior mean given that the other coefficients are zero. Only the form's G is read, and its rank is
    at most `most`.
    """

    def of_target(own: tuple[Array, Posterior]) -> Array:
        mu, fitted = own
        tau = fitted.tau + rounding(mu)

        def falls_short(now: Selection[Array]) -> Array:
            gap = mu - now.theta
            cost = fitted.h * (gap @ (now.pull - tau * gap))
            return (cost > _ALLOWANCE + _SHARE * fitted.freedom) & (now.size < max_features)

        quadratic = Quadratic(form, tau, form.times(mu) + tau * mu)
        return quadratic.forward(jnp.ones_like(mu), most, falls_short, while_loop).theta

    means = solution.in_standard_units(solution.estimate)
    found = over_targets(of_target, (means, solution.posterior), solution.summary.dim)
    return solution._replace(estimate=solution.in_data_units(found))
