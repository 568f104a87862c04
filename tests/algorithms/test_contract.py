"""What every algorithm promises, and its behaviour at the extremes."""

import dataclasses
import pickle

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from support import iterate, layout, replay, round_trips

from saew_jax import auto, ball, boa, eg, mlpoly, rda, saew

SAEW = saew.Params(4, d0=2, alpha=300.0, U=1.0, B=1.0)
CASES = {
    "boa": (boa, boa.Params(4, np.ones(4))),
    "eg": (eg, eg.Params(4)),
    "mlpoly": (mlpoly, mlpoly.Params(4, np.ones(4))),
    "ball": (ball, ball.Params(4, 1.0)),
    "rda": (rda, rda.Params(4, 1.0, 0.1, 0.01)),
    "saew": (saew, SAEW),
    "saew-eg": (saew, dataclasses.replace(SAEW, subroutine=ball.EG)),
    "saew-focused": (saew, dataclasses.replace(SAEW, subroutine=ball.FOCUSED)),
    "auto": (auto, auto.Params(4)),
}
each = pytest.mark.parametrize(("module", "params"), CASES.values(), ids=CASES)
GRADS = np.random.default_rng(0).normal(size=(200, 4)) + np.array([-0.5, 0, 0, 0.2])


def gradients(module):
    """`auto` gets the same one at all its points, as from a linear loss."""
    return GRADS[:, None].repeat(49, 1) if module is auto else GRADS


@each
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_pure_stable_and_traced_once(module, params, dtype, x64):
    traces = []

    @jax.jit
    def step(state, grad):
        traces.append(1)
        return module.step(state, grad)

    first = state = module.init(dataclasses.replace(params, dtype=dtype))
    before = jax.tree.map(np.array, first)
    for grad in gradients(module)[:50]:
        state = step(state, grad)
    assert layout(state) == layout(first)
    assert {x.dtype for x in jax.tree.leaves(state) if x.dtype.kind == "f"} == {np.dtype(dtype)}
    assert len(traces) == 1
    chex.assert_trees_all_equal(first, before)
    chex.assert_trees_all_equal(step(first, gradients(module)[0]), step(first, gradients(module)[0]))
    with pytest.raises(dataclasses.FrozenInstanceError):
        state.skipped = 0


@each
def test_parameters_can_be_traced(module, params):
    twice = jax.tree.map(lambda leaf: jnp.stack([leaf, leaf]), params)
    states = jax.jit(jax.vmap(lambda p: module.step(module.init(p), gradients(module)[0])))(twice)
    np.testing.assert_allclose(
        states.iterate[1], module.step(module.init(params), gradients(module)[0]).iterate, atol=1e-6, rtol=1e-5
    )


@each
def test_bad_gradients(module, params):
    start, dirty = module.init(params), gradients(module).copy()
    dirty[0, ..., 2], dirty[7, ..., 2] = np.nan, np.inf
    state, _ = replay(module.step, start, dirty, iterate)
    assert state.skipped == 2
    clean, _ = replay(module.step, start, np.delete(gradients(module), [0, 7], 0), iterate)
    np.testing.assert_allclose(state.iterate, clean.iterate, atol=1e-6, rtol=1e-5)
    with pytest.raises(ValueError, match=r"grad.*coordinate 2"):
        module.step(start, dirty[0])
    with pytest.raises(ValueError, match=r"grad.*4,?\).*\(3,\)"):
        module.step(start, np.zeros(3))


@each
def test_zero_gradients_move_nothing(module, params):
    start = module.init(params)
    np.testing.assert_allclose(
        replay(module.step, start, 0 * gradients(module), iterate)[0].iterate, start.iterate, atol=1e-7
    )


@each
@pytest.mark.parametrize("scale", [1e-12, 1e12, 1e-25, 1e25])
def test_the_scale_of_the_gradients_is_immaterial(module, params, scale):
    scaled = {name: getattr(params, name) * scale for name in ("alpha", "B", "gamma", "lam") if hasattr(params, name)}
    _, ours = replay(
        module.step, module.init(dataclasses.replace(params, **scaled)), scale * gradients(module), iterate
    )
    expected = replay(module.step, module.init(params), gradients(module), iterate)[1]
    np.testing.assert_allclose(ours, expected, atol=1e-4 * max(1, np.abs(expected).max()))


@pytest.mark.parametrize("case", ["boa", "eg", "ball", "saew", "saew-focused"])
@pytest.mark.parametrize("size", [1.5e38, 2e-38])
def test_a_gradient_at_the_end_of_float32s_range_gives_no_nan(case, size):
    (module, params), grads = CASES[case], 0 * GRADS
    grads[3, 0] = -size
    state, iterates = replay(module.step, module.init(params), grads, iterate)
    assert state.skipped == 0
    assert (np.abs(iterates).sum(1) <= 1 + 1e-6).all()


