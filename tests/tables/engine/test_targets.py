"""Many targets, in every way in, against a fit of each alone and NumPy's least squares."""

import io
import pickle

import dask.array as da
import dask.dataframe as dd
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from cli_support import saew_json
from scipy import sparse
from scipy.special import expit
from sklearn.metrics import r2_score
from support import assert_same_model

from benchmarks import problems
from saew_jax import backtest, fit
from saew_jax._tables.command.main import main
from saew_jax.estimators import SAEWRegressor

pytestmark = pytest.mark.heavy
NAMES, UNITS = ["load", "price", "wind"], np.array([1, 1e6, 1e-4])


def drawn(rows, dim=20, targets=3, rho=0.5):
    """X, the linear predictions, the coefficients, and noise."""
    X, rng = problems.Simulation(rows, dim, rho=rho).draw(0)[0], np.random.default_rng(1)
    theta = np.array([rng.permutation(np.append([0.8, -0.6, 0.5], np.zeros(dim - 3))) for _ in range(targets)])
    return X, X @ theta.T, theta, rng.normal(size=(rows, targets))


def table(rows):
    """The targets are in units of their own, far from zero."""
    X, scores, theta, noise = drawn(rows)
    return pd.DataFrame(X).add_prefix("x"), pd.DataFrame((100 + scores + noise) * UNITS, columns=NAMES), theta


X, Y, THETA = table(1500)


@pytest.fixture(scope="module")
def model():
    return fit(X, Y)


def test_each_target_gets_least_squares_on_its_own_columns():
    X, scores, theta, noise = drawn(2000, 60, 40)
    weights = 1 + np.arange(2000) % 3
    found = fit(X, scores + noise, sample_weight=weights)
    assert np.sum((found.coef != 0) != (theta != 0)) <= 4
    for coef, intercept, y in zip(found.coef, found.intercept, (scores + noise).T, strict=True):
        Z = np.column_stack([np.ones(2000), X[:, coef != 0]])
        np.testing.assert_allclose(
            [intercept, *coef[coef != 0]], np.linalg.solve(Z.T * weights @ Z, Z.T * weights @ y), atol=1e-6
        )


def test_a_target_that_needs_the_whole_solver_gets_it():
    """Many weak effects, one outlier on a rare column, two near copies, noise, a constant and an exact formula."""
    rng = np.random.default_rng(0)
    X = rng.normal(size=(600, 50))
    X[:, 0], X[:, 2] = np.arange(600) == 7, X[:, 1] + 0.01 * rng.normal(size=600)
    signals = X[:, 3:].sum(1) / 12, 50 * X[:, 0], 100 * (X[:, 1] - X[:, 2]), 0 * X[:, 0]
    Y = np.column_stack([*(each + rng.normal(size=600) for each in signals), np.full(600, 3.0), 2 * X[:, 5]])
    np.testing.assert_allclose(fit(X, Y).coef, [fit(X, y).coef for y in Y.T], atol=0.03, rtol=0.01)


OPTIONS = [
    {"loss": "huber"},
    {"loss": "quantile", "quantile": 0.8},
    {"loss": "logistic"},
    {"loss": "poisson", "offset": np.arange(1200) % 3 / 2},
    {"loss": "gamma"},
    {"offset": np.arange(1200.0)},
    {"nonnegative": True},
    {"keep": [0, 7], "intercept": False},
    {"max_features": 2},
    {"half_life": 500},
    {"refit": False},
]


@pytest.mark.parametrize("options", OPTIONS, ids=lambda options: " ".join(options))
def test_every_loss_and_option_gives_the_single_fits(options):
    (X, scores, _, noise), rng = drawn(1200), np.random.default_rng(2)
    scores = scores + np.reshape(options.get("offset", 0), (-1, 1))
    draws = {
        "logistic": lambda: rng.random(scores.shape) < expit(scores),
        "poisson": lambda: rng.poisson(np.exp(scores)),
        "gamma": lambda: rng.gamma(2, np.exp(scores)),
    }
    Y, offset = draws.get(options.get("loss"), lambda: scores + noise)(), options.get("offset")
    together, alone = fit(X, Y, **options), [fit(X, y, **options) for y in Y.T]
    np.testing.assert_allclose(together.coef, [each.coef for each in alone], atol=0.03)
    np.testing.assert_allclose(together.baseline_loss, [each.baseline_loss for each in alone])
    assert (together.progressive_loss < together.baseline_loss).all()
    expected = np.transpose([each.predict(X, offset=offset) for each in alone])
    np.testing.assert_allclose(together.predict(X, offset=offset), expected, atol=0.1, rtol=0.1)


def test_predictions_carry_the_names(model):
    rows = X[5:8]
    predicted = model.predict(rows)
    assert list(predicted) == list(model.target_names) == NAMES and predicted.index.equals(rows.index)
    np.testing.assert_allclose(predicted, rows @ model.coef.T + model.intercept)
    assert model.predict(pl.from_pandas(rows)).columns == model.predict(pa.table(rows)).column_names == NAMES
    assert list(model.predict(rows.to_numpy())) == NAMES
    assert isinstance(fit(X, Y.to_numpy()).predict(rows), np.ndarray)
    assert set(model.summary()["target"]) == set(NAMES) and "3 targets" in repr(model)
    assert fit(X, Y[["load"]]).predict(rows).shape == (3,)


