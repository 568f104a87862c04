"""`fit` on tables that are wide, correlated or nearly collinear."""

import numpy as np
import pandas as pd
import pytest
from scipy import sparse
from sklearn.linear_model import LogisticRegression
from sklearn.metrics import log_loss
from support import markers, polygenic

import saew_jax
from benchmarks import peers
from benchmarks.problems import Simulation
from saew_jax._bayes import sweep
from saew_jax._tables.engine.solver import tableau
from saew_jax._tables.model.model import contents

pytestmark = pytest.mark.heavy


@pytest.mark.parametrize(("rows", "dim"), [(300, 1500), (400, 1100), (1500, 400)])
@pytest.mark.parametrize("seed", range(2))
def test_it_is_level_with_a_tuned_ridge_where_all_columns_matter(rows, dim, seed):
    X, y = polygenic(rows, dim, seed)
    model, (coef, intercept) = saew_jax.fit(X[:rows], y[:rows]), peers.ridge_cv(X[:rows], y[:rows])
    assert np.mean((model.predict(X) - y)[rows:] ** 2) < 1.15 * np.mean((X @ coef + intercept - y)[rows:] ** 2)


@pytest.mark.parametrize("seed", range(4))
def test_a_sparse_truth_gives_a_sparse_model(seed):
    X, rng = markers(300, 2000, seed), np.random.default_rng(seed)
    coef = saew_jax.fit(X, X[:, [5, 700, 1500]] @ [1, -1, 1] + 0.5 * rng.normal(size=300)).coef
    assert {5, 700, 1500} <= set(np.flatnonzero(coef)) and np.count_nonzero(coef) <= 6


@pytest.mark.parametrize(
    "simulation",
    [Simulation(5000, 500, 20, 0.3), Simulation(2000, 500, 20, 0.2), Simulation(300, 1000), Simulation(rho=0.9)],
    ids=["weak effects", "weak effects on fewer rows", "wide", "correlated"],
)
def test_the_dense_model_seldom_replaces_a_true_subset(simulation):
    draws = map(simulation.draw, range(200, 240))
    wrongly_in = [np.count_nonzero(saew_jax.fit(X, y).coef[theta == 0]) for X, y, theta in draws]
    assert np.sum(np.greater(wrongly_in, 5)) <= 1


def test_few_rows_do_not_fill_the_model_with_noise():
    """By chance the dense model wins on a third of these. Most of its coefficients then only fit the rows' noise."""
    tables = [np.random.default_rng(seed).normal(size=(60, 2001)) for seed in range(100, 130)]
    sizes = [np.count_nonzero(saew_jax.fit(each[:, 1:], each[:, :3].sum(1)).coef) for each in tables]
    assert np.median(sizes) <= 3 and np.mean(np.greater(sizes, 200)) <= 0.1


def test_the_dense_part_keeps_the_constraints():
    X, y = (each[:400] for each in polygenic(400, 1100, 0))
    y = y + 3 * X[:, 0]
    kept, through_zero = saew_jax.fit(X, y, keep=[0, 599]), saew_jax.fit(X, y + 2, intercept=False)
    assert min(np.count_nonzero(each.coef) for each in (kept, through_zero)) > 280  # where the lasso's path ends
    residuals = y - kept.predict(X)
    np.testing.assert_allclose(residuals @ X[:, [0, 599]] / 400, 0, atol=0.02)
    assert through_zero.intercept == pytest.approx(0, abs=1e-9)
    assert np.count_nonzero(saew_jax.fit(X, y, max_features=20).coef) <= 20
    assert saew_jax.fit(X, y, nonnegative=True).coef.min() == 0


