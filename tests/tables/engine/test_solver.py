"""The solver's parts, against scikit-learn and plain least squares."""

import itertools
from dataclasses import replace

import numpy as np
import pytest
from scipy.special import softmax
from sklearn.linear_model import Lasso, LinearRegression, LogisticRegression

import saew_jax
from saew_jax._losses.logistic import Logistic
from saew_jax._losses.multinomial import Multinomial
from saew_jax._losses.square import Square
from saew_jax._tables.engine import summary
from saew_jax._tables.engine.config import Config
from saew_jax._tables.engine.rows import Rows
from saew_jax._tables.engine.solver import loo, newton, tableau
from saew_jax._tables.engine.solver.design import Design
from saew_jax._tables.engine.solver.objective import Objective


def walks(seed, rows=200, dim=10):
    rng = np.random.default_rng(seed)
    X = rng.normal(size=(rows, dim)).cumsum(1)
    return X, X[:, 2] - X[:, 5] + X[:, 6] + 0.3 * rng.normal(size=rows)


@pytest.mark.parametrize("seed", range(4))
def test_the_lasso_from_any_start(seed):
    X, y = walks(seed)
    X[:, 9] = X[:, 2] + X[:, 3]
    Z, start = np.column_stack([np.ones(200), X]), np.zeros(11)
    for alpha in (1, 1e-3, 0.3, 0.03):
        l1 = np.append(0, np.full(10, 200 * alpha))
        start = tableau.lasso(Z.T @ Z, Z.T @ (Z @ start - y), start, l1, np.zeros(11, bool))
        np.testing.assert_allclose(Z @ start, Lasso(alpha, tol=1e-13, max_iter=10**6).fit(X, y).predict(X), atol=1e-5)


@pytest.mark.parametrize("seed", range(4))
def test_the_subset_is_the_best_of_all(seed):
    X, y = walks(seed, dim=8)
    Z = np.column_stack([np.ones(200), X])

    def criterion(chosen):
        return np.linalg.lstsq(Z[:, chosen], y)[1][0] + sum(chosen)

    best = min(([True, *rest] for rest in itertools.product([False, True], repeat=8)), key=criterion)
    assert (
        tableau.subset(
            Z.T @ Z, Z.T @ y, float, 8, backward=True, kept=np.arange(0), sampled=tableau.Sampled(Z.T @ y, 0)
        ).tolist()
        == best
    )


def solved(X, y, losses, penalty=0.0):
    """The objective of these rows, and its minimum."""
    config, rows = Config(X.shape[1], losses), Rows(X, y, *np.ones((2, len(y))))
    known = summary.update(config, summary.init(config, rows), rows, [None] * len(losses))
    objective = replace(Objective.of(config, known, Design(config, known), config.groups[0]), penalty=penalty)
    return objective, newton.minimise(objective, objective.constant(), objective.constant() < np.inf, 1e-9)


def standardised(X):
    return (X - X.mean(0)) / X.std(0)


@pytest.mark.parametrize("seed", range(2))
def test_the_logistic_lasso(seed):
    X, y = walks(seed)
    y = (y > np.random.default_rng(seed).logistic(size=200)).astype(float)
    objective, theta = solved(X, y, (Logistic(),), penalty=2)
    peer = LogisticRegression(C=0.5, l1_ratio=1, solver="saga", tol=1e-9, max_iter=10**5).fit(standardised(X), y)
    [model] = objective.models(theta)
    ours = model.intercept + (X - objective.origin) @ model.coef
    np.testing.assert_allclose(ours, peer.decision_function(standardised(X)), atol=0.005)


@pytest.mark.parametrize("classes", [3, 8])
def test_the_multinomial_elastic_net(classes):
    rng = np.random.default_rng(classes)
    X = rng.normal(size=(1500, 6))
    y = np.argmax(X @ rng.normal(size=(6, classes)) + rng.gumbel(size=(1500, classes)), 1)
    objective, theta = solved(X, y * 1.0, Multinomial().heads(None, classes), penalty=4)
    peer = LogisticRegression(C=1 / 6, l1_ratio=2 / 3, solver="saga", tol=1e-8, max_iter=10**4).fit(standardised(X), y)
    ours = softmax(objective.design.predictions(theta), 0).T
    np.testing.assert_allclose(ours, peer.predict_proba(standardised(X)), atol=0.005)


def test_a_lasso_coefficient_of_a_rare_indicator_stops_at_zero():
    X, y = walks(0, rows=300)
    X[:, 9] = np.arange(300) < 2
    y[:2] += 1.2, 0
    (objective, theta), scale = solved(X, y, (Square(),), penalty=3), X.std(0)
    without = Lasso(3 / 299, tol=1e-12, max_iter=10**6).fit(X[1:] / scale, y[1:])
    assert theta[0, 10] > 0 == without.coef_[9]
    left_out = objective.y_origins[0] + loo.assessed(objective, theta).left_out[0, 0]
    assert left_out == pytest.approx(without.predict(X[:1] / scale)[0], abs=0.03)


def test_rows_left_out_are_predicted_as_refits_would():
    X, y = walks(0, rows=60)
    X[0], y[0] = 30 * X[0], 30 * y[0]  # of high leverage
    X[:, 9] = np.arange(60) == 7  # which one row alone holds up
    objective, theta = solved(X, y, (Square(),))
    found = loo.assessed(objective, theta)
    left_out, fitted = (objective.y_origins[0] + each[0] for each in (found.left_out, found.predictions))
    refits = [LinearRegression().fit(np.delete(X, i, 0), np.delete(y, i)).predict(X[[i]])[0] for i in range(60)]
    np.testing.assert_allclose(left_out[1:], refits[1:], atol=1e-8)
    assert abs(left_out[0] - y[0]) > 10 * abs(fitted[0] - y[0])
    strengths = loo.strengths(objective, found)[0, 1:]
    assert strengths[9] < 2 < 10 < strengths[[2, 5, 6]].min()


@pytest.mark.parametrize("rows", [1, 2, 3, 5, 8, 21])
@pytest.mark.parametrize("quantile", [0.5, 0.25, 0.9])
def test_with_nothing_to_learn_a_quantile_of_few_rows_minimises_the_pinball_loss(rows, quantile):
    y = np.random.default_rng(rows).lognormal(5, 3, rows)
    found = saew_jax.fit(np.ones((rows, 1)), y, loss="quantile", quantile=quantile).intercept
    ours, *others = (np.mean((y - each) * (quantile - (y < each))) for each in (found, *y))
    assert ours <= min(others) + 1e-9 * y.max()
