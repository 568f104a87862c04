"""Each algorithm, step by step, against its NumPy transcription."""

from dataclasses import replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import reference
from hypothesis import given
from hypothesis import strategies as st
from support import iterate, replay

import saew_jax
from saew_jax import ball, boa, eg, losses, rda, saew
from saew_jax._algorithms.truncate import truncate

pytestmark = pytest.mark.usefixtures("x64")
RNG = np.random.default_rng(0)
GRADS = (RNG.standard_t(3, size=(300, 5)) + np.linspace(-0.3, 0.3, 5)) * [1, 1, 0.01, 3, 1]
PRIOR, CENTER = np.array([12.0, 1, 2, 3, 1]), np.array([1.0, -2, 0, 0, 3])
LEARNERS = [(ball.BOA, reference.boa), (ball.EG, reference.eg), (ball.FOCUSED, reference.focused)]


@pytest.mark.parametrize(
    ("module", "params", "transcription"),
    [
        (boa, boa.Params(5), lambda: reference.boa(np.ones(5))),
        (boa, boa.Params(5, PRIOR), lambda: reference.boa(PRIOR)),
        (eg, eg.Params(5), lambda: reference.eg(np.ones(5))),
        (eg, eg.Params(5, PRIOR, rate=4.0), lambda: reference.eg(PRIOR, 4.0)),
        (ball, ball.Params(5, 0.7, CENTER), lambda: reference.ball(reference.boa, CENTER, 0.7)),
        (ball, ball.Params(5, 0.7, CENTER, subroutine=ball.EG), lambda: reference.ball(reference.eg, CENTER, 0.7)),
        (ball, ball.Params(5, 0.7, CENTER, subroutine=ball.FOCUSED), lambda: reference.focused(CENTER, 0.7)),
        (ball, ball.Params(5, 0.7, subroutine=ball.FOCUSED), lambda: reference.focused(np.zeros(5), 0.7)),
        (rda, rda.Params(5, 2.0, 0.3, 0.05), lambda: reference.rda(5, 2.0, 0.3, 0.05)),
    ],
)
def test_iterates(module, params, transcription):
    _, ours = replay(module.step, module.init(params), GRADS, iterate)
    np.testing.assert_allclose(ours, reference.outputs(transcription(), GRADS), rtol=1e-9, atol=1e-12)


def test_cautious_boa():
    state = replace(boa.init(boa.Params(5)), cautious=jnp.array(True))
    expected = reference.boa(np.ones(5), cautious=True)
    next(expected)
    # From a blank state, the first cautious step only learns the scale.
    _, ours = replay(boa.step, state, GRADS, iterate)
    np.testing.assert_allclose(ours, [expected.send(grad) for grad in GRADS], rtol=1e-9)


def test_boa_turns_cautious_when_its_potential_grows():
    state, _ = replay(boa.step, boa.init(boa.Params(5)), GRADS, iterate)
    assert not state.cautious
    state = boa.step(replace(state, regret=state.regret._replace(value=jnp.full(5, 100.0))), GRADS[0])
    assert state.cautious
    assert np.ptp(boa.step(state, GRADS[1]).spread) == 0


def everything(state):
    return state.iterate, state.estimate, state.average, state.radius, state.session


def compare_saew(subroutine, learner, grads, **numbers):
    dim = grads.shape[1]
    state, ours = replay(saew.step, saew.init(saew.Params(dim, **numbers, subroutine=subroutine)), grads, everything)
    expected = reference.outputs(reference.saew(learner, *subroutine.constants(dim), dim, **numbers), grads)
    for got, wanted in zip(ours, zip(*expected, strict=True), strict=True):
        np.testing.assert_allclose(got, wanted, rtol=1e-8, atol=1e-11)
    np.testing.assert_allclose(state.sparse_estimate, reference.truncate(expected[-1][1], numbers["d0"]), atol=1e-11)
    return state, np.diff(ours[-1], prepend=0)


@pytest.mark.parametrize(("subroutine", "learner"), LEARNERS)
def test_saew_restarts(subroutine, learner):
    _, jumps = compare_saew(subroutine, learner, GRADS, d0=2, alpha=2000.0, U=1.5, B=1.0, delta=0.1)
    assert (jumps == 1).sum() >= 3


@pytest.mark.parametrize(("subroutine", "learner"), LEARNERS)
def test_saew_skips_sessions(subroutine, learner):
    _, jumps = compare_saew(subroutine, learner, GRADS, d0=2, alpha=1e6, U=1.5, B=1.0, delta=0.1)
    assert jumps.max() > 2


def test_saew_breaks_ties_by_position():
    state, jumps = compare_saew(ball.EG, reference.eg, -np.ones((90, 4)), d0=2, alpha=60.0, U=1.0, B=0.1, delta=0.1)
    assert jumps.any()
    assert np.flatnonzero(state.center).tolist() == [0, 1]


@given(st.lists(st.sampled_from([0.0, 1.0, -1.0, 0.5, -3.0, 1e-30]), min_size=6, max_size=6), st.integers(0, 8))
def test_truncation(values, d0):
    for dtype in (np.float32, np.float64):
        theta = np.array(values, dtype)
        np.testing.assert_array_equal(truncate(theta, d0), reference.truncate(theta, d0))


@pytest.mark.parametrize("dim", [1, 64, 257])
def test_truncation_of_a_batch_with_many_ties(dim):
    rng = np.random.default_rng(dim)
    thetas, sizes = rng.integers(-3, 4, (40, dim)).astype(np.float32), rng.integers(dim + 2, size=40)
    np.testing.assert_array_equal(truncate(thetas, sizes), list(map(reference.truncate, thetas, sizes)))


class Leader(NamedTuple):
    """Follow the leader, which is enough for i.i.d. gradients."""

    center: jax.Array
    radius: jax.Array
    total: jax.Array

    @property
    def iterate(self):
        top = jnp.abs(self.total).argmax()
        return self.center.at[top].add(-self.radius * jnp.sign(self.total[top]))


def test_a_users_own_subroutine_and_loss():
    own = ball.Subroutine(
        lambda center, radius, B: Leader(center, radius, 0 * center),
        lambda state, grad: state._replace(total=state.total + grad),
        lambda dim: (1.0, 1.0),
    )
    X = RNG.normal(size=(3000, 5))
    state = saew.init(saew.Params(5, d0=1, alpha=10.0, U=1.0, B=1.0, subroutine=own))
    state = saew_jax.scan(saew, state, X, 0.6 * X[:, 3], loss=lambda p, y: jnp.log(jnp.cosh(p - y))).state
    assert state.session > 3
    np.testing.assert_allclose(state.sparse_estimate, [0, 0, 0, 0.6, 0], atol=0.02)


def test_losses():
    p, y = np.array([-800.0, -1, 0.5, 800]), np.array([0.0, 1, 0, 0])
    np.testing.assert_allclose(losses.square(p, y), (p - y) ** 2)
    np.testing.assert_allclose(losses.pinball(0.8)(p, y), np.maximum(0.8 * (y - p), 0.2 * (p - y)))
    np.testing.assert_allclose(losses.logistic(p, y), np.logaddexp(0, np.where(y, -p, p)))
    with pytest.raises(ValueError, match="quantile"):
        losses.pinball(1.0)
