"""`glm`'s posterior, its derivatives and its programs."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from support import NARROW
from test_glm import BLOCK, THETA, draw, learned

import saew_jax
from saew_jax import glm
from saew_jax._algorithms import quick
from saew_jax._glm import learner, rows

KEYS = jax.random.split(jax.random.key(0), 2000)


def sampled(state, X):
    estimates, intercepts = map(np.asarray, jax.vmap(state.sample)(KEYS))
    return estimates @ X.T + intercepts[:, None]


@pytest.mark.parametrize("max_rows", [None, 4 * BLOCK])
@pytest.mark.heavy
def test_clear_effects_have_the_variance_of_least_squares(max_rows):
    rng = np.random.default_rng(0)
    X = 50 + (rng.normal(size=(300, NARROW)) + 5 * rng.normal(size=(300, 1))) * np.geomspace(0.1, 10, NARROW)
    y, Z = X @ (5 / X.std(0)) + rng.normal(size=300), np.column_stack([X, np.ones(300)])
    state, residuals = learned("square", X[:256], y[:256], max_rows=max_rows), np.linalg.lstsq(Z[:256], y[:256])[1]
    expected = residuals / (256 - 13) * np.sum(Z[256:] @ np.linalg.inv(Z[:256].T @ Z[:256]) * Z[256:], 1)
    np.testing.assert_allclose(state.variance(X[256:]), expected, rtol=0.1)
    draws = sampled(state, X[256:])
    np.testing.assert_allclose(draws.var(0), expected, rtol=0.2)
    np.testing.assert_allclose(draws.mean(0), state.predict(X[256:]), atol=0.03)


@pytest.mark.parametrize("loss", ["square", "poisson"])
@pytest.mark.heavy
def test_the_variance_is_near_the_squared_error(loss):
    for rho in 0, 0.9, 0.99:
        root, found = np.linalg.cholesky(rho ** abs(np.arange(NARROW)[:, None] - np.arange(NARROW))), []
        for rng in map(np.random.default_rng, range(40)):
            X, theta = rng.normal(size=(400, NARROW)) @ root.T, rng.permutation(THETA) / 2
            y = rng.poisson(np.exp(X @ theta)) if loss == "poisson" else X @ theta + rng.normal(size=400)
            state, new = learned(loss, X[:256], y[:256]), X[256:]
            errors = new @ (state.estimate - theta) + state.intercept
            found.append([np.mean(each) for each in (errors**2, state.variance(new), sampled(state, new).var(0))])
        error, variance, spread = np.mean(found, 0)
        assert 0.6 < variance / error < 1.7 and spread == pytest.approx(variance, rel=0.05)


@pytest.mark.heavy
def test_what_has_not_been_seen_is_uncertain():
    X, y = draw("square", 256)
    X[:, 0], unseen = 0, np.eye(NARROW)[:1]
    for state in learned("square", X[:0], y[:0]), learned("square", X[:1], y[:1]), learned("square", X, y):
        assert 0.5 < state.variance(unseen[0]) < 100
        assert sampled(state, unseen).var() == pytest.approx(float(state.variance(unseen[0])), rel=0.15)


@pytest.mark.heavy
def test_rows_may_have_any_leading_axes():
    X, y = draw("square", 24)
    one = learned("square", X, np.column_stack([y, -y, 2 * y]), targets=3)
    stacked = jax.tree.map(lambda leaf: jnp.stack([leaf, leaf]), one)
    for read in glm.State.predict, glm.State.variance:
        expected = np.broadcast_to(read(one, X).reshape(4, 6, 3), (2, 4, 6, 3))
        np.testing.assert_allclose(read(stacked, X.reshape(4, 6, -1)), expected, rtol=1e-4, atol=1e-6)
    estimates, intercepts = stacked.sample(KEYS[0])
    assert estimates.shape == (2, 3, NARROW) and intercepts[0, 0] != intercepts[1, 0]


@pytest.mark.parametrize(("loss", "max_rows"), [("square", None), ("poisson", 256)])
@pytest.mark.heavy
def test_gradients_agree_with_finite_differences(loss, max_rows, x64):
    """Through three blocks, so that rows are closed, and with a column of ties."""
    rng, (new, truth) = np.random.default_rng(0), draw(loss, 200, 99, 0.8 * THETA)

    @jax.jit
    @jax.value_and_grad
    def held_out(given):
        X, y, w, half_life = given
        start = glm.init(glm.Params(NARROW, loss, half_life=half_life, max_rows=max_rows))
        return jnp.mean((saew_jax.scan(glm, start, X, y, weights=w, block=256).state.predict(new) - truth) ** 2)

    def gaps(seed):
        X, y = draw(loss, 768, seed)
        X[:, 2] = X[:, 2] > 0
        given = X, y + 0.01, rng.uniform(0.5, 1.5, len(y)), np.float64(300)
        for k, gradient in enumerate(held_out(given)[1]):
            moves = 1e-6 * rng.normal(size=(4 if gradient.ndim else 1, *gradient.shape))
            ends = [
                [held_out((*given[:k], given[k] + s * move, *given[k + 1 :]))[0] for s in (1, -1)] for move in moves
            ]
            changes = np.array(ends) @ [0.5, -0.5]
            yield np.linalg.norm(changes - [np.vdot(gradient, move) for move in moves]) / np.linalg.norm(changes)

    bounds = [0.15, 0.15, 0.15, 0.3 if max_rows else 0.15]  # one number, in which no gaps average out
    np.testing.assert_array_less(np.median([list(gaps(seed)) for seed in range(3)], 0), bounds)


@pytest.mark.heavy
def test_every_mode_of_differentiation_in_float32():
    """The slope is proportional to the target's scale, whatever that is, and whatever rows and columns are useless."""
    X, y = draw("square", BLOCK)
    X[:, 0], X[3, 2] = 1, np.nan

    def slope(scale):
        return glm.step(glm.init(glm.Params(NARROW)), (X, scale * y, np.arange(BLOCK) > 0)).estimate[1]

    scales = jnp.array([1e-12, 1.0, 1e12])
    expected = np.full(3, slope(1.0))
    np.testing.assert_allclose(jax.jit(jax.vmap(jax.jacfwd(slope)))(scales), expected, rtol=1e-3)
    np.testing.assert_allclose(jax.jit(jax.grad(lambda s: jax.vmap(slope)(s).sum()))(scales), expected, rtol=1e-3)


