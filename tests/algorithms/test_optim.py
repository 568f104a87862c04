from typing import NamedTuple

import chex
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from support import iterate, replay, round_trips

import saew_jax
from saew_jax import auto, ball, optim, rda, saew

SETTINGS = {"d0": 2, "alpha": 500.0, "U": 1.0, "B": 1.0}
START = saew.init(saew.Params(5, **SETTINGS))
GRADS = jnp.asarray(np.random.default_rng(0).normal(size=(2000, 5)) + np.array([-1, 0, 0, 0.5, 0]), jnp.float32)


def tree(vector):
    return {"b": vector[..., 0], "w": vector[..., 1:].reshape(*vector.shape[:-1], 2, 2)}


def flat(params):
    return jnp.concatenate([params["b"][..., None], params["w"].reshape(*params["b"].shape, 4)], -1)


def train(tx, grads=GRADS, params=None):
    params = tree(jnp.zeros(5)) if params is None else params

    def step(carry, grad):
        updates, state = tx.update(tree(grad), carry[1], carry[0])
        params = optax.apply_updates(carry[0], updates)
        return (params, state), flat(params)

    (params, state), path = jax.lax.scan(step, (params, tx.init(params)), grads)
    return params, state, path


def assert_follows(path, grads, module=saew, start=START):
    state, expected = replay(module.step, start, grads, iterate)
    np.testing.assert_allclose(path, expected, atol=2e-6, rtol=1e-5)
    return state


@pytest.mark.parametrize(
    ("tx", "module", "params"),
    [
        (optim.saew(**SETTINGS), saew, START.params),
        (optim.ball(0.5), ball, ball.Params(5, 0.5)),
        (optim.ball(0.5, ball.EG), ball, ball.Params(5, 0.5, subroutine=ball.EG)),
        (optim.rda(50.0, 0.01, 0.1), rda, rda.Params(5, 50.0, 0.01, 0.1)),
    ],
)
def test_follows_the_algorithm_without_drift(tx, module, params):
    assert isinstance(tx, optax.GradientTransformation)
    _, state, path = train(tx)
    expected = assert_follows(path, GRADS, module, module.init(params))
    np.testing.assert_allclose(flat(optim.eval_params(state)), expected.estimate, atol=2e-6, rtol=1e-5)


def test_the_first_ball_is_centred_on_the_initial_parameters():
    origin = jnp.arange(5.0)
    _, state, path = train(optim.saew(**SETTINGS), params=tree(origin))
    expected = assert_follows(path - origin[None], GRADS)
    assert expected.session > 2
    np.testing.assert_allclose(
        flat(optim.eval_params(state, sparse=True)), origin + expected.sparse_estimate, atol=2e-6
    )


def test_vmap_over_settings():
    states = jax.vmap(lambda alpha: train(optim.saew(2, alpha, 1.0, 1.0))[1])(jnp.array([50.0, 500.0]))
    expected = replay(saew.step, START, GRADS, iterate)[0]
    np.testing.assert_allclose(flat(optim.eval_params(states, sparse=True))[1], expected.sparse_estimate, atol=1e-5)


def test_after_clipping():
    _, state, path = train(optax.chain(optax.clip(0.5), optim.saew(**SETTINGS)))
    expected = assert_follows(path, GRADS.clip(-0.5, 0.5))
    np.testing.assert_allclose(flat(optim.eval_params(state)), expected.estimate, atol=2e-6)


def test_injected_hyperparameters_apply():
    tx = optax.inject_hyperparams(optim.saew)(**SETTINGS)
    params, state, path = train(tx)
    assert_follows(path, GRADS)
    session = state.inner_state.inner.session
    state.hyperparams["alpha"] = jnp.float32(1e9)
    assert jax.jit(tx.update)(tree(GRADS[0]), state, params)[1].inner_state.inner.session > session + 5


def test_multi_steps():
    _, state, path = train(optax.MultiSteps(optim.saew(**SETTINGS), 4))
    expected = assert_follows(path[3::4], GRADS.reshape(-1, 4, 5).mean(1))
    np.testing.assert_array_equal(path[4::4], path[3:-1:4])
    np.testing.assert_allclose(flat(optim.eval_params(state)), expected.estimate, atol=2e-6)


@pytest.mark.parametrize(
    "tx",
    [
        optax.masked(optim.saew(**SETTINGS), {"b": False, "w": True}),
        optax.partition({"ours": optim.saew(**SETTINGS), "sgd": optax.sgd(0.1)}, {"b": "sgd", "w": "ours"}),
        optax.partition({"ours": optim.saew(**SETTINGS), "rda": optim.rda(1.0)}, {"b": "rda", "w": "ours"}),
    ],
)
def test_part_of_the_parameters(tx):
    params, state, path = train(tx)
    expected = assert_follows(path[:, 1:], GRADS[:, 1:], start=saew.init(saew.Params(4, **SETTINGS)))
    ours = optim.eval_params(state, params, sparse=True)
    np.testing.assert_allclose(ours["w"].ravel(), expected.sparse_estimate, atol=2e-6)
    np.testing.assert_allclose(ours["b"], params["b"], rtol=1e-6)


