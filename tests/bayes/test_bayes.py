"""The shared prior and the forms of the ridge, beside dense algebra, on NumPy and JAX arrays."""

import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import optimize, stats
from scipy.special import expit, softmax

from saew_jax._bayes import backend, prior
from saew_jax._bayes.forms import CrossProducts, Rows


def inverse_root(matrix):
    xp = matrix.__array_namespace__()
    return xp.linalg.inv(xp.linalg.cholesky(matrix))


@pytest.mark.parametrize(("array", "tolerance"), [(np.asarray, 1e-9), (jnp.asarray, 2e-3)], ids=["NumPy", "JAX"])
@pytest.mark.parametrize("rows", [5, 20])
@given(seed=st.integers(0, 2**16), has_unheld_rows=st.booleans())
def test_both_forms_give_the_gaussian_posterior(array, tolerance, rows, seed, has_unheld_rows):
    rng = np.random.default_rng(seed)
    Z, t, w = rng.normal(size=(rows, 9)) + rng.normal(size=(rows, 1)), rng.normal(size=rows), rng.random(rows) / rows
    (ridge, linear), nu = rng.random((2, 9)) * has_unheld_rows, rng.normal(size=9)
    G, b, tau = Z.T * w @ Z + np.diag(ridge), w * t @ Z + linear, rng.uniform(0.1, 3, 9)
    covariance = np.linalg.inv(G + np.diag(tau))
    mean = covariance @ (b + nu)
    without_own = [np.linalg.solve(G + np.diag(tau * others), b + nu * others) for others in 1 - np.eye(9)]
    for form in CrossProducts(array(G), array(b)), Rows(*map(array, (Z, w, t, ridge, linear, np.diag(G)))):
        found = form.solved(array(tau), array(nu), inverse_root, (getattr(form, "Z", array(Z)), array(G)))
        pairs = [
            (found.mean, mean),
            (found.c, 1 / np.diag(covariance) - tau),
            (found.mean + found.pull / found.c, np.diag(without_own)),
            (found.shares.kept, np.diag(covariance @ G)),
            (found.variances[0], np.diag(Z @ covariance @ Z.T)),
            (found.variances[1], np.diag(G @ covariance @ G)),
            (form.times(array(Z)), Z @ G),
            (form.times_sigma(array(G), array(tau), inverse_root), G @ covariance),
            (form.rows_of_G(array([4, 1])), G[[4, 1]]),
            (form.b, b),
        ]
        for actual, expected in pairs:
            np.testing.assert_allclose(actual, expected, rtol=tolerance, atol=tolerance)


@pytest.mark.parametrize("array", [np.asarray, jnp.asarray], ids=["NumPy", "JAX"])
def test_the_prior_is_the_likeliest_and_its_penalty_gives_the_posterior_mean(array):
    rng = np.random.default_rng(0)
    c, variances = rng.lognormal(3, 1, 2000), np.append(0, np.geomspace(0.01, 1, 3))
    m = rng.normal(size=2000) * (rng.random(2000) < 0.2) + rng.normal(size=2000) / c**0.5
    table = prior.Table.of(prior.variance_ratios(array(0.01), 3), array(c), array(c * m * m))
    weights = prior.likeliest(table.products, array(np.full(4, 0.25)), backend.while_loop)
    densities = stats.norm.pdf(m, 0, np.sqrt(variances[:, None] + 1 / c))

    def deviance(pi):
        return -2 * (np.log(pi @ densities).sum() + np.log(pi) @ [1, 1 / 3, 1 / 3, 1 / 3])

    pi = np.asarray(weights, float)
    assert deviance(pi) < optimize.minimize(lambda logs: deviance(softmax(logs)), np.zeros(4)).fun + 0.5
    w, kept = pi[:, None] * densities / (pi @ densities), variances[:, None] * c / (1 + variances[:, None] * c)
    penalty = table.shares(weights).penalty(array(c), 1e-9)
    np.testing.assert_allclose(c / (c + penalty), np.sum(w * kept, 0), rtol=1e-3)
    np.testing.assert_allclose(expit(table.log_odds(weights, array(c * m**2))), 1 - w[0], atol=1e-4)
    np.testing.assert_allclose(table.scatter(weights), np.sum(w * kept**2, 0) - np.sum(w * kept, 0) ** 2, atol=1e-4)
