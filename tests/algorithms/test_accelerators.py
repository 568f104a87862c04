"""The step that an accelerator gets, and that derivatives go through."""

import re

import chex
import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from support import linear

import saew_jax
from saew_jax import auto, ball, saew
from saew_jax._algorithms import control
from saew_jax._algorithms.truncate import truncate

pytestmark = pytest.mark.heavy
CASES = {
    "auto": (auto, auto.Params(12)),
    "saew": (saew, saew.Params(12, 3, 3e4, 4.0, 1.0)),
    "ball": (ball, ball.Params(12, 2.0, subroutine=ball.FOCUSED)),
}
each_case = pytest.mark.parametrize(("module", "params"), CASES.values(), ids=CASES)


@each_case
def test_the_program_for_cuda_has_one_loop_over_the_rows_and_no_branch(module, params):
    """JAX states its choice of platform as two cases on a constant, which XLA folds."""
    traced = jax.jit(lambda X, y: saew_jax.scan(module, module.init(params), X, y).state).trace(*linear(8)[:2])
    cuda, cpu = (traced.lower(lowering_platforms=(name,)).as_text() for name in ("cuda", "cpu"))
    assert [len(re.findall(rf"stablehlo\.{name}\b", cuda)) for name in ("while", "case", "if")] == [1, 2, 0]
    assert cpu.count("stablehlo.case") > 2


@each_case
def test_it_agrees_with_the_cpus_step(module, params, x64, monkeypatch):
    """`auto` revises its units, ends sessions, restarts BOA and widens balls on the way."""
    X, y, _ = linear(300)
    X, y = X * np.geomspace(0.1, 30, 12), 1000 * y

    def run():
        jax.clear_caches()
        return saew_jax.scan(module, module.init(params), X, y).state

    expected = run()
    monkeypatch.setattr(jax.lax, "platform_dependent", lambda *arguments, cpu, default: default(*arguments))
    chex.assert_trees_all_close(run(), expected, rtol=1e-5, atol=1e-6)
    jax.clear_caches()
    if module is auto:
        assert expected.instances.learner.session.min() < 0


@given(st.lists(st.sampled_from([0.0, 1.0, -1.0, 2.5]), min_size=6, max_size=6), st.integers(0, 8))
def test_a_sort_truncates_as_the_search_does(theta, d0):
    expected = truncate(np.array(theta), d0)
    with control._BRANCHLESS(True):
        np.testing.assert_array_equal(truncate(np.array(theta), d0), expected)


@pytest.mark.parametrize(("module", "params"), list(CASES.values())[:2], ids=list(CASES)[:2])
def test_grad_goes_through_scan(module, params, x64):
    X, y, _ = linear(40)

    @jax.jit
    def result(level):
        return (saew_jax.scan(module, module.init(params), X, y - level).state.estimate ** 2).sum()

    np.testing.assert_allclose(jax.grad(result)(2.0), (result(2 + 1e-7) - result(2 - 1e-7)) / 2e-7, rtol=1e-3)
