"""Inclusion, credible sets and the shared debiasing, against exact sums and least squares, in `glm` and in `fit`."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy.special import expit, softmax

from benchmarks import planted, problems
from saew_jax import fit, glm
from saew_jax._bayes import backend, debiasing
from saew_jax._bayes.forms import CrossProducts
from saew_jax._bayes.stepwise import Quadratic
from saew_jax._glm import backend as on_device
from saew_jax._tables.engine.solver import tableau

pytestmark = pytest.mark.heavy
ROWS, DIM = 300, 40
SIDES = {
    "numpy": (np.asarray, tableau.inverse_root, backend.while_loop),
    "jax": (jnp.asarray, on_device.inverse_root, on_device.while_loop),
}


def learned(X, y, **options):
    return glm.step(glm.init(glm.Params(X.shape[1], **options)), (X, y))


def blocks(correlation, seed):
    """Five blocks of eight near copies. Columns 3 and 12 matter."""
    rng = np.random.default_rng(seed)
    X = rng.normal(size=(ROWS, 5)).repeat(8, 1) * correlation**0.5
    X += (1 - correlation) ** 0.5 * rng.normal(size=X.shape)
    return X, 0.6 * (X[:, 3] - X[:, 12]) + rng.normal(size=ROWS)


def correlations(rows, dim):
    X, y, _ = problems.Simulation(rows, dim, rho=0.8, sigma=1).draw(0)
    Z = (X - X.mean(0)) / X.std(0)
    return Z.T @ Z / rows, y @ Z / rows


def test_stepwise_moves_keep_least_squares():
    G, b = correlations(100, 12)
    quadratic = Quadratic(CrossProducts(G, b), np.zeros(12), b)
    now, rng = quadratic.forward(np.ones(12), 8, lambda now: now.size < 6, backend.while_loop), np.random.default_rng(0)
    for is_drop in [True, True, False, True, False, False, False, True] + [True] * 4:
        now = quadratic.without(now, rng.choice(np.flatnonzero(now.chosen))) if is_drop else quadratic.with_best(now)
        inverse = np.linalg.inv(G[now.chosen][:, now.chosen])
        np.testing.assert_allclose(now.theta[now.chosen], inverse @ b[now.chosen], atol=1e-10)
        np.testing.assert_allclose(now.pull, b - G @ now.theta, atol=1e-10)
        np.testing.assert_allclose(now.left, np.diag(G - G[:, now.chosen] @ inverse @ G[now.chosen]), atol=1e-10)
        np.testing.assert_allclose(now.precisions[now.chosen], 1 / np.diag(inverse))


@pytest.mark.parametrize("side", SIDES)
def test_each_column_is_freed_of_the_inside_ones_and_nearly_of_the_rest(side):
    (array, *functions), (G, b), is_inside = SIDES[side], correlations(80, 120), np.arange(120) % 17 == 0
    found = debiasing.debiased(*map(array, (G, b, 0 * b, is_inside, 80.0)), *functions)
    W = np.asarray(found.W, float)
    reach = W @ G - np.eye(120)
    np.testing.assert_allclose([*np.diag(reach), *reach[:, is_inside].ravel()], 0, atol=1e-3)
    np.testing.assert_allclose(found.estimate, W @ b, atol=1e-3)
    left_over = abs(reach) / np.sqrt(np.diag(W @ G @ W.T))[:, None]  # each residual's correlations
    assert abs(G - np.eye(120)).max() > 0.8 and left_over.max() < 0.3


@pytest.mark.parametrize("correlation", [1, 0.9999, 0.999, 0.97])
def test_near_copies_share_one_effect_as_in_the_exact_posterior(correlation):
    """That has two effects. Ours also allows for a third, which a column may show by chance."""
    gaps = []
    for X, y in (blocks(correlation, seed) for seed in range(4)):
        pairs = list(itertools.product(range(8), range(8, 16)))
        exact = softmax([sm.OLS(y, sm.add_constant(X[:, pair])).fit().llf for pair in pairs]).reshape(8, 8)
        state, sets = learned(X, y), fit(X, y).credible_sets()
        gaps.append(state.inclusion[:16] - np.append(exact.sum(1), exact.sum(0)))
        assert all(0.99 < block.sum() < 2.2 for block in state.inclusion[:16].reshape(2, 8))
        numbers = np.asarray(state.credible_sets())
        assert sorted(set(numbers[:16])) in ([0, 1], [-1, 0, 1]) and (numbers[16:] == -1).all()
        assert exact.sum(1)[numbers[:8] >= 0].sum() > 0.93 and exact.sum(0)[numbers[8:16] >= 0].sum() > 0.93
        assert len({f"x{j}" for j in np.flatnonzero(numbers >= 0)} ^ {name for each in sets for name in each}) <= 1
    assert np.min(gaps) > -0.05 and np.quantile(gaps, 0.9) < 0.1


def test_sets_under_jit_and_vmap_with_a_traced_level():
    X, y = blocks(0.999, 0)
    states = jax.tree.map(lambda *leaves: jnp.stack(leaves), learned(X, y), learned(X, X[:, 30] + y - y[::-1] / 2))
    found = jax.jit(jax.vmap(glm.State.credible_sets))(states, jnp.array([0.5, 0.95]))
    np.testing.assert_array_equal(found[0], learned(X, y).credible_sets(0.5))
    np.testing.assert_array_equal(found[1], states.credible_sets(0.95)[1])
    assert (found[0] >= 0).sum() < (states.credible_sets(0.95)[0] >= 0).sum()


def test_columns_that_only_matter_together_are_found():
    rng = np.random.default_rng(0)
    X = rng.normal(size=(ROWS, DIM))
    X[:, 1] = X[:, 0] + 0.3 * X[:, 1]
    y = 2.5 * (X[:, 1] - X[:, 0]) + rng.normal(size=ROWS)
    assert (learned(X, y).inclusion[:2] > 0.99).all()
    assert [list(each) for each in fit(X, y).credible_sets()] == [["x0"], ["x1"]]


def test_noise_has_no_sets_even_where_the_model_overfits():
    rngs = map(np.random.default_rng, [1, 2, 3])
    models = [fit(rng.normal(size=(100, 1000)), rng.normal(size=100)) for rng in rngs]
    assert max(np.count_nonzero(model.coef) for model in models) > 30
    assert [model.credible_sets() for model in models] == [[], [], []]


def test_sets_go_by_name_and_by_head_at_any_width():
    rng = np.random.default_rng(0)
    frame = pd.DataFrame(rng.normal(size=(150, 4200))).add_prefix("c")
    frame["c9"] = frame.c5
    Y = frame[["c5", "c4100"]].to_numpy() + 0.3 * rng.normal(size=(150, 2))
    halves = {"c5": pytest.approx(0.5, abs=0.01), "c9": pytest.approx(0.5, abs=0.01)}
    assert fit(frame, Y).credible_sets() == [[halves], [{"c4100": pytest.approx(1)}]]


@pytest.mark.parametrize("level", [0, 1, 95])
def test_a_bad_level(level):
    X, y = blocks(0.5, 0)
    for each in learned(X, y), fit(X, y):
        with pytest.raises(ValueError, match="level must be strictly between"):
            each.credible_sets(level)


@pytest.mark.parametrize("loss", ["square", pytest.param("logistic", marks=pytest.mark.heavy)])
def test_glm_and_fit_agree_with_the_unpenalised_fit(loss):
    X, rng = problems.Simulation(4000, DIM, rho=0.7).draw(0)[0], np.random.default_rng(1)
    scores = X[:, :20].sum(1) * 0.03 + X[:, 30] / 2
    y = scores + X[:, 3] * rng.normal(size=4000) if loss == "square" else 1.0 * (rng.random(4000) < expit(scores))
    family = sm.families.Gaussian() if loss == "square" else sm.families.Binomial()
    peer = sm.GLM(y, sm.add_constant(X), family).fit(cov_type="HC1")
    state, table = learned(X, y, loss=loss), fit(X, y, loss=loss).inference()
    for estimates, errors in (state.debiased, state.standard_error), (table["estimate"], table["standard_error"]):
        np.testing.assert_allclose(errors, peer.bse[1:], rtol=0.12)
        assert (abs(estimates - peer.params[1:]) < 0.3 * peer.bse[1:]).all()


def test_glm_knows_no_error_for_columns_that_determine_each_other():
    X, y = blocks(0.5, 0)
    X[:, 5:8] = np.eye(3)[np.arange(ROWS) % 3]
    X[:, 20] = X[:, 3] - X[:, 21]
    state = learned(X, y)
    assert np.flatnonzero(state.standard_error > 1e18).tolist() == [3, 5, 6, 7, 20, 21]
    assert not state.debiased[state.standard_error > 1e18].any()


def test_glm_refuses_errors_that_would_not_fit_in_memory():
    with pytest.raises(ValueError, match="too wide for that"):
        _ = glm.init(glm.Params(12_000, max_rows=2)).standard_error


@pytest.mark.parametrize("method", ["fit", "glm"])
@pytest.mark.slow
def test_sets_cover(method):
    """pysusie has 0.93, 0.96, 0.58 and 4 on these draws."""
    X = problems.Simulation(400, 300, rho=0.98).draw(0)[0]
    ys, matters = zip(*(planted.trait(X, 3, 0.3, seed) for seed in range(1000, 1200)), strict=True)
    sure, covering, found, size = planted.set_scores([planted.LOCATORS[method](X, y) for y in ys], np.array(matters))
    assert sure > 0.9 and covering > 0.9 and found > 0.5 and size <= 6