def test_updates_match_by_name_and_cuts_and_saving_change_no_bit():
    X, Y, _ = table(9000)
    first = pickle.loads(pickle.dumps(fit(X[:5000], Y[:5000])))
    assert_same_model(first.update(X[5000:], pl.from_pandas(Y[5000:][NAMES[::-1]])), fit(X, Y))
    assert list(first.predict(X[:2])) == NAMES


def test_forecasts_intervals_and_inference(model):
    run = backtest(X, Y, coverage=0.9)
    np.testing.assert_allclose((((run.predictions - Y) / UNITS)[500:] ** 2).mean(), 1, atol=0.12)
    np.testing.assert_allclose(((run.lower <= Y) & (run.upper >= Y)).mean(), 0.9, atol=0.02)
    assert list(run.model.forecast(X[:1])) == list(run.model.interval(X[:1])[0]) == NAMES
    together, alone = model.inference().to_pandas().query("target == 'wind'"), fit(X, Y.wind).inference()
    np.testing.assert_allclose(
        [together.estimate, together.standard_error], [alone["estimate"], alone["standard_error"]], rtol=0.01
    )


def by_sorted_stream(X, Y):
    order = np.argsort(Y.load.to_numpy())
    return fit(X.iloc[order], Y.iloc[order])


def by_sparse_learner(X, Y):
    return fit(sparse.hstack([X.to_numpy(), sparse.eye_array(len(X), 2000)], "csr"), Y)


def by_dask_frame(X, Y):
    parts = dd.from_pandas(X.join(Y), 20)
    found = fit(parts[list(X)], parts[NAMES])
    pd.testing.assert_frame_equal(found.predict(parts[list(X)]).compute(), found.predict(X))
    return found


def by_dask_array(X, Y):
    X = da.from_array(X.to_numpy(), (4000, 20))
    first = fit(X[:40_000], da.from_array(Y[:40_000].to_numpy(), (4000, 2)))
    assert first.predict(X).compute().shape == Y.shape
    return first.update(X[40_000:], Y[40_000:].to_numpy())


@pytest.mark.parametrize("way", [fit, by_sorted_stream, by_sparse_learner, by_dask_frame, by_dask_array])
def test_more_rows_than_the_sample(way):
    X, Y, theta = table(80_000)
    np.testing.assert_allclose(way(X, Y).coef[:, :20] / UNITS[:, None], theta, atol=0.025)


def test_the_estimator(model):
    estimator = SAEWRegressor().fit(X, Y)
    np.testing.assert_array_equal(estimator.coef_, model.coef)
    assert estimator.score(X, Y[NAMES[::-1]]) == pytest.approx(r2_score(Y, estimator.predict(X)))


@pytest.mark.usefixtures("in_tmp_path")
def test_the_command(capsys):
    X.join(Y.assign(price=Y.price.mask(Y.index == 3))).to_csv("a.csv", index=False)
    flags = "--target load --target price --target wind"
    reports = saew_json(f"fit a.csv {flags} --holdout 300 --inference --out m")["targets"]
    expected = fit(X[:1200], Y.assign(price=Y.price.mask(Y.index == 3))[:1200])
    assert [(each["target"], each["skipped_rows"], len(each["inference"])) for each in reports] == [
        (name, name == "price", 20) for name in NAMES
    ]
    scores = r2_score(Y[1200:], expected.predict(X[1200:]), multioutput="raw_values")
    np.testing.assert_allclose([each["scores"]["r2"]["model"] for each in reports], scores, rtol=1e-6)
    capsys.readouterr()
    assert main(["predict", "m", "a.csv"]) == 0
    pd.testing.assert_frame_equal(pd.read_csv(io.StringIO(capsys.readouterr().out)), expected.predict(X))
    expected.save("m")
    assert main(["show", "m"]) == 0
    assert capsys.readouterr().out.count("Scores on the training rows") == 3
    for more, message in (
        ("--plot a.png", "single --target"),
        ("--quantile 0.1,0.9", "one quantile"),
        ("--target wind", "twice"),
    ):
        assert main(f"fit a.csv {flags} {more}".split()) == 1
        assert message in capsys.readouterr().err


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda m: fit(X, Y.assign(price=np.nan)), "'price' has no value in any row"),
        (lambda m: fit(X, Y.assign(price=np.inf)), "infinity at row 0, column 'price'"),
        (lambda m: fit(X, Y.assign(wind="calm")), "column 'wind' has 'calm'"),
        (lambda m: fit(X, (Y * [1, -1, 1]).to_numpy(), loss="gamma"), "at row 0, column 1"),
        (lambda m: fit(X, Y[:-1].to_numpy()), "each of the 1500 rows"),
        (lambda m: fit(X, Y, loss="quantile", quantile=[0.1, 0.9]), "only one quantile"),
        (lambda m: fit(X, Y, loss="logistic", classes=["a", "b"]), "classes 0 and 1"),
        (lambda m: m.update(X, Y[NAMES[:2]]), "y lacks columns.*'wind'"),
        (lambda m: m.update(X, Y.load), "1 column.*3 target"),
        (lambda m: fit(X, Y.load).update(X, Y), "3 column.*1 target"),
    ],
)
def test_bad_input(model, call, message):
    with pytest.raises(ValueError, match=message):
        call(model)
