"""The gamma and Tweedie losses, in every way in, against scikit-learn and the truth."""

import pickle

import dask.array as da
import numpy as np
import pandas as pd
import pytest
from cli_support import saew_json
from scipy import sparse
from sklearn.linear_model import TweedieRegressor
from sklearn.metrics import d2_tweedie_score, mean_tweedie_deviance
from support import NARROW, assert_same_model, linear

import saew_jax
from benchmarks import problems
from saew_jax import fit, glm
from saew_jax._losses.tweedie import Tweedie
from saew_jax.estimators import SAEWTweedieRegressor

pytestmark = pytest.mark.heavy
each_power = pytest.mark.parametrize("power", [1.2, 1.7, 2])


def claims(rows, power, offset=0):
    X, _, theta = linear(rows)
    return X, problems.amounts(np.exp(X @ theta / 2 + offset), power, 0.8, np.random.default_rng(5)), theta / 2


@each_power
def test_its_value_is_the_deviance(power):
    X, y, _ = claims(500, power)
    ours = Tweedie.at_power(power).value(X[:, 0], y).mean()
    assert ours == pytest.approx(mean_tweedie_deviance(y, np.exp(X[:, 0]), power=power))


@each_power
@pytest.mark.parametrize("unit", [1e-6, 1, 1e9])
def test_it_matches_maximum_likelihood_with_weights_and_offsets(power, unit):
    offset, weights = np.random.default_rng(2).uniform(0.1, 2, (2, 3000))
    X, y, _ = claims(3000, power, offset)
    peer = TweedieRegressor(power=power, alpha=0, solver="newton-cholesky", tol=1e-8)
    peer.fit(X, y / np.exp(offset), weights * np.exp((2 - power) * offset))
    model = fit(X, unit * y, loss="tweedie", power=power, sample_weight=weights, offset=offset, keep=range(NARROW))
    np.testing.assert_allclose([model.intercept - np.log(unit), *model.coef], [peer.intercept_, *peer.coef_], atol=5e-3)


def by_fit(X, y, power):
    model = fit(X, y, loss="tweedie", power=power)
    assert model.progressive_loss < model.baseline_loss
    return model.coef


def by_forecast(X, y, power):
    run = saew_jax.backtest(X[:5000], y[:5000], loss="tweedie", power=power, coverage=0.8)
    is_covered, is_high = (run.lower <= y[:5000]) & (y[:5000] <= run.upper), run.predictions > 2
    assert abs(is_covered[is_high].mean() - 0.8) < 0.06 and run.lower.min() >= 0
    return np.log(run.model.forecast(np.eye(NARROW)) / run.model.forecast(np.zeros((1, NARROW))))


def by_estimator(X, y, power):
    estimator = SAEWTweedieRegressor(power=power).fit(X, y)
    assert estimator.score(X, y) == pytest.approx(d2_tweedie_score(y, estimator.predict(X), power=power))
    return estimator.coef_


def by_glm(X, y, power):
    return saew_jax.scan(glm, glm.init(glm.Params(NARROW, power=power)), X[:8192], y[:8192], block=1024).state.estimate


def by_grid(X, y, power):
    return fit(X, y, loss="tweedie", power=power, refit=False).coef


def by_sparse_learner(X, y, power):
    return by_fit(sparse.hstack([X, sparse.eye_array(len(y), 2000)], "csr"), y, power)[:NARROW]


def by_dask(X, y, power):
    return by_fit(da.from_array(X, (5000, NARROW)), y, power)


def by_command(X, y, power):
    pd.DataFrame(X).add_prefix("x").assign(y=y).to_csv("data.csv", index=False)
    report = saew_json(f"fit data.csv --target y --power {power}")
    assert (report["loss"], report["power"]) == (("gamma", None) if power == 2 else ("tweedie", power))
    return [report["coefficients"].get(f"x{k}", 0) for k in range(NARROW)]


@pytest.mark.usefixtures("in_tmp_path")
@pytest.mark.parametrize("power", [1.4, 2])
@pytest.mark.parametrize(
    "way",
    [by_fit, by_estimator]
    + [
        pytest.param(way, marks=pytest.mark.heavy)
        for way in (by_forecast, by_dask, by_command, by_glm, by_grid, by_sparse_learner)
    ],
)
def test_it_finds_the_effects(way, power):
    X, y, theta = claims(50_000, power)
    np.testing.assert_allclose(way(X, y, power), theta, atol=0.04)


def test_a_saved_model_keeps_its_power_and_the_ends_are_other_losses():
    X, y, _ = claims(600, 2)
    first = pickle.loads(pickle.dumps(fit(X[:300], y[:300], loss="tweedie", power=1.3)))
    assert_same_model(first.update(X[300:], y[300:]), fit(X, y, loss="tweedie", power=1.3))
    for power, name in (1, "poisson"), (2, "gamma"):
        assert_same_model(fit(X, y, loss="tweedie", power=power), fit(X, y, loss=name))


def test_a_group_without_claims_keeps_a_positive_mean():
    X, y, _ = claims(1000, 1.5)
    X[:, 0] = np.arange(1000) % 10 == 0
    assert 1e-5 < fit(X, y * (1 - X[:, 0]), loss="tweedie").predict(X)[::10].mean() < 0.1 * y.mean()
    assert 0 < fit(X, 0 * y, loss="tweedie").predict(X).max() < 0.01


@pytest.mark.parametrize(
    ("value", "options", "message"),
    [
        (0, {"loss": "gamma"}, "positive amount.*got 0 at row 7"),
        (-1, {"loss": "tweedie"}, "non-negative amount.*got -1 at row 7"),
        (1, {"loss": "tweedie", "power": 3}, "power must be a number from 1"),
        (1, {"loss": "tweedie", "power": "1.5"}, "power must be a number from 1"),
        (1, {"loss": "gamma", "power": 2}, "no meaning with loss='gamma'"),
        (1, {"power": 1.5}, "Pass loss='tweedie'"),
    ],
)
def test_bad_input(value, options, message):
    with pytest.raises(ValueError, match=message):
        fit(linear(20)[0], np.where(np.arange(20) == 7, value, 1.0), **options)