@each
def test_a_new_state_can_be_donated(module, params):
    params = jax.tree.map(jnp.asarray, params)
    step, grad = jax.jit(module.step, donate_argnums=0), gradients(module)[0]
    donated = step(step(module.init(params), grad), grad)
    expected = module.step(module.step(module.init(params), grad), grad)  # the caller's arrays are still there
    chex.assert_trees_all_close(donated, expected, atol=1e-5, rtol=1e-5)


@each
def test_states_are_saved_and_go_on(module, params, tmp_path):
    blank, grads = module.init(params), gradients(module)
    state = replay(module.step, blank, grads, iterate)[0]
    for restored in round_trips(state, blank, tmp_path):
        chex.assert_trees_all_equal(module.step(restored, grads[0]), module.step(state, grads[0]))


def test_a_subroutine_lifted_from_public_parts_pickles():
    own = ball.lift(ball.EG.init.first, eg.step, ball.EG.constants.first)
    assert pickle.loads(pickle.dumps(own)) == own


def test_a_subroutine_of_the_wrong_shape_is_named():
    wrong = dataclasses.replace(ball.EG, init=lambda center, radius, B: ball.EG.init(center[:2], radius, B))
    with pytest.raises(ValueError, match="subroutine's iterate"):
        ball.init(ball.Params(4, 1.0, subroutine=wrong))


@pytest.mark.parametrize("module", [boa, eg, mlpoly])
def test_one_expert_and_a_zero_prior(module):
    assert (replay(module.step, module.init(module.Params(1)), GRADS[:, :1], iterate)[1] == 1).all()
    weights = replay(module.step, module.init(module.Params(4, np.arange(4))), GRADS, iterate)[1]
    assert (weights[:, 0] == 0).all()
    np.testing.assert_allclose(weights.sum(1), 1, rtol=1e-6)


@pytest.mark.parametrize(("optimum", "d0"), [([0.4], 1), ([0.4], 3), ([0.4, -0.3], 9)])
def test_tiny_dimensions(optimum, d0):
    state = saew.init(saew.Params(len(optimum), d0, alpha=100.0 * d0, U=1.0, B=1.0))
    state = jax.lax.fori_loop(0, 2000, lambda _, s: saew.step(s, 2 * (s.iterate - jnp.array(optimum))), state)
    np.testing.assert_allclose(state.sparse_estimate, optimum, atol=0.01)


def test_d0_zero_stays_at_zero():
    state, _ = replay(saew.step, saew.init(dataclasses.replace(SAEW, d0=0)), GRADS, iterate)
    assert not state.estimate.any()
    assert np.isfinite(state.iterate).all()


@pytest.mark.slow
def test_ten_million_float32_steps():
    steps = 10_000_000
    clock = ball.Subroutine(lambda *_: rda.init(rda.Params(1, 1.0)), rda.step, lambda dim: (1.0, 1.0))
    state = saew.init(saew.Params(1, 1, alpha=1e-9, U=1.0, B=1.0, subroutine=clock))
    state = jax.lax.fori_loop(0, steps, lambda t, s: saew.step(s, jnp.where(t < 0.9 * steps, -0.1, -0.7)[None]), state)
    grads = np.where(np.arange(steps) < 0.9 * steps, -0.1, -0.7)
    iterates = -np.cumsum(grads) / np.sqrt(np.arange(1, steps + 1))
    assert state.current.steps == steps
    np.testing.assert_allclose(state.iterate, iterates[-1], rtol=1e-5)
    np.testing.assert_allclose(state.average, iterates.mean(), rtol=1e-5)
    np.testing.assert_allclose(state.norm.value, np.linalg.norm(grads), rtol=1e-5)


@pytest.mark.parametrize(
    ("case", "name", "value"),
    [
        *(("saew", name, value) for name in ("alpha", "U", "B") for value in (0.0, np.nan, np.inf, 1e60, "1")),
        *(("saew", "d0", value) for value in (-1, 1.5, [1, 2])),
        *(("saew", "delta", value) for value in (0.0, 1.0)),
        *(("saew", "dim", value) for value in (0, 2.0)),
        ("saew", "subroutine", "boa"),
        ("saew", "dtype", np.float64),
        *(("boa", "prior", value) for value in ([1, 1], [0, 0, 0, 0], [1, 1, 1, -1])),
        ("boa", "n_experts", 0),
        *(("mlpoly", "names", value) for value in (["a"], ["a", "a", "b", "c"], [1, 2, 3, 4])),
        ("eg", "rate", -1.0),
        ("ball", "radius", 0.0),
        ("ball", "center", [0, 0, 0, np.nan]),
        *(("auto", "grid", value) for value in ([], [1, 1, 1, 1], [[1.5, 1, 1, 1]], [[1, 1, 0, 1]], [[1], [1, 2]])),
        ("auto", "scale", 0.0),
        ("auto", "dim", 0),
        ("rda", "gamma", 0.0),
        ("rda", "lam", -1.0),
    ],
)
def test_invalid_parameters_are_named(case, name, value):
    module, params = CASES[case]
    with pytest.raises(ValueError, match=f"^{name}"):
        module.init(dataclasses.replace(params, **{name: value}))
