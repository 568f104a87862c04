import dataclasses
import itertools

import jax
import numpy as np
import pytest
import reference
from support import iterate, linear

import saew_jax
from saew_jax import ball, boa, losses, rda, saew

X, y, _ = linear(103)
PARAMS = saew.Params(X.shape[1], d0=3, alpha=1.0, U=2.0, B=1.0)


@pytest.mark.parametrize(("block", "every"), [(1, 1), (1, 10), (8, 1), (8, 5), (200, 1), (8, 50)])
def test_scan_by_blocks_with_a_thinned_trace(block, every, x64):
    loop = reference.rda(X.shape[1], 20.0, 0.01, 0.01)
    theta, expected = next(loop), []
    for start in range(0, len(y), block):
        rows, targets = X[start : start + block], y[start : start + block]
        theta = loop.send(2 * (rows @ theta - targets) @ rows / len(rows))
        expected.append(theta)
    state = rda.init(rda.Params(X.shape[1], 20.0, 0.01, 0.01))
    run = saew_jax.scan(rda, state, X, y, block=block, record=iterate, every=every)
    np.testing.assert_allclose(run.state.iterate, theta, atol=1e-12)
    np.testing.assert_allclose(run.trace, np.array(expected)[every - 1 :: every], atol=1e-12)


def test_a_sweep_equals_separate_runs(x64):
    grid = {"d0": [1, 3], "alpha": [10.0, 3e3, 1e5], "U": [1.0, 4.0], "B": [0.1, 2.0], "delta": [0.5]}
    swept = saew_jax.sweep(saew, PARAMS, grid, X, y).state
    assert len(set(swept.session.tolist())) > 4
    for k, values in enumerate(itertools.product(*grid.values())):
        alone = saew_jax.scan(
            saew, saew.init(dataclasses.replace(PARAMS, **dict(zip(grid, values, strict=True)))), X, y
        )
        assert swept.session[k] == alone.state.session
        np.testing.assert_allclose(swept.sparse_estimate[k], alone.state.sparse_estimate, atol=1e-9)


@pytest.mark.parametrize("place", range(3))
def test_a_sweep_checks_every_value(place):
    with pytest.raises(ValueError, match=r"^U must be positive"):
        saew_jax.sweep(saew, PARAMS, {"alpha": [1.0] * 4, "U": np.insert([1.0, 2.0], place, -1), "B": [1.0]}, X, y)


def test_drivers_run_under_jit():
    def fitted(X, y):
        swept = saew_jax.sweep(saew, PARAMS, {"alpha": [1e3, 1e4]}, X, y).state
        return saew_jax.aggregate(X @ swept.estimate.T, y).predictions

    np.testing.assert_allclose(jax.jit(fitted)(X, y), fitted(X, y), atol=1e-3)


@pytest.mark.heavy
def test_saew_beats_plain_boa_on_the_papers_problem():
    ours, plain = [], []
    for seed in range(4):
        rng = np.random.default_rng(seed)
        X, theta = rng.normal(size=(2000, 500)), np.append(rng.normal(size=5), np.zeros(495))
        theta /= np.abs(theta).sum()
        y = X @ theta + 0.1 * rng.normal(size=2000)
        grid = {"alpha": [100.0, 1000.0], "B": [0.1, 1.0]}
        swept = saew_jax.sweep(saew, saew.Params(500, 5, 1.0, 1.0, 1.0, 0.95), grid, X, y).state
        ours.append(np.log(np.sum((swept.estimate - theta[None]) ** 2, axis=1)))
        plain.append(
            np.log(np.sum((saew_jax.scan(ball, ball.init(ball.Params(500, 1.0)), X, y).state.estimate - theta) ** 2))
        )
    assert np.mean(ours, 0).min() < min(-6.3, np.mean(plain))


