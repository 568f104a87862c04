"""Live models: `forecast`, `backtest` and intervals."""

import itertools
import pickle

import numpy as np
import pandas as pd
import pytest
from scipy import sparse
from support import assert_same_model, linear, task

import saew_jax
from saew_jax import backtest, fit

pytestmark = pytest.mark.heavy
BAND = {"loss": "quantile", "quantile": [0.9, 0.1]}


def wide_sparse(rows):
    rng = np.random.default_rng(0)
    X = sparse.hstack([sparse.random_array((rows, 10), density=0.3, rng=rng), sparse.eye_array(rows, 1100)], "csr")
    return X, X[:, :10] @ np.arange(10) + 0.1 * rng.normal(size=rows)


KINDS = {
    "square": lambda: (*linear(150)[:2], {"coverage": 0.8}),
    "a new indicator": lambda: ((found := switching_on(90, rows=150))[0], found[1] + 20 * found[0][:, -1], {}),
    "logistic": lambda: task("logistic", 150),
    "poisson": lambda: task("poisson", 150),
    "multinomial": lambda: (*task("multinomial", 150)[:2], {"loss": "logistic", "classes": [0, 1, 2]}),
    "band": lambda: (*linear(150)[:2], BAND | {"coverage": 0.8}),
    "half-life": lambda: (*linear(400)[:2], {"half_life": 20}),
    "grid": lambda: (*linear(150)[:2], {"refit": False}),
    "sparse": lambda: (*wide_sparse(300), {"half_life": 100, "coverage": 0.8}),  # it has pages of 256 rows
}
each_kind = pytest.mark.parametrize(
    "kind", [*list(KINDS)[:7], *(pytest.param(kind, marks=pytest.mark.slow) for kind in list(KINDS)[7:])]
)


@each_kind
def test_a_backtest_equals_the_live_loop(kind):
    X, y, options = KINDS[kind]()
    run, model = backtest(X, y, **options), fit(X[:30], y[:30], **options)
    for row in range(30, len(y)):
        now = slice(row, row + 1)
        np.testing.assert_array_equal(model.forecast(X[now]), run.predictions[now])
        if "coverage" in options:
            np.testing.assert_array_equal(model.interval(X[now]), (run.lower[now], run.upper[now]))
        model = model.update(X[now], y[now])
    assert_same_model(model, run.model)
    assert_same_model(model, fit(X, y, **(options | {"coverage": None})))


@each_kind
@pytest.mark.filterwarnings("ignore:The rows seem")
def test_a_later_row_never_changes_an_earlier_forecast(kind):
    X, y, options = KINDS[kind]()
    run = backtest(X, y, **options)
    for row in (5, 64, 102):
        later = np.arange(len(y)) >= row
        other_X = sparse.diags_array(1.0 + 999 * (np.arange(len(y)) > row)) @ X
        other = backtest(other_X, np.where(later, abs(1 - y), y), **options)
        for ours, changed in zip(run[:3], other[:3], strict=True):
            if ours is not None:
                np.testing.assert_array_equal(ours[: row + 1], changed[: row + 1])
                assert (ours[row + 1 :] != changed[row + 1 :]).any()


@pytest.mark.filterwarnings("ignore:sample_weight is so uneven")
def test_forecasts_do_not_depend_on_cuts_or_saves_across_pages(tmp_path):
    X, y, _ = linear(4300)
    weights = np.arange(4300) % 50.0
    cuts = [0, 7, 1000, 4150, 4179, 4180, 4181, 4250]
    chunks = [(X[a:b], y[a:b], weights[a:b]) for a, b in itertools.pairwise(cuts)]
    run = backtest(X, y, sample_weight=weights, coverage=0.9)
    np.testing.assert_array_equal(backtest(iter(chunks), coverage=0.9).lower, run.lower[:4250])
    plain, tracked = fit(iter(chunks[:1])), fit(iter(chunks[:1]), coverage=0.9)
    for chunk, stop in zip(chunks[1:], cuts[2:], strict=True):
        plain, tracked = plain.update(iter([chunk])), pickle.loads(pickle.dumps(tracked.update(iter([chunk]))))
        assert plain.forecast(X[stop:])[0] == run.predictions[stop]
        assert tracked.interval(X[stop:])[1][0] == run.upper[stop]
    tracked.save(tmp_path / "small", resumable=False)
    small = saew_jax.load(tmp_path / "small")
    np.testing.assert_array_equal(small.forecast(X), tracked.predict(X))
    np.testing.assert_allclose(np.ptp(small.interval(X), 0), np.ptp(tracked.interval(X), 0))


def test_between_solves_it_is_least_squares_on_the_features():
    X, y, theta = linear(1000)
    Z = np.column_stack([np.ones(1000), X[:, theta != 0]])
    exact, stale = (Z @ np.linalg.lstsq(Z[:rows], y[:rows])[0] for rows in (997, 513))
    assert abs(fit(X, y).forecast(X) - exact).max() < 0.01 * abs(stale - exact).max()


@pytest.mark.parametrize("loss", ["square", "quantile", "logistic", "poisson", "multinomial"])
def test_forecasts_stay_near_predictions(loss):
    X, y, options = task(loss, 1000)
    model, stale = fit(X, y, **options), fit(X[:513], y[:513], **options)
    assert np.std(model.forecast(X) - model.predict(X)) < 0.5 * np.std(stale.predict(X) - model.predict(X))