@pytest.mark.heavy
def test_an_exported_step_gives_the_same_state():
    start, data = glm.init(glm.Params(np.int64(NARROW), "poisson", dtype=jnp.float32)), draw("poisson", BLOCK)
    data = tuple(each.astype(np.float32) for each in data)
    step = jax.export.deserialize(jax.export.export(jax.jit(glm.step))(start, data).serialize()).call
    expected = glm.step(glm.step(start, data), data)
    np.testing.assert_allclose(step(step(start, data), data).estimate, expected.estimate, atol=1e-3)


@pytest.mark.parametrize("max_rows", [None, 4 * BLOCK])
@pytest.mark.heavy
def test_500_lengths_share_a_program(max_rows, monkeypatch):
    X, y = draw("square", 1000)
    state, lengths, compiled = glm.init(glm.Params(NARROW, max_rows=max_rows)), set(), learner._advance_alone

    def watched(length):
        return lambda state, given: lengths.add(len(given.w)) or compiled(length)(state, given)

    monkeypatch.setattr(learner, "_advance_alone", watched)
    for length in range(2, 502):
        state = glm.step(state, (X[:length], y[:length]))
    assert len(lengths) == 1 and state.count.weight.value == sum(range(2, 502))


@pytest.mark.parametrize("dim", [1, 100, 3000, 200_000])
def test_padding_is_bounded_and_its_lengths_are_few(dim):
    lengths = np.arange(1, 100_000)
    padded = np.array([rows.padded_length(length, dim) for length in lengths.tolist()])
    assert (padded >= lengths).all() and ((padded <= 1.25 * lengths) | (padded * dim <= 2**19)).all()
    assert len(set(padded)) < 64


@pytest.mark.skipif(not quick._MAPPINGS.exists(), reason="only Linux limits the mappings")
@pytest.mark.slow
def test_programs_are_dropped_before_the_mappings_run_out(monkeypatch, tmp_path):
    def mappings():
        return quick._MAPPINGS.read_text().count("\n")

    jax.clear_caches()
    (X, y), start, counts = draw("square"), glm.init(glm.Params(1)), []
    monkeypatch.setattr(quick, "_MOST_MAPPINGS", tmp_path / "most")
    (tmp_path / "most").write_text(str(10**6))
    for length in 20, 21, 22:
        if length == 22:
            (tmp_path / "most").write_text(str(counts[-1]))
        jax.jit(glm.step)(start, (X[:length, :1], y[:length]))
        counts.append(mappings())
    assert counts[0] < counts[1] > counts[2]
