"""The parts of `fit`, one at a time. These tests compile next to nothing."""

import itertools

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import minimize_scalar

from benchmarks.problems import Simulation
from saew_jax import losses as public
from saew_jax._fit import linear, mixer, scaling, schedule
from saew_jax._fit.config import Config
from saew_jax._fit.experts import diagonal, refit
from saew_jax._fit.experts.protocol import Context
from saew_jax._fit.linear import Linear, Units
from saew_jax._fit.pages import page_of
from saew_jax._fit.rows import Rows
from saew_jax._fit.scaling import Columns
from saew_jax._losses import LOSSES, Logistic, Quantile, Square, target
from saew_jax._losses.base import Smoothing

RNG = np.random.default_rng(0)
each_loss = pytest.mark.parametrize("loss", [*(kind() for kind in LOSSES.values()), Quantile(0.8)], ids=repr)
PREDICTIONS, SMOOTHING = RNG.normal(size=2000), Smoothing(0.3, 4.0)


def targets(loss):
    y = np.random.default_rng(1).exponential(size=2000)
    return (y > 1.5).astype(float) if loss.has_classes else y


def derivative(function, at, step=1e-5):
    return (function(at + step) - function(at - step)) / (2 * step)


@each_loss
def test_a_losss_derivatives_are_those_of_its_values(loss):
    y = targets(loss)
    found = loss.derivatives(PREDICTIONS, y, SMOOTHING)
    for claimed, function in [
        (loss.slope(PREDICTIONS, y), lambda p: loss.value(p, y)),
        (found.slope, lambda p: loss.smooth_value(p, y, SMOOTHING)),
        (found.curvature, lambda p: loss.derivatives(p, y, SMOOTHING).slope),
    ]:
        np.testing.assert_allclose(claimed, derivative(function, PREDICTIONS), atol=1e-6)
    assert (found.safe_curvature >= found.curvature - 1e-9).all()


@each_loss
def test_a_losss_baseline_is_its_best_constant(loss):
    y = targets(loss)
    summary = target.init(y[0], 2 * loss.is_joint)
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
    structures = [jax.tree.structure(kind()) for kind in LOSSES.values()]
    assert not any(first == second for first, second in itertools.combinations(structures, 2))
    assert jax.tree.structure(Quantile(0.1)) == jax.tree.structure(Quantile(0.9))


def stretches(config, pages, tail):
    """(rows before, stretch) for a stream of whole pages and a last one of `tail` rows."""
    rows = renewed = 0
    for page, count in enumerate([config.page_rows] * pages + [tail]):
        for stretch in schedule.plan(config, rows, renewed, count, last=page == pages):
            yield rows, stretch
            rows += stretch.stop - stretch.start
            renewed = rows if stretch.renews else renewed


@given(
    st.builds(
        Config,
        dim=st.sampled_from([5, 300, 5000]),
        losses=st.sampled_from([(Square(),), (Logistic(),)]),
        refit=st.booleans(),
        half_life=st.none() | st.floats(1, 1e5),
        sparse=st.booleans(),
    ).filter(lambda config: not config.is_entrywise),
    st.integers(0, 40),
    st.integers(1, 1024),
)
def test_the_schedule_covers_each_row_once_and_ends_with_a_solve(config, pages, tail):
    plan = list(stretches(config, pages, tail))
    assert all(stretch.start == rows % config.page_rows < stretch.stop for rows, stretch in plan)
    assert all(stretch.start % config.blocks[stretch.block] == 0 for _, stretch in plan)
    assert sum(stretch.stop - stretch.start for _, stretch in plan) == pages * config.page_rows + tail
    assert sum(stretch.ends_page for _, stretch in plan) == pages + 1
    assert plan[-1][1].renews
    assert [stretch.ends_stream for _, stretch in plan] == [False] * (len(plan) - 1) + [True]
    for (_, first), (_, second) in itertools.pairwise(plan):
        assert second.restarts_mixer == first.renews


def test_renewals_are_logarithmic_in_the_rows_unless_rows_are_forgotten():
    def renewals(**options):
        plan = stretches(Config(1000, (Logistic(),), **options), 1000, 5)
        return sum(stretch.renews for _, stretch in plan)

    assert renewals() < 25
    assert renewals(half_life=10_000.0) > 200


