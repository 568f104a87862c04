"""The regret inequalities, and the theorems on problems where their assumptions hold."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import saew_jax
from saew_jax import ball, bounds, saew

STEPS = 3000


def opposed(t, noise, iterate):
    """Punish the coordinate that the learner leans on most."""
    top = jnp.abs(iterate).argmax()
    return jnp.zeros_like(iterate).at[top].set(jnp.where(iterate[top] >= 0, 1.0, -1.0))


OPPONENTS = {
    "noise": lambda t, noise, iterate: noise,
    "drift": lambda t, noise, iterate: noise.at[0].add(0.3),
    "heavy tails": lambda t, noise, iterate: noise**5,
    "switch": lambda t, noise, iterate: jnp.where(t < STEPS // 3, 1.0, -1.0) * jnp.ones_like(noise),
    "growing": lambda t, noise, iterate: (noise + 0.2) * 1.008**t,
    "uneven scales": lambda t, noise, iterate: (noise + 0.5) * 10.0 ** -(jnp.arange(len(noise)) % 9),
    "opposed": opposed,
    "opposed everywhere": lambda t, noise, iterate: jnp.where(iterate >= 0, 1.0, -1.0),
    "opposed and growing": lambda t, noise, iterate: opposed(t, noise, iterate) * 2.0 ** (t // 100),
}


each = pytest.mark.parametrize("subroutine", [ball.BOA, ball.EG, ball.FOCUSED], ids=["BOA", "EG", "FOCUSED"])


@each
@pytest.mark.parametrize("dim", [1, 40])
def test_regret_bound(subroutine, dim, x64):
    # The drift is on the first coordinate, which the centre's support leaves out if it can.
    radius, center = 0.3, jnp.zeros(dim).at[-2:].set(1)

    def play(opponent, key):
        def step(state, data):
            grad = jax.lax.switch(opponent, list(OPPONENTS.values()), *data, state.iterate - center)
            return ball.step(state, grad), (grad, state.iterate - center)

        start = ball.init(ball.Params(dim, radius, center, subroutine=subroutine))
        return jax.lax.scan(step, start, (jnp.arange(STEPS), jax.random.normal(key, (STEPS, dim))))[1]

    opponents = jnp.tile(jnp.arange(len(OPPONENTS)), 3)
    grads, offsets = map(np.asarray, jax.vmap(play)(opponents, jax.random.split(jax.random.key(0), len(opponents))))
    regret = np.sum(grads * offsets, 2).cumsum(1) + radius * np.abs(grads.cumsum(1)).max(2)
    a, b = subroutine.constants(dim)
    sizes = np.abs(grads).max(2)
    bound = radius * (a * np.sqrt(np.cumsum(sizes**2, 1)) + b * np.maximum.accumulate(sizes, 1))
    assert np.abs(offsets).sum(2).max() <= radius * (1 + 1e-9)
    assert 0.05 < (regret / bound).max() <= 1


THETA, NOISE, ROWS, DRAWS, DELTA = np.array([0.0, 0.6, 0.0]), 0.1, 60_000, 48, 0.05


def draws(subroutine, alpha):
    """Rademacher columns and noise: alpha is 1, and the excess risk is the squared l2 error."""
    params = saew.Params(3, 1, alpha, 1.0, bounds.gradient_bound(1.0, 0.6 + NOISE, 1.0), DELTA, subroutine)

    def record(state):
        errors = [jnp.sum((theta - THETA) ** 2) for theta in (state.estimate, state.iterate, state.average)]
        outside = jnp.abs(state.center - THETA).sum() > 2 ** (-state.session / 2)
        uncovered = jnp.abs(state.sparse_estimate - THETA).sum() > state.radius
        return *errors, bounds.l2_error(state), outside | uncovered

    def one(key):
        signs = jax.random.rademacher(key, (ROWS, 4), float)
        X = signs[:, :3]
        return saew_jax.scan(saew, saew.init(params), X, X @ THETA + NOISE * signs[:, 3], record=record)

    run = jax.vmap(one)(jax.random.split(jax.random.key(1), DRAWS))
    return params, run.state.session, *map(np.asarray, run.trace)


@each
@pytest.mark.slow
def test_theorems_with_true_constants(subroutine):
    params, sessions, estimate, iterate, average, l2_bound, lost = draws(subroutine, 1.0)
    T = np.arange(1, ROWS + 1)
    assert sessions.min() >= 3
    cumulated = THETA @ THETA + np.cumsum(iterate, 1) - iterate
    for failed in (
        lost,
        estimate > np.asarray(bounds.risk(params, T)),
        cumulated > np.asarray(bounds.cumulative_risk(params, T)),
        estimate > np.asarray(bounds.square_loss_risk(params, T, X=1.0, sigma=NOISE)),
        np.sqrt(average) > l2_bound,
    ):
        assert np.mean(np.any(failed, axis=1)) <= DELTA


@pytest.mark.parametrize(("noise", "optimum"), [(3.0, [1.0, 0.0]), (2.0, [0.0, -0.9])])
@pytest.mark.slow
def test_the_slow_rate_and_the_radius_hold_before_any_session_ends(noise, optimum):
    rows, optimum = 300_000, np.array(optimum)
    signs = np.random.default_rng(0).choice([-1.0, 1.0], (rows, 3))
    params = saew.Params(2, 1, 1.0, 1.0, bounds.gradient_bound(1.0, 1 + noise, 1.0), DELTA, ball.BOA)
    X, y = signs[:, :2], signs[:, :2] @ optimum + noise * signs[:, 2]
    run = saew_jax.scan(saew, saew.init(params), X, y, record=lambda state: state, every=1000)
    T, states = np.arange(1000, rows + 1, 1000), run.trace
    assert run.state.session == 0
    assert bounds.risk(params, rows) < optimum @ optimum  # so an estimate that stayed at zero would fail
    assert (np.sum((np.asarray(states.estimate) - optimum) ** 2, 1) <= bounds.risk(params, T)).all()
    assert (np.abs(np.asarray(states.sparse_estimate) - optimum).sum(1) <= states.radius).all()


@pytest.mark.slow
def test_a_false_alpha_loses_the_optimum():
    assert draws(ball.EG, 1e5)[-1].any(1).mean() > 0.5


@pytest.mark.parametrize("T", [10.0, 1e12])
def test_the_bounds_are_the_papers_formulas(T, x64):
    d0, alpha, U, B, delta, X, sigma, ln = 3, 0.5, 2.0, 7.0, 0.1, 1.5, 0.2, np.log
    params, (a, b) = saew.Params(50, d0, alpha, U, B, delta), ball.BOA.constants(50)
    a1, b1 = a + np.sqrt(6 * ln(1 + 3 * ln(T)) - 2 * ln(delta)), b + 1 / 2 + 3 * ln(1 + 3 * ln(T)) - ln(delta)
    a3 = 2 * a + 2 * np.sqrt(6 * ln(1 + 3 * ln(T)) + 2 * ln(2 / delta))
    c3 = 1 + 3 * b + 4 * a**2 + 9 * ln(1 + 3 * ln(T)) + 3 * ln(2 / delta)
    slow, fast = alpha * U**2 / (8 * d0 * T), 2 * alpha * U**2 / (d0 * T**2)
    first = min(
        U * B * (a1 * np.sqrt(2 / T) + 4 * b1 / T) + slow,
        d0 * B**2 / alpha * (128 * a1**2 / T + 2048 * b1**2 / T**2) + fast,
    )
    second = min(
        4 * U * B * (a1 * np.sqrt(T) + b1 + 1),
        32 * d0 * B**2 / alpha * a1**2 * np.log2(T) + 4 * U * B * (1 + b1) + alpha * U**2 / (8 * d0),
    )
    third = min(
        4 * U * (X * sigma * a3 / np.sqrt(T) + B * c3 / T) + slow,
        d0 / alpha * (1024 * (X * sigma * a3) ** 2 / T + 2048 * (B * c3 / T) ** 2) + fast,
    )
    ours = bounds.risk(params, T), bounds.cumulative_risk(params, T), bounds.square_loss_risk(params, T, X, sigma)
    np.testing.assert_allclose(ours, [first, second, third], rtol=1e-12)
