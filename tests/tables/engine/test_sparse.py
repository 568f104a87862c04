"""Sparse tables: the sparse learner, and `fit` around it."""

import pickle
import warnings

import numpy as np
import pytest
from scipy import sparse, stats
from scipy.special import expit
from sklearn.linear_model import Lasso, LogisticRegression
from support import assert_same_model

import saew_jax
from benchmarks import problems, sparse_tables
from benchmarks.tasks import mean_loss
from saew_jax._tables.command import scores
from saew_jax._tables.engine import config

pytestmark = pytest.mark.heavy
DIM = 3000


def words(loss, rows, seed=0):
    """Indicators with Zipf frequencies, a third of which matter. Also gives the true predictions."""
    X = problems.sparse_problem(rows, DIM, 1, seed, zipf=True)[0]
    X.data = (X.data > 0.5).astype(float)
    X.eliminate_zeros()
    rng = np.random.default_rng(seed)
    truth = X @ (0.7 * np.random.default_rng(9).normal(size=DIM) * (np.arange(DIM) % 3 == 0))
    return X, (rng.random(rows) < expit(truth)) * 1.0 if loss == "logistic" else truth + rng.normal(size=rows), truth


def held_out(model, loss):
    X, y, _ = words(loss, 20_000, seed=1)
    return mean_loss({"loss": loss}, X @ np.ravel(model[0]) + model[1], y)


def fitted(X, y, **options):
    model = saew_jax.fit(X, y, **options)
    return model.coef, model.intercept


@pytest.fixture
def short_pages(monkeypatch):
    monkeypatch.setattr(config, "_PAGE_ENTRIES", 50_000)


@pytest.mark.parametrize("loss", ["square", "logistic"])
def test_many_columns_are_learned_as_well_as_in_batch(loss):
    X, y, _ = words(loss, 20_000)
    if loss == "logistic":
        peers = [LogisticRegression(C=C, l1_ratio=1, solver="liblinear", tol=1e-2) for C in (0.2, 0.4, 0.8)]
    else:
        peers = [Lasso(penalty / len(y), tol=1e-2) for penalty in (3, 6, 12)]
    best = min(((peer.fit(X, y).coef_, peer.intercept_) for peer in peers), key=lambda model: held_out(model, loss))
    ours = fitted(X, y, loss=loss)
    assert held_out(ours, loss) < 1.03 * held_out(best, loss)
    assert 128 < np.count_nonzero(ours[0]) < 5 * np.count_nonzero(best[0])
    by_target = np.argsort(y, kind="stable")
    assert held_out(fitted(X[by_target], y[by_target], loss=loss), loss) < 1.02 * held_out(ours, loss)


def test_few_columns_are_found_exactly():
    X, _, _ = words("square", 9000)
    y = X[:, [5, 40, 300]] @ [1.0, -1, 2] + 0.3 * np.random.default_rng(0).normal(size=9000)
    assert np.flatnonzero(saew_jax.fit(X, y).coef).tolist() == [5, 40, 300]
    assert not saew_jax.fit(X, np.random.default_rng(1).normal(size=9000)).coef.any()


def test_units_change_nothing():
    X, y, _ = words("square", 9000)
    units = 10 ** np.random.default_rng(0).uniform(-60, 60, DIM) * (-1) ** np.arange(DIM)
    plain, scaled = saew_jax.fit(X, y), saew_jax.fit(X @ sparse.diags(units), 1e-20 * y + 1e-15)
    np.testing.assert_allclose(1e20 * scaled.coef * units, plain.coef, atol=1e-4)


@pytest.mark.usefixtures("short_pages")
def test_numbers_beside_indicators():
    """A start and an end in Unix seconds, whose difference matters, a copy of one, and a constant."""
    X, y, truth = words("square", 20_000)
    rng = np.random.default_rng(5)
    start, length = 1.7e9 + 1e6 * rng.random(len(y)), 600 * rng.random(len(y))
    X = sparse.hstack([X[:, :-4], np.column_stack([start, start + length, start, 0 * start + 7])], "csr")
    model = saew_jax.fit(X, y + length / 30)
    np.testing.assert_allclose(model.coef[-4:-1], [-1 / 60, 1 / 30, -1 / 60], rtol=0.01)
    assert model.coef[-1] == 0
    assert np.mean((model.predict(X) - truth - length / 30) ** 2) < 0.2


@pytest.mark.parametrize("cap", [0, 7, 200, 600])
def test_max_features_holds(cap):
    X, y, _ = words("square", 9000)
    model = fitted(X, y, max_features=cap)
    assert cap / 2 <= np.count_nonzero(model[0]) <= cap
    assert held_out(model, "square") < (1.01 if cap < 100 else 0.6) * y.var()


def test_quantiles_cover():
    (X, y, _), (new_X, new_y, truth), levels = words("square", 30_000), words("square", 20_000, seed=1), [0.1, 0.8]
    predictions = saew_jax.fit(X, y, loss="quantile", quantile=levels).predict(new_X)
    np.testing.assert_allclose(np.mean(new_y[:, None] <= predictions, 0), levels, atol=0.02)
    assert np.mean((predictions - truth[:, None] - stats.norm.ppf(levels)) ** 2) < 0.25 * truth.var()