def test_halves_of_the_grid_start_afresh_in_turn():
    plan = stretches(Config(1000, (Square(),), half_life=1024.0), 17, 5)
    assert [(rows, s.reset_half) for rows, s in plan if s.reset_half is not None] == [
        (4096, 1), (8192, 0), (12_288, 1), (16_384, 0),
    ]  # fmt: skip


X = RNG.normal(size=(50, 4)) * [1, 100, 0.01, 0] + [0, 1e6, -3, 7]
UNITS = Units(X[0], 5.0, Columns(50.0, X.mean(0), X.var(0), *[np.ptp(X, 0)] * 2), offset=20.0, unit=3.0)


def predictions(model):
    return X @ model.slopes + linear.intercept(UNITS, model)


def test_a_model_predicts_the_same_in_any_units():
    theta = np.array([0.5, -1, 2, 0, 0.25])
    model, Z = linear.from_standard(UNITS, theta), (X - X.mean(0))[:, :3] / X.std(0)[:3]
    np.testing.assert_allclose(predictions(model), 20 + 3 * (Z @ theta[:3] + theta[-1]))
    np.testing.assert_allclose(linear.to_standard(UNITS, model), theta, atol=1e-9)


def test_a_cut_keeps_the_strongest_effects_and_the_mean_prediction():
    model = Linear(1.0, np.array([1.0, 0.1, 5.0, 0.0]))
    cut = linear.cut(UNITS, model, 2)
    assert cut.slopes.tolist() == [1, 0.1, 0, 0]
    assert predictions(cut).mean() == pytest.approx(predictions(model).mean())


def test_a_mixture_leaves_out_experts_of_little_weight():
    models = [Linear(float(k), np.eye(4)[k]) for k in range(3)]
    mixed = linear.mixture(UNITS, models, np.array([0.95, 0.01, 0.04]), cap=4)
    np.testing.assert_allclose(predictions(mixed), predictions(models[0]), atol=1e-9)


def test_the_history_stays_short_and_ends_at_the_present(engine):
    history, state = mixer.blank_history(0, 2), mixer.init(np.array([0.25, 0.75]))
    for rows in range(1000):
        history = mixer.recorded(history, state, rows)
    assert len(history.rows) <= 128
    assert (history.rows[0], history.rows[-1], history.shares[-1].tolist()) == (0, 999, [0.25, 0.75])


@given(st.integers(0, 50_000), st.integers(1, 30_000), st.integers(1, 20_000), st.booleans())
def test_windows_cover_a_sparse_page_and_fit_their_room(rows, count, room, last):
    config, ends = Config(5000, (Square(),), sparse=True), np.minimum(np.arange(count) + room + 50, count)
    starts, plan = zip(*schedule.windows(config, rows, rows // 2, ends, last), strict=True)
    assert [*starts, count] == [0, *itertools.accumulate(stretch.stop for stretch in plan)]
    assert max(stretch.stop for stretch in plan) <= min(room + 50, config.window_rows)
    assert [stretch.ends_stream for stretch in plan] == [False] * (len(plan) - 1) + [last]
    assert plan[-1].renews or not last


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


def test_the_diagonal_expert_nears_least_squares_on_independent_columns():
    X, y, theta = Simulation(rows=20_480, dim=600, d0=300, sigma=0.02).draw(0, np.float32)
    config, rows = Config(600, (Square(),)), Rows(X, y.astype(float), *np.ones((2, len(y))))
    units = Units(np.zeros(600), 0.0, scaling.updated(scaling.init(np.zeros(600)), X, rows.weights, 1), 0.0, 1.0)
    state, states = diagonal.init(config), {refit.NAME: refit.init(config)}
    stretch = schedule.plan(config, 1024, 0, 1024, last=False)[0]
    context = Context(config, Square(), stretch, 0, units, units, units, None, None, states, None, None)
    for start in range(0, len(y), 1024):
        state, _ = diagonal.learn(state, page_of(rows.cut(start, start + 1024), 0, 1024, None), context)
    least_squares = np.linalg.lstsq(X, y)[0]
    assert np.sum((diagonal.model(state, units, config).slopes - theta) ** 2) < 1.5 * np.sum(
        (least_squares - theta) ** 2
    )
