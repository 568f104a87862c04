"""`glm` as a JAX citizen, and what it makes of bad input."""

import dataclasses

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy import sparse
from support import NARROW, layout, python, round_trips
from test_glm import BLOCK, FIELDS, THETA, assert_near, draw, learned

import saew_jax
from benchmarks import lear
from examples import prices
from saew_jax import glm, losses
from saew_jax._glm import batching

both_methods = pytest.mark.parametrize("loss", ["square", "logistic"])


def block(loss, seed=0):
    return *draw(loss, BLOCK, seed), np.ones(BLOCK)


@pytest.mark.parametrize(("loss", "max_rows"), [("square", None), ("logistic", None), ("square", 200)])
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.heavy
def test_pure_stable_and_traced_once(loss, max_rows, dtype, x64):
    traces = []

    @jax.jit
    def step(state, data):
        traces.append(1)
        with jax.numpy_dtype_promotion("strict"):
            return glm.step(state, data)

    first = state = glm.init(glm.Params(NARROW, loss, dtype=dtype, max_rows=max_rows))
    before = jax.tree.map(np.array, first)
    for seed in range(20):
        state = step(state, block(loss, seed))
    assert_near(state, THETA)
    assert (layout(state), len(traces)) == (layout(first), 1)
    assert {getattr(state, name).dtype for name in FIELDS} == {np.dtype(dtype)}
    assert "callback" not in str(step.trace(state, block(loss)).jaxpr)
    chex.assert_trees_all_equal(first, before)


@both_methods
def test_states_are_saved_and_go_on(loss, tmp_path):
    state = learned(loss, *draw(loss, 640), half_life=500)
    for restored in round_trips(state, glm.init(glm.Params(NARROW, loss)), tmp_path):
        chex.assert_trees_all_equal(glm.step(restored, block(loss)), glm.step(state, block(loss)))


@both_methods
@pytest.mark.heavy
def test_a_new_state_can_be_donated(loss):
    params, step = glm.Params(NARROW, loss, half_life=jnp.float32(99)), jax.jit(glm.step, donate_argnums=0)
    donated = step(step(glm.init(params), block(loss)), block(loss, 1))
    expected = glm.step(glm.step(glm.init(params), block(loss)), block(loss, 1))
    np.testing.assert_allclose(donated.estimate, expected.estimate, atol=1e-3)


@both_methods
def test_bad_rows_are_counted_and_change_nothing(loss):
    state, (X, y, w) = learned(loss, *draw(loss, 640)), block(loss, 1)
    clean = glm.step(state, (X, y, w * (np.arange(BLOCK) > 3)))
    X[0, 2], y[1], w[2], X[3], w[3] = np.nan, np.inf, np.nan, np.nan, 0
    chex.assert_trees_all_equal(glm.step(state, (X, y, w)), dataclasses.replace(clean, skipped=jnp.int32(3)))
    for data, count in (((X * np.nan, y, w + 1), BLOCK), ((X, y, np.zeros(BLOCK)), 0), ((X[:0], y[:0]), 0)):
        chex.assert_trees_all_equal(glm.step(state, data), dataclasses.replace(state, skipped=jnp.int32(count)))


def test_a_block_that_overflows_is_counted():
    state, (X, y, w) = learned("square", *draw("square", 640)), block("square")
    overflowing = glm.step(state, (X, y, 3e38 * w))
    chex.assert_trees_all_equal(overflowing, dataclasses.replace(state, skipped=jnp.int32(BLOCK)))


@pytest.mark.slow
def test_traced_parameters_and_values():
    X, y = draw("quantile", 1024)

    def learn(level, half_life, most):
        start = glm.init(glm.Params(NARROW, quantile=level, half_life=half_life, max_features=most))
        return glm.step(start, (X, y, jnp.ones(len(y)).at[:2].set(-level)))

    states = jax.jit(jax.vmap(learn))(jnp.array([0.1, 0.9]), jnp.array([jnp.inf, 900]), jnp.array([1, 2]))
    np.testing.assert_allclose(np.mean(y < np.asarray(states.predict(X)), 1), [0.1, 0.9], atol=0.025)
    assert np.count_nonzero(states.sparse_estimate, axis=1).tolist() == [1, 2]
    assert states.skipped.tolist() == [2, 2]
    with pytest.raises(ValueError, match="vmap"):
        glm.step(states, (X, y))


