"""Mixing forecasts: the rules, live use, late feedback, quantiles and the summary."""

import functools
import pickle
import re

import jax
import numpy as np
import pandas as pd
import polars as pl
import pytest
import reference
from scipy import optimize, signal
from support import iterate, replay, round_trips

import saew_jax
from saew_jax import aggregate, boa, losses, mlpoly, plot

each_rule = pytest.mark.parametrize("rule", ["boa", "mlpoly", "adaptive"])
LEVELS = [0.9, 0.1, 0.5]
NAMES = ["gam", "ar", "gbm", "$naive"]
close = functools.partial(np.testing.assert_allclose, atol=1e-4)


def experts(rows=120, seed=0, asleep=0.0):
    rng = np.random.default_rng(seed)
    level = 10 + np.sin(np.arange(rows) / 20)
    forecasts = level[:, None] + rng.normal(size=(rows, 4)) * [0.3, 0.5, 1, 2] + [-0.7, 0.7, 0, 0]
    forecasts[:, :3][rng.random((rows, 3)) < asleep] = np.nan
    return forecasts, level + 0.5 * rng.normal(size=rows)


F, y = experts(asleep=0.2)
FRAME = pd.DataFrame(F, columns=NAMES)


def rmse(forecasts, y, rule, start=0):
    return np.sqrt(np.mean((aggregate(forecasts, y, rule=rule).predictions - y)[start:] ** 2))


@pytest.mark.parametrize(
    ("loss", "slope"), [(losses.square, lambda p, y: 2 * (p - y)), (losses.pinball(0.8), lambda p, y: (p > y) - 0.8)]
)
@pytest.mark.parametrize("asleep", [0, 0.4])
def test_mlpoly_equals_its_transcription(loss, slope, asleep, x64):
    forecasts, y = experts(asleep=asleep)
    ours = aggregate(forecasts, y, rule="mlpoly", loss=loss).predictions
    np.testing.assert_allclose(ours, reference.mlpoly(forecasts, y, slope), rtol=1e-10)


def test_mlpoly_steps_as_aggregate_does_and_keeps_its_regret_bound(x64):
    """The bound for losses in [0, 1]: sqrt(experts (1 + ln(1 + T)) (1 + sum of r^2))."""
    grads = np.random.default_rng(0).random((2000, 4)) * np.where(np.arange(2000)[:, None] < 700, [0.7, 1, 1, 1], 0.9)
    weights = np.vstack([np.full(4, 0.25), replay(mlpoly.step, mlpoly.init(mlpoly.Params(4)), grads, iterate)[1][:-1]])
    close(weights, aggregate(grads, np.zeros(2000), rule="mlpoly", loss=lambda p, y: p).weights, atol=1e-9)
    regrets = np.sum(weights * grads, 1, keepdims=True) - grads
    assert (regrets.sum(0) <= np.sqrt(4 * (1 + np.log(2001)) * (1 + np.sum(regrets**2, 0)))).all()


