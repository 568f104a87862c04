"""`fit` on data as it comes, however it is cut and stored."""

import itertools
import tracemalloc

import jax
import numpy as np
import pandas as pd
import polars as pl
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import sparse
from support import NARROW, WIDE, assert_same_model, linear, task

import saew_jax

LOSSES = ["square", "quantile", "logistic"]
CASES = [*((loss, NARROW) for loss in LOSSES), ("square", WIDE)]
NAMES = [f"c{j}" for j in range(NARROW)]


@pytest.mark.parametrize(("loss", "dim"), CASES)
@settings(max_examples=3)
@given(cuts=st.lists(st.integers(1, 8999) | st.sampled_from([1, 2, 4095, 4096, 4097]), max_size=6, min_size=2))
def test_cuts_change_no_bit(loss, dim, cuts):
    X, y, options = task(loss, 9000, dim)
    spans = list(itertools.pairwise([0, *sorted(cuts), 9000]))
    model = first = saew_jax.fit(X[: spans[0][1]], y[: spans[0][1]], **options)
    before = first.coef.copy()
    for start, stop in spans[1:]:
        model = model.update(X[start:stop], y[start:stop])
    assert_same_model(model, saew_jax.fit(X, y, **options))
    assert_same_model(first.update(X[:0], y[:0]), first)
    np.testing.assert_array_equal(first.coef, before)


def test_single_rows_from_a_reused_buffer():
    X, y, _ = linear(4200)

    def rows():
        buffer = np.empty((1, NARROW))
        for x, target in zip(X, y, strict=True):
            buffer[0] = x
            yield buffer, [target]

    assert_same_model(saew_jax.fit(rows(), half_life=500), saew_jax.fit(X, y, half_life=500))


@pytest.mark.parametrize(("loss", "dim"), CASES)
def test_units_and_offsets(loss, dim):
    X, y, options = task(loss, 5000, dim)
    scales, offsets = np.resize([1e-6, 1e9, 1, 3600, 1e-3], dim), np.resize([0, 1e9, -1e6, 1.7e9, 5], dim)
    expected = saew_jax.fit(X, y, **options).predict(X)
    for unit, offset in [(1, 0)] if loss == "logistic" else [(1e-6, 0), (1e9, 0), (60, 1.7e9)]:
        model = saew_jax.fit(X * scales + offsets, y * unit + offset, **options)
        np.testing.assert_allclose((model.predict(X * scales + offsets) - offset) / unit, expected, atol=1e-6)


@pytest.mark.parametrize("loss", LOSSES[:2])
@pytest.mark.parametrize("dim", [NARROW, WIDE])
def test_awkward_columns(loss, dim):
    X, y, theta = linear(9000, dim)
    X[:, 0], X[:, 2], X[:, 3] = 7.1, X[:, 1], np.arange(9000) % 500 == 0
    X[:5000, -1] = 4.0
    theta[[3, -1]] = 3.0, 0.5
    y += X[:, [3, -1]] @ theta[[3, -1]]
    model = saew_jax.fit(X, y, loss=loss)
    assert model.coef[0] == 0
    assert np.mean((model.predict(X) - 2 - X @ theta) ** 2) < 0.002


@pytest.mark.parametrize("loss", LOSSES[:2])
def test_degenerate_targets(loss):
    X, y, theta = linear(300, sigma=0)
    for value in (0.0, 3.3e7):
        constant = saew_jax.fit(X, np.full(300, value), loss=loss)
        assert not constant.coef.any()
        assert constant.intercept == pytest.approx(value, rel=1e-9, abs=1e-12)
    exact = saew_jax.fit(X, y, loss=loss)
    np.testing.assert_allclose(exact.coef, theta, atol=1e-6)
    assert np.count_nonzero(exact.coef) == 3
    for rows in (1, 2):
        few = saew_jax.fit(X[:rows], y[:rows], loss=loss).predict(X)
        assert y[:rows].min() - 1e-6 <= few.min() <= few.max() <= y[:rows].max() + 1e-6
    assert not saew_jax.fit(np.ones_like(X), y, loss=loss).coef.any()


def test_one_class_and_separable_classes():
    X, _, _ = linear(500)
    assert 0 < saew_jax.fit(X, np.zeros(500), loss="logistic").predict(X).max() < 0.01
    assert np.mean((saew_jax.fit(X, X[:, 1] > 0, loss="logistic").predict(X) > 0.5) == (X[:, 1] > 0)) > 0.99


def test_every_container_gives_the_same_model(tmp_path):
    X, y, _ = linear(5000)
    X = np.round(4 * X)
    np.save(tmp_path / "X.npy", X)
    expected = saew_jax.fit(X, y)
    for same in (
        np.load(tmp_path / "X.npy", mmap_mode="r"),
        np.asfortranarray(X),
        X.astype(int),
        X.tolist(),
        sparse.coo_array(X),
        pd.DataFrame(X).astype("Int64"),
        pl.DataFrame(X.astype(int)),
    ):
        model = saew_jax.fit(same, pd.Series(y))
        assert_same_model(model, expected)
        np.testing.assert_allclose(model.predict(same), expected.predict(X))


