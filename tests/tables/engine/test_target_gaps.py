"""Each of many targets is learned from its own rows, as if it had been fitted alone."""

import pickle

import dask.array as da
import numpy as np
import pandas as pd
import pytest
from scipy import sparse
from scipy.special import expit

from saew_jax import backtest, fit
from saew_jax.estimators import SAEWRegressor

pytestmark = [pytest.mark.heavy, pytest.mark.filterwarnings("error::RuntimeWarning")]
THETA = np.array([[1, 0, 0, 0.8, 0, 0], [0, -1, 0, 0, 0, 0], [0, 0, 0.7, 0.8, 0, 0], [0.5, 0, 0, 0, 0, 0.5]])


def table(rows, loss="square"):
    """The first target is whole. The others lack one group, the first rows, and most rows."""
    rng = np.random.default_rng(rows)
    X = rng.normal(size=(rows, 6))
    X[:, 3] = X[:, 3] > 0.5
    scores, shape = X @ THETA.T, (rows, 4)
    draws = {"logistic": rng.random(shape) < expit(scores), "poisson": rng.poisson(np.exp(scores))}
    Y = draws.get(loss, scores + 0.5 * rng.normal(size=shape)).astype(float)
    Y[X[:, 3] == 1, 1] = Y[: rows // 2, 2] = Y[rng.random(rows) < 0.8, 3] = np.nan
    return X, Y


def alone(X, Y, **options):
    return [fit(X[~np.isnan(y)], y[~np.isnan(y)], **options) for y in Y.T]


@pytest.mark.parametrize("loss", ["square", "huber", "quantile", "logistic", "poisson"])
def test_each_target_gets_its_own_fit(loss):
    X, Y = table(3000, loss)
    model, each = fit(X, Y, loss=loss), alone(X, Y, loss=loss)
    np.testing.assert_allclose(model.coef, [own.coef for own in each], atol=1e-6 if loss == "square" else 0.02)
    whole = [0, 1, 3]  # the other's baseline is its first value until the stream's next revision
    np.testing.assert_allclose(model.baseline_loss[whole], [each[k].baseline_loss for k in whole], rtol=0.05)
    assert model.rows == 3000 and (model.progressive_loss <= model.baseline_loss).all()


def in_calls(X, Y):
    whole = ~np.isnan(Y).any(1)
    model = pickle.loads(pickle.dumps(fit(X[whole][:50], Y[whole][:50]).update(X[:9000], Y[:9000])))
    return model.update(X[9000:], Y[9000:])


def wide(X):
    return sparse.hstack([X, sparse.random_array((len(X), 3000), density=0.001, rng=np.random.default_rng(0))], "csr")


WAYS = {
    "thinned": fit,
    "in calls": in_calls,
    "half-life": lambda X, Y: fit(X, Y, half_life=20_000),
    "grid": lambda X, Y: fit(X, Y, refit=False),
    "sparse": lambda X, Y: fit(wide(X), Y),
    "sparse, in pages": lambda X, Y: fit(wide(X), Y, half_life=30_000),
    "Dask": lambda X, Y: fit(da.from_array(X, (4000, 6)), da.from_array(Y, (4000, 4))),
    "Dask, sparse": lambda X, Y: fit(da.from_array(wide(X), (4000, -1), asarray=False), da.from_array(Y, (4000, 4))),
}


@pytest.mark.parametrize("way", WAYS)
def test_every_way_in(way, monkeypatch):
    monkeypatch.setattr("saew_jax._tables.engine.config._PAGE_ENTRIES", 100_000 if way == "Dask, sparse" else 4_000_000)
    np.testing.assert_allclose(WAYS[way](*table(80_000)).coef[:, :6], THETA, atol=0.1 if way == "grid" else 0.04)


def test_forecasts_intervals_errors_and_scores():
    X, Y = table(2400)
    run, known = backtest(X, Y, coverage=0.9), ~np.isnan(Y)
    assert np.isfinite(run.predictions).all()
    np.testing.assert_allclose(np.nanmean((run.predictions - Y)[1800:] ** 2, 0), 0.25, atol=0.06)
    np.testing.assert_allclose(np.sum((run.lower <= Y) & (run.upper >= Y), 0) / known.sum(0), 0.9, atol=0.02)
    model, shops = pickle.loads(pickle.dumps(run.model)).update(X[:0], Y[:0]), np.arange(2400) // 20
    with pytest.warns(UserWarning, match="cannot tell these features apart.*'x3'"):
        errors = [model.inference(**again)["standard_error"] for again in ({}, {"X": X, "y": Y, "cluster": shops})]
    for target, (own, y) in enumerate(zip(alone(X, Y), Y.T, strict=True)):
        rows = known[:, target]
        expected = own.inference(), own.inference(X=X[rows], y=y[rows], cluster=shops[rows])
        np.testing.assert_allclose(
            [each[target::4] for each in errors], [each["standard_error"] for each in expected], rtol=0.02
        )
    assert SAEWRegressor().fit(X, pd.DataFrame(Y)).score(X, pd.DataFrame(Y)) > 0.7


def test_a_row_without_any_target_is_dropped():
    X, Y = table(500)
    Y[::5] = np.nan
    assert fit(X, Y).rows == 400
