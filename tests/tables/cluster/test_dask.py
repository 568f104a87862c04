"""Dask collections, on its local scheduler: one machine's model, whatever the partitions."""

import pickle
from collections import Counter

import dask
import dask.array as da
import dask.dataframe as dd
import jax
import numpy as np
import pandas as pd
import pytest
from scipy import sparse
from support import NARROW, assert_same_model, linear, python, task

import saew_jax
from benchmarks import problems, report
from benchmarks.cluster import held_out, partitioned
from saew_jax import fit
from saew_jax._tables.cluster.rounds import _spread
from saew_jax._tables.engine import config
from saew_jax.estimators import SAEWClassifier, SAEWRegressor

pytestmark = [pytest.mark.heavy, pytest.mark.usefixtures("few_opened")]
ROWS = 120_000
UNEVEN = [0, 3, 40_000, 0, *[1500] * 20, 1, 49_996, 0]


def shops(rows, seed=0):
    """Sorted by shop, so that partitions have levels of their own. Only the late rows have gaps in `town`."""
    rng = np.random.default_rng(seed)
    shop, town = np.sort(rng.integers(0, 30, rows)), rng.choice(np.array(["Lyon", "Nice", "Pau"], object), rows)
    town[(shop == 17) & (rng.random(rows) < 0.3)] = None
    frame = pd.DataFrame({"size": rng.normal(size=rows), "shop": [f"s{k}" for k in shop], "town": town})
    signal = frame["size"] + (shop % 4 == 1) * shop / 10 + (town == "Nice") - 2 * pd.isna(town)
    return frame.assign(y=signal + 0.3 * rng.normal(size=rows))


def by_name(model):
    return {name: value for name, value in zip(model.feature_names, model.coef, strict=True) if value}


@pytest.mark.parametrize("sizes", [[ROWS], [3000] * 40, UNEVEN], ids=["one", "even", "uneven"])
def test_least_squares_equal_numpys_on_sorted_rows(sizes):
    X, y, theta = linear(ROWS)
    X, y, weights = X[np.argsort(y)] + 1e6, np.sort(y), 1 + np.arange(ROWS) % 3
    model = fit(partitioned(X, sizes), partitioned(y, sizes), sample_weight=weights)
    Z = np.column_stack([np.ones(ROWS), X[:, theta != 0] - 1e6])
    theta[theta != 0] = np.linalg.solve(Z.T * weights @ Z, Z.T * weights @ y)[1:]
    np.testing.assert_allclose(model.coef, theta, rtol=1e-9)
    assert model.rows == ROWS
    assert model.progressive_loss < model.baseline_loss / 20


@pytest.mark.parametrize("loss", ["logistic", "quantile", "poisson", "multinomial"])
def test_every_loss_is_as_good_as_one_machine_on_shuffled_rows(loss):
    X, y, options = task(loss, 2 * ROWS)
    order = np.argsort(y[:ROWS], kind="stable")
    one, spread = fit(X[:ROWS], y[:ROWS], **options), fit(partitioned(X[order], UNEVEN), y[order], **options)
    assert held_out(spread, X[ROWS:], y[ROWS:]) < 1.002 * held_out(one, X[ROWS:], y[ROWS:])


def test_a_small_table_gives_one_machines_bits():
    X, y, options = task("logistic", 3000)
    assert_same_model(fit(da.from_array(X, (70, 5)), da.from_array(y, 1000), **options), fit(X, y, **options))


