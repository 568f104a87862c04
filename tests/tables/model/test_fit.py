"""The accuracy of `fit`, against batch peers and the truth."""

import numpy as np
import pytest
from scipy import sparse, stats
from support import NARROW, WIDE, linear, task

import saew_jax
from benchmarks import peers, problems
from saew_jax._tables.engine import config


def error(coef, theta):
    return np.log(np.sum((coef - theta) ** 2))


@pytest.mark.parametrize("rho", [0.0, 0.9])
def test_beats_lasso_cv_on_a_wide_table(rho):
    draws = [problems.Simulation(dim=WIDE, rho=rho).draw(seed) for seed in range(4)]
    coefs = [saew_jax.fit(X, y).coef for X, y, _ in draws]
    gaps = [error(c, t) - error(peers.lasso_cv(X, y)[0], t) for c, (X, y, t) in zip(coefs, draws, strict=True)]
    assert np.mean(gaps) < -0.8
    assert np.mean([np.count_nonzero(c[t == 0]) for c, (_, _, t) in zip(coefs, draws, strict=True)]) <= 1


def test_many_columns_matter():
    X, y, theta = problems.Simulation(rows=3000, dim=WIDE, d0=150, sigma=0.02).draw(0)
    assert error(saew_jax.fit(X, y).coef, theta) < error(peers.lasso_cv(X, y)[0], theta) + 0.2


def test_more_columns_matter_than_the_solver_may_use(monkeypatch):
    monkeypatch.setattr(config, "WIDEST_WHOLE", 30)
    monkeypatch.setattr(config, "_MOST_COLUMNS", 30)
    X, y, theta = problems.Simulation(rows=9000, dim=150, d0=120, sigma=0.05).draw(0)
    model = saew_jax.fit(X + 100, y)
    assert error(model.coef, theta) < error(np.linalg.lstsq(X, y)[0], theta) + 0.4
    assert model.experts[0][0] == "sparse"


def test_the_grid_alone_learns():
    X, y, theta = linear(4000, WIDE)
    model = saew_jax.fit(X, y, refit=False)
    assert error(model.coef, theta) < -4
    assert np.count_nonzero(model.coef) < WIDE / 5
    assert all(name.startswith("saew(") for name, _ in model.experts)


@pytest.mark.parametrize("dim", [NARROW, WIDE])
def test_pure_noise_gives_the_intercept_alone(dim):
    rngs = map(np.random.default_rng, range(20))
    assert sum(saew_jax.fit(rng.normal(size=(400, dim)), rng.normal(size=400)).coef.any() for rng in rngs) <= 2


def test_a_real_table_in_any_order():
    X, y = problems.table("Chicago")
    train, test = problems.split(len(y), 0)
    coef, intercept = peers.lasso_cv(X[train], y[train])
    for rows in (train, np.sort(train), train[np.argsort(y[train])]):
        ours = saew_jax.fit(X[rows], y[rows]).predict(X[test])
        assert np.mean((ours - y[test]) ** 2) <= 1.03 * np.mean((X[test] @ coef + intercept - y[test]) ** 2)


def test_a_wide_table_of_indicators_that_come_and_go():
    X, y, theta = linear(6000, WIDE)
    X[:, 100:400] = np.arange(6000)[:, None] // 20 == np.arange(300)
    theta[100:400:10] = 1
    y += X[:, 100:400] @ theta[100:400]
    assert error(saew_jax.fit(X, y).coef, theta) < -3


@pytest.mark.parametrize("loss", ["square", "quantile", "logistic"])
@pytest.mark.parametrize("dim", [NARROW, WIDE])
def test_a_last_page_of_one_row_changes_little(loss, dim):
    X, y, options = task(loss, 4097, dim)
    before, after = (saew_jax.fit(X[:rows], y[:rows], **options).coef for rows in (4096, 4097))
    np.testing.assert_allclose(after, before, atol=0.03 * np.abs(before).max())
    assert np.count_nonzero(after) < 6


def test_a_quantile_target_that_is_constant_at_first():
    X, y, theta = linear(40_000)
    y[:5000] = 2
    assert error(saew_jax.fit(X, y, loss="quantile").coef, theta) < -3