def test_scan_and_sweep_equal_steps():
    (X, y), params = draw("square", 4 * BLOCK), glm.Params(NARROW)
    X[5, 0] = np.nan
    run = saew_jax.scan(glm, glm.init(params), pd.DataFrame(X), y, block=BLOCK, record=lambda state: state.estimate)
    expected = [learned("square", X[:rows], y[:rows]).estimate for rows in range(BLOCK, len(y) + 1, BLOCK)]
    np.testing.assert_allclose(run.trace, expected, atol=1e-4)
    assert run.state.skipped == 1
    swept = saew_jax.sweep(glm, params, {"half_life": [30.0, np.inf]}, X, y, block=BLOCK).state
    np.testing.assert_allclose(
        swept.estimate, [learned("square", X, y, half_life=30).estimate, expected[-1]], atol=1e-4
    )
    with pytest.raises(ValueError, match=r"glm\.Params"):
        saew_jax.scan(glm, run.state, X, y, loss=losses.logistic)


@pytest.mark.slow
def test_a_callers_vmap_does_not_hang():
    """Two independent batches of wide triangular solves, on two threads, are what JAX can hang on."""
    code = """import os
if hasattr(os, "sched_setaffinity"):
    os.sched_setaffinity(0, sorted(os.sched_getaffinity(0))[:2])
import jax, numpy as np
from saew_jax import glm
X = np.random.default_rng(0).normal(size=(2, 4, 600, 247)).astype("f")
def learn(X):
    return glm.step(glm.init(glm.Params(247)), (X, X.sum(1))).estimate
both = jax.jit(lambda a, b: (jax.vmap(learn)(a), jax.vmap(learn)(b)))
print(max(np.abs(np.array(both(*X)) - 1).max() for _ in range(10)))"""
    assert float(python(code)) < 0.01


@both_methods
@pytest.mark.parametrize("is_batched", [False, True])
@pytest.mark.heavy
def test_the_code_for_accelerators_agrees(loss, is_batched, monkeypatch):
    """On a machine that has one, a CPU must still solve in turn. The batches give the same models."""
    X, y = draw(loss, 2 * BLOCK)
    X, Y = X.reshape(2, BLOCK, -1), np.stack([y, y[::-1]], 1).reshape(2, BLOCK, 2)
    start = glm.init(glm.Params(NARROW, loss, targets=2))
    expected = [glm.step(start, data).sparse_estimate for data in zip(X, Y, strict=True)]
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    if is_batched:
        monkeypatch.setattr(batching.lax, "platform_dependent", lambda *arguments, cpu, default: default(*arguments))
    jax.clear_caches()
    try:
        states = jax.vmap(glm.step, (None, 0))(start, (X, Y))
        np.testing.assert_allclose(states.sparse_estimate, expected, atol=0.03)
    finally:
        jax.clear_caches()


@pytest.mark.parametrize(
    ("given", "meant"),
    [
        ({"loss": losses.square}, {}),
        ({"loss": losses.logistic}, {"loss": "logistic"}),
        ({"loss": losses.pinball(0.9)}, {"loss": "quantile", "quantile": 0.9}),
        ({"quantile": 0.5}, {"loss": "quantile"}),
    ],
)
def test_ways_to_name_a_loss(given, meant):
    chex.assert_trees_all_equal(*(glm.init(glm.Params(3, **options)) for options in (given, meant)))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"dim": 0}, "^dim"),
        ({"dim": 50_000}, "too wide.*GiB.*max_rows.*fit"),
        ({"dim": 50_000, "max_rows": 50_000}, "too wide.*50,000 rows"),
        ({"dim": 5, "max_rows": 0}, "max_rows must be"),
        ({"dim": 2000, "targets": 1000, "loss": "poisson"}, "too wide"),
        *(({"targets": value}, "^targets") for value in (0, 2.0)),
        *(({"loss": value}, "^loss must be one of") for value in ("hinge", 3)),
        *(({"loss": "multinomial", "classes": value}, "^classes must be their number") for value in (None, 1, [0, 1])),
        ({"loss": "logistic", "classes": 2}, "^classes has no meaning"),
        ({"classes": 3, "targets": 2}, "^targets cannot go with"),
        ({"loss": lambda p, y: jnp.mean((p - y) ** 2)}, "^loss must give a value for each"),
        *(({"quantile": value}, "^quantile") for value in (0.0, 1.0, [0.1, 0.9])),
        ({"loss": "logistic", "quantile": 0.5}, "^quantile has no meaning"),
        *(({"half_life": value}, "^half_life") for value in (0, np.nan, "1")),
        *(({"max_features": value}, "^max_features") for value in (-1, 1.5)),
        ({"dtype": np.float64}, "^dtype"),
    ],
)
def test_invalid_parameters_are_named(options, message):
    with pytest.raises(ValueError, match=message):
        glm.init(glm.Params(**{"dim": 3} | options))