@pytest.mark.parametrize("wrap", [lambda tx: optax.apply_if_finite(tx, 5), lambda tx: tx])
def test_non_finite_gradients_are_skipped(wrap):
    _, _, path = train(wrap(optim.saew(**SETTINGS)), GRADS.at[10, 2].set(jnp.nan))
    assert_follows(np.delete(path, 10, 0), np.delete(GRADS, 10, 0))


@pytest.mark.parametrize("wrap", [lambda tx: tx, lambda tx: optax.apply_if_finite(tx, 5)])
def test_mixed_dtypes(wrap):
    tx, params = wrap(optim.saew(**SETTINGS)), {"b": jnp.zeros((), jnp.float32), "w": jnp.zeros((2, 2), jnp.bfloat16)}
    grads, state = GRADS[:300].astype(jnp.bfloat16), tx.init(params)
    update = jax.jit(tx.update)
    for grad in grads:
        updates, state = update(optax.tree.cast_like(tree(grad), params), state, params)
        params = optax.apply_updates(params, updates)
    expected = replay(saew.step, START, grads, iterate)[0]
    assert params["w"].dtype == optim.eval_params(state)["w"].dtype == jnp.bfloat16
    np.testing.assert_allclose(flat(params), expected.iterate, atol=0.01)


def test_updates_keep_the_dtype_of_the_gradients():
    tx, params = optax.apply_if_finite(optim.saew(**SETTINGS), 1), jnp.zeros(5, jnp.bfloat16)
    assert tx.update(GRADS[0], tx.init(params), params)[0].dtype == jnp.float32


ALL = {
    "saew": lambda: optim.saew(**SETTINGS),
    "ball": lambda: optim.ball(1.0),
    "rda": lambda: optim.rda(10.0),
    "auto": lambda: optim.auto(grid=[(2, 100.0, 1.0, 6.0), (3, 200.0, 8.0, 6.0)]),
}
each = pytest.mark.parametrize("make", ALL.values(), ids=ALL)
bowl = jax.grad(lambda params: jnp.sum((flat(params) - jnp.array([0.5, 0, 0, -0.25, 0])) ** 2))


def one_step(tx, params, state):
    updates, state = tx.update(bowl(params), state, params, grad_fn=bowl)
    return optax.apply_updates(params, updates), state


def descend(tx, steps, params, state=None):
    start = params, tx.init(params) if state is None else state
    return jax.lax.fori_loop(0, steps, lambda _, carry: one_step(tx, *carry), start)


def test_auto_follows_the_algorithm(x64):
    rng, origin = np.random.default_rng(0), jnp.arange(5.0)
    X = rng.normal(size=(300, 5))
    y = X @ (origin + np.array([0, 2, 0, 0, -1])) + 0.1 * rng.normal(size=300)
    tx = optim.auto()

    def step(carry, row):
        grad_fn = jax.grad(lambda params: (row[0] @ flat(params) - row[1]) ** 2)
        updates, state = tx.update(grad_fn(carry[0]), carry[1], carry[0], grad_fn=grad_fn)
        return (optax.apply_updates(carry[0], updates), state), None

    params, state = jax.lax.scan(step, (tree(origin), tx.init(tree(origin))), (X, y))[0]
    expected = saew_jax.scan(auto, auto.init(auto.Params(5)), X, y - X @ origin).state
    np.testing.assert_allclose(flat(params) - origin, expected.estimate, atol=1e-6)
    np.testing.assert_allclose(flat(optim.eval_params(state)), flat(params), atol=1e-12)
    np.testing.assert_allclose(
        flat(optim.eval_params(state, sparse=True)) - origin, expected.sparse_estimate, atol=1e-6
    )
    np.testing.assert_allclose(expected.estimate, [0, 2, 0, 0, -1], atol=0.03)


def test_auto_on_part_of_the_parameters():
    tx = optax.partition({"ours": optim.auto(), "sgd": optax.sgd(0.1)}, {"b": "sgd", "w": "ours"})

    def step(_, carry):
        params, state = carry
        updates, state = tx.update(bowl(params), state, params, grad_fn=lambda part: bowl(params | {"w": part["w"]}))
        return optax.apply_updates(params, updates), state

    params, state = jax.lax.fori_loop(0, 300, step, (tree(jnp.zeros(5)), tx.init(tree(jnp.zeros(5)))))
    np.testing.assert_allclose(flat(optim.eval_params(state, params)), [0.5, 0, 0, -0.25, 0], atol=0.01)


