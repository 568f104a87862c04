"""`glm` on rows that are sorted, in parts, of several classes or with gaps."""

import functools
import pickle

import jax
import numpy as np
import pytest
import released_glm
from hypothesis import given
from hypothesis import strategies as st
from scipy.special import softmax
from sklearn.linear_model import LogisticRegression
from support import NARROW
from test_glm import PEERS, THETA, assert_near, assert_sound, draw, each_loss, learned
from test_released_states import GLM

from saew_jax import glm
from saew_jax._glm import sample
from saew_jax._glm.quadratics import Open
from saew_jax._glm.summary import Summary

LOSSES = {
    "square": lambda p, y: (p - y) ** 2,
    "logistic": lambda p, y: -np.log(np.where(y > 0, p, 1 - p)),
    "quantile": lambda p, y: abs(p - y),
    "poisson": lambda p, y: p - y + y * np.log(np.maximum(y, 1) / p),
}


def risk(loss, state):
    X, y = draw(loss, 20_000, seed=99)
    return np.mean(LOSSES[loss](np.asarray(state.predict(X), float), y))


def test_the_sample_is_unbiased():
    rng = np.random.default_rng(0)
    w, sizes, values = rng.exponential(size=(3, 40)).astype(np.float32)
    rows = jax.device_put(Open(values[:, None], values, w, 0.5 * w, values, values))

    def total(step):
        kept = sample.drawn(rows, sizes, sample.lots(step, 10, 30), 10)[1]
        return kept.total @ kept.y

    totals = jax.jit(jax.vmap(total))(np.arange(4000, dtype=np.float32))
    assert abs(totals.mean() - 1.5 * w @ values) < 3 * totals.std() / len(totals) ** 0.5


@each_loss
def test_sorted_rows_cost_little_and_shuffled_ones_nothing(loss):
    X, y = draw(loss, 4096)
    shuffled = learned(loss, X, y)
    assert loss == "square" or shuffled.memories.open.w.max() == 1  # no closed row was given up
    for key in y, -y, X @ THETA:
        state = learned(loss, X[order := np.argsort(key, kind="stable")], y[order])
        assert_sound(state)
        assert risk(loss, state) < 1.04 * risk(loss, shuffled)


def test_rows_that_were_fitted_beyond_doubt_are_not_forgotten():
    """A column separates the first rows' classes, and says nothing of the others'."""
    X, y = draw("logistic", 4096, theta=0 * THETA)
    X[:2048, 0] = 2 * y[:2048] - 1
    expected = PEERS["logistic"].fit(X, y).coef_[0, 0]
    assert learned("logistic", X, y).estimate[0] == pytest.approx(expected, abs=0.3)


@given(st.integers(0, 2**16), st.integers(0, 12), st.sampled_from([0.0, 1e4]))
def test_joined_summaries_hold_the_pooled_moments(seed, cut, offset):
    rng = np.random.default_rng(seed)
    rows = (rng.normal(size=(12, 3)) * [1, 1e3, 1e-3] + [offset, 0, 0]).astype(np.float32)
    w, is_first = rng.uniform(0.1, 2, 12).astype(np.float32), np.arange(12) < cut
    parts = (jax.jit(Summary.merge)(Summary.zeros(2, 1, "f"), rows, w * own) for own in (is_first, ~is_first))
    summary, covariance = jax.jit(Summary.joined)(*parts), np.cov(rows.T.astype(float), aweights=w, ddof=0)
    spread = np.sqrt(np.diag(covariance))
    np.testing.assert_allclose(summary.spread, spread, rtol=1e-4)
    np.testing.assert_allclose(
        np.array(summary.centred(rows)) / spread, (rows - np.average(rows.astype(float), 0, w)) / spread, atol=0.01
    )
    expected = (covariance / np.outer(spread, spread))[:, :2]
    np.testing.assert_allclose(np.vstack(summary.correlations()), expected, atol=1e-4)


@pytest.mark.parametrize(("loss", "max_rows"), [("square", None), ("logistic", None), ("square", 256)])
@pytest.mark.heavy
def test_merged_parts_give_the_model_of_all_rows(loss, max_rows):
    X, y = draw(loss, 4096)
    X[7, 0], start = np.nan, glm.init(glm.Params(NARROW, loss, max_rows=max_rows))
    pooled, is_exact = learned(loss, X, y, state=start), (loss, max_rows) == ("square", None)
    for order, is_sorted in (np.arange(len(y)), False), (np.argsort(y, kind="stable"), True):
        parts = [learned(loss, X[part], y[part], state=start) for part in order.reshape(4, -1)]
        merged = functools.reduce(glm.merge, [start, start, *parts, start])
        assert merged.skipped == 1
        assert risk(loss, merged) < (1.001 if is_exact or not is_sorted else 1.06 if max_rows else 1.03) * risk(
            loss, pooled
        )
        if is_exact or not is_sorted:
            np.testing.assert_array_less(abs(merged.estimate - pooled.estimate), pooled.standard_error)
            np.testing.assert_allclose(merged.standard_error, pooled.standard_error, rtol=0.15)
        assert risk(loss, learned(loss, *draw(loss, seed=1), state=merged)) < 1.03 * risk(loss, pooled)


@pytest.mark.parametrize(
    "options", [{"dim": 4}, {"loss": "poisson"}, {"half_life": 9}, {"targets": 2}, {"max_rows": 8}]
)
def test_unlike_states_are_not_merged(options):
    with pytest.raises(ValueError, match=f"same settings.*{next(iter(options))}="):
        glm.merge(glm.init(glm.Params(3)), glm.init(glm.Params(**{"dim": 3} | options)))


