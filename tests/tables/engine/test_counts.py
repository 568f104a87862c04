"""Frequency weights, against repeated rows and batch peers, and the warning about uneven relative weights."""

import itertools
import pickle
import warnings

import numpy as np
import pandas as pd
import pytest
from cli_support import saew, saew_json
from scipy.special import expit
from sklearn.linear_model import LogisticRegression
from support import NARROW, WIDE, assert_same_model, linear, task

import saew_jax


@pytest.mark.parametrize(
    ("loss", "dim", "tolerance"),
    [("square", NARROW, 1e-9), ("square", WIDE, 0.06), ("logistic", NARROW, 0.02), ("quantile", NARROW, 0.02)],
)
def test_counts_are_repeated_rows(loss, dim, tolerance):
    X, y, options = task(loss, 300 if dim == NARROW else 2000, dim)
    rng = np.random.default_rng(1)
    counts, weights = rng.integers(0, 6, len(y)), rng.uniform(1, 2, len(y))
    repeats = np.repeat(np.arange(len(y)), counts)
    ours = saew_jax.fit(X, y, counts=counts, sample_weight=weights, **options)
    expected = saew_jax.fit(X[repeats], y[repeats], sample_weight=weights[repeats], **options)
    assert ours.rows == np.count_nonzero(counts)
    np.testing.assert_allclose(ours.coef, expected.coef, atol=tolerance * np.abs(expected.coef).max())


def totals(seed, trials):
    """Two rows, of hits and of misses, for each cell of three factors, of which the last has no effect."""
    cells = np.array(list(itertools.product([0.0, 1.0], repeat=3)))
    hits = np.random.default_rng(seed).binomial(trials, expit(cells @ [0.7, -0.4, 0] - 2))
    return np.vstack([cells, cells]), np.repeat([1, 0], len(cells)), np.append(hits, trials - hits)


@pytest.mark.parametrize(("seed", "trials"), [(0, 5000), (1, 10**6), (2, 10**9)])
def test_a_table_of_totals_gives_the_slopes(seed, trials):
    X, y, counts = totals(seed, trials)
    peer = LogisticRegression(C=1e9, tol=1e-10, solver="newton-cholesky").fit(X[:, :2], y, counts)
    model = saew_jax.fit(X, y, loss="logistic", counts=counts)
    np.testing.assert_allclose([model.intercept, *model.coef], [*peer.intercept_, *peer.coef_[0], 0], atol=0.005)


def test_cuts_and_saving_change_no_bit():
    X, y, _ = linear(9000)
    counts = 1 + np.arange(9000) % 7
    whole = saew_jax.fit(X, y, counts=counts)
    first = pickle.loads(pickle.dumps(saew_jax.fit(X[:5000], y[:5000], counts=counts[:5000])))
    assert_same_model(first.update(X[5000:], y[5000:], counts=counts[5000:]), whole)
    assert_same_model(
        saew_jax.fit((X[k : k + 900], y[k : k + 900], None, counts[k : k + 900]) for k in range(0, 9000, 900)), whole
    )


@pytest.mark.parametrize(
    ("value", "message"), [(-1, "whole number.*row 3"), (1.5, "got 1.5 at row 3"), (np.nan, "NaN")]
)
def test_a_bad_count_is_named(value, message):
    X, y, _ = linear(5)
    with pytest.raises(ValueError, match=f"^counts.*{message}"):
        saew_jax.fit(X, y, counts=[1, 1, 1, value, 1])
    with pytest.raises(ValueError, match="counts cannot go with an iterator"):
        saew_jax.fit([(X, y)], counts=np.ones(5))


@pytest.mark.parametrize(("rows", "half_life"), [(300, None), (5000, None), (5000, 10)])
def test_few_effective_rows_are_flagged_once(rows, half_life):
    X, y, _ = linear(rows)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        saew_jax.fit(X[:20], y[:20], sample_weight=np.full(20, 7.0), counts=np.arange(1, 21))
        model = saew_jax.fit(X, y, sample_weight=1 + np.arange(rows) % 9, half_life=half_life)
        with pytest.warns(UserWarning, match="sample_weight is so uneven.*as counts") as caught:
            model = model.update(X[:1], y[:1], sample_weight=[1e5])
        model.update(X[:5], y[:5])
    assert caught[0].filename == __file__


@pytest.mark.usefixtures("in_tmp_path")
def test_at_the_command_line():
    X, y, counts = totals(0, 5000)
    frame = pd.DataFrame(X, columns=list("abc")).assign(hit=y, n=counts)
    frame.to_csv("totals.csv", index=False)
    expected, fit = (
        saew_jax.fit(X, y, loss="logistic", counts=counts).coef,
        "fit totals.csv --target hit --loss logistic",
    )
    assert saew_json(fit, "--counts n --out m")["coefficients"] == pytest.approx({"a": expected[0], "b": expected[1]})
    assert len(saew("predict m totals.csv").out.split()) == 17
    assert "--weight is so uneven" in saew(fit, "--weight n").err
    frame.assign(n=counts / 7).to_csv("totals.csv", index=False)
    assert "a count must be a whole number" in saew(fit, "--counts n", status=1).err
