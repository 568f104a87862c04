"""The parts of `fit`, one at a time. These tests compile next to nothing."""

import itertools

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import minimize_scalar
from scipy.special import log_softmax, logsumexp

import saew_jax
from saew_jax import losses as public
from saew_jax._losses import LOSSES, target
from saew_jax._losses.base import Smoothing
from saew_jax._losses.logistic import Logistic
from saew_jax._losses.multinomial import Multinomial
from saew_jax._losses.quantile import Quantile
from saew_jax._losses.square import Square
from saew_jax._tables.engine import linear, progressive, schedule, stream
from saew_jax._tables.engine.config import Config
from saew_jax._tables.engine.constraints import Constraints
from saew_jax._tables.engine.grid import learner
from saew_jax._tables.engine.linear import Linear, Units
from saew_jax._tables.engine.moments import Moments
from saew_jax._tables.engine.rows import Rows

RNG = np.random.default_rng(0)
HEADS = [*(kind().heads(None, 2)[-1] for kind in LOSSES.values()), Quantile(0.8)]
each_loss = pytest.mark.parametrize("loss", HEADS, ids=repr)
PREDICTIONS, SMOOTHING = RNG.normal(size=2000), Smoothing(0.3, 4.0)


def targets(loss):
    y = np.random.default_rng(1).exponential(size=2000)
    return (y > 1.5).astype(float) if loss.has_classes else y


def derivative(function, at, step=1e-5):
    return (function(at + step) - function(at - step)) / (2 * step)


@each_loss
def test_a_losss_derivatives_are_those_of_its_values(loss):
    y = targets(loss)
    found = loss.expansion(PREDICTIONS, y, SMOOTHING)
    for claimed, function in [
        (loss.derivative(PREDICTIONS, y), lambda p: loss.value(p, y)),
        (found.derivative, lambda p: loss.smooth_value(p, y, SMOOTHING)),
        (found.curvature, lambda p: loss.expansion(p, y, SMOOTHING).derivative),
    ]:
        np.testing.assert_allclose(claimed, derivative(function, PREDICTIONS), atol=1e-6)
    assert (found.safe_curvature >= found.curvature - 1e-9).all()


@each_loss
def test_a_losss_baseline_is_its_best_constant(loss):
    y = targets(loss)
    summary = target.init(y[0], 2 * loss.whole.is_joint)
    for part in np.split(y, 4):
        summary = target.update(summary, part, *np.ones((2, len(part))), 1.0, loss.needs_target_quantiles)
    best = minimize_scalar(lambda constant: loss.value(np.full(len(y), constant), loss.own_target(y)).mean(), (-1, 1)).x
    assert loss.baseline(summary) == pytest.approx(best, abs=0.02)
    if loss.has_kink:
        assert loss.best_shift(y, np.ones(len(y))) == pytest.approx(best, abs=0.01)


@pytest.mark.parametrize(
    ("loss", "peer"), [(Square(), public.square), (Quantile(0.8), public.pinball(0.8)), (Logistic(), public.logistic)]
)
def test_the_engine_and_the_drivers_mean_one_loss(loss, peer):
    np.testing.assert_allclose(loss.value(PREDICTIONS, targets(loss)), peer(PREDICTIONS, targets(loss)), atol=1e-5)


def test_no_two_losses_can_share_a_compiled_program():
    structures = [jax.tree.structure(loss) for loss in HEADS[:-1]]
    assert not any(first == second for first, second in itertools.combinations(structures, 2))
    assert jax.tree.structure(Quantile(0.1)) == jax.tree.structure(Quantile(0.9))


def test_the_multinomial_loss_is_that_of_a_softmax():
    scores, labels, loss = RNG.normal(size=(4, 50)) * [[1], [3], [300], [0]], RNG.integers(4, size=50), Multinomial()
    y = 1.0 * (labels == np.arange(4)[:, None])
    np.testing.assert_allclose(loss.value(scores, y).sum(0), -log_softmax(scores, 0)[labels, np.arange(50)], atol=1e-12)
    found = loss.expansion(scores, y, SMOOTHING)
    for k, move in enumerate(np.eye(4)[..., None]):
        first = derivative(lambda t, move=move: loss.value(scores + t * move, y).sum(0), 0)
        second = derivative(lambda t, move=move: loss.derivative(scores + t * move, y), 0)[k]
        np.testing.assert_allclose([found.derivative[k], found.curvature[k]], [first, second], atol=1e-6)
        rest = logsumexp(np.delete(scores, k, 0), 0)
        np.testing.assert_allclose(loss.own_predictions(scores.T)[:, k], scores[k] - rest, atol=1e-9)


