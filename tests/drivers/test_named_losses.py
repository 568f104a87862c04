"""The learners of gradients under `glm`'s names for losses, and states that are given to the wrong module."""

import itertools

import numpy as np
import pytest

from saew_jax import auto, ball, glm, losses, rda, saew, scan

RNG = np.random.default_rng(0)
X, THETA = RNG.normal(size=(6000, 6)), np.array([0.8, 0, 0, -0.5, 0, 0])
LINEAR = X @ THETA
TARGETS = {
    "square": LINEAR + RNG.normal(size=6000),
    "huber": LINEAR + RNG.standard_t(2, 6000),
    "quantile": LINEAR + RNG.standard_t(2, 6000),
    "logistic": LINEAR + RNG.logistic(size=6000) > 0,
    "poisson": RNG.poisson(np.exp(LINEAR)),
    "gamma": RNG.gamma(2, np.exp(LINEAR) / 2),
    "tweedie": RNG.gamma(RNG.poisson(2 * np.exp(LINEAR / 2)), np.exp(LINEAR / 2) / 2),
}


@pytest.mark.parametrize("name", TARGETS)
@pytest.mark.heavy
def test_auto_finds_the_truth_under_each_name(name):
    """A third of the rows have another target, and no weight."""
    weights = np.arange(6000) % 3
    y = np.where(weights, TARGETS[name], 1)
    state = scan(auto, auto.init(auto.Params(6)), X, y, loss=name, weights=weights).state
    np.testing.assert_allclose(state.estimate, THETA, atol=0.2)
    assert not (state.skipped or state.nonconvex)


@pytest.mark.heavy
def test_classes_each_have_their_coefficients():
    y = (np.column_stack([LINEAR, -LINEAR, 0 * LINEAR]) + RNG.gumbel(size=(6000, 3))).argmax(1)
    found = scan(auto, auto.init(auto.Params(18)), X, y, loss="multinomial", block=4).state.estimate.reshape(3, 6)
    np.testing.assert_allclose(found[:2] - found[2:], [THETA, -THETA], atol=0.25)


def test_a_name_is_its_function():
    start = rda.init(rda.Params(6, gamma=10.0))
    runs = (scan(rda, start, X, TARGETS["logistic"], loss=loss) for loss in ("logistic", losses.logistic))
    np.testing.assert_allclose(*(run.state.estimate for run in runs), atol=1e-5)


@pytest.mark.parametrize(
    ("dim", "loss", "y", "message"),
    [
        (6, "hinge", 1, "loss must be one of"),
        (6, "poisson", -1, "under the poisson loss, got -1 at row 0"),
        (12, "multinomial", 2, "a class from 0 to 1"),
        (7, "multinomial", 0, "6 columns for each class"),
        (12, "square", 0, "6 columns, but"),
    ],
)
def test_mistakes_are_named(dim, loss, y, message):
    with pytest.raises(ValueError, match=message):
        scan(rda, rda.init(rda.Params(dim, gamma=1.0)), X, np.full(6000, y), loss=loss)


def test_a_state_of_another_module_is_refused_in_words():
    params = {auto: [6], ball: [6, 1.0], glm: [6], saew: [6, 1, 1.0, 1.0, 1.0]}
    states = {module: module.init(module.Params(*each)) for module, each in params.items()}
    for module, other in itertools.permutations(states, 2):
        ours, theirs = (each.__name__.removeprefix("saew_jax.") for each in (module, other))
        with pytest.raises(ValueError, match=f"must come from `{ours}.init`, got a {theirs}.State"):
            scan(module, states[other], X, LINEAR)
        with pytest.raises(ValueError, match=f"must come from `{ours}.init`, got a {theirs}.State"):
            module.step(states[other], X[0])
