"""The sample of the stream: bounded, unbiased, and partial to the rows that matter."""

import numpy as np
import pytest
from scipy import sparse
from threadpoolctl import threadpool_info, threadpool_limits

from saew_jax._losses.base import FIRST_SMOOTHING
from saew_jax._losses.logistic import Logistic
from saew_jax._losses.square import Square
from saew_jax._tables.engine import summary, tables, threads
from saew_jax._tables.engine.config import Config
from saew_jax._tables.engine.linear import Linear, Solution
from saew_jax._tables.engine.rows import Csr, Rows
from saew_jax._tables.engine.summary import sample

PAGE, CAPACITY = 4096, 16_384


def streamed(X, y, first=0):
    """The rows held after the stream, under a fit that predicts 1% throughout. `first` changes the draws."""
    state, sizes, mean, sd = sample.init(1), [], X.mean(0), X.std(0)

    def signals(rows):
        derivatives = 0.01 - rows.y[:, None]
        return sample.Signals(derivatives, np.ones_like(derivatives), tables.rarities(rows.X, mean, 1 / sd, np.inf))

    for stop in range(PAGE, len(y) + 1, PAGE):
        rows = Rows(X[stop - PAGE : stop], y[stop - PAGE : stop], *np.ones((2, PAGE)))
        new = sample.arriving(rows, first + stop, 1)
        if state.threshold:
            state = sample.admitted(state, new, rows.weights, signals(rows), first + stop)[0]
        else:
            state = state._replace(parts=(*state.parts, new))
        if state.size >= CAPACITY:
            held = state.held()
            state = sample.thinned(held, held.rows.weights, signals(held.rows), CAPACITY // 2, first + stop)[0]
        sizes.append(state.size)
    assert max(sizes) < CAPACITY
    return state.held()


def stream():
    rng = np.random.default_rng(0)
    X = np.sort(rng.normal(size=(40 * PAGE, 3)), axis=0)
    X[:, 2] = np.arange(len(X)) < 150  # common at first, and rare in the end
    return X, (rng.random(len(X)) < 0.005).astype(float)


def test_sums_over_a_sorted_stream_are_unbiased():
    X, y = stream()
    estimates = [(held := streamed(X, y, first)).ipw @ (held.rows.X[:, 0] + 1) for first in range(12)]
    assert abs(np.mean(estimates) - (X[:, 0] + 1).sum()) < 3 * np.std(estimates) / np.sqrt(12)
    assert np.std(estimates) < 0.03 * len(y)


def test_rare_classes_and_rare_columns_are_held():
    X, y = stream()
    held = streamed(X, y)
    assert held.rows.y.sum() == y.sum()
    assert held.rows.X[:, 2].sum() == 150


@pytest.mark.parametrize("loss", [Square(), Logistic()], ids=repr)
@pytest.mark.parametrize("merges", [False, True])
def test_a_summary_holds_the_moments_and_the_gradient_of_all_rows(loss, merges):
    """At the solution under which it was drawn, whether it was updated with the second half or merged with that."""
    rng, config = np.random.default_rng(0), Config(3, (loss,))
    X, y, weights = 50 + rng.normal(size=(6000, 3)), 1.0 * (rng.random(6000) < 0.3), rng.uniform(1, 2, 6000)
    rows, solutions = (
        Rows(X, y, weights, np.ones(6000)),
        [Solution(Linear(0.2, np.array([1, 0, -0.5])), FIRST_SMOOTHING)],
    )

    def thinned(start, part):
        return summary.thinned(config, summary.update(config, start, part, solutions), 500, solutions)

    blank = summary.init(config, rows)
    first = thinned(blank, rows.head(3000))
    second = thinned(blank if merges else first, rows.cut(3000, 6000))
    whole = summary.merge(first, second) if merges else second
    np.testing.assert_allclose(whole.columns.mean, np.average(X, 0, weights))
    np.testing.assert_allclose(whole.columns.variance, np.diag(np.cov(X.T, aweights=weights, bias=True)))
    held, [dropped], theta = whole.sample.held(), whole.dropped, np.array([0.2 - whole.y_origin, 1, 0, -0.5])

    def gradient(rows, ipw):
        Z = np.column_stack([np.ones(len(rows.y)), rows.X - whole.origin])
        return rows.weights * ipw * loss.expansion(Z @ theta, rows.y - whole.y_origin, FIRST_SMOOTHING).derivative @ Z

    rest = (dropped.matrix @ np.append(theta, -1))[:-1] if loss.is_quadratic else dropped.gradient
    assert whole.rows == 6000 > 4 * len(held.ipw)
    np.testing.assert_allclose(gradient(held.rows, 1 if loss.is_quadratic else held.ipw) + rest, gradient(rows, 1))


def test_dense_and_sparse_tables_give_the_same_products():
    rng = np.random.default_rng(0)
    dense = rng.normal(size=(3000, 40)) * (rng.random((3000, 40)) < 0.02)
    csr, (factors, weights), (coef, origin) = sparse.csr_array(dense), rng.random((2, 3000)), rng.random((2, 40))
    chosen = rng.random(3000) < 0.5
    stored = Csr(csr.indptr, csr.indices, csr.data)
    np.testing.assert_array_equal(stored.take(chosen).dense(40), dense[chosen])
    z = (dense - dense.mean(0)) / dense.std(0)
    for X in (dense, tables.table(stored, 40)):
        np.testing.assert_allclose(tables.predictions(X, coef, origin), (dense - origin) @ coef)
        np.testing.assert_allclose(tables.sums(X, factors, origin), [factors.sum(), *factors @ (dense - origin)])
        np.testing.assert_allclose(
            tables.moments(X, weights, origin)[:2], [weights @ (dense - origin) ** k for k in (1, 2)]
        )
        np.testing.assert_allclose(
            tables.rarities(X, dense.mean(0), 1 / dense.std(0), np.inf), (z**2 * (abs(z) > 5)).sum(1)
        )


def blas_threads():
    return {pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas"}


def test_overlapping_fits_give_back_the_callers_threads():
    with threadpool_limits(2, "blas"):
        if (before := blas_threads()) <= {1}:
            pytest.skip("this BLAS has one thread")
        first, second = threads.single(), threads.single()
        first.__enter__(), second.__enter__()
        first.__exit__(None, None, None)
        assert blas_threads() == {1}
        second.__exit__(None, None, None)
        assert blas_threads() == before


@pytest.mark.parametrize("unit", [1, 1e-30, 1e30])
def test_float32_moments_survive_any_unit_and_both_threads(unit):
    rng = np.random.default_rng(0)
    X, weights = (unit * (100 + rng.normal(size=(4097, 1000)))).astype(np.float32), rng.random(4097)
    gaps = X.astype(float) - (centre := X[:5].mean(0, float))
    expected = weights @ gaps, weights @ gaps**2, abs(gaps).max(0)
    for found, exact in zip(tables.moments(X, weights, centre), expected, strict=True):
        np.testing.assert_allclose(found, exact, atol=1e-5 * abs(exact).max())
    chosen, values = np.arange(0, 4097, 2), np.column_stack([np.ones(4097), gaps, weights])
    gram = (values.T * weights)[:, chosen] @ values[chosen]
    np.testing.assert_allclose(tables.gram(X, weights, weights * (np.arange(4097) % 2 == 0), centre), gram, rtol=1e-6)
