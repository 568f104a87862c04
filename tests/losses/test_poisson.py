"""Counts, and offsets."""

import json

import numpy as np
import pandas as pd
import pytest
from sklearn.linear_model import PoissonRegressor
from sklearn.metrics import mean_poisson_deviance
from support import NARROW, assert_same_model, linear

import saew_jax
from benchmarks import problems
from saew_jax import backtest, fit
from saew_jax._losses.poisson import Poisson
from saew_jax._tables.command.main import main
from saew_jax.estimators import SAEWPoissonRegressor

pytestmark = pytest.mark.heavy


def claims(rows, level=0.0, spread=0.0, seed=0):
    X, _, theta = linear(rows, seed=seed)
    rng = np.random.default_rng(seed + 1)
    offset = rng.normal(size=rows)
    return X, rng.poisson(np.exp(level + X @ theta / 2 + offset + spread * rng.normal(size=rows))), offset, theta / 2


def test_its_value_is_the_deviance():
    X, y, *_ = claims(500)
    assert Poisson().value(X[:, 0], y * 1.0).mean() == pytest.approx(mean_poisson_deviance(y, np.exp(X[:, 0])))


@pytest.mark.parametrize("rows", [2000, 40_000])
def test_it_matches_maximum_likelihood(rows):
    X, y, offset, _ = claims(rows)
    peer = PoissonRegressor(alpha=0, solver="newton-cholesky").fit(X, y / np.exp(offset), np.exp(offset))
    model = fit(X, y, loss="poisson", offset=offset, keep=range(NARROW))
    np.testing.assert_allclose(model.coef, peer.coef_, atol=1e-3)
    np.testing.assert_allclose(model.predict(X, offset=offset), peer.predict(X) * np.exp(offset), rtol=0.01)


@pytest.mark.parametrize(("level", "spread"), [(-3, 0), (0, 0), (8, 0), (2, 0.8)])
def test_it_finds_the_support_and_events_add_up(level, spread):
    X, y, offset, theta = claims(20_000, level, spread)
    model = fit(X, y, loss="poisson", offset=offset)
    assert np.flatnonzero(abs(model.coef) > 0.03).tolist() == np.flatnonzero(theta).tolist()
    assert model.predict(X, offset=offset).sum() == pytest.approx(y.sum(), rel=0.01)
    assert model.progressive_loss < model.baseline_loss


@pytest.mark.parametrize("options", [{}, {"refit": False}], ids=str)
@pytest.mark.parametrize("shift", [-20, 20])
def test_the_unit_of_exposure_moves_only_the_intercept(options, shift):
    X, y, offset, _ = claims(3000, level=-1)
    plain, moved = (fit(X, y, loss="poisson", offset=offset + each, **options) for each in (0, shift))
    np.testing.assert_allclose([moved.intercept + shift, *moved.coef], [plain.intercept, *plain.coef], atol=1e-3)


def test_no_events_at_all_or_in_one_group():
    X, y, *_ = claims(1000, level=1)
    assert 0 < fit(X, 0 * y, loss="poisson").predict(X).max() < 0.01
    X[:, 0] = np.arange(1000) % 10 == 0
    predictions = fit(X, y * (1 - X[:, 0]), loss="poisson").predict(X)
    assert 0 < predictions[::10].mean() < 0.1 * y.mean()


@pytest.mark.parametrize("busiest", [100, 2e4, 1e8])
@pytest.mark.parametrize("is_exposed", [False, True])
def test_quiet_groups_keep_their_own_rates_beside_busy_ones(busiest, is_exposed):
    rng, group = np.random.default_rng(1), np.arange(4000) % 5
    exposure = rng.lognormal(0, 1.0 * is_exposed, 4000)
    y = rng.poisson(exposure * np.array([0.05, 0.3, 4, 30, busiest])[group])
    model = fit(np.eye(5)[group], y, loss="poisson", offset=np.log(exposure))
    np.testing.assert_allclose(
        model.predict(np.eye(5), offset=0), np.bincount(group, y) / np.bincount(group, exposure), rtol=0.1
    )


def test_a_row_without_exposure_expects_nothing_and_teaches_nothing():
    X, y, offset, _ = claims(600)
    is_idle = np.arange(600) % 7 == 0
    y, offset = y * ~is_idle, np.where(is_idle, -np.inf, offset)
    run = backtest(X, y, loss="poisson", offset=offset, coverage=0.9)
    others = backtest(X[~is_idle], y[~is_idle], loss="poisson", offset=offset[~is_idle], coverage=0.9)
    assert_same_model(run.model, others.model)
    assert not (np.array(run[:3])[:, is_idle].any() or run.model.predict(X, offset=offset)[is_idle].any())
    np.testing.assert_array_equal(np.array(run[:3])[:, ~is_idle], others[:3])
    estimator = SAEWPoissonRegressor().fit(X, y + is_idle, sample_weight=~is_idle, offset=offset)
    assert estimator.score(X, y, offset=offset) == estimator.score(X[~is_idle], y[~is_idle], offset=offset[~is_idle])