@pytest.mark.parametrize(("count", "turn", "noise", "bias"), [(5, 300, 5, 0), (4, 250, 1, 3), (3, 400, 30, 0)])
def test_adaptive_follows_experts_that_take_turns(count, turn, noise, bias):
    rng = np.random.default_rng(count)
    y, best = rng.normal(size=3000).cumsum(), (np.arange(3000)[:, None] // turn) % count == np.arange(count)
    forecasts = y[:, None] + rng.normal(size=best.shape) * np.where(best, 1, noise) + np.where(best, 0, bias)
    assert rmse(forecasts, y, "adaptive") < 0.75 * rmse(forecasts, y, "mlpoly")


@pytest.mark.parametrize("factor", [1, 30, 1e3, 1e7])
@pytest.mark.parametrize(("centre", "arrives"), [(0, 0), (10, 0), (0, 60)])
def test_adaptive_loses_nothing_on_steady_experts_however_absurd_one_is(factor, centre, arrives):
    forecasts, y = (values - centre for values in experts(3000, seed=1))
    forecasts[:, 2] *= factor
    forecasts[:arrives, 2] = np.nan
    assert rmse(forecasts, y, "adaptive", 100) < 1.02 * rmse(forecasts, y, "mlpoly", 100)


@each_rule
@pytest.mark.parametrize("options", [{}, {"delay": 3}, {"delay": 3, "quantile": LEVELS}], ids=str)
def test_live_use_equals_one_run(rule, options):
    whole, first = aggregate(F, y, rule=rule, **options), aggregate(F[:60], y[:60], rule=rule, **options)
    ahead = 1 + options.get("delay", 0)
    close(first.predict(F[60 : 60 + ahead]), whole.predictions[60 : 60 + ahead])
    close(first.predict(F[60]), whole.predictions[60])
    second = aggregate(F[60:], y[60:], state=pickle.loads(pickle.dumps(first)).state)
    close(second.predictions, whole.predictions[60:])
    close(second.state.weights, whole.state.weights)
    close(np.sum(whole.weights, -1), 1)
    assert not np.moveaxis(np.asarray(whole.weights), -1, 1)[np.isnan(F)].any()


@each_rule
def test_late_feedback_equals_a_transcription(rule, x64):
    forecasts, y = experts(400)
    late, changed = aggregate(forecasts, y, rule=rule, delay=3), y + 5 * (np.arange(len(y)) >= 50)
    on_time = np.asarray(aggregate(forecasts, y, rule=rule).weights)
    close(late.weights, reference.guarded(forecasts, y, on_time, 3))
    moved = aggregate(forecasts, changed, rule=rule, delay=3).predictions != late.predictions
    assert moved.argmax() == 54


@each_rule
@pytest.mark.parametrize(("delay", "persistence"), [(3, 0.7), (30, 0.95), (200, 0.98)])
def test_late_targets_cost_little_beside_the_mean_and_still_find_the_better_experts(rule, delay, persistence):
    rng = np.random.default_rng(delay)
    y, errors = rng.normal(size=4000).cumsum(), signal.lfilter([1], [1, -persistence], rng.normal(size=(4000, 5)), 0)
    for sizes, most in ([1, 1, 1, 1, 1], 1.05), ([1, 1, 1, 3, 8], 0.5), ([1, 1, 1, 1, 1e6], 0.2):
        mixed = aggregate(y[:, None] + errors * sizes, y, rule=rule, delay=delay).predictions
        assert np.mean((mixed - y)[1000:] ** 2) < most * np.mean((errors * sizes).mean(1)[1000:] ** 2)


@each_rule
@pytest.mark.parametrize("by_level", [False, True])
def test_quantiles_cover_and_never_cross(rule, by_level):
    rng = np.random.default_rng(0)
    y = rng.normal(size=3000)
    forecasts = 0.2 * rng.normal(size=(3000, 4)) + [-2, -1, 1, 2]
    forecasts = forecasts[:, None] + np.array(LEVELS)[:, None] - 0.5 if by_level else forecasts
    predictions = np.asarray(aggregate(forecasts, y, rule=rule, quantile=LEVELS).predictions)
    assert (np.diff(predictions[:, np.argsort(LEVELS)]) >= 0).all()
    close((y[:, None] < predictions).mean(0), LEVELS, atol=0.03)


def test_one_quantile_is_the_pinball_loss():
    close(aggregate(F, y, quantile=0.8).predictions, aggregate(F, y, loss=losses.pinball(0.8)).predictions)


@each_rule
@pytest.mark.parametrize("offset", [1e5, 1.7e9, -1e11])
def test_an_offset_loses_nothing(rule, offset):
    plain, shifted = aggregate(F, y, rule=rule), aggregate(F + offset, y + offset, rule=rule)
    close(shifted.predictions - offset, plain.predictions, atol=1e-3)
    close(shifted.predict(F[:1] + offset) - offset, plain.predict(F[:1]), atol=1e-3)


def test_the_result_is_a_triple_of_jax_arrays_and_a_boa_state():
    predictions, weights, state = result = aggregate(FRAME, y)
    assert isinstance(predictions, jax.Array) and isinstance(weights, jax.Array) and isinstance(state, boa.State)
    rebuilt = jax.tree.map(lambda leaf: leaf, result)
    assert rebuilt.names == result.names == tuple(NAMES) and "predictions=" in repr(rebuilt)
    pickled = pickle.dumps(rebuilt, 0).replace(b"saew_jax._api.aggregation", b"saew_jax._drivers.aggregation")
    close(pickle.loads(pickled).predict(F[0]), result.predict(F[0]))


def test_under_jit_and_vmap():
    def run(forecasts):
        result = aggregate(forecasts, y, rule="adaptive", delay=1, quantile=LEVELS)
        return result.predictions, result.predict(forecasts[0])

    for ours, expected in zip(jax.jit(jax.vmap(run))(F[None]), run(F), strict=True):
        close(ours[0], expected)


@pytest.mark.parametrize("frame", [FRAME, pl.DataFrame(F, NAMES).fill_nan(None)], ids=["pandas", "polars"])
def test_frames_are_matched_by_name(frame):
    first, turned = aggregate(frame[:60], y[:60]), frame[NAMES[::-1]]
    close(first.predict(turned[60:]), first.predict(F[60:]))
    close(first.predict(FRAME[NAMES[::-1]].iloc[60]), first.predict(F[60]))
    close(aggregate(turned[60:], y[60:], state=first.state).predictions, aggregate(F, y).predictions[60:])


def test_a_prior_serves_every_quantile_and_delay():
    start = mlpoly.init(mlpoly.Params(4, prior=[1, 0, 0, 3]))
    weights = aggregate(*experts(), state=start, delay=2, quantile=LEVELS).weights
    close(weights[:3], np.tile([0.25, 0, 0, 0.75], (3, 3, 1)))
    assert not weights[..., 1:3].any()


def printed(result):
    rows = (re.split(r"\s\s+", line.strip()) for line in repr(result).splitlines()[2:6])
    return {name: float(loss) for name, loss, *_ in rows}


@pytest.mark.parametrize("factor", [1, 1000])
def test_the_summary_agrees_with_exact_solvers(factor):
    forecasts, y = experts(400)
    forecasts[:, 3] *= factor
    errors, result = forecasts - y[:, None], aggregate(pd.DataFrame(forecasts, columns=NAMES), y)
    weights = optimize.nnls(np.vstack([errors, np.ones(4)]), np.append(np.zeros(400), 1))[0]
    expected = {
        "this mixture": np.mean((np.asarray(result.predictions) - y) ** 2),
        "uniform mean": np.mean(errors.mean(1) ** 2),
        f"best expert ({NAMES[np.mean(errors**2, 0).argmin()]})": np.mean(errors**2, 0).min(),
        "best convex mix": np.mean((errors @ weights / weights.sum()) ** 2),
    }
    assert printed(result) == pytest.approx(expected, rel=1e-4)
    equations = np.block([[errors, np.eye(400), -np.eye(400)], [np.ones(4), np.zeros(800)]])
    exact = optimize.linprog(np.repeat([0, 0.8, 0.2], [4, 400, 400]), A_eq=equations, b_eq=np.arange(401) == 400)
    assert printed(aggregate(forecasts, y, quantile=0.8))["best convex mix"] == pytest.approx(exact.fun / 400, rel=1e-3)


def test_a_pickled_result_keeps_its_summary_and_plots():
    result = aggregate(FRAME, y, loss=lambda p, y: abs(p - y))
    restored = pickle.loads(pickle.dumps(result))
    assert repr(restored) == repr(result)
    total = plot.cumulative_losses(restored).lines[0].get_ydata()[-1]
    assert total == pytest.approx(float(abs(result.predictions - y).sum()), rel=1e-5)
    assert {label.get_text() for label in plot.expert_weights(restored).get_legend().get_texts()} == set(NAMES)


@each_rule
def test_a_gradient_that_overflows_is_skipped_with_a_warning(rule):
    forecasts = F.copy()
    forecasts[5] = 1e30 * np.arange(4)
    with pytest.warns(UserWarning, match="skipped 1 time"):
        result = aggregate(forecasts, y, rule=rule)
    assert np.isfinite(result.predictions).all() and result.state.skipped == 1


@pytest.mark.heavy
def test_a_state_is_saved_by_flax_and_orbax(tmp_path):
    blank, state = (aggregate(F[:rows], y[:rows], rule="adaptive", delay=2).state for rows in (1, 60))
    for restored in round_trips(state, blank, tmp_path):
        close(*(aggregate(F[60:], y[60:], state=each).predictions for each in (restored, state)))


def spoiled(at, value):
    forecasts = F.copy()
    forecasts[at] = value
    return forecasts


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda r: r.predict(spoiled(7, np.nan)), "no expert awake at row 7"),
        (lambda r: r.predict(pd.DataFrame(spoiled((7, 1), np.inf), columns=NAMES)), "infinity at row 7, column 'ar'"),
        (lambda r: r.predict(F[:, :3]), "3 columns.*4 experts"),
        (lambda r: r.predict(FRAME.rename(columns={"ar": "arima"})), "lacks.*'ar'"),
        (lambda r: r.predict(FRAME.assign(new=1.0)), "column 'new'"),
        (lambda r: aggregate(FRAME.drop(columns="gbm"), y, state=r.state), "lacks.*'gbm'"),
        (lambda r: aggregate(F, y, state=r.state, rule="mlpoly"), "rule='mlpoly' differs.*'boa'"),
        (lambda r: aggregate(F, y, state=aggregate(F, y, delay=3).state, delay=0), "delay=0 differs.*3"),
        (lambda r: aggregate(F, y, state=r), "state must be"),
        (lambda r: aggregate(F, y, rule="opera"), "rule must be one of"),
        (lambda r: aggregate(F, y, delay=-1), "delay"),
        (lambda r: aggregate(F, y, quantile=[0.5, 1]), "quantile"),
        (lambda r: aggregate(F, y, quantile=0.5, loss=losses.logistic), "loss cannot go with quantile"),
        (lambda r: aggregate(np.stack([F, F], 1), y, quantile=LEVELS), r"\(rows, 3, experts\)"),
        (lambda r: aggregate(np.stack([F, F, spoiled(9, np.nan)], 1), y, quantile=LEVELS), "awake at row 9"),
        (lambda r: aggregate(F, y[:-1]), "120 rows"),
        (lambda r: aggregate(y, y), "two dimensions"),
        (lambda r: plot.cumulative_losses(saew_jax.Aggregation(*r)), "no longer holds its rows"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(ValueError, match=message):
        call(aggregate(FRAME, y))
