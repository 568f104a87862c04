"""`auto` in any units, from any start, and on a loss that is not convex."""

import dataclasses
import pickle

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from flax import serialization
from released_states import leaves

import saew_jax
from benchmarks.problems import Simulation
from benchmarks.report import error
from saew_jax import auto, losses, optim
from saew_jax._algorithms import focused

pytestmark = pytest.mark.heavy
PROBLEM = Simulation(rows=1500, dim=40, d0=4)
START = auto.init(auto.Params(PROBLEM.dim))


def mean_error(columns=lambda X, rng: X, units=lambda rng: 1.0, **options):
    errors = []
    for seed in range(12):
        (X, y, theta), rng = PROBLEM.draw(seed), np.random.default_rng(seed)
        Z, factors = columns(X, rng), units(rng)
        state = saew_jax.scan(auto, START, Z * factors, y + (Z - X) @ theta, **options).state
        assert not (state.nonconvex or state.out_of_range or state.skipped)
        errors.append(error(np.asarray(state.estimate) * factors, theta))
    return np.mean(errors)


def wild(rng):
    return 10 ** rng.uniform(-2, 2, PROBLEM.dim)


COLUMNS = {
    "plain": lambda X, rng: X,
    "late": lambda X, rng: X * (np.arange(len(X))[:, None] >= 500 * (np.arange(X.shape[1]) % 2)),
    "rare": lambda X, rng: np.where(np.arange(X.shape[1]) % 2, X, X * 4 * (rng.random(X.shape) < 1 / 16)),
}


@pytest.mark.parametrize("columns", COLUMNS.values(), ids=COLUMNS)
@pytest.mark.parametrize(
    "options", [{}, {"block": 8}, {"loss": losses.pinball(0.5)}], ids=lambda options: next(iter(options), "plain")
)
def test_the_columns_units_hardly_matter(columns, options):
    """Rare columns take long to measure, which tells when the steps are few. Without rescaling, the error is -1.5."""
    standard, is_slow = mean_error(columns, **options), columns is COLUMNS["rare"] and options
    assert standard < -7.5
    assert mean_error(columns, wild, **options) < (-4 if is_slow else standard + 1)


@pytest.mark.parametrize(("steps", "block"), [(8, 256), (16, 128), (32, 64), (16, 1024), (64, 1024)])
def test_a_large_coefficient_does_not_pass_for_a_large_column_in_a_few_batches(steps, block):
    starts, problem = (START, auto.init(auto.Params(PROBLEM.dim, rescale=False))), Simulation(steps * block, 40, 4)
    errors = [
        [error(saew_jax.scan(auto, start, X, y, block=block).state.estimate, theta) for start in starts]
        for X, y, theta in map(problem.draw, range(8))
    ]
    rescaled, plain = np.mean(errors, 0)
    assert rescaled < plain + 0.3


@pytest.mark.parametrize("loss", [losses.square, losses.pinball(0.5)])
@pytest.mark.parametrize("unit", [1e-6, 1e-3, 1e3])
def test_it_finds_an_optimum_out_of_the_grids_range(loss, unit):
    assert mean_error(units=lambda rng: unit, loss=loss) < -7


@pytest.mark.parametrize("decades", [0, 2])
def test_classes_that_are_ruled_out_do_not_upset_the_units(decades):
    """An early, wild iterate gives a whole class's coordinates a gradient of all but zero."""
    start, theta = auto.init(auto.Params(18)), np.outer([1, -1, 0], [0.8, 0, 0, -0.5, 0, 0])
    for rng in map(np.random.default_rng, range(40)):
        X, factors = rng.normal(size=(1500, 6)), 10 ** rng.uniform(-decades, decades, 6)
        y = (X @ theta.T + rng.gumbel(size=(1500, 3))).argmax(1)
        state = saew_jax.scan(auto, start, X * factors, y, loss="multinomial").state
        found = np.asarray(state.estimate).reshape(3, 6) * factors
        assert not state.skipped and abs(found - found[2] - theta).max() < 0.5


@pytest.mark.parametrize("factor", [1e-6, 1e6])
def test_a_step_is_finite_after_any_change_of_units(factor):
    state, grad = focused.init(jnp.zeros(3), jnp.ones(()), jnp.ones(())), jnp.array([1.0, 0.0, 0.0])
    state = jax.lax.fori_loop(0, 5000, lambda _, state: focused.advance(state, grad), state)
    state = focused.advance(focused.in_other_units(state, jnp.array([factor, 1, 1])), grad * factor)
    assert abs(state.direction).sum() <= 1.0001 and state.direction[0] < 0


def test_a_loss_without_a_minimum_overflows_nothing():
    state = jax.lax.fori_loop(0, 3000, lambda _, state: auto.step(state, jnp.ones_like(state.iterate)), START)
    assert np.isfinite(state.iterate).all()
    assert state.estimate.max() < -1e6


def test_the_state_has_the_leaves_of_one_that_does_not_rescale_and_saves_its_units():
    """Those are the leaves that were released."""
    X, y, _ = PROBLEM.draw(0)
    X, plain = X * wild(np.random.default_rng(0)), auto.init(auto.Params(PROBLEM.dim, rescale=False))
    assert [(path, leaf.shape) for path, leaf in leaves(START)] == [(path, leaf.shape) for path, leaf in leaves(plain)]
    for start in START, plain:
        state = saew_jax.scan(auto, start, X, y).state
        restored = serialization.from_bytes(START, serialization.to_bytes(pickle.loads(pickle.dumps(state))))
        later = (saew_jax.scan(auto, each, X, y).state.iterate for each in (state, restored))
        np.testing.assert_array_equal(*later)


def test_without_rescaling_it_is_the_grid_as_given():
    X, y, _ = PROBLEM.draw(0)
    params = dataclasses.replace(START.params, rescale=False, grid=None), auto.Params(PROBLEM.dim, START.params.grid)
    runs = (saew_jax.scan(auto, auto.init(each), X * wild(np.random.default_rng(0)), y) for each in params)
    np.testing.assert_array_equal(*(run.state.estimate for run in runs))


def trained(tx, model, params, X, y):
    def step(carry, batch):
        grad_fn = jax.grad(lambda params: jnp.mean((model(params, batch[0]) - batch[1]) ** 2))
        updates, state = tx.update(grad_fn(carry[0]), carry[1], carry[0], grad_fn=grad_fn)
        return (optax.apply_updates(carry[0], updates), state), None

    return jax.lax.scan(step, (params, tx.init(params)), (X.reshape(-1, 4, X.shape[1]), y.reshape(-1, 4)))[0][1]


def test_from_zero_gives_sparse_weights_from_any_start():
    X, y, theta = PROBLEM.draw(0)
    starts = jnp.zeros(PROBLEM.dim), jax.random.normal(jax.random.key(0), (PROBLEM.dim,))
    run = jax.jit(lambda start: trained(optim.auto(from_zero=True), lambda w, X: X @ w, start, X, y))
    first, second = (optim.eval_params(run(start), sparse=True) for start in starts)
    np.testing.assert_array_equal(first, second)
    assert np.count_nonzero(second) < 20
    assert error(second, theta) < -8
    assert not run(starts[1]).nonconvex


def test_a_hidden_layer_shows_negative_curvature():
    X, y, _ = PROBLEM.draw(0)
    start = jax.random.normal(jax.random.key(0), (PROBLEM.dim + 1, 3)) / 6
    assert trained(optim.auto(), lambda w, X: jnp.tanh(X @ w[:-1]) @ w[-1], start, X, y).nonconvex
