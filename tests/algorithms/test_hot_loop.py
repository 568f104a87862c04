"""The short cuts of the grid's loop give what the plain way gives."""

import dataclasses

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import reference
from hypothesis import given
from hypothesis import strategies as st
from support import iterate, linear, replay

import saew_jax
from saew_jax import auto, ball, boa, losses, saew
from saew_jax._algorithms.quantile import quantile
from saew_jax._algorithms.rare import Event, rarely

pytestmark = pytest.mark.heavy
GRID = [(2, 300.0, 1.0, 6.0), (3, 100.0, 4.0, 2.0), (5, 900.0, 30.0, 6.0)]
WRAPPED = dataclasses.replace(ball.FOCUSED, step=lambda state, grad: ball.FOCUSED.step(state, grad))
SUBROUTINES = {"boa": ball.BOA, "eg": ball.EG, "focused": ball.FOCUSED, "a caller's": WRAPPED}
each_subroutine = pytest.mark.parametrize("subroutine", SUBROUTINES.values(), ids=SUBROUTINES)


def start(name, dim):
    if name == "auto":
        return auto, auto.init(auto.Params(dim, GRID))
    return saew, saew.init(saew.Params(dim, 3, 3e4, 4.0, 1.0, subroutine=SUBROUTINES[name]))


@pytest.mark.parametrize("name", ["auto", *SUBROUTINES])
def test_a_row_as_factors_or_as_an_array(name, x64):
    X, y, _ = linear(80)
    module, state = start(name, X.shape[1])
    by_factors = saew_jax.scan(module, state, X, y - 2).state

    def by_array(state, row):
        return module.step(state, jnp.tensordot(2 * (state.iterate @ row[0] - row[1]), row[0], 0))

    expected = replay(by_array, state, (X, y - 2), iterate)[0]
    assert (expected.instances.learner if module is auto else expected).session.max() > 1
    chex.assert_trees_all_close(by_factors, expected, atol=1e-7, rtol=1e-7)


@pytest.mark.parametrize("name", ["auto", *SUBROUTINES])
def test_a_bad_row_changes_no_bit(name):
    """The rows are long enough for the reductions that pass over a NaN, and the loss's slope is always finite."""
    X, y, _ = linear(12, 5000)
    module, state = start(name, X.shape[1])
    X[0, 3], X[4, 77], X[7, -1], X[9, 0] = np.nan, np.nan, np.inf, -np.inf

    @jax.jit
    def states(X):
        return saew_jax.scan(module, state, X, y, loss=losses.pinball(0.5), record=lambda state: state).trace

    trace = states(X)
    assert trace.skipped.tolist() == np.cumsum(~np.isfinite(X).all(1)).tolist()
    for first, later in zip(*(jax.tree.leaves(each)[:-1] for each in (state, trace)), strict=True):
        np.testing.assert_array_equal(np.asarray(later)[[0, 4, 7, 9]], [first, later[3], later[6], later[8]])
    grad = np.ones(state.iterate.shape)
    grad.flat[77] = np.nan
    assert jax.jit(module.step)(state, grad).skipped == 1


def test_a_bad_gradient_stops_its_own_instance_alone():
    states = jax.vmap(lambda _: start("boa", 12)[1])(np.arange(3))
    grads = np.ones((3, 12))
    grads[1, 5] = np.nan
    later = jax.vmap(saew.step)(states, grads)
    assert later.skipped.tolist() == [0, 1, 0]
    assert (later.epsilon != states.epsilon).tolist() == [True, False, True]


@pytest.mark.parametrize("shape", [(), (5,), (200,), (3, 30)])
@pytest.mark.parametrize("share", [0, 0.3, 1])
def test_a_rare_event_reaches_those_that_are_due(shape, share):
    rng = np.random.default_rng(0)
    due, counts, rows = rng.random(shape) < share, rng.integers(9, size=shape), rng.normal(size=(*shape, 4))
    event = Event(lambda state, step: state[1].sum() + step, lambda state, plan: (state[0] + 1, state[1] - plan))

    def one(due, count, row):
        return rarely(event, due, (count, row), jnp.array(2.0))

    for _ in shape:
        one = jax.vmap(one)
    found = jax.jit(one)(due, counts, rows)
    np.testing.assert_array_equal(found[0], counts + due)
    np.testing.assert_allclose(found[1], rows - np.expand_dims(due * (rows.sum(-1) + 2), -1), atol=1e-5)


@given(st.lists(st.sampled_from([0.0, 0.5, 1.0, 7.0]) | st.floats(1e-3, 1e3), min_size=6, max_size=6), st.floats(0, 1))
def test_a_quantile_without_a_sort(sizes, level):
    for some in (sizes, sizes[:1], sizes[:5]):
        np.testing.assert_allclose(quantile(jnp.array(some), level), np.quantile(some, level), rtol=1e-4, atol=1e-4)


@pytest.mark.parametrize("jump", [1.0, 1e6])
def test_focused_far_from_the_optimum(jump):
    """The scores pass the range of float32's exponential, two coordinates compete, and one has no gradient."""
    grads = np.tile([-1.0, 0.999, 0.1, 0.0], (3000, 1))
    grads[2000] = 0, 0, jump, 0
    center = np.array([0.0, 0.0, 0.5, 0.0])
    state = ball.init(ball.Params(4, 1.0, center, subroutine=ball.FOCUSED))
    ours = replay(ball.step, state, grads, iterate)[1]
    np.testing.assert_allclose(ours, reference.outputs(reference.focused(center, 1.0), grads), atol=1e-4)
    assert not ours[:, 3].any()


@each_subroutine
@pytest.mark.slow
def test_a_long_float32_session_keeps_up_with_float64(subroutine, x64):
    def run(dtype):
        state = saew.init(saew.Params(3, 1, 1e-9, 1.0, 1.0, subroutine=subroutine, dtype=dtype))

        def step(t, state):
            return saew.step(state, 2 * (state.iterate - jnp.array([0.3, 0.0, -0.2])) + jnp.sin(t * jnp.arange(1, 4)))

        return jax.lax.fori_loop(0, 3_000_000, step, state)

    single, double = run(np.float32), run(np.float64)
    assert single.session == 0
    np.testing.assert_allclose(single.average, double.average, atol=1e-6)
    np.testing.assert_allclose(single.iterate, double.iterate, atol=1e-5)


@pytest.mark.parametrize(
    ("module", "params", "derivative"),
    [
        (boa, boa.Params(12), jax.grad),
        (ball, ball.Params(12, 2.0), jax.grad),
        (ball, ball.Params(12, 2.0, subroutine=ball.FOCUSED), jax.grad),
        (saew, saew.Params(12, 3, 3e3, 4.0, 1.0), jax.jacfwd),
    ],
)
def test_a_run_can_be_differentiated(module, params, derivative, x64):
    X, y, _ = linear(20)

    @jax.jit
    def result(level):
        return jnp.sum(saew_jax.scan(module, module.init(params), X, y - level).state.iterate ** 2)

    np.testing.assert_allclose(derivative(result)(2.0), (result(2 + 1e-6) - result(2 - 1e-6)) / 2e-6, rtol=1e-4)
