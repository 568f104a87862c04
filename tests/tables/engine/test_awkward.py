"""Outliers, tails, late columns and near copies. The right answer is the truth or an exact batch fit."""

import numpy as np
import pytest
from scipy import sparse
from scipy.special import expit
from sklearn.linear_model import LinearRegression
from support import NARROW, WIDE, linear, task

import saew_jax
from benchmarks import peers

pytestmark = pytest.mark.heavy
# The last is too long for the sample to hold.
each_size = pytest.mark.parametrize(("rows", "seed"), [(1500, 1), (6000, 2), (40_000, 3)])


def loss_over_least_squares(X, y):
    Z = (X - X.mean(0)) / np.where(X.std(0) > 0, X.std(0), 1)
    residuals = y - y.mean() - Z @ np.linalg.lstsq(Z, y - y.mean())[0]
    return np.mean((y - saew_jax.fit(X, y).predict(X)) ** 2) / np.mean(residuals**2)


@each_size
@pytest.mark.parametrize(("code", "share"), [(9999, 0.06), (-1e9, 0.2)])
def test_a_median_ignores_coded_targets(rows, seed, code, share):
    X, y, theta = linear(rows, seed=seed, sigma=0.5)
    y[np.random.default_rng(seed).random(rows) < share] = code
    np.testing.assert_allclose(saew_jax.fit(X, y, loss="quantile").coef, theta, atol=0.08)


@each_size
@pytest.mark.parametrize("size", [1e4, 1e9])
def test_a_wild_value_that_agrees_with_its_label_changes_little(rows, seed, size):
    X, y, options = task("logistic", rows)
    clean = saew_jax.fit(X, y, **options)
    X[seed, 1], y[seed] = size, 1
    np.testing.assert_allclose(saew_jax.fit(X, y, **options).coef, clean.coef, atol=0.1 * clean.coef.max())


@pytest.mark.parametrize("loss", ["square", "logistic", "quantile", "poisson"])
@pytest.mark.parametrize("kind", ["sentinels", "Cauchy"])
@pytest.mark.parametrize(("rows", "dim"), [(800, 1200), (20_000, 600)])
def test_hundreds_of_wild_columns_do_not_hide_the_tame_ones(rows, dim, kind, loss):
    rng = np.random.default_rng(0)
    X = rng.standard_normal((rows, dim), np.float32)
    wild = np.where(rng.random(X.shape) < 3 / rows, -99_999, X) if kind == "sentinels" else rng.standard_cauchy(X.shape)
    X[:, 10:], signal = wild[:, 10:], X[:, 0] - X[:, 1]
    draws = {"logistic": lambda: rng.random(rows) < expit(signal), "poisson": lambda: rng.poisson(np.exp(signal))}
    y = draws.get(loss, lambda: signal + rng.normal(size=rows))()
    model = saew_jax.fit(X, y, loss=loss)
    assert np.mean((X @ model.coef + model.intercept - signal) ** 2) < 0.05 * signal.var()


@each_size
@pytest.mark.parametrize("coded", [1, 2, 3])
def test_a_handful_of_rows_picks_no_feature(rows, seed, coded):
    rng = np.random.default_rng(seed)
    X, y = rng.lognormal(size=(rows, NARROW)), rng.normal(size=rows)
    chosen = rng.choice(rows, coded + 1, replace=False)
    X[chosen, 3], y[chosen[1:]] = 999_999, 999_999
    assert not saew_jax.fit(X, y).coef.any()


@each_size
def test_uneven_noise_picks_no_feature(rows, seed):
    rng = np.random.default_rng(seed)
    X = rng.normal(size=(rows, NARROW))
    X[:, 4:] = rng.random((rows, NARROW - 4)) < 0.01
    y = X[:, 0] + rng.normal(size=rows) * (0.3 + 8 * X[:, 4:].any(1))
    coef = saew_jax.fit(X, y).coef
    assert coef[0] == pytest.approx(1, abs=0.2)
    assert np.count_nonzero(coef[4:]) <= 1  # a test that took the noise as even would pass a third of them


@each_size
@pytest.mark.filterwarnings("ignore:sample_weight is so uneven")
@pytest.mark.parametrize("heavy", [1e3, 1e7])
def test_one_heavy_weight(rows, seed, heavy):
    X, y, _ = linear(rows, seed=seed, sigma=0.5)
    weights = np.where(np.arange(rows) == 100 * seed, heavy, 1)
    peer = LinearRegression().fit(X, y, weights)
    np.testing.assert_allclose(saew_jax.fit(X, y, sample_weight=weights).coef, peer.coef_, atol=0.1)


@each_size
@pytest.mark.parametrize("dim", [NARROW, WIDE])
def test_a_difference_of_near_copies(rows, seed, dim):
    rng = np.random.default_rng(seed)
    X, seconds = rng.normal(size=(rows, dim)), rng.exponential(60, rows)
    X[:, 7] = 1.7e9 + 3e7 * rng.random(rows)
    X[:, 2] = X[:, 7] + seconds
    y = seconds / 60 + 0.1 * rng.normal(size=rows)
    assert np.mean((y - saew_jax.fit(X, y).predict(X)) ** 2) < 1.1 * 0.1**2


@each_size
def test_a_polynomial_in_the_year(rows, seed):
    rng = np.random.default_rng(seed)
    X = rng.normal(size=(rows, NARROW))
    X[:, :3] = rng.uniform(1990, 2020, (rows, 1)) ** [1, 2, 3]
    u = (X[:, 0] - 2005) / 15
    assert loss_over_least_squares(X, u**3 - u + 0.02 * rng.normal(size=rows)) < 1.05