@pytest.mark.usefixtures("short_pages")
def test_cuts_saving_and_reading_change_no_bit():
    X, y, _ = words("logistic", 12_000)
    whole = saew_jax.fit(X, y, loss="logistic")
    chunks = ((X[start : start + 700], y[start : start + 700]) for start in range(0, 7700, 700))
    first = saew_jax.fit(chunks, loss="logistic")
    for model in (first, first, pickle.loads(pickle.dumps(first))):
        assert_same_model(model.update(X[7700:], y[7700:]), whole)


def spread_out(X, dim):
    """In a wider table, with the frequent columns last, and where they went."""
    columns = np.sort(np.random.default_rng(0).choice(dim, X.shape[1], replace=False))[::-1]
    return X @ sparse.eye_array(dim, format="csr")[columns], columns


@pytest.mark.usefixtures("short_pages")
@pytest.mark.parametrize("dim", [4000, 10**6])
def test_columns_that_never_occur_change_nothing(dim):
    """The vocabulary outgrows its first room, and the narrower table's width."""
    X, y, _ = words("square", 12_000)
    X = sparse.vstack([X[:4000] @ sparse.diags_array(1.0 * (np.arange(DIM) < 1000)), X[4000:]], "csr")
    X = sparse.hstack([np.random.default_rng(1).normal(5, 1, (12_000, 2)), X[:, 2:]], "csr")
    X.eliminate_zeros()
    (wide, columns), plain = spread_out(X, dim), saew_jax.fit(X, y, keep=[2500])
    first = pickle.loads(pickle.dumps(saew_jax.fit(wide[:3900], y[:3900], keep=[columns[2500]])))
    model = first.update(wide[3900:], y[3900:])
    np.testing.assert_allclose(model.coef[columns], plain.coef, atol=1e-3)
    assert np.count_nonzero(model.coef) == np.count_nonzero(model.coef[columns])
    own_rows = (scores.on_own_rows(each).each[0].scores() for each in (model, plain))
    assert next(own_rows)["rmse"] == pytest.approx(next(own_rows)["rmse"], rel=1e-3)


def test_a_vocabulary_past_the_memory_limit_is_refused():
    X, y = sparse.eye_array(2**20, format="csr"), np.arange(2**20) % 50
    with pytest.raises(MemoryError, match=r"524,288 columns needs about .* GiB"):
        saew_jax.fit(X, y, loss="logistic", memory_limit=2**31)


@pytest.mark.parametrize("level", [0, -6.5])
@pytest.mark.usefixtures("short_pages")
@pytest.mark.slow
def test_a_stream_sorted_across_pages_is_flagged(level):
    X, _, truth = words("logistic", 40_000)
    y = np.random.default_rng(3).random(len(truth)) < expit(truth / 2 + level)
    order = np.argsort(y, kind="stable")
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        saew_jax.fit(X, y, loss="logistic")
    with pytest.warns(UserWarning, match="seem to be sorted"):
        model = saew_jax.fit(X[order], y[order], loss="logistic")
    assert model.predict(X).sum() == pytest.approx(y.sum(), rel=0.1)


def test_a_half_life_follows_a_change():
    X, y, truth = words("square", 30_000)
    y[:15_000] -= 2 * truth[:15_000]
    assert held_out(fitted(X, y, half_life=2500), "square") < 0.6 * held_out(fitted(X, y), "square")


@pytest.mark.parametrize("loss", ["square", "quantile", "logistic"])
@pytest.mark.parametrize("kind", ["one row", "no entry", "one target", "a full row", "uneven weights", "large counts"])
@pytest.mark.usefixtures("short_pages")
@pytest.mark.slow
def test_odd_tables_do_no_worse_than_a_constant(kind, loss):
    X, y, _ = words(loss, 1 if kind == "one row" else 7000)
    rng, options = np.random.default_rng(0), {}
    if kind == "no entry":
        X = sparse.csr_array(X.shape)
    elif kind == "one target":
        y = 0 * y
    elif kind == "a full row":
        X = sparse.vstack([X[:-1], rng.random((1, DIM))], "csr")
    elif kind == "uneven weights":
        options = {"sample_weight": 1e-40 * rng.lognormal(size=len(y))}
    elif kind == "large counts":
        options = {"counts": rng.integers(1, 1000, len(y))}
    model, judged = (
        saew_jax.fit(X, y, loss=loss, **options),
        {"loss": loss} | ({"quantile": 0.5} if loss == "quantile" else {}),
    )
    counts = options.get("counts", 1)
    ours, constant = (
        mean_loss(judged, np.repeat(scores, counts), np.repeat(y, counts))
        for scores in (X @ model.coef + model.intercept, np.full(len(y), np.median(y) * (loss != "logistic")))
    )
    assert ours <= 1.001 * constant + 1e-9
    assert np.isfinite(model.progressive_loss)


@pytest.mark.slow
def test_a_real_table():
    X, y, _ = sparse_tables.TABLES["InstEval"]()
    train, test = problems.split(len(y), 1)
    models = saew_jax.fit(X[np.sort(train)], y[np.sort(train)]), Lasso(5 / len(train), tol=1e-2).fit(X[train], y[train])
    ours, theirs = (np.mean((model.predict(X[test]) - y[test]) ** 2) for model in models)
    assert ours < 1.02 * theirs