@pytest.mark.usefixtures("in_tmp_path")
def test_the_command_takes_rows_without_exposure(capsys):
    X, y, offset, _ = claims(300)
    y[::7], offset[::7] = 0, -np.inf
    table = pd.DataFrame({"x": X[:, 0], "y": y, "o": offset})
    table.to_csv("a.csv", index=False)
    flags = ["--target", "y", "--loss", "poisson", "--offset", "o", "--holdout", "0.2", "--json", "--out", "m"]
    assert main(["fit", "a.csv", *flags]) == 0
    assert np.isfinite(json.loads(capsys.readouterr().out)["holdout"]["loss"])
    assert main(["predict", "m", "a.csv"]) == 0
    assert set(map(float, capsys.readouterr().out.split()[1::7])) == {0}
    table.assign(y=y + 1).to_csv("a.csv", index=False)
    assert main(["fit", "a.csv", *flags]) == 1
    assert "line 2" in capsys.readouterr().err


@pytest.mark.parametrize("level", [0, 4])
def test_intervals_widen_with_the_expected_count(level):
    X, y, offset, _ = claims(2500, level)
    run = backtest(X, y, loss="poisson", offset=offset, coverage=0.9)
    is_covered, order = ((run.lower <= y) & (y <= run.upper))[300:], np.argsort(run.predictions[300:])
    assert run.lower.min() >= 0 and abs(is_covered.mean() - 0.9) < 0.02
    assert min(is_covered[fifth].mean() for fifth in np.array_split(order, 5)) > 0.84


@pytest.mark.slow
@pytest.mark.parametrize("useful", [20, 1000])
def test_a_wide_sparse_table(useful):
    (X, _), rng = problems.sparse_problem(30_000, 3000, 1, seed=0), np.random.default_rng(0)
    theta, offset = np.append(0.2 * rng.choice([-1, 1], useful), np.zeros(3000 - useful)), rng.normal(size=30_000)
    y = rng.poisson(np.exp(X @ theta + offset))
    assert np.sum((fit(X, y, loss="poisson", offset=offset).coef - theta) ** 2) < 0.2 * theta @ theta


@pytest.mark.parametrize("loss", ["square", "quantile"])
def test_an_offset_in_the_targets_units_is_subtracted(loss):
    X, y, _ = linear(300)
    model, plain = fit(X, y, loss=loss, offset=X[:, 0]), fit(X, y - X[:, 0], loss=loss)
    assert_same_model(model, plain)
    np.testing.assert_allclose(model.predict(X, offset=3), plain.predict(X) + 3)


def test_offsets_go_through_chunks_files_and_backtests(tmp_path):
    X, y, offset, _ = claims(600)
    run = backtest(X, y, loss="poisson", offset=offset, coverage=0.9)
    fit(iter([(X[:500], y[:500], None, None, offset[:500])]), loss="poisson", coverage=0.9).save(tmp_path / "m")
    model = saew_jax.load(tmp_path / "m")
    assert model.interval(X[500:], offset=offset[500:])[1][0] == run.upper[500]
    assert_same_model(model.update(X[500:], y[500:], offset=offset[500:]), run.model)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda X, y, m: fit(X, y - (np.arange(50) == 7) * 99, loss="poisson"), "non-negative count.*row 7"),
        (lambda X, y, m: m.predict(X), "offset is missing"),
        (lambda X, y, m: m.update(X, y), "offset is missing"),
        (lambda X, y, m: m.predict(X, offset=[1, 2]), "offset must have one value"),
        (lambda X, y, m: m.predict(X, offset=np.full(50, np.inf)), "offset has infinity at row 0"),
        (lambda X, y, m: m.update(X, 0 * y + np.eye(50)[7], offset=-np.inf), "no exposure.*row 7"),
        (lambda X, y, m: fit(X, y, offset=-np.inf), "offset must be finite under the square loss.*row 0"),
        (lambda X, y, m: m.update(X, y, offset=365), "logarithm of the exposure"),
        (lambda X, y, m: fit(X, y).predict(X, offset=1), "fitted without one"),
        (lambda X, y, m: fit(X, y > 0, loss="logistic", offset=1), "offset cannot go with"),
    ],
)
def test_bad_input(call, message):
    X, y, offset, _ = claims(50)
    with pytest.raises(ValueError, match=message):
        call(X, y, fit(X, y, loss="poisson", offset=offset))
