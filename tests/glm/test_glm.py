"""`glm`'s answers, beside NumPy, exact posteriors and batch fits. Blocks keep to one shape, since each compiles."""

import itertools

import jax
import numpy as np
import optax
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import optimize, stats
from scipy.special import expit, softmax
from sklearn.linear_model import LassoCV, LinearRegression, LogisticRegression, PoissonRegressor, QuantileRegressor
from support import NARROW

import saew_jax
from benchmarks.problems import Simulation
from benchmarks.report import error
from saew_jax import glm
from saew_jax._glm.summary import Summary

BLOCK = 64
THETA = np.zeros(NARROW)
THETA[[1, 4]] = 1.0, -0.5
LOSSES = ["square", "logistic", "quantile", "poisson"]
FIELDS = ["estimate", "intercept", "sparse_estimate", "sparse_intercept", "inclusion", "debiased", "standard_error"]
each_loss = pytest.mark.parametrize("loss", LOSSES)


def draw(loss, rows=2048, seed=0, theta=THETA):
    rng = np.random.default_rng(seed)
    X = rng.normal(size=(rows, NARROW))
    if loss == "logistic":
        return X, 1.0 * (rng.random(rows) < expit(X @ theta))
    return X, 1.0 * rng.poisson(np.exp(X @ theta)) if loss == "poisson" else X @ theta + 0.5 * rng.normal(size=rows)


def learned(loss, X, y, w=None, state=None, **options):
    """In whole blocks, the last filled up with rows of no weight."""
    state = state or glm.init(glm.Params(X.shape[1], loss, **options))
    arrays = X, y, np.ones(len(y)) if w is None else w
    arrays = [np.pad(array, [(0, -len(y) % BLOCK)] + [(0, 0)] * (array.ndim - 1)) for array in arrays]
    for start in range(0, len(y), BLOCK):
        state = glm.step(state, [array[start : start + BLOCK] for array in arrays])
    return state


def assert_sound(state):
    assert [name for name in FIELDS if not np.isfinite(getattr(state, name)).all()] == []
    assert state.skipped == 0


def assert_near(state, theta, errors=4.0):
    assert_sound(state)
    np.testing.assert_array_less(np.abs(state.estimate - theta), errors * state.standard_error)


@given(st.integers(0, 2**16), st.floats(0.3, 1), st.sampled_from([0.0, 1e3, 1e6]))
def test_the_summary_holds_the_weighted_moments(seed, decay, offset):
    rng = np.random.default_rng(seed)
    rows = (rng.normal(size=(4, 8, 3)) @ rng.normal(size=(3, 3)) + offset).astype(np.float32)
    w, summary = rng.exponential(size=(4, 8)).astype(np.float32) * (rng.random((4, 8)) < 0.8), Summary.zeros(2, 1, "f")
    for block in zip(rows, w, strict=True):
        summary = jax.jit(Summary.merge)(summary.discounted(decay), *block)
    rows, w = rows.reshape(-1, 3).astype(float), (w * decay ** np.arange(3, -1, -1)[:, None]).ravel()
    covariance = np.cov(rows.T, aweights=w, ddof=0)
    spread = np.sqrt(np.diag(covariance))
    mean = np.asarray(summary.mean.value, float) - np.asarray(summary.mean.excess, float)
    np.testing.assert_allclose(mean, np.average(rows, 0, w), atol=1e-4, rtol=0)
    np.testing.assert_allclose(summary.spread, spread, rtol=1e-4)
    np.testing.assert_allclose(
        np.vstack(summary.correlations()), (covariance / np.outer(spread, spread))[:, :2], atol=1e-4
    )