@given(st.integers(0, 10**6), st.integers(1, 10**6))
def test_short_pages_cover_each_row_once(before, count):
    starts, stops = zip(*schedule.short_pages(before, count), strict=True)
    assert (*starts, count) == (0, *stops)
    assert all(np.less(starts, stops))


def test_solves_are_logarithmic_in_the_rows_unless_rows_are_forgotten():
    def solves(**options):
        config, at = Config(1000, (Logistic(),), **options), [0]
        for rows in range(1024, 10**6, 1024):
            at += [rows] * schedule.is_due(config, rows, at[-1], is_thinned=False)
        return len(at)

    assert solves() < 15
    assert solves(half_life=10_000.0) > 190


@pytest.mark.parametrize("change", [0, 1], ids=["steady", "a new effect"])
def test_a_full_sample_is_solved_only_if_the_model_fits_it_worse(change, monkeypatch):
    rng, solves, solved = np.random.default_rng(0), [], stream.solved
    monkeypatch.setattr(stream, "solved", lambda *given: solves.append(given[1].summary.rows) or solved(*given))
    X = rng.normal(size=(60_000, 5))
    saew_jax.fit(X, X[:, 0] + change * X[:, 1] * (np.arange(len(X)) > 17_000) + rng.normal(size=len(X))).coef  # noqa: B018
    assert any(17_000 < rows < len(X) for rows in solves) == bool(change)


def test_halves_of_the_grid_start_afresh_in_turn():
    config = Config(1000, (Square(),), half_life=1024.0)
    halves = {rows: learner.half_to_reset(config, rows) for rows in range(0, 18_000, config.page_rows)}
    assert {rows: half for rows, half in halves.items() if half is not None} == {4096: 1, 8192: 0, 12_288: 1, 16_384: 0}


X = RNG.normal(size=(50, 4)) * [1, 100, 0.01, 0] + [0, 1e6, -3, 7]
UNITS = Units(X[0], Moments(50.0, X.mean(0), X.var(0), *[np.ptp(X, 0)] * 2), baseline=20.0, unit=3.0)


def predictions(model):
    return X @ model.coef + linear.at_zero(UNITS, model)


def test_a_model_predicts_the_same_in_any_units():
    theta, Z = np.array([0.5, -1, 2, 0, 0.25]), (X - X.mean(0))[:, :3] / X.std(0)[:3]
    np.testing.assert_allclose(predictions(linear.from_standard(UNITS, theta)), 20 + 3 * (Z @ theta[:3] + theta[-1]))


@pytest.mark.parametrize(("keep", "left"), [((), [1, 0.1, 0, 0]), ((2,), [0, 0.1, 5, 0])])
def test_a_cut_keeps_the_strongest_effects_and_the_mean_prediction(keep, left):
    model = Linear(1.0, np.array([1.0, 0.1, 5.0, 0.0]))
    [cut] = linear.cut(UNITS, [model], Constraints(keep, max_features=2))
    assert cut.coef.tolist() == left
    assert predictions(cut).mean() == pytest.approx(predictions(model).mean())


def test_the_history_stays_short_and_ends_at_the_present():
    history = progressive.init(1)
    for _ in range(5000):
        history = progressive.appended(history, 2, 3.0, np.array([[1.0, 4.0]]), np.eye(3)[:1])
    assert history.rows.shape[1] < 50
    assert [totals[0, -1] for totals in history[:4]] == [10_000, 15_000, 5000, 20_000]


@given(st.integers(0, 2**16), st.sampled_from([0.01, 1, 100]))
def test_the_progressive_loss_keeps_its_allowance_under_any_forecasts(seed, error):
    rng, config = np.random.default_rng(seed), Config(1, (Square(),))
    y, ones = np.append([0, 1], rng.random(998)), np.ones(1000)
    forecasts = y + error * rng.standard_cauchy(1000) * (np.arange(1000) > rng.integers(1000))
    rows = Rows(np.zeros((1000, 1)), y, ones, ones)
    history = progressive.update(config, progressive.init(1), target.init(0.0), rows, forecasts[None], np.eye(3)[:1])
    assert (history.loss <= 1.05 * history.baseline_loss + 1e-9).all()


@pytest.mark.parametrize("rate", [0.5, 0.001])
def test_a_target_drifts_if_sorted_and_not_by_chance(rate):
    def drifts(y):
        summary = target.init(y[0])
        for part in np.split(y, 10 if (np.diff(y) >= 0).all() else 250):
            summary = target.update(summary, part, *np.ones((2, len(part))), 1.0, False)
        return summary.drifts

    draws = [(np.random.default_rng(seed).random(250_000) < rate) * 1.0 for seed in range(10)]
    assert not any(map(drifts, draws))
    assert drifts(np.sort(draws[0]))
