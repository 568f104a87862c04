"""`glm` on columns that are many, collinear or quiet, and with rows in place of cross-products."""

import itertools

import chex
import jax
import numpy as np
import pytest
from support import NARROW, markers, polygenic, round_trips
from test_glm import BLOCK, THETA, assert_near, assert_sound, draw, each_loss, learned

import saew_jax
from benchmarks import peers
from benchmarks.report import error
from saew_jax import glm
from saew_jax._bayes import sweep

pytestmark = pytest.mark.heavy
both_forms = pytest.mark.parametrize("max_rows", [None, BLOCK])


@both_forms
def test_more_columns_than_rows(max_rows):
    ratios = []
    for seed in range(4):
        X, y = polygenic(BLOCK, 800, seed)
        state = learned("square", X[:BLOCK], y[:BLOCK], max_rows=max_rows)
        coef, intercept = peers.ridge_cv(X[:BLOCK], y[:BLOCK])
        assert state.converged and np.mean((state.predict(X) - y)[:BLOCK] ** 2) < y[:BLOCK].var()
        ratios.append(np.mean((state.predict(X) - y)[BLOCK:] ** 2) / np.mean((X @ coef + intercept - y)[BLOCK:] ** 2))
    assert np.mean(ratios) < 1.2 and max(ratios) < 1.4  # here the ridge has the true prior


@both_forms
def test_a_sparse_truth_among_more_columns_than_rows(max_rows):
    X = markers(BLOCK, 800, 0)
    y = X[:, [5, 300, 700]] @ [1, -1, 1] + 0.1 * np.random.default_rng(1).normal(size=BLOCK)
    state = learned("square", X, y, max_rows=max_rows)
    assert np.flatnonzero(state.sparse_estimate).tolist() == [5, 300, 700]


@each_loss
def test_held_rows_give_what_cross_products_give(loss):
    X, y = draw(loss, 4 * BLOCK)
    held, whole = learned(loss, X, y, max_rows=4 * BLOCK), learned(loss, X, y)
    assert_near(held, whole.estimate, errors=0.5)
    np.testing.assert_allclose(held.standard_error, whole.standard_error, rtol=0.15)


@each_loss
def test_a_stream_that_outgrows_its_rows_keeps_improving(loss):
    X, y = draw(loss, 16_384)
    early = learned(loss, X[:512], y[:512], max_rows=4 * BLOCK)
    late = learned(loss, X[512:], y[512:], state=early)
    assert_near(late, THETA)
    assert late.standard_error.mean() < early.standard_error.mean() / 4  # the root of 32 is 5.7
    assert error(late.estimate, THETA) < error(learned(loss, X, y).estimate, THETA) + 1.5


@pytest.mark.slow
def test_held_rows_under_scan_and_vmap_and_saved(tmp_path):
    X, y = draw("square", 1000)
    X, y = X * 100 + 1000, y + 50

    def run(half_life):
        start = glm.init(glm.Params(NARROW, targets=2, half_life=half_life, max_rows=64))
        return saew_jax.scan(glm, start, X, np.column_stack([y, -y]), block=100).state  # blocks longer than the memory

    states = jax.jit(jax.vmap(run))(np.array([300.0, np.inf]))
    assert states.converged.shape == (2, 2)
    assert_near(state := jax.tree.map(lambda leaf: leaf[1], states), np.array([THETA, -THETA]) / 100)
    np.testing.assert_allclose(np.mean(state.predict(X, sparse=True), 0), [y.mean(), -y.mean()], atol=0.05)
    for restored in round_trips(state, glm.init(state.params), tmp_path):
        chex.assert_trees_all_equal(restored, state)


@pytest.mark.parametrize("seed", range(4))
def test_two_close_steps_that_only_matter_together(seed):
    X = 1.0 * (np.arange(400)[:, None] >= np.arange(100, 300))
    bump = 4 * (X[:, 30 + 40 * seed] - X[:, 35 + 40 * seed])
    state = glm.step(glm.init(glm.Params(200)), (X, bump + 0.5 * np.random.default_rng(seed).normal(size=400)))
    assert np.mean((state.predict(X) - bump) ** 2) < 0.2 * bump.var()


@pytest.mark.parametrize("seed", range(3))
def test_a_polynomial_library_in_float32(seed):
    rng = np.random.default_rng(seed)
    x, powers = rng.uniform(1, 3, (2000, 3)), [p for p in itertools.product(range(6), repeat=3) if 0 < sum(p) <= 5]
    X, true = np.prod(x[:, None] ** np.array(powers), -1), [powers.index(p) for p in ((0, 0, 1), (1, 1, 0))]
    state = glm.step(glm.init(glm.Params(len(powers))), (X, X[:, true] @ [3, -1] + 0.01 * rng.normal(size=2000)))
    assert set(true) <= set(np.flatnonzero(state.sparse_estimate)) and np.count_nonzero(state.sparse_estimate) <= 3


@pytest.mark.parametrize(("loss", "max_rows"), [("square", None), ("poisson", None), ("square", 4 * BLOCK)])
@pytest.mark.parametrize("rest", [0.0, 5.0])
def test_a_column_that_stays_quiet_for_hundreds_of_half_lives(loss, max_rows, rest):
    state = learned(loss, *draw(loss, 640), half_life=BLOCK, max_rows=max_rows)
    for seed in range(400):
        X, y = draw(loss, BLOCK, seed, np.eye(NARROW)[4] * -0.5)
        X[:, 1] = rest
        state = learned(loss, X, y, state=state)
        assert abs(state.estimate[1]) < 3
    assert_sound(state)
    assert_near(learned(loss, *draw(loss, 1920, 1), state=state), THETA)


@pytest.mark.parametrize("max_rows", [None, 1024])
def test_one_wild_target_in_a_whole_table(max_rows):
    X, y = draw("square", 1024)
    X[:, 0], y[700] = np.arange(len(y)) == 700, 60
    assert abs(glm.step(glm.init(glm.Params(NARROW, max_rows=max_rows)), (X, y)).estimate[0]) < 10


def test_a_tiny_target_on_held_rows():
    X, y = draw("square", 512)
    assert_near(learned("square", X, y * 1e-22, max_rows=4 * BLOCK), THETA * 1e-22)


@pytest.mark.parametrize("loss", ["square", "logistic"])
def test_converged_is_false_if_the_sweeps_are_cut_short(loss, monkeypatch):
    X, y = draw(loss, 77)
    monkeypatch.setattr(sweep, "MOST", 1)
    assert not glm.step(glm.init(glm.Params(7, loss)), (X[:, :7], y)).converged  # a width that no other test compiles
    monkeypatch.undo()
    assert learned(loss, X, y).converged


@pytest.mark.parametrize("loss", ["square", "logistic"])
def test_few_held_rows_a_constant_start_and_sorted_rows(loss):
    X, y = draw(loss, 4096)
    X[:, 0] += X[:, 1]
    state = learned(loss, X[:128], np.zeros(128), max_rows=8)
    assert_sound(state)
    assert np.abs(state.predict(X)).max() < 0.05
    for order in np.arange(len(y)), np.argsort(X[:, 4]):
        state = learned(loss, X[order], y[order], max_rows=8)
        assert_sound(state)
        assert np.mean((state.predict(X) - y) ** 2) < 0.9 * y.var()
