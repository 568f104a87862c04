"""Each row meets its own target, and each column its own name, whichever way they come in."""

import functools
import io
import threading

import dask
import dask.dataframe as dd
import jax
import narwhals
import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
import threadpoolctl
from sklearn.feature_selection import SelectFromModel

import saew_jax
from saew_jax._tables.engine import threads
from saew_jax.estimators import SAEWClassifier, SAEWPoissonRegressor, SAEWQuantileRegressor, SAEWRegressor

_rng = np.random.default_rng(0)
X = pd.DataFrame(_rng.normal(size=(400, 3)), columns=list("abc"))
Y, SLOPES = 2 * X.a - X.b + 0.1 * _rng.normal(size=400), [2, -1, 0]
CODES = _rng.integers(3, size=400)
TOWNS = np.array(["Lyon", "Nice", "Pau"])[CODES]


@pytest.fixture
def parts(tmp_path):
    """Eight files, each numbered from 0."""
    for k in range(8):
        X.assign(y=Y, part=k)[50 * k : 50 * k + 50].to_parquet(tmp_path / f"{k}.parquet", index=False)
    with dask.config.set(scheduler="synchronous"):
        yield tmp_path


@pytest.mark.parametrize(
    "slopes",
    [
        lambda X, y: saew_jax.fit(X, y).coef,
        lambda X, y: saew_jax.fit([(X, y.to_frame())]).coef,
        lambda X, y: saew_jax.fit(X[:9], y[X.index[:9]]).update(X, y).coef,
        lambda X, y: saew_jax.fit(X, 0 * y.to_numpy(), offset=-y).coef,
        lambda X, y: SAEWRegressor().fit(X, y).coef_,
    ],
)
def test_a_series_in_another_order_is_paired_by_its_index(slopes):
    with pytest.warns(UserWarning, match="paired by index.*to_numpy"):
        np.testing.assert_allclose(slopes(X.sort_values("c"), Y), SLOPES, atol=0.03)


