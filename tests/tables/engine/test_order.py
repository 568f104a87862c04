"""The order of the rows costs little, or else `fit` says so."""

import warnings

import numpy as np
import pytest
from cli_support import FRAME, saew
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.special import expit
from support import NARROW, WIDE, assert_same_model, linear, task

import saew_jax
from benchmarks.orders import ORDERS, Ordered
from saew_jax._tables.engine import config, final

pytestmark = pytest.mark.heavy
OPTIONS = [{"loss": "square"}, {"loss": "logistic"}, *({"loss": "quantile", "quantile": q} for q in (0.05, 0.5, 0.99))]
OPTIONS += [{"loss": "poisson"}, {"loss": "multinomial", "classes": [0, 1, 2]}]


def ratio(problem, order):
    """The held-out loss over that of the shuffled rows."""
    models = (saew_jax.fit(problem.chunks(name), **problem.options) for name in (order, "shuffled"))
    ordered, shuffled = (problem.loss(model.coef, model.intercept) for model in models)
    return ordered / shuffled


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("options", OPTIONS, ids=str)
@settings(max_examples=5)
@given(order=st.sampled_from(ORDERS), rows=st.integers(500, 80_000), seed=st.integers(0, 2**16))
def test_any_order_is_as_good_as_shuffled(options, order, rows, seed):
    assert ratio(Ordered.draw(rows, NARROW, 4, options, seed), order) <= 1.05


@pytest.mark.slow
@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("options", OPTIONS[:3] + OPTIONS[-2:], ids=str)
@pytest.mark.parametrize(("rows", "dim", "order"), [(10**6, NARROW, "target"), (50_000, 2000, "nearly by target")])
def test_long_and_wide_streams(options, rows, dim, order):
    assert ratio(Ordered.draw(rows, dim, 5, options, seed=dim), order) <= 1.05


@pytest.mark.parametrize("loss", ["square", "quantile", "logistic"])
def test_rows_that_the_sample_holds_give_one_model_in_any_order(loss):
    X, y, options = task(loss, 9000)
    order = np.argsort(y)
    np.testing.assert_allclose(
        saew_jax.fit(X[order], y[order], **options).coef, saew_jax.fit(X, y, **options).coef, atol=0.005
    )


@pytest.mark.parametrize("loss", ["quantile", "logistic"])
def test_the_dropped_rows_sharpen_the_sample(loss):
    """A fit on the sample alone would be several standard errors of the whole stream's away."""
    X, y, options = task(loss, 200_000)
    streamed = saew_jax.fit(X, y, **options)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(config.Config, "sample_rows", lambda *_: 10**6)
        whole = saew_jax.fit(X, y, **options)
    error = 0.0014 if loss == "quantile" else 0.012
    np.testing.assert_allclose(streamed.coef, whole.coef, atol=error / 2)
    assert_same_model(saew_jax.fit(zip(np.array_split(X, 37), np.array_split(y, 37), strict=True), **options), streamed)


@pytest.mark.parametrize("by_class", [False, True])
@pytest.mark.parametrize("level", [-1.0, -8.0])
def test_predicted_events_add_up(level, by_class):
    X, _, theta = linear(150_000)
    y = np.random.default_rng(1).random(len(X)) < expit(level + 1.5 * X @ theta)
    order = np.argsort(y & by_class, kind="stable")
    assert saew_jax.fit(X[order], y[order], loss="logistic").predict(X).sum() == pytest.approx(y.sum(), rel=0.05)


def test_a_sample_too_small_for_the_order_is_flagged():
    options = {"loss": "logistic", "memory_limit": 1.2e8}  # which leaves it 2,048 rows
    problem = Ordered.draw(30_000, WIDE, 150, {"loss": "logistic"}, seed=0)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        saew_jax.fit(problem.chunks("shuffled"), **options)
    with pytest.warns(UserWarning, match="seem to be sorted.*Shuffle") as caught:
        saew_jax.fit(problem.chunks("target"), **options)
    assert caught[0].filename == __file__


@pytest.mark.parametrize("rows", [2000, 20_000])
def test_the_grid_alone_flags_a_drifting_target(rows):
    X, y, _ = linear(rows)
    order = np.argsort(y + np.random.default_rng(1).normal(size=rows))
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        saew_jax.fit(X, y, refit=False)
        saew_jax.fit(X[order], y[order], refit=False, half_life=500)
    with pytest.warns(UserWarning, match="seem to be sorted"):
        saew_jax.fit(X[order], y[order], refit=False)


@pytest.mark.usefixtures("in_tmp_path")
def test_the_command_passes_the_warning_on(monkeypatch):
    monkeypatch.setattr(final, "suffered_from_order", lambda *_: True)
    FRAME.to_csv("data.csv", index=False)
    assert saew("fit data.csv --target price").err.count("warning: The rows seem to be sorted") == 1
