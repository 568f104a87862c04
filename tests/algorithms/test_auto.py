"""`auto`, against a transcription, batch peers and the truth."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
import reference

import saew_jax
from benchmarks import peers
from benchmarks.problems import Simulation
from benchmarks.report import error
from saew_jax import auto, ball, glm, losses

SMALL = Simulation(rows=600, dim=20, d0=3)


def run(X, y, scale=1.0, rescale=True, **options):
    return saew_jax.scan(auto, auto.init(auto.Params(X.shape[1], scale=scale, rescale=rescale)), X, y, **options).state


def estimate_of(state):
    return state.estimate


def test_against_a_transcription(x64):
    grid = [(2, 300.0, 1.0, 6.0), (3, 100.0, 4.0, 2.0), (5, 900.0, 30.0, 6.0), (1, 500.0, 0.1, 1.0)]
    X, y, _ = Simulation(rows=200, dim=6, d0=2).draw(0)
    state, loop = auto.init(auto.Params(6, grid)), reference.auto(*ball.FOCUSED.constants(6), 6, grid)
    points, _ = next(loop)
    for x, target in zip(X, y, strict=True):
        state = auto.step(state, 2 * np.outer(state.iterate @ x - target, x))
        points, weights = loop.send(2 * np.outer(points @ x - target, x))
        np.testing.assert_allclose(state.iterate, points, atol=1e-7)
        np.testing.assert_allclose(state.weights, weights, atol=1e-7)
    assert state.instances.learner.session.max() > 5


@pytest.mark.parametrize(("rho", "unit"), [(0.0, 0.1), (0.0, 100.0), (0.5, 1.0)])
@pytest.mark.slow
def test_beats_lasso_cv_untuned(rho, unit):
    gaps = []
    for X, y, theta in map(Simulation(rho=rho).draw, range(4)):
        state = run(X, unit * y)
        gaps.append(error(state.estimate / unit, theta) - error(peers.lasso_cv(X, y)[0], theta))
        assert not state.out_of_range
        assert np.count_nonzero(state.sparse_estimate) <= 30
    assert np.mean(gaps) < -0.2


@pytest.mark.slow
def test_focused_by_glm_it_beats_lasso_cv_on_correlated_columns():
    gaps = []
    for X, y, theta in map(Simulation(rho=0.9).draw, range(4)):
        focus = np.sqrt(glm.step(glm.init(glm.Params(500)), (X[:500], y[:500])).inclusion.clip(1e-4))
        estimate = focus * run(X[500:] * focus, y[500:], rescale=False).estimate
        gaps.append(error(estimate, theta) - error(peers.lasso_cv(X, y)[0], theta))
    assert np.mean(gaps) < -0.2


def huber(prediction, y):
    return optax.huber_loss(prediction, y, delta=0.2)


@pytest.mark.parametrize("loss", [losses.square, losses.pinball(0.5), huber])
@pytest.mark.parametrize("block", [1, 7])
def test_any_loss_by_rows_or_blocks(loss, block):
    X, y, theta = SMALL.draw(1)
    assert error(run(X, y, loss=loss, block=block).estimate, theta) < -6


def test_the_units_of_the_loss_change_nothing(x64):
    X, y, _ = SMALL.draw(0)

    @jax.jit
    def estimate(factor):
        def step(state, row):
            loss = jax.grad(lambda theta: factor * (row[0] @ theta - row[1]) ** 2)
            return auto.step(state, jax.vmap(loss)(state.iterate)), None

        return jax.lax.scan(step, auto.init(auto.Params(SMALL.dim)), (X, y))[0].estimate

    for factor in (1e-6, 1e6):
        np.testing.assert_allclose(estimate(factor), estimate(1.0), atol=1e-8)


@pytest.mark.parametrize("unit", [0.1, 100.0])
def test_a_restart_of_boa_does_not_set_the_estimate_back(unit):
    X, y, theta = SMALL.draw(0)
    path = saew_jax.scan(auto, auto.init(auto.Params(SMALL.dim)), X, unit * y, record=estimate_of).trace
    errors = [error(np.asarray(point) / unit, theta) for point in path]
    assert max(errors[510:540]) < np.mean(errors[480:510]) + 1.5


@pytest.mark.parametrize("optimum", [[0.0, 25.0, 0.0], [1.0, -2.0, 0.5], [200.0, 0.0, 0.0]])
def test_exact_gradients_converge(optimum):
    state, optimum = auto.init(auto.Params(3)), np.array([optimum], np.float32)
    state = jax.lax.fori_loop(0, 1030, lambda _, state: auto.step(state, 2 * (state.iterate - optimum)), state)
    np.testing.assert_allclose(state.estimate, optimum[0], atol=1e-3 * np.abs(optimum).max())


def test_zero_gradients_at_first_do_no_harm():
    X, y, theta = SMALL.draw(2)
    X[:100], y[:100] = 0, 0
    assert error(run(X, y).estimate, theta) < -7


@pytest.mark.parametrize("loss", [losses.square, losses.pinball(0.5)])
@pytest.mark.parametrize("unit", [1e-5, 1e-3, 1e3, 1e6])
def test_without_rescaling_a_norm_out_of_range_shows_and_a_scale_mends_it(loss, unit):
    X, y, theta = SMALL.draw(3)
    state, scale = run(X, unit * y, rescale=False, loss=loss), 1.0
    assert state.out_of_range
    for _ in range(3):
        if state.out_of_range:
            scale = float(jnp.abs(state.estimate).sum())
            state = run(X, unit * y, scale, False, loss=loss)
    assert not state.out_of_range
    assert error(state.estimate / unit, theta) < -6


@pytest.mark.heavy
def test_under_vmap_and_sweep(x64):
    X, y, _ = SMALL.draw(0)
    mapped = jax.vmap(lambda y: run(X, y))(np.stack([y, -y]))
    np.testing.assert_allclose(mapped.sparse_estimate[1], -mapped.sparse_estimate[0], atol=1e-9)
    swept = saew_jax.sweep(auto, auto.Params(SMALL.dim), {"scale": [1e-5, 1.0]}, X, y).state
    np.testing.assert_allclose(swept.iterate[1], mapped.iterate[0], atol=1e-7)
    assert swept.out_of_range.tolist() == swept.nonconvex.tolist() == [False, False]


def test_one_gradient_for_the_whole_grid_is_refused():
    with pytest.raises(ValueError, match=r"\(49, 3\), got \(3,\).*each row"):
        auto.step(auto.init(auto.Params(3)), np.zeros(3))