@pytest.mark.filterwarnings("error")
def test_other_labels_are_paired_by_position_and_repeats_are_refused():
    np.testing.assert_allclose(saew_jax.fit(X.set_axis(X.index + 7), Y).coef, SLOPES, atol=0.03)
    with pytest.raises(ValueError, match="index of X in another order, with repeats"):
        saew_jax.fit(X.set_axis(X.index // 2)[::-1], Y.set_axis(Y.index // 2))


PAIRS = {
    "persisted": lambda frame, folder: dask.persist(frame[list(X)], frame.y),
    "read apart": lambda frame, folder: (dd.read_parquet(folder, columns=list(X)), dd.read_parquet(folder).y + 0),
    "numbered throughout": lambda frame, folder: (frame[list(X)], dd.from_pandas(Y, npartitions=8)),
    "cut elsewhere": lambda frame, folder: (dd.from_pandas(X, npartitions=7), dd.from_pandas(Y, npartitions=3)),
    "arrays": lambda frame, folder: (frame[list(X)].values, frame.y.values),
    "a frame and an array": lambda frame, folder: (frame[list(X)], frame.y.values),
}


@pytest.mark.parametrize("pair", PAIRS.values(), ids=PAIRS)
def test_dask_pairs_the_rows_of_different_expressions(pair, parts):
    model = saew_jax.fit(*pair(dd.read_parquet(parts), parts))
    np.testing.assert_allclose(model.coef, saew_jax.fit(X, Y).coef, atol=1e-8)


def test_dask_refuses_partitions_of_other_rows(parts):
    shuffled = dd.from_pandas(Y.sample(frac=1, random_state=0), npartitions=4, sort=False)
    with pytest.raises(ValueError, match="different indexes"):
        saew_jax.fit(dd.from_pandas(X, npartitions=4), shuffled)
    with pytest.raises(ValueError, match="400 rows, got 399"):
        saew_jax.fit(dd.from_pandas(X, npartitions=4), dd.from_pandas(Y[1:], npartitions=3))


@pytest.mark.parametrize("options", [{}, {"filesystem": "arrow"}])
@pytest.mark.parametrize("least", [0, 5])
def test_predictions_line_up_with_their_frame(options, least, parts):
    frame, model = dd.read_parquet(parts, **options), saew_jax.fit(X, Y, offset=X.c)
    frame = frame[frame.part >= least]
    found = frame.assign(made=model.predict(frame[list(X)], offset=frame.c)).compute()
    assert len(found) == 400 - 50 * least
    np.testing.assert_allclose(found.made, model.predict(found, offset=found.c))
    apart = dd.from_pandas(found.c.reset_index(drop=True), npartitions=1)
    np.testing.assert_allclose(model.predict(frame[list(X)], offset=apart.values).compute(), found.made)


@pytest.mark.parametrize("dtype", ["Int64", "boolean", "int64[pyarrow]"])
def test_dask_takes_nullable_labels(dtype, parts):
    frame = dd.read_parquet(parts)
    labels = (frame.y > 0).astype(int).astype(dtype)
    assert SAEWClassifier().fit(frame[list(X)], labels).score(X, Y > 0) > 0.95


def test_blas_gets_its_threads_back_from_whichever_leaves_last():
    def counts():
        return {pool["num_threads"] for pool in threadpoolctl.threadpool_info() if pool["user_api"] == "blas"}

    before, has_entered, may_leave = counts(), threading.Event(), threading.Event()

    def other():
        with threads.single():
            has_entered.set()
            may_leave.wait(60)

    with threads.single():
        (thread := threading.Thread(target=other)).start()
        has_entered.wait(60)
    during = counts()
    may_leave.set()
    thread.join()
    assert (during, counts()) == ({1}, before)


def test_a_limit_that_each_thread_has_is_set_and_lifted_in_each(monkeypatch):
    class Pool(threading.local):
        """As MKL's."""

        num_threads = 4

        def set_num_threads(self, count):
            self.num_threads = count

    pool, seen = Pool(), []

    def other():
        with threads.single():
            seen.append(pool.num_threads)
        seen.append(pool.num_threads)

    monkeypatch.setattr(threads._limit, "_own", [pool])
    monkeypatch.setattr(threads, "_helper", functools.cache(threads._helper.__wrapped__))
    with threads.single():
        (thread := threading.Thread(target=other)).start()
        thread.join()
        seen += threads.in_halves(lambda _: pool.num_threads, 2, 10**7)
    assert [*seen, pool.num_threads] == [1, 4, 1, 1, 4]


@pytest.mark.parametrize("shaped", [lambda column: column, lambda column: pa.table({"y": column})])
def test_a_null_in_an_arrow_dictionary_is_no_label(shaped):
    labels = shaped(pa.chunked_array([pa.array(TOWNS, mask=np.arange(400) == 5).dictionary_encode()]))
    with pytest.raises(ValueError, match="NaN at row 5"):
        saew_jax.fit(X, labels, loss="logistic")


def test_other_kinds_of_frame():
    table = pa.Table.from_pandas(X)
    for frame in (narwhals.from_native(X), table.to_batches()[0], table.to_reader()):
        np.testing.assert_allclose(saew_jax.fit(frame, Y).coef, SLOPES, atol=0.03)


def test_a_stored_index_is_no_feature():
    shuffled = X.sample(frac=1, random_state=0)
    for frame in (shuffled, shuffled.rename_axis("row")):
        assert saew_jax.fit(pa.Table.from_pandas(frame), Y[shuffled.index]).feature_names == tuple(X)


def test_keep_counts_the_columns_of_the_frame():
    def used(frame, keep):
        return set(saew_jax.fit(frame, Y, keep=keep).summary()["feature"])

    assert used(X.assign(town=TOWNS)[["town", "a", "b", "c"]], [3]) == set("abc")
    assert used(X.set_axis([1, 2, 0], axis=1), [0]) == set("120")
    assert used(X.set_axis(pd.MultiIndex.from_product([["x"], list("abc")]), axis=1), [("x", "c")]) >= {"('x', 'c')"}
    with pytest.raises(ValueError, match="keep has 3, but X has 3 columns"):
        used(X, [3])


def test_names_of_two_levels_are_saved(tmp_path):
    frame = X.assign(town=TOWNS).set_axis(pd.MultiIndex.from_product([["x", 1], ["mean", "max"]]), axis=1)
    saew_jax.fit(frame, Y + CODES).save(tmp_path / "m")
    assert np.std(saew_jax.load(tmp_path / "m").predict(frame) - Y - CODES) < 0.11


@pytest.mark.parametrize("dtype", [object, "str"])
def test_words_among_numbers_are_named(dtype):
    power = pd.Series(np.arange(400) % 150).astype(object)
    with pytest.warns(UserWarning, match="'power' is read as numbers, with 'broken' for a gap"):
        saew_jax.fit(X.assign(power=power.mask(power.index == 7, "broken").astype(dtype)), Y)
    with pytest.warns(UserWarning, match="'power' is text, but looks like numbers in kW and hp"):
        saew_jax.fit(X.assign(power=power.astype(str) + np.where(CODES, " kW", " hp")), Y)


def test_levels_that_differ_in_a_zero_stay_apart_in_a_stream():
    versions = pd.DataFrame({"version": np.array(["3.1", "3.10", "2.50"])[np.sort(CODES)]})
    y = np.sort(CODES) + (Y - X @ SLOPES).to_numpy()
    model = saew_jax.fit((versions[k : k + 100], y[k : k + 100]) for k in range(0, 400, 100))
    asked = pd.DataFrame({"version": ["3.1", "3.10", "2.50", "2.5"]})  # the last as a spreadsheet would save it
    np.testing.assert_allclose(model.predict(asked), [0, 1, 2, 2], atol=0.05)


@pytest.mark.parametrize("later", [TOWNS, np.arange(400) % 50 / 2])
def test_a_column_that_is_blank_at_first_is_learned(later, tmp_path):
    frame = X.assign(late=pd.Series(later).mask(X.index < 120))
    y = Y + frame.late.map({"Nice": 1, "Pau": 2} if later is TOWNS else float).fillna(0)
    chunks = list(pd.read_csv(io.StringIO(frame.assign(y=y).to_csv(index=False)), chunksize=100))
    for first in (chunks[0][list(frame)], chunks[0][list(X)].assign(late=None)):
        model = saew_jax.fit(first, chunks[0].y).update((each[list(frame)], each.y) for each in chunks[1:])
        model.save(tmp_path / "m")
        assert np.std(saew_jax.load(tmp_path / "m").predict(frame) - y) < 0.11


@pytest.mark.parametrize("estimator", [SAEWRegressor, SAEWQuantileRegressor, SAEWPoissonRegressor])
def test_every_regressor_is_scored_with_its_offset(estimator):
    y = np.exp((Y + X.c) / 4) if estimator is SAEWPoissonRegressor else Y + X.c / 4
    assert estimator().fit(X[["a", "b"]], y, offset=X.c / 4).score(X[["a", "b"]], y, offset=X.c / 4) > 0.99


@pytest.mark.filterwarnings("ignore:X column 'day'")
@pytest.mark.parametrize("columns", ["town a b c", "day town c a", "a gaps c", "day a gaps"])
def test_selectors_get_one_figure_for_each_column(columns):
    frame = X.assign(town=TOWNS, day=pd.date_range("2020", periods=400), gaps=X.c.mask(CODES == 0))[columns.split()]
    y = Y + X.b + 2 * (CODES == 1) * ("town" in frame)
    selected = SelectFromModel(SAEWRegressor(), threshold=0.5).fit(frame, y).get_feature_names_out()
    assert set(selected) == {"a", "town"} & set(frame)


@pytest.mark.parametrize("form", [pd.DataFrame, np.asarray])
def test_selectors_pass_gaps_on(form):
    table = form(X.assign(c=X.c.mask(CODES == 0)))
    selector = SelectFromModel(SAEWRegressor(), threshold=0.5).fit(table, Y)
    np.testing.assert_array_equal(selector.transform(table), X[["a", "b"]])
    assert selector.estimator_.score(table, Y) > 0.99


def test_fit_runs_under_strict_dtype_promotion():
    with jax.numpy_dtype_promotion("strict"):
        np.testing.assert_allclose(saew_jax.fit(X, Y).coef, SLOPES, atol=0.03)
