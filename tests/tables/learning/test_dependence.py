"""Errors for clusters and for series, against statsmodels."""

import dask.array as da
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from cli_support import saew_json
from scipy import sparse

from benchmarks.inference import FAMILIES, dependent_rows
from saew_jax import fit


def assert_agree(table, X, y, loss="square", cluster=None, max_lag=None, rtol=0.01, **options):
    kind, keywords = ("HAC", {"maxlags": max_lag}) if cluster is None else ("cluster", {"groups": cluster})
    peer = sm.GLM(y, sm.add_constant(X), FAMILIES[loss], **options).fit(cov_type=kind, cov_kwds=keywords)
    np.testing.assert_allclose(table["standard_error"], peer.bse[1:], rtol=rtol)
    assert (abs(table["estimate"] - peer.params[1:]) < 0.05 * peer.bse[1:]).all()


@pytest.mark.parametrize("loss", FAMILIES)
@pytest.mark.parametrize("max_lag", [None, 0, 40])
def test_it_agrees_with_statsmodels(loss, max_lag):
    X, y, clusters = dependent_rows(loss, max_lag is not None, 0)
    dependence = {"cluster": clusters} if max_lag is None else {"max_lag": max_lag}
    assert_agree(fit(X, y, loss=loss).inference(X=X, y=y, **dependence), X, y, loss, **dependence)


@pytest.mark.parametrize("is_series", [False, True])
def test_a_stream_that_outgrows_the_sample_in_chunks_of_any_size(is_series):
    X, y, clusters = dependent_rows("logistic", is_series, 1, rows=40_000)
    dependence = {"max_lag": 30} if is_series else {"cluster": clusters}
    chunks = zip(*(np.split(each, [7, 20, 30_001]) for each in (X, y)), strict=True)
    table = fit(X, y, loss="logistic").inference(X=chunks, **dependence)
    assert_agree(table, X, y, "logistic", rtol=0.05, **dependence)


def test_weights_offsets_and_scattered_labels():
    X, y, clusters = (each[np.random.default_rng(0).permutation(4000)] for each in dependent_rows("poisson", False, 2))
    given = {"sample_weight": np.arange(4000) % 3, "offset": X[:, 1] / 5}
    labels, used = pd.Series(clusters).map("firm {}".format).astype("category"), given["sample_weight"] > 0
    table = fit(X, y, loss="poisson", **given).inference(X=X, y=y, cluster=labels, **given)
    options = {"var_weights": given["sample_weight"][used], "offset": given["offset"][used]}
    assert_agree(table, X[used], y[used], "poisson", clusters[used], **options)


def test_a_sparse_table_and_many_targets():
    X, y, clusters = dependent_rows("square", False, 3)
    wide = sparse.hstack([sparse.csr_array((len(y), 5000)), X], "csr")
    table = fit(wide, y).inference(X=wide, y=y, cluster=clusters).to_pandas()
    assert_agree(table[5000:].to_dict("list"), X, y, cluster=clusters)
    Y = np.column_stack([y, X[:, 2] + y[::-1]])
    table = fit(X, Y).inference(X=X, y=Y, cluster=clusters).to_pandas()
    assert_agree(table[1::2].to_dict("list"), X, Y[:, 1], cluster=clusters)


@pytest.mark.parametrize("options", [{"loss": "quantile"}, {"loss": "huber"}, {"half_life": 1000}])
def test_clusters_of_one_row_are_independent_rows(options):
    X, y, _ = dependent_rows("square", False, 4)
    model = fit(X, y, **options)
    first, second = model.inference(), model.inference(X=X, y=y, cluster=np.arange(len(y)))
    np.testing.assert_allclose(second["standard_error"], first["standard_error"], rtol=0.1)
    assert (abs(np.subtract(second["estimate"], first["estimate"])) < 0.2 * np.array(first["standard_error"])).all()


def test_a_clusters_own_indicator_has_no_error_to_give():
    X, y, clusters = dependent_rows("square", False, 5, rows=1500)
    frame = pd.DataFrame({"x": X[:, 5], "firm": pd.Categorical(clusters)})
    with pytest.warns(UserWarning, match="too few clusters.*'firm=1'"):
        errors = fit(frame, y).inference(X=frame, y=y, cluster=clusters)["standard_error"]
    assert np.isfinite(errors).tolist() == [True] + [False] * (len(errors) - 1)