def recursive_least_squares(X, y):
    Z = np.column_stack([np.ones(len(y)), X])
    grams, rights = np.cumsum(Z[:, :, None] * Z[:, None], 0), np.cumsum(Z * y[:, None], 0)
    thetas = np.linalg.solve(grams + 1e-3 * np.eye(Z.shape[1]), rights[..., None])[..., 0]
    return np.append(0, np.sum(Z[1:] * thetas[:-1], 1))


def switching_on(start, rows=1500, dim=9):
    rng = np.random.default_rng(start)
    X = rng.normal(size=(rows, dim))
    X[:, -1] = np.arange(rows) >= start
    return X, X[:, 0] + rng.normal(size=rows), rng


@pytest.mark.parametrize(("start", "effect"), [(700, 2), (1023, 10), (1025, -10), (1102, 1000)])
def test_a_new_indicator_is_taken_up_as_fast_as_by_recursive_least_squares(start, effect):
    X, y, _ = switching_on(start)
    y += effect * X[:, -1]
    ours, peer = (
        np.mean((each - y)[200:] ** 2) for each in (backtest(X, y).predictions, recursive_least_squares(X, y))
    )
    assert ours < 1.1 * peer


@pytest.mark.parametrize("loss", ["quantile", "logistic", "poisson", "multinomial"])
def test_a_new_indicator_is_taken_up_under_every_loss(loss):
    X, signal, rng = switching_on(1100, rows=1140)
    signal += 4 * X[:, -1] - 2
    targets = {
        "logistic": signal > 0,
        "multinomial": np.digitize(signal, [-2, 0]),
        "poisson": rng.poisson(np.exp(signal / 2)),
    }
    model = fit(X, targets.get(loss, signal), loss=loss)
    on, off = (np.eye(1, 9, 8) * value for value in (1, 0))
    ours, solved = (np.ravel(method(on) - method(off))[-1] for method in (model.forecast, model.predict))
    assert ours == pytest.approx(solved, rel=0.3)


@pytest.mark.parametrize("limits", [{"max_features": 1}, {"nonnegative": True}], ids=str)
def test_a_new_indicator_stays_out_if_the_constraints_say_so(limits):
    X, y, _ = switching_on(1100, rows=1110)
    model = fit(X, y - 10 * X[:, -1], **limits)
    assert model.forecast(np.eye(1, 9, 8)) == model.forecast(np.zeros((1, 9)))


@pytest.mark.parametrize("options", [{"half_life": 1}, {"intercept": False, "max_features": 0}], ids=str)
def test_a_new_indicator_with_next_to_no_model(options, capfd):
    X, y, _ = switching_on(1400)
    assert np.isfinite(backtest(X, y + 100 * X[:, -1], **options).predictions).all()
    assert capfd.readouterr() == ("", "")


def test_a_half_life_follows_a_new_feature():
    X, y, _ = linear(2000)
    y[1000:] += 2 * X[1000:, 0]
    forgetting, steady = (np.mean((backtest(X, y, half_life=h).predictions - y)[1600:] ** 2) for h in (100, None))
    assert forgetting < 0.02 < 1 < steady


@pytest.mark.parametrize("loss", ["square", "quantile", "logistic", "poisson", "multinomial"])
@pytest.mark.parametrize("scale", [1, 1e-60])
def test_a_wild_row_gives_no_nan(loss, scale):
    X, y, options = task(loss, 200)
    X *= scale
    X[150] = 1e60
    assert np.isfinite(backtest(X, y, **options).predictions).all()


@pytest.mark.parametrize("growth", [20, 1 / 20])
def test_coverage_holds_before_and_after_the_noise_changes(growth):
    X, y, theta = linear(1600)
    y[800:] += (growth - 1) * (y - 2 - X @ theta)[800:]
    run = backtest(X, y, coverage=0.9)
    np.testing.assert_allclose(((run.lower <= y) & (y <= run.upper)).reshape(2, -1).mean(1), 0.9, atol=0.02)
    assert np.mean((run.upper - run.lower)[1200:]) < 1.2 * 2 * np.quantile(abs(run.predictions - y)[1200:], 0.9)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda X, y: fit(X, y).interval(X), "Pass a coverage"),
        (lambda X, y: backtest(X, y, coverage=90), "coverage must be"),
        (lambda X, y: backtest(X, y > 2, loss="logistic", coverage=0.9), "coverage has no meaning"),
        (lambda X, y: backtest(X, np.where(np.arange(20) == 13, np.nan, y)), "y has NaN at row 13"),
        (lambda X, y: fit(X, y).forecast(X[:, :3]), "3 columns"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(ValueError, match=message):
        call(*linear(20)[:2])


@pytest.mark.parametrize("form", [np.asarray, pd.DataFrame])
def test_a_live_loop_never_pays_for_a_final_solve(form, monkeypatch):
    X, y, _ = linear(320)
    model = saew_jax.fit(form(X[:300]), y[:300])
    monkeypatch.setattr("saew_jax._tables.engine.feeding.finished", None)
    for row in range(300, 320):
        model = model.update(form(X[row : row + 1]), y[row : row + 1])
        assert model.forecast(form(X[row : row + 1])) == pytest.approx(y[row], abs=0.5)
