"""`ar`, against the best possible forecasts of known processes. Most tests share one program."""

import pickle

import jax
import numpy as np
import pytest
from flax import serialization
from numpy.lib.stride_tricks import sliding_window_view
from scipy import signal

from saew_jax import ar, glm

pytestmark = pytest.mark.heavy
ROWS, HORIZON, SEASON = 1500, 4, 6
PARAMS = ar.Params(series=3, horizon=HORIZON, lags=12)
LATE = slice(500, ROWS - HORIZON)


@jax.jit
def scanned(state, Y, covariates=None):
    def step(state, data):
        state = ar.step(state, *data)
        return state, (state.forecast, state.lower, state.upper)

    return jax.lax.scan(step, state, (Y, covariates))


def run(Y, params=PARAMS, covariates=None):
    return np.array(scanned(ar.init(params), Y, covariates)[1])


def series(seed=0):
    """An AR(1) at 0.7, a random walk, and a season in noise."""
    noise = np.random.default_rng(seed).normal(size=(3, ROWS))
    season = np.resize([0, 8, 3, -5, 9, -2], ROWS)
    return np.column_stack([signal.lfilter([1], [1, -0.7], noise[0]), noise[1].cumsum(), season + noise[2]])


def targets(Y):
    return sliding_window_view(Y[1:], HORIZON, 0).swapaxes(1, 2)


def mse(forecasts, Y, rows=LATE):
    """For each step ahead and each series."""
    return np.nanmean((forecasts[rows] - targets(Y)[rows]) ** 2, 0)


@pytest.fixture(scope="module")
def clean():
    return run(series())


def test_it_nears_the_best_forecast_of_each_process(clean):
    Y, steps = series(), np.arange(1, HORIZON + 1)
    season = np.resize([0, 8, 3, -5, 9, -2], SEASON)[(np.arange(ROWS)[:, None] + steps) % SEASON]
    best = np.stack([Y[:, :1] * 0.7**steps, Y[:, 1:2] + 0 * steps, season], -1)
    # Twelve lags hold two seasons, whose mean has half the noise again.
    assert (mse(clean[0], Y) / mse(best, Y) < [1.08, 1.04, 1.55]).all()


def test_intervals_cover_at_each_step_ahead(clean):
    _, lower, upper = clean[:, LATE]
    truth = targets(series())[LATE]
    np.testing.assert_allclose(((lower <= truth) & (truth <= upper)).mean(0), 0.9, atol=0.02)
    np.testing.assert_allclose((upper - lower)[..., 1].mean(0) / 2, 1.645 * np.sqrt([1, 2, 3, 4]), 0.15)


@pytest.mark.parametrize("row", [1, 40, 777])
def test_the_future_moves_no_earlier_forecast(clean, row):
    changed = run(np.where(np.arange(ROWS)[:, None] >= row, 50 * series(1), series()))
    np.testing.assert_array_equal(changed[:, :row], clean[:, :row])
    assert (changed[0, row] != clean[0, row]).all()


def test_units_and_offsets_do_not_matter(clean):
    units, offsets = np.array([1e-15, 1, 1e20]), np.array([0, 3000, -5e21])
    moved = (run(series() * units + offsets)[0] - offsets) / units
    np.testing.assert_allclose(mse(moved, series()), mse(clean[0], series()), 0.01)


def test_a_gap_is_one_in_its_own_series_alone(clean):
    Y = series()
    Y[np.random.default_rng(1).random(ROWS) < 0.1, 2] = np.nan
    Y[:200, 2], Y[300:420, 2], Y[700, 2] = np.nan, np.nan, np.inf
    found = run(Y)
    assert np.isfinite(found).all()
    assert not found[0, :200, :, 2].any()
    assert (mse(found[0], series()) / mse(clean[0], series()) < [1.02, 1.02, 1.25]).all()


def test_a_constant_series_is_forecast_exactly_and_may_come_to_life(clean):
    Y = series()
    Y[:, 0], Y[:400, 2] = 7.5, -3
    found = run(Y)
    assert np.isfinite(found).all()
    assert (found[0, :, :, 0] == 7.5).all()
    assert (found[1:, HORIZON:, :, 0] == 7.5).all()
    later = slice(800, ROWS - HORIZON)
    assert (mse(found[0], Y, later) / mse(clean[0], series(), later))[:, 1:].max() < 1.1