def test_few_clusters_get_students_intervals():
    X, y, _ = dependent_rows("square", False, 6)
    table = fit(X, y).inference(X=X, y=y, cluster=np.arange(4000) % 5).to_pandas()
    np.testing.assert_allclose((table.upper - table.estimate) / table.standard_error, 2.776, rtol=0.01)


def test_other_rows_are_noticed():
    X, y, clusters = dependent_rows("square", False, 7)
    with pytest.warns(UserWarning, match="may not be the rows that it learned"):
        fit(X, y).inference(X=X, y=y[::-1], cluster=clusters)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"cluster": None}, "only for a cluster or a max_lag"),
        ({"max_lag": 3}, "not both"),
        ({"X": None}, "take a second pass"),
        ({"y": None}, "y is missing"),
        ({"X": da.zeros((60, 2))}, "does not run on Dask"),
        ({"X": np.zeros((50, 2)), "y": np.zeros(50), "cluster": range(50)}, "has learned 60 rows, and X has 50"),
        ({"cluster": "firm"}, "not a column's name"),
        ({"cluster": range(59)}, "59 labels"),
        ({"cluster": range(61)}, "61 labels"),
        ({"cluster": np.zeros((60, 2))}, "one value for each"),
        ({"cluster": [1, 2] * 30}, "three at least"),
        ({"cluster": [*range(59), np.nan]}, "no label at row 59"),
        ({"cluster": pd.Series(["a", None, "b"] * 20, dtype="string")}, "no label at row 1"),
        *(({"cluster": None, "max_lag": lag}, "max_lag must be") for lag in (-1, 30, 2.5, True)),
    ],
)
def test_what_cannot_work_is_refused(changes, message):
    X, y = np.split(np.random.default_rng(0).normal(size=(60, 3)), [2], 1)
    with pytest.raises(ValueError, match=message):
        fit(X, y).inference(**{"X": X, "y": y, "cluster": range(60)} | changes)


@pytest.mark.usefixtures("in_tmp_path")
@pytest.mark.parametrize("loss", ["square", "logistic"])
@pytest.mark.parametrize("flags", ["--cluster firm", "--max-lag 20 --ignore firm"])
def test_the_command_reads_the_rows_that_it_learned_again(loss, flags):
    X, y, clusters = dependent_rows(loss, False, 8)
    frame = pd.DataFrame(X).add_prefix("x").assign(firm=[f"f{k}" for k in clusters], y=y)
    frame.loc[::9, "y"] = np.nan
    frame.to_csv("a.csv", index=False)
    found = saew_json(f"fit a.csv --target y --loss {loss} --holdout 500 {flags}")
    used = frame.y.notna() & (frame.index < 3500)
    dependence = {"cluster": clusters[used]} if "cluster" in found else {"max_lag": found["max_lag"]}
    assert_agree(pd.DataFrame(found["inference"]).to_dict("list"), X[used], y[used], loss, **dependence)
    assert "credible_sets" not in found


@pytest.mark.usefixtures("in_tmp_path")
def test_the_labels_are_a_factor_too_only_if_asked():
    X, y, clusters = dependent_rows("square", False, 9, rows=1000)
    pd.DataFrame({"x": X[:, 5], "firm": clusters, "y": y}).to_csv("a.csv", index=False)
    assert saew_json("fit a.csv --target y --cluster firm")["features"] == 1
    assert saew_json("fit a.csv --target y --cluster firm --text firm")["references"] == ["firm=0"]


@pytest.mark.usefixtures("in_tmp_path")
def test_a_cluster_is_one_however_its_label_is_spelled():
    X, y, clusters = dependent_rows("square", False, 9, rows=1000)
    found = []
    for firm in clusters, [f"{k:.{row % 3}f}" for row, k in enumerate(clusters)]:
        pd.DataFrame({"x": X[:, 5], "firm": firm, "y": y}).to_csv("a.csv", index=False)
        found.append(saew_json("fit a.csv --target y --cluster firm")["inference"])
    assert found[0] == found[1]