@pytest.mark.parametrize("loss", ["square", "logistic"])
def test_sparse_rounds_on_columns_that_go_together(loss, monkeypatch):
    """Each row has all the words of one topic, so a plain sum of the workers' steps would overshoot."""
    rng, rows = np.random.default_rng(0), 50_000
    topics = sparse.random_array((150, 3000), density=0.01, rng=rng, data_sampler=lambda size: np.ones(size)).tocsr()
    X = topics[rng.integers(0, 150, rows)] + sparse.random_array((rows, 3000), density=0.003, rng=rng)
    X = sparse.hstack([rng.normal(50, 2, (rows, 1)), X[:, 1:]], "csr")
    y = X @ (rng.normal(size=3000) * (np.arange(3000) % 5 == 0)) + rng.normal(size=rows)
    y, (train, test) = y if loss == "square" else 1.0 * (y > np.median(y)), problems.split(rows, 0)
    monkeypatch.setattr(config, "_PAGE_ENTRIES", X.nnz // 8)
    one, order = fit(X[train], y[train], loss=loss), train[np.argsort(y[train], kind="stable")]
    spread = fit(partitioned(X[order], [2000] * 20), y[order], loss=loss)
    assert held_out(spread, X[test], y[test]) < 1.05 * held_out(one, X[test], y[test])
    assert pickle.loads(pickle.dumps(spread)).update(X[test], y[test]).rows == rows


@pytest.mark.parametrize("loss", ["square", "poisson"])
def test_sparse_rounds_on_partitions_with_an_indicator_of_their_own(loss, monkeypatch):
    """A worker's first fit is wrong about all of its rows."""
    rng, groups, size = np.random.default_rng(0), 40, 1500
    own = sparse.eye_array(groups, format="csr")[np.repeat(np.arange(groups), size)]
    X = sparse.hstack([own, sparse.random_array((groups * size, 1500), density=0.003, rng=rng)], "csr")
    signal = X @ np.append(1.5 * rng.normal(size=groups), 0.5 * rng.normal(size=1500))
    y = rng.poisson(np.exp(signal)) if loss == "poisson" else signal + rng.normal(size=len(signal))
    monkeypatch.setattr(config, "_PAGE_ENTRIES", X.nnz // 8)
    order = rng.permutation(len(y))
    models = fit(partitioned(X, [size] * groups), y, loss=loss), fit(X[order], y[order], loss=loss)
    spread, one = (np.mean((X @ model.coef + model.intercept - signal) ** 2) for model in models)
    assert spread < 1.5 * one


def test_rounds_with_other_means_do_not_shrink_the_sparse_learners(monkeypatch):
    """The opened partitions hold the high targets, so later rounds lie below the fit. Too many columns for a refit."""
    rng, rows = np.random.default_rng(0), 60_000
    X, theta = problems.sparse_problem(rows, 1500, 1, 0)[0], rng.choice([-1.0, 1.0], 1500) * (np.arange(1500) < 400)
    y = X @ theta + np.std(X @ theta) * rng.normal(size=rows)
    monkeypatch.setattr(config, "_PAGE_ENTRIES", rows * 10)
    order, shuffled = np.argsort(y), fit(X, y)
    spread = fit(partitioned(X[order], [1000] * 40 + [20_000]), y[order])
    assert spread.coef @ theta == pytest.approx(shuffled.coef @ theta, rel=0.03)


@pytest.mark.parametrize("in_rounds", [False, True])
@pytest.mark.parametrize("late_noise", [0.02, 0.4, 2])
def test_a_change_of_noise_lets_no_idle_columns_into_a_sparse_model(late_noise, in_rounds, monkeypatch):
    """It changes in the last pages of a stream, or in the partitions of the last rounds."""
    rng, rows = np.random.default_rng(0), 48_000
    X, theta = problems.sparse_problem(rows, 1500, 1, 0)[0], 1.0 * (np.arange(1500) < 20)
    is_late = np.isin(np.arange(rows) // 1200, _spread(40)[32:]) if in_rounds else np.arange(rows) > 0.6 * rows
    y = X @ theta + np.where(is_late, late_noise, 1) * rng.normal(size=rows)
    monkeypatch.setattr(config, "_PAGE_ENTRIES", X.nnz // 6)
    model = fit(partitioned(X, [1200] * 40) if in_rounds else X, y)
    assert model.coef[:20].all()
    assert np.count_nonzero(model.coef) < 30


@pytest.mark.parametrize("loss", ["square", "logistic"])
def test_dense_rounds_with_more_useful_columns_than_the_refit_takes(loss, monkeypatch):
    monkeypatch.setattr(config, "WIDEST_WHOLE", 30)
    monkeypatch.setattr(config, "_MOST_COLUMNS", 30)
    rng = np.random.default_rng(0)
    X, theta = rng.standard_normal((ROWS, 140), np.float32), rng.choice([-0.2, 0.2], 140) * (np.arange(140) < 80)
    y = X @ theta + rng.normal(size=ROWS) if loss == "square" else 1.0 * (X @ theta > rng.logistic(size=ROWS))
    order = np.argsort(y, kind="stable")
    one, spread = fit(X, y, loss=loss), fit(partitioned(X[order], [2000] * 60), y[order], loss=loss)
    assert report.error(spread.coef, theta) < report.error(one.coef, theta) + 0.3


@pytest.mark.parametrize("loss", ["square", "quantile"])
def test_levels_and_gaps_agree_across_partitions(loss):
    frame = shops(ROWS)
    parts, X = dd.from_pandas(frame, npartitions=50), frame.drop(columns="y")
    one, spread = fit(X, frame.y, loss=loss), fit(parts.drop(columns="y"), parts.y, loss=loss)
    truth = {"size": 1, "town=Nice": 1, "town=(missing)": -2} | {f"shop=s{k}": k / 10 for k in range(1, 30, 4)}
    assert by_name(spread) == (pytest.approx(by_name(one)) if loss == "square" else pytest.approx(truth, abs=0.03))
    assert (sorted(spread.feature_names), spread.filled) == (sorted(one.feature_names), one.filled)
    lazy = spread.predict(parts)
    assert lazy.divisions == parts.divisions
    np.testing.assert_allclose(lazy.compute(), spread.predict(X))


def test_levels_beyond_the_spare_columns_are_reported():
    frame = shops(ROWS).assign(shop="a")
    frame.loc[3000:5999, "shop"] = [f"s{k // 15}" for k in range(3000)]  # in a partition that is not opened
    parts = dd.from_pandas(frame, npartitions=40)
    with pytest.warns(UserWarning, match="'shop' has levels that the model does not know"):
        model = fit(parts[["size", "shop"]], parts.y)
    assert by_name(model)["size"] == pytest.approx(1, abs=0.02)


READS = []


def read(number):
    READS.append(number)
    return shops(2000, number)


def test_each_partition_is_read_once_and_predict_reads_none():
    parts = dd.from_map(read, range(30), meta=shops(1)[:0])
    model = fit(parts[["size", "town"]], parts.y, sample_weight=parts["size"].abs())
    model.predict(parts)
    values = parts[["size", "y"]].to_dask_array(lengths=[2000] * 30)
    fit(values[:, :1], values[:, 1])
    assert Counter(READS) == dict.fromkeys(range(30), 2)


def test_the_model_is_saved_and_updated_from_either_kind_of_table(tmp_path):
    X, y, _ = linear(ROWS)
    offset, parts = X[:, 0], partitioned(X, [10_000] * 12)
    model = fit(parts[:50_000], y[:50_000], offset=offset[:50_000], keep=[2])
    model.save(tmp_path / "m")
    loaded, rest = saew_jax.load(tmp_path / "m"), {"y": y[50_000:], "offset": offset[50_000:]}
    assert_same_model(loaded.update(parts[50_000:], **rest), model.update(parts[50_000:], **rest))
    for table in (X, parts):
        found = loaded.update(table[50_000:], **rest)
        np.testing.assert_allclose(found.coef, fit(X, y, offset=offset, keep=[2]).coef, atol=1e-10)
    np.testing.assert_allclose(
        found.predict(parts, offset=parts[:, 0]).compute(), found.forecast(X, offset=offset), atol=0.01
    )


def test_estimators():
    frame = shops(2000).assign(label=lambda each: np.where(each.y > 1, "high", "low"))
    parts, X = dd.from_pandas(frame, npartitions=4), frame[["size", "town"]]
    lazy, one = parts[["size", "town"]], SAEWClassifier().fit(X, frame.label)
    spread = SAEWClassifier().fit(lazy, parts.label)
    for method in ("predict_proba", "decision_function"):
        np.testing.assert_allclose(getattr(spread, method)(lazy).compute(), getattr(one, method)(X), atol=1e-9)
    assert spread.predict(lazy).compute().tolist() == one.predict(X).tolist()
    np.testing.assert_allclose(spread.partial_fit(X, frame.label).coef_, one.partial_fit(lazy, parts.label).coef_)
    values = da.from_array(X[["size"]].to_numpy(), 700)
    assert SAEWRegressor().fit(values, 2 * values[:, 0]).predict(values[:3]).compute() == pytest.approx(
        2 * X["size"][:3]
    )


@pytest.mark.parametrize("number", [0, 1, 39])
def test_a_bad_value_is_reported_with_its_partition_and_row(number):
    X, y, _ = linear(ROWS)
    X[3000 * number + 2345, 7] = np.nan
    with pytest.raises(ValueError, match=f"In partition {number}: X has NaN at row 2345, column 7"):
        fit(partitioned(X, [3000] * 40), y)


def unreadable():
    raise AssertionError("a partition was read")


NEVER = da.from_delayed(dask.delayed(unreadable)(), (10, NARROW), float)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: fit(NEVER, NEVER[:, 0], half_life=10), "half_life cannot go with Dask: .*no order"),
        (lambda: fit(NEVER, NEVER[:, 0], coverage=0.9), "coverage cannot go with Dask"),
        (lambda: fit(NEVER, NEVER[:, 0], refit=False), "refit=False cannot go with Dask"),
        (lambda: fit(NEVER, NEVER[:, 0], mesh=jax.make_mesh((1,), ("x",))), "mesh cannot go with Dask"),
        (lambda: fit(NEVER, NEVER[:, 0], max_features=-1), "max_features must be"),
        (lambda: fit(*linear(20)[:2], half_life=9).update(NEVER, NEVER[:, 0]), "half_life cannot go with Dask"),
        (lambda: fit(*linear(20)[:2]).forecast(NEVER), "Only predict takes"),
        (lambda: saew_jax.backtest(NEVER, NEVER[:, 0]), "backtest cannot run on Dask"),
        (lambda: fit(NEVER), "y is missing"),
        (lambda: fit(NEVER[:, 0], NEVER[:, 0]), "two dimensions"),
        (lambda: fit(NEVER, NEVER[:9, 0]), "each of the 10 rows"),
        (lambda: fit(dd.from_pandas(shops(9), 3), np.zeros(9)), "y must be a Dask collection"),
        (lambda: fit(dd.from_pandas(shops(9), 3), dd.from_pandas(shops(8).y, 2)), "each of the 9 rows, got 8"),
        (lambda: fit(da.zeros((0, 3)), da.zeros(0)), "X is empty"),
    ],
)
def test_refusals_come_before_any_reading(call, message):
    with pytest.raises(ValueError, match=message):
        call()


def test_a_workers_tasks_import_no_jax():
    assert python("import sys, saew_jax._tables.cluster.collections; print('jax' in sys.modules)").strip() == "False"