@pytest.mark.parametrize("rows", [3, 4, 7])
def test_a_few_points_on_a_line(rows):
    X = np.zeros((rows + 1, NARROW))
    X[:, 5] = np.arange(rows + 1) ** 1.5
    assert saew_jax.fit(X[:-1], 3 - 10 * X[:-1, 5]).predict(X[-1:]) == pytest.approx(3 - 10 * X[-1, 5])


@pytest.mark.parametrize("dim", [NARROW, WIDE])
@pytest.mark.parametrize("loss", ["square", "quantile", "logistic"])
@pytest.mark.parametrize("part", [slice(-1500, None), slice(600)], ids=["late", "early"])
def test_an_indicator_that_varies_for_a_while(loss, dim, part):
    X, _, theta = linear(36_000, dim)
    rng, effect = np.random.default_rng(dim), 3 if loss == "logistic" else 10
    X[:, 7], theta[7] = 0, effect
    X[part, 7] = rng.random(len(X[part])) < 0.5
    y = rng.random(len(X)) < expit(X @ theta - 1) if loss == "logistic" else X @ theta + rng.normal(size=len(X))
    assert saew_jax.fit(X, y, loss=loss).coef[7] == pytest.approx(effect, abs=0.45)


@pytest.mark.slow
@pytest.mark.parametrize("loss", ["square", "quantile"])
@pytest.mark.filterwarnings("error")
def test_rare_levels_that_the_sample_lacks(loss):
    rng, rows = np.random.default_rng(0), 60_000
    x, levels = rng.uniform(1, 9, rows), sparse.eye_array(15_000, format="csr")[rng.integers(15_000, size=rows)]
    model = saew_jax.fit(sparse.hstack([x[:, None], levels], "csr"), 2 * x - rng.uniform(1, 9, rows), loss=loss)
    assert model.coef[0] == pytest.approx(2, abs=0.05) and np.count_nonzero(model.coef) < 20


def test_a_late_column_of_a_sparse_table():
    rng = np.random.default_rng(0)
    X = sparse.random_array((40_000, 3000), density=0.005, rng=rng).tolil()
    X[:, 7] = (np.arange(40_000) > 39_800)[:, None]
    y = 5 * X[:, [7]].toarray()[:, 0] + rng.normal(size=40_000)
    assert saew_jax.fit(X.tocsr(), y).coef[7] == pytest.approx(5, abs=0.25)


@pytest.mark.parametrize(("rows", "seed"), [(8000, 1), (60_000, 2)])
@pytest.mark.parametrize("level", [0.01, 0.1, 0.5, 0.99, 0.999])
@pytest.mark.parametrize("noise", ["normal", "lognormal"])
def test_quantiles_cover_each_group(rows, seed, level, noise):
    """The groups differ in scale a hundredfold. The exact fit covers each of them to a row or two."""
    rng = np.random.default_rng(seed)
    X, groups = rng.normal(size=(rows, NARROW)), rng.choice(3, rows, p=[0.2, 0.3, 0.5])
    X[:, :2] = groups[:, None] == [1, 2]
    y = 10.0**groups * (10 + getattr(rng, noise)(0, 2, rows))
    below = y < saew_jax.fit(X, y, loss="quantile", quantile=level).predict(X)
    for members in (groups == group for group in range(3)):
        expected = level * members.sum()
        assert abs(below[members].sum() - expected) < 2 + 2.5 * np.sqrt(expected * (1 - level))


@pytest.mark.parametrize("seed", range(4))
def test_a_tail_quantile_is_near_the_exact_fit(seed):
    rng = np.random.default_rng(seed)
    X = rng.normal(size=(4096 + 100 * seed, NARROW))
    y = 2 * X[:, 0] + rng.exponential(size=len(X))
    exact = peers.quantile_fit(X[:, :1], y, 0.99)[0][0]
    assert saew_jax.fit(X, y, loss="quantile", quantile=0.99).coef[0] == pytest.approx(exact, abs=0.25)


@pytest.mark.parametrize("loss", ["square", "quantile", "logistic"])
def test_online_predictions_survive_a_young_fit_that_is_wrong(loss):
    X, y, options = task(loss, 1500)
    X[:64, 7] = 1e-3 * (y[:64] - y.mean())  # a perfect feature, until its scale grows a thousandfold
    model = saew_jax.fit(X, y, **options)
    assert model.progressive_loss < 1.06 * model.baseline_loss


@pytest.mark.parametrize("loss", ["square", "quantile", "logistic"])
def test_online_predictions_survive_values_far_outside_those_seen(loss):
    X, y, options = task(loss, 9000)
    clean = saew_jax.fit(X, y, **options).progressive_loss
    X[-3:, 1] = 1e12 * np.where(y[-3:] > y.mean(), -1, 1)
    assert saew_jax.fit(X, y, **options).progressive_loss < 1.1 * clean


@pytest.mark.parametrize("loss", ["logistic", "poisson"])
@pytest.mark.parametrize("seed", range(3))
def test_rare_columns_that_separate_a_thinned_sample_stay_finite(loss, seed):
    rng = np.random.default_rng(seed)
    X = rng.normal(size=(60_000, 200)).astype(np.float32)
    X[:, 2:] = rng.random((60_000, 198)) < 3e-4
    y = (rng.random(60_000) < expit(X[:, 0])) * ~X[:, 2:12].any(1)
    assert -20 < saew_jax.fit(X, y, loss=loss).coef.min() < -1


def test_many_weak_effects_on_a_rare_event():
    """Few of them are clear enough for a subset, and together they matter."""
    rng = np.random.default_rng(0)
    X, theta = rng.normal(size=(300_000, NARROW)), np.append(1, np.full(NARROW - 1, 0.12))
    y = rng.random(len(X)) < expit(X @ theta - 7.5)
    assert np.count_nonzero(saew_jax.fit(X, y, loss="logistic").coef) >= 9
