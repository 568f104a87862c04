"""The solvers and the risk estimate behind the refit, against scikit-learn and plain least squares."""

import itertools

import numpy as np
import pytest
from sklearn.linear_model import Lasso, LinearRegression, LogisticRegression

from saew_jax._fit import sample
from saew_jax._fit.config import Config
from saew_jax._fit.experts import refit
from saew_jax._fit.experts.refit import newton, risk, tableau
from saew_jax._fit.experts.refit.design import Design
from saew_jax._fit.experts.refit.objective import Objective
from saew_jax._fit.linear import Units, intercept
from saew_jax._fit.rows import Rows
from saew_jax._fit.scaling import Columns
from saew_jax._losses import Logistic, Square, target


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
        start = tableau.lasso(Z.T @ Z, Z.T @ (Z @ start - y), start, np.append(0, np.full(10, 200 * alpha)))
        np.testing.assert_allclose(Z @ start, Lasso(alpha, tol=1e-13, max_iter=10**6).fit(X, y).predict(X), atol=1e-5)


@pytest.mark.parametrize("seed", range(4))
def test_the_subset_is_the_best_of_all(seed):
    X, y = walks(seed, dim=8)
    Z = np.column_stack([np.ones(200), X])

    def criterion(chosen):
        return np.linalg.lstsq(Z[:, chosen], y)[1][0] + sum(chosen)

    best = min(([True, *rest] for rest in itertools.product([False, True], repeat=8)), key=criterion)
    assert tableau.subset(Z.T @ Z, Z.T @ y, float, 8, backward=True).tolist() == best


def objective_of(X, y, loss):
    rows, dim = X.shape
    ones, config = np.ones(rows), Config(dim, (loss,))
    summary = target.update(target.init(y[0]), y, ones, ones, 1.0, False)
    units = Units(
        X[0], 0.0, Columns(rows, X.mean(0), X.var(0), *[np.ptp(X, 0)] * 2), loss.baseline(summary), loss.spread(summary)
    )
    dropped = refit.init(config).dropped
    design = Design(sample.arriving(Rows(X, y, ones, ones), rows, 1), rows, units, config, dropped.columns)
    return Objective.of(design, 0, dropped, units)


@pytest.mark.parametrize("seed", range(2))
def test_the_logistic_lasso(seed):
    X, y = walks(seed)
    y = (y > np.random.default_rng(seed).logistic(size=200)).astype(float)
    objective = objective_of(X, y, Logistic())
    model = objective.model(
        newton.minimise(objective, objective.constant(), np.arange(11), 1e-9, np.append(0, np.full(10, 2.0)))
    )
    Z = (X - X.mean(0)) / X.std(0)
    peer = LogisticRegression(C=0.5, l1_ratio=1, solver="saga", tol=1e-9, max_iter=10**5).fit(Z, y)
    ours = X @ model.slopes + intercept(objective.units, model)
    np.testing.assert_allclose(ours, peer.decision_function(Z), atol=1e-4)


def test_a_lasso_coefficient_of_a_rare_indicator_stops_at_zero():
    X, y = walks(0, rows=300)
    X[:, 9] = np.arange(300) < 2
    y[:2] += 1.2, 0
    objective, scale = objective_of(X, y, Square()), X.std(0)
    theta = newton.minimise(objective, objective.constant(), np.arange(11), 1e-9, np.append(0, np.full(10, 3.0)))
    without = Lasso(3 / 299, tol=1e-12, max_iter=10**6).fit(X[1:] / scale, y[1:])
    assert theta[10] > 0 == without.coef_[9]
    assert risk.rate(objective, theta).left_out[0] == pytest.approx(without.predict(X[:1] / scale)[0], abs=0.03)


def test_rows_left_out_are_predicted_as_refits_would():
    X, y = walks(0, rows=60)
    X[0], y[0] = 30 * X[0], 30 * y[0]  # of high leverage
    X[:, 9] = np.arange(60) == 7  # which one row alone holds up
    objective = objective_of(X, y, Square())
    rated = risk.rate(objective, newton.minimise(objective, objective.constant(), np.arange(11), 1e-9))
    refits = [LinearRegression().fit(np.delete(X, i, 0), np.delete(y, i)).predict(X[[i]])[0] for i in range(60)]
    np.testing.assert_allclose(rated.left_out[1:], refits[1:], atol=1e-8)
    assert abs(rated.left_out[0] - y[0]) > 10 * abs(rated.predictions[0] - y[0])
    strengths = risk.strengths(objective, rated)
    assert strengths[9] < 2 < 10 < strengths[[2, 5, 6]].min()