def test_sleeping_experts(x64):
    rng = np.random.default_rng(0)
    forecasts = y[:, None] + rng.normal(size=(len(y), 4)) * [0.1, 1, 1, 2]
    forecasts[:, :3][rng.random((len(y), 3)) < 0.3] = np.nan
    loop = reference.boa(np.ones(4))
    weights, expected = next(loop), []
    for row, target in zip(forecasts, y, strict=True):
        awake = ~np.isnan(row)
        expected.append(weights[awake] @ row[awake] / weights[awake].sum())
        weights = loop.send(2 * (expected[-1] - target) * np.where(awake, row, expected[-1]))
    first = saew_jax.aggregate(forecasts[:50], y[:50])
    second = saew_jax.aggregate(forecasts[50:], y[50:], state=first.state)
    np.testing.assert_allclose(np.append(first.predictions, second.predictions), expected, rtol=1e-8)
    assert (first.weights[np.isnan(forecasts[:50])] == 0).all()


def test_aggregation_beats_its_best_expert_at_a_large_offset():
    rng = np.random.default_rng(0)
    target = 6e4 + 1e3 * rng.normal(size=1000)
    forecasts = target[:, None] + 100 * rng.normal(size=(1000, 3)) + [300, -300, 5000]
    predictions = saew_jax.aggregate(forecasts, target, loss=losses.pinball(0.5)).predictions
    assert np.abs(predictions - target).mean() < 0.6 * np.abs(forecasts - target[:, None]).mean(0).min()


def spoiled(array, at, value):
    array = array.copy()
    array[at] = value
    return array


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda s: saew_jax.scan(saew, s, spoiled(X, (5, 2), np.nan), y), "X has NaN at row 5, column 2"),
        (lambda s: saew_jax.scan(saew, s, spoiled(X, (5, 2), 1e60), y), "float32.*row 5, column 2"),
        (lambda s: saew_jax.scan(saew, s, X, spoiled(y, 9, np.inf)), "y has infinity at row 9"),
        (lambda s: saew_jax.scan(saew, s, X[:, :3], y), "X has 3 columns"),
        (lambda s: saew_jax.scan(saew, s, X, y[:5]), "y must have"),
        (lambda s: saew_jax.scan(saew, s, X[:0], y[:0]), "X is empty"),
        (lambda s: saew_jax.scan(saew, s, X, y, block=0), "block"),
        (lambda s: saew_jax.scan(saew, s, X, y, loss=2), "loss"),
        (lambda s: saew_jax.scan(saew, PARAMS, X, y), "state"),
        (lambda s: saew_jax.sweep(saew, PARAMS, {"alpha": [1.0, -1.0]}, X, y), "alpha"),
        (lambda s: saew_jax.sweep(saew, PARAMS, {"dim": [1]}, X, y), "grid"),
        (lambda s: saew_jax.aggregate(spoiled(X, 7, np.nan), y), "no expert awake at row 7"),
        (lambda s: saew_jax.aggregate(spoiled(X, (7, 1), np.inf), y), "forecasts has infinity at row 7, column 1"),
        (lambda s: saew_jax.aggregate(X, y, state=boa.init(boa.Params(2))), "2 experts"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(ValueError, match=message):
        call(saew.init(PARAMS))


@pytest.mark.parametrize("block", [1, 7])
def test_weights_multiply_each_rows_loss(block):
    """Under the square loss, that is a factor of their root on the row."""
    rng = np.random.default_rng(0)
    X, y, w = rng.normal(size=(30, 3)), rng.normal(size=30), rng.random(30)
    params = rda.Params(dim=3, gamma=5.0)
    expected = saew_jax.scan(rda, rda.init(params), X * w[:, None] ** 0.5, y * w**0.5, block=block).state.iterate
    found = saew_jax.scan(rda, rda.init(params), X, y, block=block, weights=w).state.iterate
    swept = saew_jax.sweep(rda, params, {"gamma": [5.0]}, X, y, block=block, weights=w).state.iterate[0]
    np.testing.assert_allclose([found, swept], [expected] * 2, atol=1e-5)
    for bad, message in (
        (-w, "weights must be non-negative"),
        (w[1:], "weights must have"),
        (w * np.nan, "weights has NaN"),
    ):
        with pytest.raises(ValueError, match=message):
            saew_jax.scan(rda, rda.init(params), X, y, weights=bad)