@pytest.mark.heavy
def test_a_released_state_never_gives_up_the_rows_that_it_closed():
    """Its open rows are the latest, and so stand for no others."""
    for name, saved in GLM.values():
        if name == "logistic":
            state, (X, y) = pickle.loads(saved["pickle"]), released_glm.rows(name)
            for _ in range(8):
                state = glm.step(state, (X[:700], ~y[:700]))
            assert state.memories.open.w.max() == 1 and state.estimate[0] < 0


@pytest.mark.heavy
def test_classes_get_the_softmax_fit():
    rng = np.random.default_rng(0)
    X, theta = 100 + rng.normal(size=(3000, NARROW)), np.zeros((4, NARROW))
    theta[[0, 1, 1, 2], [0, 0, 3, 5]] = 1.5, 1.5, -1, 1
    y, truth = ((X - 100) @ theta.T + rng.gumbel(size=(3000, 4))).argmax(1), softmax((X - 100) @ theta.T, 1)
    peer = np.mean((LogisticRegression(C=np.inf).fit(X - 100, y).predict_proba(X - 100) - truth) ** 2)
    state = learned("multinomial", X, y, classes=5)  # the last never comes
    assert (state.estimate.shape, state.predict(X[0]).shape, state.variance(X).shape) == ((5, NARROW), (5,), (3000, 5))
    np.testing.assert_allclose(state.predict(X).sum(1), 1, atol=1e-5)
    np.testing.assert_allclose(state.predict(X), softmax(X @ state.estimate.T + state.intercept[None], 1), atol=1e-3)
    assert np.mean((state.predict(X)[:, :4] - truth) ** 2) < peer and state.predict(X)[:, 4].mean() < 1e-3
    by_class = learned("multinomial", X[order := np.argsort(y)], y[order], classes=5)
    assert np.mean((by_class.predict(X)[:, :4] - truth) ** 2) < 6 * peer
    with pytest.raises(ValueError, match="no meaning under the multinomial"):
        _ = state.standard_error


@pytest.mark.parametrize("loss", ["square", "poisson"])
@pytest.mark.heavy
def test_a_gap_costs_only_its_own_target(loss):
    X, Y = draw(loss)[0], np.column_stack([draw(loss, theta=theta)[1] for theta in (THETA, -THETA, THETA[::-1])])
    Y += 1000 * (loss == "square")
    Y[X[:, 0] > 0.5, 1] = Y[:1500, 2] = np.nan  # one depends on a column, and one starts late
    state = learned(loss, X, Y, targets=3)
    assert state.skipped == np.isnan(Y).any(1).sum()
    halves = (learned(loss, X[part], Y[part], targets=3) for part in (slice(1024), slice(1024, None)))
    for found in state, *([glm.merge(*halves)] if loss == "square" else []):
        for k, alone in enumerate(learned(loss, X, y) for y in Y.T):
            np.testing.assert_array_less(abs(found.estimate[k] - alone.estimate), 0.75 * alone.standard_error)
            np.testing.assert_allclose(found.standard_error[k, 1:], alone.standard_error[1:], rtol=0.15)
            assert found.intercept[k] == pytest.approx(float(alone.intercept), abs=0.03)


@pytest.mark.heavy
def test_held_rows_show_the_columns_of_all_rows():
    """In the last ones, two columns are copies. Those alone could not tell them apart."""
    X, _ = draw("square", 4096)
    X[3000:, 0] = X[3000:, 1]
    state = learned("square", X, X @ THETA + 0.5 * np.random.default_rng(1).normal(size=4096), max_rows=256)
    assert_near(state, THETA)
    assert state.standard_error.max() < 0.02


@jax.jit
def row_by_row(state, X, y):
    """With each row's forecast."""
    return jax.lax.scan(lambda state, row: (glm.step(state, row), state.predict(row[0])), state, (X, y))


def test_single_rows_follow_a_sweep_at_every_row_and_meet_a_surprise_at_once():
    rng = np.random.default_rng(0)
    X = rng.normal(size=(3000, NARROW)) @ np.linalg.cholesky(0.8 ** abs(np.subtract(*np.indices((NARROW,) * 2)))).T
    X[:, -1] = np.arange(3000) >= 2500
    truth = X[:, [0, 1, 3, -1]] @ [1, -1, 0.5, 20]
    y, start = truth + rng.normal(size=3000), glm.init(glm.Params(NARROW))
    state, forecasts = row_by_row(start, X, y)
    # Blocks always sweep, and a row of no weight changes nothing else.
    pairs = np.stack([X, X], 1), np.stack([y, y], 1), np.tile([1.0, 0], (3000, 1))
    swept, expected = jax.lax.scan(lambda now, two: (glm.step(now, two), now.predict(two[0][0])), start, pairs)
    regrets = [np.sum((each - truth)[200:2500] ** 2) for each in (forecasts, expected)]
    assert regrets[0] < 1.1 * regrets[1]
    assert np.all(abs(forecasts - expected)[2502:] < 1)
    assert np.all(abs(state.estimate - swept.estimate) < state.standard_error / 2)


def test_between_sweeps_a_row_is_a_step_of_recursive_least_squares():
    X, rng = np.random.default_rng(0).normal(size=(4001, NARROW)), np.random.default_rng(1)
    y = X.sum(1) + rng.normal(size=4001)
    before = glm.step(glm.init(glm.Params(NARROW)), (X[:-1], y[:-1]))
    after = glm.step(before, (X[-1], y[-1]))
    old, new = (np.linalg.lstsq(np.column_stack([X, np.ones(4001)])[:n], y[:n])[0][:-1] for n in (4000, 4001))
    assert np.array_equal(after.solutions.posterior.tau, before.solutions.posterior.tau)
    assert np.linalg.norm(after.estimate - before.estimate - (new - old)) < 0.15 * np.linalg.norm(new - old)