@pytest.mark.parametrize("seed", range(4))
def test_it_is_near_the_exact_posterior(seed):
    """Three columns vary, so all 9^3 components of the posterior can be listed, under the learned prior and noise."""
    rng = np.random.default_rng(seed)
    X = np.zeros((BLOCK, NARROW))
    X[:, :3] = rng.normal(size=(BLOCK, 3)) + 0.7 * rng.normal(size=(BLOCK, 1))
    y = X[:, 0] + 0.2 * X[:, 1] + rng.normal(size=BLOCK)
    state = learned("square", X, y)
    h, prior = float(state.solutions.posterior.h[0, 0]), np.asarray(state.solutions.posterior.prior[0, 0], float)
    correlations, variances = np.corrcoef(X[:, :3].T, y), np.append(0, np.geomspace(4 / h, 100, 8))
    G, b = correlations[:3, :3], correlations[3, :3]
    choices, least_squares = np.array(list(itertools.product(range(9), repeat=3))), np.linalg.solve(G, b)
    marginals = [np.diag(variances[each]) + np.linalg.inv(h * G) for each in choices]
    evidence = [stats.multivariate_normal.logpdf(least_squares, cov=marginal) for marginal in marginals]
    weights = softmax(evidence + np.log(prior)[choices].sum(1))
    means = variances[choices] * np.linalg.solve(marginals, least_squares)
    exact = weights @ means * y.std() / X[:, :3].std(0)
    np.testing.assert_array_less(np.abs(state.estimate[:3] - exact), 0.4 * state.standard_error[:3])
    np.testing.assert_allclose(state.inclusion[:3], weights @ (choices > 0), atol=0.1)


PEERS = {
    "square": LinearRegression(),
    "logistic": LogisticRegression(C=np.inf),
    "quantile": QuantileRegressor(quantile=0.8, alpha=0),
    "poisson": PoissonRegressor(alpha=0),
}


@each_loss
def test_clear_effects_get_the_unpenalised_fit(loss):
    X, y = draw(loss, theta=np.resize([0.4, -0.4], NARROW))
    w = np.random.default_rng(1).uniform(0.5, 2, len(y))
    state, peer = learned(loss, X, y, w, quantile=0.8 if loss == "quantile" else None), PEERS[loss].fit(X, y, w)
    np.testing.assert_array_less(np.abs(state.debiased - np.ravel(peer.coef_)), 1.2 * state.standard_error)
    expected = peer.predict_proba(X)[:, 1] if loss == "logistic" else peer.predict(X)
    assert np.std(state.predict(X) - expected) < 0.06 * np.std(expected)
    assert np.mean(state.predict(X)) == pytest.approx(np.mean(expected), abs=0.03)
    assert (state.inclusion > 0.99).all()


@pytest.mark.parametrize("unit", [1.0, 1e4])
@pytest.mark.heavy
def test_a_callers_loss_at_any_scale(unit):
    """At the larger scale, Huber's loss is all but a kink."""
    X, y = draw("square")
    y = unit * (y + 3 + 50 * (np.arange(len(y)) % 40 == 0))
    state, Z = learned(optax.huber_loss, X, y), np.column_stack([X, np.ones(len(y))])
    assert_near(state, unit * THETA)
    batch = optimize.least_squares(lambda t: Z @ t - y, np.append(THETA, 3) * unit, lambda _: Z, loss="huber").x
    np.testing.assert_allclose(state.predict(X), Z @ batch, atol=0.25 * unit)
    assert state.intercept == pytest.approx(batch[-1], abs=0.03 * unit)


def test_standard_errors_are_the_sandwichs():
    X, y = draw("square", 8192, theta=np.ones(NARROW))
    y = X.sum(1) + (y - X.sum(1)) * X[:, 0]
    Z = X - X.mean(0)
    residuals, bread = y - LinearRegression().fit(X, y).predict(X), np.linalg.inv(Z.T @ Z)
    robust = np.sqrt(np.diag(bread @ (Z.T * residuals**2) @ Z @ bread))
    assert robust[0] > 1.5 * robust[1]
    np.testing.assert_allclose(learned("square", X, y).standard_error, robust, rtol=0.1)


@each_loss
def test_intervals_cover(loss):
    states = [learned(loss, *draw(loss, 1024, seed)) for seed in range(25)]
    assert 0.9 < np.mean([np.abs(s.debiased - THETA) < 1.96 * s.standard_error for s in states]) < 0.99


@pytest.mark.parametrize(("rho", "gain"), [(0.0, 1.0), (0.9, 1.4)])
def test_it_beats_the_lasso_on_a_sparse_problem(rho, gain):
    gains = []
    for X, y, theta in map(Simulation(rows=1024, dim=200, rho=rho).draw, range(4)):
        state = learned("square", X, y)
        gains.append(error(LassoCV().fit(X, y).coef_, theta) - error(state.estimate, theta))
        assert 3 <= np.count_nonzero(state.sparse_estimate) <= 8
    assert np.mean(gains) > gain


