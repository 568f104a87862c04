"""Algorithm 3."""

import itertools

import numpy as np
import pytest
import reference

import saew_jax
from saew_jax import ball, losses, saew
from saew_jax._drivers import doubling
from saew_jax._drivers import grid as grids

pytestmark = pytest.mark.heavy
RNG = np.random.default_rng(0)
X = RNG.uniform(-1, 1, size=(40, 2))
y = 0.8 * X[:, 0] + RNG.uniform(-0.1, 0.1, 40)
POINTS = [(0, 1.0, 1.0, 1.0), *itertools.product([1, 2], [1e-3, 200.0, 3000.0], [1.0, 4.0], [0.1])]


def expert(point, rows, delta):
    if point[0] == 0:
        return np.zeros(2)
    loop = reference.saew(reference.boa, *ball.BOA.constants(2), 2, *point, delta)
    theta, estimate, *_ = next(loop)
    for x, target in zip(X[:rows], y[:rows], strict=True):
        theta, estimate, *_ = loop.send(2 * (x @ theta - target) * x)
    return estimate


@pytest.mark.parametrize("Y", [1.0, None])
def test_against_a_transcription(Y, x64):
    predictions, averaged = [], []
    for j in range(6):
        bound = Y or (2 ** np.ceil(np.log2(np.abs(y[: 2**j - 1]).max())) if j else 1)
        thetas = np.array([expert(point, 2**j - 1, 0.05 / (2 * (j + 1) ** 2)) for point in POINTS])
        forecasts, mixer, played = np.clip(X @ thetas.T, -bound, bound), reference.boa(np.ones(len(POINTS))), []
        weights = next(mixer)
        for t in range(2**j, min(2 ** (j + 1), len(y) + 1)):
            played.append(weights)
            predictions.append(weights @ forecasts[t - 1])
            weights = mixer.send(2 * (predictions[-1] - y[t - 1]) * forecasts[t - 1])
        averaged.append(forecasts @ np.mean(played, axis=0))
    result = saew_jax.calibrate(X, y, Y=Y, grid=lambda j, Y: POINTS)
    np.testing.assert_allclose(result.predictions, predictions, atol=1e-9)
    np.testing.assert_allclose(result.predict(X), averaged[4], atol=1e-9)  # session 5 has not ended
    np.testing.assert_allclose(result.predict(X, session=3), averaged[3], atol=1e-9)
    assert np.abs(averaged[4]).max() > 0.1


@pytest.mark.parametrize(("dim", "j", "Y"), [(1, 0, 1.0), (5, 2, 1.0), (4, 1, 3.0), (2, 2, 0.4)])
def test_the_grid_is_the_papers(dim, j, Y):
    def powers(low, high):
        return [2.0**k for k in range(int(np.ceil(low)), int(np.ceil(high)) + 1)]

    scales = powers(-2 * j, 2 * j + 2 * np.log2(Y))
    expected = {
        (d0, alpha, U, B)
        for d0, U, B in itertools.product(powers(0, np.log2(dim)), scales, scales)
        for alpha in powers(-2 * j + np.log2(B * d0 / Y**2), j + np.log2(d0))
    }
    grid = doubling.full_grid(dim, j, Y)
    assert set(map(tuple, grid[1:])) == expected
    assert grid[0, 0] == 0
    assert len(grid) == doubling.grid_size(dim, j, Y)


def test_points_that_share_a_run_have_one_estimate(x64):
    points = doubling.full_grid(2, 3, 1.0)
    shared = doubling.representatives(points, 2, 7, ball.BOA)
    params = saew.Params(2, *points.T, np.full(len(points), 0.05))
    for rows in (X[:7], X[:7] / 1000):
        state = grids.sweep(saew.init, saew.step, params, rows, y[:7], loss=losses.square).state
        np.testing.assert_array_equal(state.estimate[shared], state.estimate)
    assert state.session[1:].any()
    assert len(set(shared)) < len(points) / 2


def test_chunks_change_nothing(monkeypatch):
    whole = saew_jax.calibrate(X[:15], y[:15], Y=1.0)
    monkeypatch.setattr(doubling, "_CHUNK_FLOATS", 200)
    np.testing.assert_allclose(saew_jax.calibrate(X[:15], y[:15], Y=1.0).predictions, whole.predictions, atol=1e-4)


def test_refusals():
    with pytest.raises(ValueError, match=r"session 10 has 521,111 points.*thinner `grid`"):
        saew_jax.calibrate(np.zeros((2000, 500)), np.zeros(2000), Y=1.0)
    with pytest.raises(ValueError, match="beyond Y"):
        saew_jax.calibrate(X, y, Y=0.1)
    with pytest.raises(ValueError, match="grid"):
        saew_jax.calibrate(X, y, grid=lambda j, Y: [(1, -1.0, 1.0, 1.0)])
