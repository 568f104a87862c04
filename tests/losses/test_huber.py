"""Huber's loss, in every way in, against reweighted least squares and the truth."""

import dask.array as da
import numpy as np
import pandas as pd
import pytest
from cli_support import saew_json
from scipy import sparse
from support import NARROW, linear

import saew_jax
from saew_jax import glm


def contaminated(rows, seed=0, unit=1.0):
    """One target in twenty is far too high."""
    X, y, theta = linear(rows, seed=seed, sigma=0.5)
    rng = np.random.default_rng(seed + 100)
    return X, unit * (y + (rng.random(rows) < 0.05) * rng.uniform(20, 200, rows)), unit * theta


def reweighted_least_squares(X, y):
    Z, weights = np.column_stack([np.ones(len(y)), X]), np.ones(len(y))
    for _ in range(100):
        theta = np.linalg.solve(Z.T * weights @ Z, Z.T * weights @ y)
        gaps = abs(y - Z @ theta)
        weights = np.minimum(1.345 * np.quantile(gaps, 0.68) / np.maximum(gaps, 1e-300), 1)
    return theta


@pytest.mark.parametrize("unit", [1e-9, 1, 1e9])
def test_it_matches_reweighted_least_squares_in_any_unit(unit):
    X, y, _ = contaminated(3000, unit=unit)
    model = saew_jax.fit(X, y, loss="huber", keep=range(NARROW))
    np.testing.assert_allclose([model.intercept, *model.coef], reweighted_least_squares(X, y), atol=0.005 * unit)


def test_under_gaussian_noise_it_is_more_efficient_than_the_median():
    def error(loss):
        draws = (linear(600, seed=seed, sigma=0.3) for seed in range(15))
        return np.mean([(saew_jax.fit(X, y, loss=loss, keep=range(NARROW)).coef - theta) ** 2 for X, y, theta in draws])

    assert error("huber") < min(1.15 * error("square"), error("quantile"))


def by_fit(X, y):
    return saew_jax.fit(X, y, loss="huber").coef


def by_forecast(X, y):
    model = saew_jax.backtest(X[:2000], y[:2000], loss="huber").model
    return model.forecast(np.eye(NARROW)) - model.forecast(np.zeros((1, NARROW)))


def by_glm(X, y):
    return saew_jax.scan(glm, glm.init(glm.Params(NARROW, loss="huber")), X[:4096], y[:4096], block=1024).state.estimate


def by_grid(X, y):
    return saew_jax.fit(X, y, loss="huber", refit=False).coef


def by_sparse_learner(X, y):
    return by_fit(sparse.hstack([X, sparse.eye_array(len(y), 2000)], "csr"), y)[:NARROW]


def by_dask(X, y):
    return by_fit(da.from_array(X, (5000, NARROW)), y)


def by_command(X, y):
    pd.DataFrame(X).add_prefix("x").assign(y=y).to_csv("data.csv", index=False)
    report = saew_json("fit data.csv --target y --loss huber")
    assert set(report["scores"]) == {"r2", "rmse", "loss"}
    return [report["coefficients"].get(f"x{k}", 0) for k in range(NARROW)]


@pytest.mark.usefixtures("in_tmp_path")
@pytest.mark.parametrize(
    "way",
    [by_fit, by_forecast, by_dask, by_command]
    + [pytest.param(way, marks=pytest.mark.slow) for way in (by_glm, by_grid, by_sparse_learner)],
)
def test_outliers_do_not_move_it(way):
    """Least squares is off by 0.1 on all the rows, and by 0.5 on the first 2,000."""
    X, y, theta = contaminated(60_000)
    np.testing.assert_allclose(way(X, y), theta, atol=0.04)


def test_targets_that_tie_or_fit_exactly():
    X = linear(200)[0]
    assert saew_jax.fit(X, np.full(200, 3.0), loss="huber").predict(X) == pytest.approx(3)
    assert saew_jax.fit(X, 2 * X[:, 1], loss="huber").predict(X) == pytest.approx(2 * X[:, 1], abs=1e-5)