@each
def test_donation(make):
    tx, params = make(), tree(jnp.zeros(5))
    step = jax.jit(lambda params, state: one_step(tx, params, state), donate_argnums=(0, 1))
    expected = descend(tx, 2, tree(jnp.zeros(5)))
    chex.assert_trees_all_close(step(*step(params, tx.init(params))), expected, atol=1e-5, rtol=1e-5)


@each
def test_checkpoints(make, tmp_path):
    tx = make()
    params, state = descend(tx, 20, tree(jnp.zeros(5)))
    for restored in round_trips(state, tx.init(params), tmp_path):
        chex.assert_trees_all_equal(one_step(tx, params, restored), one_step(tx, params, state))


@each
def test_tree_map_params(make):
    tx = make()
    params, state = descend(tx, 5, tree(jnp.ones(5)))
    labels = optax.tree_map_params(tx, lambda _: "param", state, transform_non_params=lambda _: "other")
    chex.assert_trees_all_equal_structs(labels, state)
    assert jax.tree.leaves(labels).count("param") == 2
    mapped = optax.tree_map_params(tx, jnp.copy, state)
    chex.assert_trees_all_equal(one_step(tx, params, mapped), one_step(tx, params, state))


@each
def test_an_unused_label(make):
    tx = optax.partition({"ours": make(), "sgd": optax.sgd(0.1)}, {"b": "sgd", "w": "sgd"})
    params, state = descend(tx, 100, tree(jnp.zeros(5)))
    np.testing.assert_allclose(flat(optim.eval_params(state, params)), [0.5, 0, 0, -0.25, 0], atol=1e-5)


@each
def test_a_whole_equinox_model(make):
    tx, model = make(), eqx.nn.MLP(3, "scalar", 4, 1, key=jax.random.key(0))

    def loss(model):
        return (model(jnp.ones(3)) - 1) ** 2

    @eqx.filter_jit
    def step(model, state):
        updates, state = tx.update(eqx.filter_grad(loss)(model), state, model, grad_fn=eqx.filter_grad(loss))
        return eqx.apply_updates(model, updates), state

    trained, state = model, tx.init(eqx.filter(model, eqx.is_array))
    for _ in range(100):
        trained, state = step(trained, state)
    assert loss(optim.eval_params(state, trained)) < 0.2 * loss(model)


class Wrapped(NamedTuple):
    """A subroutine whose state the library cannot look into."""

    hidden: object

    @property
    def iterate(self):
        return self.hidden.iterate


OWN = ball.Subroutine(
    lambda *where: Wrapped(ball.EG.init(*where)),
    lambda state, grad: Wrapped(ball.EG.step(state.hidden, grad)),
    ball.EG.constants,
)


@pytest.mark.parametrize(
    ("make", "settings", "name", "reach"),
    [
        (optim.ball, {"radius": 1.0}, "radius", 1),
        (optim.ball, {"radius": 1.0, "subroutine": ball.FOCUSED}, "radius", 1),
        (optim.ball, {"radius": 1.0, "subroutine": OWN}, "radius", 1),
        (optim.saew, SETTINGS | {"alpha": 1e-3}, "U", 1),
        (optim.auto, {"scale": 1.0, "grid": [(2, 1e-3, 2.0, 6.0)]}, "scale", 2),
    ],
)
def test_an_injected_radius_applies_at_once(make, settings, name, reach):
    tx = optax.inject_hyperparams(make)(**settings)
    params, state = descend(tx, 50, tree(jnp.zeros(5)))
    assert jnp.abs(flat(params)).sum() > 0.3
    state.hyperparams[name] = jnp.float32(0.01)
    inner = descend(tx, 1, params, state)[1].inner_state.inner
    assert 0 < jnp.abs(inner.iterate.reshape(-1, 5)[0]).sum() <= reach * 0.01001


def test_clear_errors():
    tx, params = optim.saew(**SETTINGS), tree(jnp.zeros(5))
    with pytest.raises(ValueError, match="params is missing"):
        tx.update(params, tx.init(params))
    with pytest.raises(ValueError, match="structure and shapes"):
        tx.update(jnp.zeros(5), tx.init(params), params)
    with pytest.raises(ValueError, match=r"params\['count'\] is int32"):
        tx.init({"count": jnp.int32(1)})
    tx = optim.auto()
    with pytest.raises(ValueError, match="grad_fn is missing"):
        tx.update(params, tx.init(params), params)
    with pytest.raises(ValueError, match="grad_fn's result must have"):
        tx.update(params, tx.init(params), params, grad_fn=lambda params: (0.0, params))
    with pytest.raises(ValueError, match="no state from"):
        optim.eval_params(optax.adam(0.1).init(params))
