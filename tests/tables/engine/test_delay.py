"""`backtest` and intervals when targets come late."""

import itertools
import pickle

import numpy as np
import pandas as pd
import pytest
from scipy import signal, sparse
from support import linear, task

import saew_jax
from saew_jax import backtest, fit

pytestmark = pytest.mark.heavy
DELAY = 7


def bent(rows):
    rng = np.random.default_rng(0)
    X = pd.DataFrame(rng.normal(size=(rows, 2)), columns=["a", "b"])
    return X, (3 * abs(X.a) + 0.1 * rng.normal(size=rows)).to_numpy(), {"curves": True, "coverage": 0.8}


def wide(rows):
    X, y, _ = linear(rows)
    return sparse.hstack([sparse.csr_array(X), sparse.eye_array(rows, 1100)], "csr"), y, {"coverage": 0.8}


KINDS = {
    "square": lambda: (*linear(120)[:2], {"coverage": 0.8}),
    "two targets": lambda: ((found := linear(120))[0], np.column_stack([found[1], -found[1]]), {"coverage": 0.8}),
    "logistic": lambda: task("logistic", 120),
    "sparse": lambda: wide(60),
}


@pytest.mark.parametrize("kind", KINDS)
def test_a_backtest_equals_the_live_loop_whose_targets_come_late(kind):
    X, y, options = KINDS[kind]()
    run = backtest(X, y, delay=DELAY, **options)
    model = fit(X[:30], y[:30], **options, **({"delay": DELAY} if "coverage" in options else {}))
    for known in range(30, len(y) - DELAY):
        now = slice(known + DELAY, known + DELAY + 1)
        np.testing.assert_array_equal(model.forecast(X[now]), run.predictions[now])
        if "coverage" in options:
            np.testing.assert_array_equal(model.interval(X[now]), (run.lower[now], run.upper[now]))
        model = model.update(X[known : known + 1], y[known : known + 1])


@pytest.mark.parametrize("row", [3, 60, 64, 125])
def test_no_forecast_or_shape_depends_on_a_target_that_has_not_come(row):
    X, y, options = bent(160)
    runs = (backtest(X, each, delay=DELAY, **options) for each in (y, np.where(np.arange(160) >= row, 5 - y**2, y)))
    for ours, changed in zip(*(run[:3] for run in runs), strict=True):
        np.testing.assert_array_equal(ours[: row + DELAY + 1], changed[: row + DELAY + 1])
        assert (ours != changed).any()


def test_shapes_go_on_forecasting_when_they_are_planned_anew():
    X, y, options = bent(160)
    assert abs(backtest(X, y, delay=DELAY, **options).predictions - y)[128:].mean() < 0.3


@pytest.mark.parametrize("kind", ["square", "two targets", "sparse"])
def test_cuts_saves_and_empty_rows_change_nothing(kind, tmp_path):
    X, y, options = KINDS[kind]()
    weights = 1.0 * (np.arange(len(y)) % 5 != 3)
    run = backtest(X, y, sample_weight=weights, delay=DELAY, **options)
    model = fit(X[:3], y[:3], delay=DELAY, **options)
    for start, stop in itertools.pairwise([3, 5, 6, 30, 33, len(y)]):
        model.save(tmp_path / "model")
        model = pickle.loads(pickle.dumps(saew_jax.load(tmp_path / "model")))
        model = model.update(X[start:stop], y[start:stop], sample_weight=weights[start:stop])
    np.testing.assert_array_equal(model.interval(X), run.model.interval(X))


def test_intervals_are_sized_on_errors_at_that_distance():
    """The level wanders, so a model that forgets is far better a row ahead than 30."""
    rng = np.random.default_rng(0)
    X, level = rng.normal(size=(3000, 1)), signal.lfilter([1], [1, -0.98], rng.normal(size=3000))
    y = X[:, 0] + level
    soon, late = (backtest(X, y, coverage=0.9, half_life=10, delay=delay) for delay in (0, 30))
    assert 0.87 < np.mean((late.lower <= y) & (y <= late.upper)) < 0.93
    assert np.mean(abs(late.predictions - y)[100:] <= (soon.upper - soon.predictions)[70:-30]) < 0.8


@pytest.mark.parametrize("delay", [-1, 1.5, True, "3", 10**12])
def test_a_bad_delay_is_named(delay):
    with pytest.raises(ValueError, match="delay must be a whole number"):
        backtest(*linear(20)[:2], delay=delay)


def test_fit_refuses_a_delay_that_would_do_nothing():
    with pytest.raises(ValueError, match="only with a coverage"):
        fit(*linear(20)[:2], delay=3)