ROWS = np.ones((2, 3))


@pytest.mark.parametrize(
    ("options", "data", "message"),
    [
        ({}, np.ones(3), r"\(X, y\)"),
        ({}, (ROWS.T, [1, 2, 3]), r"X must have shape \(3,\) or \(rows, 3\), got \(3, 2\)"),
        ({}, (ROWS, [1, 2, 3]), r"y must have shape \(2,\)"),
        ({}, (ROWS, np.ones((2, 2))), "targets=None"),
        ({"targets": 2}, (ROWS, [1, 2]), r"y must have shape \(2, 2\)"),
        ({}, (ROWS, [1, 2], [1]), "weights must have shape"),
        ({}, (ROWS, [1, 2], [1, -1]), "weights must be non-negative, got -1 at row 1"),
        ({}, (ROWS * [[1], [1e60]], [1, 2]), "X must be within the range of float32.*row 1"),
        ({}, (ROWS, ["1", "2"]), "y must be .* real numbers"),
        ({}, ([[1, 2, 3], [1]], [1, 2]), "X must be a rectangular"),
        ({}, (sparse.csr_array(ROWS), [1, 2]), "dense"),
        ({"loss": "logistic"}, (ROWS, [1, -1]), "y must be 0 or 1.*got -1 at row 1"),
        *(({"classes": 3}, (ROWS, [2, y]), "y must be a class from 0 to 2.*row 1") for y in (3, -1, 0.5)),
        ({}, (ROWS[None], [[1, 2]]), r"X must have shape .* got \(1, 2, 3\)"),
        ({}, (ROWS, jnp.ones(2), jnp.array([1, -1])), "weights must be non-negative, got -1 at row 1"),
        ({"loss": "logistic"}, (ROWS, jnp.array([1, 2])), "y must be 0 or 1.*got 2 at row 1"),
        ({"loss": "poisson"}, (ROWS[0], -2), "y must be a non-negative count.*got -2"),
    ],
)
def test_invalid_rows_are_named(options, data, message):
    with pytest.raises(ValueError, match=message):
        glm.step(glm.init(glm.Params(3, **options)), data)


@pytest.mark.slow
def test_the_price_backtests_learn_and_never_look_ahead(tmp_path):
    rng = np.random.default_rng(0)
    load = 100 + 10 * rng.normal(size=(90 * 24, 2))
    table = np.column_stack([np.arange(len(load)), load, 0.5 * load[:, 0] + 0.5 * rng.normal(size=len(load))])
    np.savetxt(tmp_path / "market.csv", table, delimiter=",", header="time,load,wind,price")
    market = prices.read(tmp_path / "market.csv")

    def mixture(market):
        days = jax.tree.map(lambda *each: np.stack(each, 1), lear.scaled(market, 14), lear.scaled(market, 56))
        return lear.backtest(np.array([1000.0, 100.0]), days, market[7:, :, 2])[1]

    forecasts = mixture(market)
    assert np.abs(forecasts - market[7:, :, 2])[-30:].mean() < 0.6  # the best constant's is 4
    short = prices.forecasts(market)
    assert np.abs(short - market[1:, :, 2])[-30:].mean() < 1
    market[60:, :, 2] += 30
    np.testing.assert_array_equal(prices.forecasts(market)[:60], short[:60])
    np.testing.assert_array_equal(mixture(market)[: 61 - 7], forecasts[: 61 - 7])