def test_it_is_a_ridge_on_a_dense_problem():
    rng = np.random.default_rng(0)
    X, theta = rng.normal(size=(384, 200)), 0.1 * rng.normal(size=200)
    y = X @ theta + rng.normal(size=len(X))
    best = np.linalg.solve(X.T @ X + 100 * np.eye(200), X.T @ y)  # the mean under the true prior
    assert error(learned("square", X, y).estimate, theta) < error(best, theta) + 0.15


@pytest.mark.parametrize("key", [lambda X, y: y, lambda X, y: -y, lambda X, y: X[:, 1]])
def test_the_square_loss_ignores_the_order(key):
    X, y = draw("square")
    X[:, 2], y = y > 3, y + 5 * (y > 3)  # in one order, this column is zero until the last block
    order = np.argsort(key(X, y))
    shuffled, ordered = learned("square", X, y), learned("square", X[order], y[order])
    # That is the sweeps' tolerance after a block with 1/32 of the rows.
    np.testing.assert_array_less(np.abs(ordered.estimate - shuffled.estimate), 0.75 * shuffled.standard_error)


@each_loss
@pytest.mark.parametrize(("unit", "offset"), [(1e25, 0), (1e-25, 0), (1, 1e6)])
def test_the_units_of_the_columns_are_immaterial(loss, unit, offset):
    X, y = draw(loss)
    plain, state = learned(loss, X, y), learned(loss, X * unit + offset, y, np.full(len(y), unit))
    assert_sound(state)
    np.testing.assert_allclose(state.estimate * unit, plain.estimate, atol=0.01)
    np.testing.assert_allclose(state.predict(X * unit + offset), plain.predict(X), atol=0.06, rtol=0.06)


@pytest.mark.parametrize("loss", ["square", "quantile"])
@pytest.mark.parametrize(("unit", "offset"), [(1e15, 0), (1e-15, 0), (1, 1e6)])
def test_the_units_of_the_target_are_immaterial(loss, unit, offset):
    X, y = draw(loss)
    state = learned(loss, X, y * unit + offset)
    assert_near(state, THETA * unit)
    assert state.intercept == pytest.approx(offset, abs=0.1 * unit)


@pytest.mark.parametrize("mean", [0.02, 1e6])
def test_counts_of_any_size(mean):
    X = draw("poisson")[0]
    state = learned("poisson", X, y := np.random.default_rng(0).poisson(mean * np.exp(X @ THETA)))
    assert_near(state, THETA)
    assert np.mean(state.predict(X)) == pytest.approx(y.mean(), rel=0.1)


def test_a_quantile_ignores_gross_outliers_and_survives_ties():
    X, y = draw("quantile")
    assert_near(learned("quantile", X, np.where(np.arange(len(y)) % 50, y, 1e9)), THETA)
    state = learned("quantile", X, np.maximum(y - 3, 0), quantile=0.1)
    assert_sound(state)
    np.testing.assert_allclose(state.predict(X), 0, atol=0.02)


@each_loss
def test_constant_duplicated_and_rare_columns(loss):
    X, y = draw(loss)
    X[:, 0], X[:, 2], X[:, 3] = 7.1, X[:, 1], np.arange(len(y)) == 2000
    state = learned(loss, X, y)
    assert_sound(state)
    assert state.estimate[0] == state.inclusion[0] == 0
    assert state.standard_error[0] > 1e18
    for estimate in (state.estimate, state.sparse_estimate):
        assert estimate[1] + estimate[2] == pytest.approx(1, abs=0.15)


@pytest.mark.parametrize("seed", range(3))
def test_one_wild_target_picks_no_rare_column(seed):
    X, y = draw("square", seed=seed)
    X[:, 0], y[700] = np.arange(len(y)) == 700, 60
    assert abs(learned("square", X, y).estimate[0]) < 10


def test_rare_levels_that_separate_the_classes_stay_in_bounds():
    """Their rows' curvature vanishes, and must not take the prior's hold on them with it."""
    rng = np.random.default_rng(0)
    levels = np.sort(rng.integers(0, NARROW, 1024))
    state = learned(
        "logistic", np.eye(NARROW)[levels], 1.0 * (rng.random(1024) < np.resize([0, 0.5, 1], NARROW)[levels])
    )
    assert_sound(state)
    assert np.abs(state.estimate).max() < 40
    np.testing.assert_allclose(state.predict(np.eye(NARROW)), np.resize([0, 0.5, 1], NARROW), atol=0.15)