@pytest.mark.parametrize(("loss", "rows"), [("square", 400), ("huber", 400), ("logistic", 800), ("poisson", 800)])
def test_a_dense_model_does_all_that_a_sparse_one_does(loss, rows, tmp_path):
    X, y = polygenic(rows, 1100, 0)
    y = {"logistic": y > 0, "poisson": np.random.default_rng(0).poisson(np.exp(1 + y / 2))}.get(loss, y)
    model = saew_jax.fit(X[:rows], y[:rows], loss=loss)
    assert np.count_nonzero(model.coef) > rows / 2
    model.save(tmp_path / "model")
    np.testing.assert_allclose(saew_jax.load(tmp_path / "model").predict(X), model.predict(X), rtol=1e-12)
    for predictions in model.predict(X), model.forecast(X), model.update(X[800:900], y[800:900]).predict(X):
        assert np.mean((predictions - y)[900:] ** 2) < 0.9 * y.var()
    with pytest.warns(UserWarning, match="too few to allow for them all"):
        assert np.isfinite(model.inference()["standard_error"]).all()


def test_sweeps_that_are_cut_short_are_reported(monkeypatch):
    monkeypatch.setattr(sweep, "MOST", 8)
    monkeypatch.setattr(sweep, "TOLERANCE", 0)
    with pytest.warns(UserWarning, match="did not settle"):
        saew_jax.fit(*(each[:400] for each in polygenic(400, 1100, 0)))


def near_copies(seed, rounding=1e-6):
    """Pairs of columns that differ on two rows, which a sample is likely to lack, and else by rounding."""
    rng = np.random.default_rng(seed)
    X = rng.normal(size=(30_000, 140)).astype(np.float32)
    copies = X * (1 + rounding * rng.normal(size=X.shape))
    copies[rng.integers(30_000, size=(2, 140)), np.arange(140)] += 1
    return np.hstack([X, copies]), X[:, :40].sum(1) + rng.normal(size=30_000)


@pytest.mark.parametrize("seed", range(20))
@pytest.mark.filterwarnings("error")
def test_near_copies_that_the_sample_cannot_tell_apart(seed):
    X, y = near_copies(seed, 1e-6 if seed < 10 else 1e-4)
    model = saew_jax.fit(X, y)
    assert abs(model.coef).max() < 10 and np.mean((model.predict(X) - y) ** 2) < 1.02


@pytest.mark.filterwarnings("ignore:The rows seem")
def test_a_solve_that_runs_away_is_not_returned(monkeypatch):
    monkeypatch.setattr(tableau, "_NEAR_COPY", 0)
    X, y = near_copies(0)
    assert np.mean((saew_jax.fit(X, y).predict(X) - y) ** 2) < y.var()


@pytest.mark.parametrize("levels", [100, 300, 600])
def test_many_levels_stay_sparse_and_get_their_shrunken_means(levels):
    rng = np.random.default_rng(0)
    shop, effects = rng.integers(levels, size=8000), rng.normal(size=levels)
    y, counts = effects[shop] + rng.normal(size=8000), np.bincount(shop)
    best = np.bincount(shop, y) / (counts + 1)  # under the true prior
    for X in pd.DataFrame({"shop": pd.Categorical(shop)}), sparse.eye_array(levels, format="csr")[shop]:
        model = saew_jax.fit(X, y)
        assert contents(model).description.config.sparse == (levels > 128)
        assert np.mean((model.predict(X) - effects[shop]) ** 2) < 1.15 * np.mean((best - effects)[shop] ** 2)


@pytest.mark.parametrize("seed", range(2))
def test_word_counts_that_nearly_separate_the_classes(seed):
    rng, words = np.random.default_rng(seed), 5000
    rates = rng.lognormal(size=(2, words)) ** (rng.random(words) < 0.3) / np.arange(1, words + 1)
    y, lengths = rng.integers(2, size=12_000), 5 + rng.lognormal(3.8, 0.8, 12_000).astype(int)
    X = sparse.csr_array(
        np.array([rng.multinomial(n, rates[k] / rates[k].sum()) for k, n in zip(y, lengths, strict=True)], "f")
    )
    ours = saew_jax.fit(X[:4000], y[:4000], loss="logistic").predict(X[4000:])
    peer = LogisticRegression(max_iter=500).fit(X[:4000], y[:4000]).predict_proba(X[4000:])
    assert log_loss(y[4000:], ours) < 1.1 * log_loss(y[4000:], peer)