@pytest.mark.parametrize("library", [pd, pl])
def test_frames_match_by_name(library):
    X, y, _ = linear(300)
    frame = library.DataFrame(dict(zip(NAMES, X.T, strict=True)))
    model = saew_jax.fit(frame, y)
    assert model.feature_names == tuple(NAMES)
    assert "c4" in repr(model)
    np.testing.assert_array_equal(model.predict(frame[NAMES[::-1]]), model.predict(X))
    assert_same_model(model.update(frame[NAMES[::-1]], y), model.update(X, y))
    for call in (model.predict, lambda frame: model.update(frame, y)):
        with pytest.raises(ValueError, match="'c0'"):
            call(frame[NAMES[1:]])


@pytest.mark.parametrize(("loss", "dim"), CASES)
def test_a_new_number_of_rows_compiles_nothing(loss, dim):
    X, y, options = task(loss, 20_000, dim)
    assert saew_jax.fit(X[:300], y[:300], **options).coef.any()
    compiled = []

    def listen(event, seconds, **details):
        if "backend_compile" in event:
            compiled.append(details)

    jax.monitoring.register_event_duration_secs_listener(listen)
    try:
        assert saew_jax.fit(X[:19_001], y[:19_001], **options).update(X[:777], y[:777]).coef.any()
    finally:
        jax.monitoring.unregister_event_duration_listener(listen)
    assert compiled == []


def test_the_state_does_not_grow_with_the_stream(tmp_path):
    X, y, _ = linear(4096)

    def size(pieces):
        saew_jax.fit(itertools.repeat((X, y), pieces)).save(tmp_path / "model")
        return (tmp_path / "model").stat().st_size

    assert size(28) < 1.3 * size(4)  # whose sample is three quarters full
    assert size(800) < 1.01 * size(200)  # long streams, with as many rows waiting in their longer page


def test_progress_bar(capsys):
    X, y, _ = linear(300)
    saew_jax.fit(X, y, progress=True)
    out, err = capsys.readouterr()
    assert not out
    assert "300 rows" in err
    assert "rows/s, progressive loss" in err


def test_bad_input():
    X, y, _ = linear(5000)
    bad = X.copy()
    bad[4500, 3] = np.nan
    for arguments, options, message in [
        ((bad, y), {}, "X has NaN at row 4500, column 3"),
        ((sparse.csr_array(bad), y), {}, "X has NaN at row 4500, column 3"),
        ((np.ma.masked_equal(X, X[8, 2]), y), {}, "X has NaN at row 8, column 2"),
        (([(X, y), (bad, y)],), {}, "X has NaN at row 9500, column 3"),
        (([(X, y), (X[:, 1:], y)],), {}, "X has 11 columns"),
        ((X, bad[:, 3]), {}, "y has NaN at row 4500"),
        ((X * 1e200, y), {}, "row 0, column 0.*Rescale"),
        ((X + 0j, y), {}, "real numbers"),
        ((np.array([[1, "2"]], object), [1]), {}, "row 0, column 1"),
        ((X, y[1:]), {}, "y must have"),
        ((X[:0], y[:0]), {}, "X is empty"),
        ((X[:, :0], y), {}, "X is empty"),
        ((iter([]),), {}, "X is empty"),
        ((y, y), {}, "two dimensions"),
        ((X,), {}, "y is missing"),
        ((X, y), {"loss": "l2"}, "loss must be"),
        ((X, y), {"loss": "logistic"}, "y must be 0 or 1.*row 0"),
        ((X, y), {"quantile": 0.8}, "loss='quantile'"),
        ((X, y), {"loss": "quantile", "quantile": 80}, "quantile must be"),
        ((X, y), {"sample_weight": -np.ones(5000)}, "sample_weight must be non-negative"),
        ((X, y), {"sample_weight": np.zeros(5000)}, "sample_weight is zero"),
        ((X, y), {"max_features": 1.5}, "max_features"),
        ((X, y), {"half_life": 0}, "half_life"),
        ((X, y), {"mesh": 2}, "mesh"),
    ]:
        with pytest.raises(ValueError, match=message):
            saew_jax.fit(*arguments, **options)
    with pytest.raises(ValueError, match="X has NaN at row 4500, column 3"):
        saew_jax.fit(X, y).predict(bad)


def test_too_large_a_problem_is_refused_at_once():
    tracemalloc.start()
    with pytest.raises(MemoryError, match=r"1,000,000,000 columns needs about .* GiB.*memory_limit"):
        saew_jax.fit(sparse.csr_array((2, 10**9)), [0, 1])
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 1e8