def test_quantiles_cover_and_never_cross():
    X, y, theta = linear(20_000, sigma=1.0)
    levels = [0.8, 0.1, 0.5]
    model = saew_jax.fit(X[:10_000], y[:10_000], loss="quantile", quantile=levels)
    np.testing.assert_allclose(np.mean(y[10_000:, None] <= model.predict(X[10_000:]), 0), levels, atol=0.02)
    np.testing.assert_allclose(model.intercept, 2 + stats.norm.ppf(levels), atol=0.06)
    np.testing.assert_allclose(model.coef, [theta] * 3, atol=0.06)
    assert (np.diff(model.predict(1e4 * X)[:, [1, 2, 0]]) >= 0).all()


@pytest.mark.parametrize("size", [1e3, 1e15])
def test_outliers_under_the_quantile_loss(size):
    X, y, theta = linear(6000)
    y[[0, 7, 3000, 5000, 5999]] = size * np.array([1, -1, 1, 1, -1])
    model = saew_jax.fit(X, y, loss="quantile")
    np.testing.assert_allclose([model.intercept, *model.coef], [2, *theta], atol=0.02)


@pytest.mark.parametrize("intercept", [0.0, -4.0])
def test_logistic_matches_its_batch_peer(intercept):
    X, _, theta = linear(30_000)
    y = (np.random.default_rng(1).logistic(size=len(X)) < intercept + 2 * X @ theta).astype(float)
    coef, offset = peers.logistic_cv(X[:10_000], y[:10_000])
    ours = saew_jax.fit(X[:10_000], y[:10_000], loss="logistic").predict(X[10_000:])
    theirs = stats.logistic.cdf(X[10_000:] @ coef + offset)
    losses = [-np.log(np.where(y[10_000:], p, 1 - p)).mean() for p in (ours, theirs)]
    assert losses[0] < 1.01 * losses[1]


def test_weights():
    X, y, theta = linear(6000)
    other = np.arange(6000) % 2 == 0
    y[other] = 2 - X[other] @ theta
    weights = np.where(other, 1.0, 3.0)
    model = saew_jax.fit(X, y, sample_weight=weights)
    np.testing.assert_allclose(model.coef, theta / 2, atol=0.04)
    np.testing.assert_allclose(saew_jax.fit(X, y, sample_weight=1e9 * weights).coef, model.coef, atol=1e-9)
    np.testing.assert_array_equal(
        saew_jax.fit(X, y, sample_weight=~other).coef, saew_jax.fit(X[~other], y[~other]).coef
    )


@pytest.mark.parametrize("refit", [True, False])
def test_the_cap_keeps_the_strongest_features(refit):
    X, y, _ = linear(3000)
    for cap in (0, 1, 2):
        assert np.flatnonzero(saew_jax.fit(X, y, max_features=cap, refit=refit).coef).tolist() == [1, 4][:cap]


@pytest.mark.parametrize(("dim", "refit"), [(NARROW, True), (WIDE, True), (NARROW, False)])
@pytest.mark.slow
def test_a_half_life_recovers_from_a_change_of_support(dim, refit):
    X, y, theta = linear(36_000, dim)
    moved = np.roll(theta, 5)
    y[18_000:] += X[18_000:] @ (moved - theta)
    assert error(saew_jax.fit(X, y, half_life=1000, refit=refit).coef, moved) < -4
    assert error(saew_jax.fit(X, y).coef, moved) > -2


def test_progressive_loss_is_out_of_sample():
    X, y, _ = linear(20_000, sigma=0.5)
    model = saew_jax.fit(X, y)
    assert 0.25 < model.progressive_loss < 0.28
    assert model.baseline_loss == pytest.approx(y.var(), rel=0.02)
    assert model.experts[0][0] == "refit"
    assert sum(weight for _, weight in model.experts) == pytest.approx(1, abs=1e-5)
    assert saew_jax.fit(X[:2], [0.0, 2.0]).progressive_loss == 2


@pytest.mark.slow
def test_wide_sparse_data_with_more_features_than_the_refit_may_use(monkeypatch):
    X, y = problems.sparse_problem(34_000, 3000, 900, seed=0, zipf=True)
    toarray = sparse._compressed._cs_matrix.toarray

    def never_the_whole_width(matrix, *arguments, **options):
        assert X.shape[1] not in matrix.shape
        return toarray(matrix, *arguments, **options)

    monkeypatch.setattr(sparse._compressed._cs_matrix, "toarray", never_the_whole_width)
    model = saew_jax.fit(X[:30_000], y[:30_000])
    assert np.mean((model.predict(X[30_000:]) - y[30_000:]) ** 2) < 0.02 * y.var()
    assert np.count_nonzero(model.coef) > 512