@pytest.mark.parametrize(("size", "length"), [(1e3, 1), (1e30, 1), (-1e6, 3), (1e3, ROWS)])
def test_a_spike_or_a_level_shift_leaves_little_trace(clean, size, length):
    Y, after = series(), slice(603, ROWS - HORIZON)
    Y[600 : 600 + length] += size
    found = run(Y)
    assert np.isfinite(found).all()
    assert (mse(found[0], Y, after) < 1.1 * mse(clean[0], series(), after)).all()
    assert np.median((found[2] - found[1])[after]) < 1.2 * np.median((clean[2] - clean[1])[after])


def test_a_lasting_rise_in_variance_is_no_break(clean):
    Y, after = series(), slice(900, ROWS - HORIZON)
    Y[600:, ::2] *= 1000
    assert (mse(run(Y)[0], Y, after) / mse(clean[0], series(), after) < [1.1e6, 1.05, 1.2e6]).all()


def test_the_first_forecasts_stay_near_the_values(clean):
    np.testing.assert_array_equal(clean[0, 0], np.tile(series()[0].astype("f"), (HORIZON, 1)))
    assert np.isfinite(clean).all()
    assert (abs(clean[0, :60]).max((0, 1)) < 2 * abs(series()[:60]).max(0)).all()


def test_a_saved_state_goes_on_step_by_step_as_a_scan_does(clean):
    Y = series()
    state = scanned(ar.init(PARAMS), Y)[0]
    assert jax.tree.map(jax.typeof, state) == jax.tree.map(jax.typeof, ar.init(PARAMS))
    restored = serialization.from_bytes(ar.init(PARAMS), serialization.to_bytes(pickle.loads(pickle.dumps(state))))
    expected = scanned(state, Y)[1][0][1]
    np.testing.assert_allclose(ar.step(ar.step(restored, Y[0]), list(Y[1])).forecast, expected, atol=1e-3)


@pytest.mark.slow
def test_vmap_runs_batches_apart():
    params, Y = ar.Params(1, 2, 3), series()[:150].T[:, :, None]
    states = jax.vmap(lambda _: ar.init(params))(np.arange(3))
    states = jax.lax.scan(lambda states, y: (jax.vmap(ar.step)(states, y), None), states, Y.swapaxes(0, 1))[0]
    np.testing.assert_allclose(states.upper, [run(each, params)[2, -1] for each in Y], atol=1e-2)
    with pytest.raises(ValueError, match="several states"):
        ar.step(states, 1.0)


@pytest.mark.slow
def test_covariates_explain_what_lags_cannot_even_if_they_are_rare():
    rng = np.random.default_rng(0)
    weather, holiday = 280 + rng.normal(size=(ROWS + HORIZON, 2)), rng.random((ROWS + HORIZON, 1)) < 0.01
    known = np.stack([weather, holiday + 0 * weather], -1)
    Y = (known @ [2, -300] + rng.normal(size=weather.shape).cumsum(0) / 4)[:ROWS] * [1, 1000]
    ahead = np.moveaxis(sliding_window_view(known[1:], HORIZON, 0), -1, 1).copy()
    ahead[:3], ahead[100, 1] = np.nan, np.inf
    found = run(Y, ar.Params(2, HORIZON, 4, covariates=2), ahead)
    assert np.isfinite(found).all()
    assert (mse(found[0], Y, slice(800, ROWS - HORIZON)) / [1, 1e6] < 1).all()


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: ar.init(ar.Params(0, 1, 1)), "series must be"),
        (lambda: ar.init(ar.Params(1, 1.5, 1)), "horizon must be"),
        (lambda: ar.init(ar.Params(1, 1, 1, coverage=90)), "coverage must be"),
        (lambda: ar.init(ar.Params(1, 1, 1, covariates=-1)), "covariates must be"),
        (lambda: ar.init(ar.Params(5000, 700, 96)), "GiB"),
        (lambda: ar.step(ar.init(PARAMS), np.ones((5, 3))), r"one value of each series, in shape \(3,\)"),
        (lambda: ar.step(ar.init(PARAMS), ["a", "b", "c"]), "y must be"),
        (lambda: ar.step(ar.init(PARAMS), np.ones(3), np.ones((4, 1))), "covariates must be declared"),
        (lambda: ar.step(ar.init(ar.Params(1, 2, 1, covariates=1)), 1.0), r"covariates must have shape \(2, 1\)"),
        (lambda: ar.step(glm.init(glm.Params(3)), np.ones(3)), "must come from `ar.init`"),
    ],
)
def test_mistakes_are_named(call, message):
    with pytest.raises(ValueError, match=message):
        call()