@each_loss
@pytest.mark.parametrize("rows", [0, 1, 2, 8])
def test_fewer_rows_than_columns(loss, rows):
    X, y = draw(loss)
    state = learned(loss, X[:rows], y[:rows])
    assert_sound(state)
    assert np.isfinite(state.predict(X)).all()
    assert_near(learned(loss, X[rows:], y[rows:], state=state), THETA)


@pytest.mark.parametrize(
    ("loss", "target", "expected"),
    [("square", 3, 3), ("quantile", -3, -3), ("poisson", 3, 3), ("poisson", 0, 1 / 1025), ("logistic", 0, 0.5 / 1025)],
)
def test_a_constant_target(loss, target, expected):
    state = learned(loss, draw(loss, 1024)[0], np.full(1024, target))
    assert_sound(state)
    np.testing.assert_allclose(state.predict(np.ones(NARROW)), expected, rtol=1e-3)


def test_rows_before_the_first_event_count():
    """Without those that are no longer open, the rate would be five times as high."""
    X, y = draw("logistic", 4096, theta=0 * THETA)
    y = y * (np.arange(len(y)) > 3800)
    assert np.mean(learned("logistic", X, y).predict(X)) == pytest.approx(y.mean(), rel=0.5)


@each_loss
def test_a_half_life_forgets(loss):
    before = learned(loss, *draw(loss, theta=-THETA), half_life=150)
    assert_near(learned(loss, *draw(loss, seed=1), state=before), THETA)


def test_a_half_life_is_a_weight_for_each_row():
    X, y = draw("square", 500)
    weighted = learned("square", X, y, 0.5 ** (np.arange(500)[::-1] / 100))
    np.testing.assert_allclose(learned("square", X, y, half_life=100).estimate, weighted.estimate, atol=0.01)


@pytest.mark.parametrize("most", [0, 1, 2, 5])
def test_max_features_keeps_the_best_subset(most):
    X, y = draw("square", theta=0.7 ** np.arange(NARROW))
    X[:, -1] = X[:, 0]  # a column's twin is no reason to leave it out
    state = learned("square", X + 3, y, max_features=most)
    assert np.count_nonzero(state.sparse_estimate) == most < np.count_nonzero(state.estimate)
    best = LinearRegression().fit(X[:, :most], y).predict(X[:, :most]) if most else y.mean()
    np.testing.assert_allclose(state.predict(X + 3, sparse=True), best, atol=0.08)
    np.testing.assert_allclose((X + 3) @ state.sparse_estimate + state.sparse_intercept, best, atol=0.08)


@pytest.mark.parametrize("loss", ["square", "poisson"])
@pytest.mark.heavy
def test_each_target_gets_its_own_model(loss):
    X, Y = draw(loss)[0], np.column_stack([draw(loss, theta=theta)[1] for theta in (THETA, 0 * THETA, THETA[::-1])])
    state = learned(loss, X, Y, targets=3)
    assert (state.predict(X).shape, state.predict(X[0]).shape) == (Y.shape, (3,))
    for k, alone in enumerate(learned(loss, X, y) for y in Y.T):
        np.testing.assert_allclose(
            state.predict(X, sparse=True)[:, k], alone.predict(X, sparse=True), atol=0.01, rtol=0.01
        )
        for name in FIELDS:
            np.testing.assert_allclose(getattr(state, name)[k], getattr(alone, name), atol=0.02, err_msg=name)


@pytest.mark.parametrize("loss", LOSSES)
@pytest.mark.slow
def test_rows_blocks_and_the_whole_table_agree(loss):
    (X, y), start = draw(loss), glm.init(glm.Params(NARROW, loss))
    whole = glm.step(start, (X, y))
    for state in (saew_jax.scan(glm, start, X, y).state, learned(loss, X, y)):
        assert_near(state, whole.estimate, errors=1.0)


@pytest.mark.slow
def test_a_long_float32_stream_keeps_its_digits():
    X, y = draw("square", 200_000)
    X, y = X[:, [1, 4]] + 1000, y - 50
    state = saew_jax.scan(glm, glm.init(glm.Params(2)), X, y).state
    assert_near(state, LinearRegression().fit(X, y).coef_, errors=0.1)
    np.testing.assert_allclose(state.standard_error, 0.5 / np.sqrt(len(y)), rtol=0.02)
