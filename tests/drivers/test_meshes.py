"""States and drivers among JAX's sharding tools. The checks run in a process that has two devices."""

import functools
import json
import os
import re
import subprocess
import sys

import chex
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from jax.sharding import NamedSharding
from jax.sharding import PartitionSpec as P
from support import linear

import saew_jax
from saew_jax import auto, glm, optim, saew

SAEW = saew.Params(12, 3, 3000.0, 4.0, 1.0)
OPTIMISERS = optim.saew(2, 1000.0, 4.0, 1.0), optim.auto(grid=[(2, 100.0, 2.0, 6.0), (4, 300.0, 8.0, 6.0)])
grad_fn = jax.grad(lambda params: jnp.sum((params["w"] - 0.1) ** 2) + jnp.sum(params["b"] ** 2))
assert_close = functools.partial(chex.assert_trees_all_close, atol=1e-4, rtol=1e-4)


def train(tx, params, state=None):
    def step(_, carry):
        updates, state = tx.update(grad_fn(carry[0]), carry[1], carry[0], grad_fn=grad_fn)
        return optax.apply_updates(carry[0], updates), state

    params, state = jax.lax.fori_loop(0, 5, step, (params, tx.init(params) if state is None else state))
    return params, optim.eval_params(state)


def check_explicitly_sharded_parameters(mesh):
    params = {"w": jnp.arange(8.0).reshape(4, 2) / 30, "b": jnp.full(2, 0.3)}
    sharded = jax.device_put(params, {"w": NamedSharding(mesh, P("d")), "b": NamedSharding(mesh, P())})
    for tx in OPTIMISERS:
        expected = train(tx, params)
        outside = tx.init(sharded)
        tx.update(sharded, outside, sharded, grad_fn=lambda params: params)
        with jax.set_mesh(mesh):
            for result in (train(tx, sharded), jax.jit(functools.partial(train, tx))(sharded, outside)):
                assert_close(jax.device_get(result), expected)
                assert [part["w"].sharding.spec[0] for part in result] == ["d", "d"]


def check_shard_map(mesh):
    def on_each_device(function, *arrays):
        def batched(*parts):
            return jax.tree.map(lambda leaf: leaf[None], function(*jax.tree.map(lambda leaf: leaf[0], parts)))

        placed = jax.device_put(arrays, NamedSharding(mesh, P("d")))
        result = jax.jit(jax.shard_map(batched, mesh=mesh, in_specs=P("d"), out_specs=P("d")))(*placed)
        assert_close(jax.device_get(result), jax.vmap(function)(*arrays))

    X, y, _ = linear(20)
    X, y = X.reshape(2, 10, -1), y.reshape(2, 10) - 2
    for module, params in ((saew, SAEW), (auto, auto.Params(12, [(3, 100.0, 2.0, 6.0), (5, 300.0, 8.0, 6.0)]))):
        state = module.init(params)
        on_each_device(lambda X, y: saew_jax.scan(module, state, X, y).state.sparse_estimate, X, y)  # noqa: B023
    on_each_device(lambda grad: saew.step(saew.init(SAEW), grad).iterate, X[:, 0])
    for tx in OPTIMISERS:
        on_each_device(functools.partial(train, tx), {"w": X[:, 0] / 9, "b": y / 9})


def check_instances_on_several_devices(mesh):
    grads = linear(4)[0].astype(np.float32)
    states = jax.vmap(lambda _: saew.init(saew.Params(12, 3, 1e6, 4.0, 1.0)))(grads)
    expected = jax.vmap(saew.step)(states, grads)
    assert expected.session.min() > 0
    placed = NamedSharding(jax.sharding.Mesh(mesh.devices, "d"), P("d"))
    found = jax.vmap(saew.step)(*jax.device_put((states, grads), placed))
    assert_close(jax.device_get(found), expected)


def check_glm(mesh):
    X, y, _ = linear(128)
    X, y = X.reshape(2, 64, -1).astype(np.float32), (y.reshape(2, 64) > 2).astype(np.float32)
    for loss in ("square", "logistic"):
        start = glm.init(glm.Params(12, loss))

        def learn(X, y, start=start):
            return saew_jax.scan(glm, start, X, y, block=32).state.predict(X, sparse=True)

        expected, placed = np.stack(list(map(learn, X, y))), jax.device_put((X, y), NamedSharding(mesh, P("d")))
        on_each = jax.shard_map(jax.vmap(learn), mesh=mesh, in_specs=P("d"), out_specs=P("d"))
        assert_close(jax.device_get(jax.jit(on_each)(*placed)), expected, atol=0.01)
        with jax.set_mesh(mesh):
            whole = glm.step(start, (X[0], y[0]))
            split = glm.step(start, jax.device_put((X[0], y[0]), P("d")))
            assert_close(jax.device_get(split.estimate), jax.device_get(whole.estimate), atol=0.01)
            each = jax.vmap(glm.step, (None, 0))(start, placed)
            assert jax.vmap(glm.step)(each, placed).estimate.sharding.spec[0] == "d"
            assert_close(jax.device_get(each.sparse_estimate)[0], jax.device_get(whole.sparse_estimate), atol=0.01)
    params, grid = glm.Params(12), {"half_life": [20.0, np.inf, 50.0]}
    swept = (saew_jax.sweep(glm, params, grid, X[0], y[0], block=32, mesh=each) for each in (mesh, None))
    assert_close(*(np.asarray(run.state.estimate) for run in swept))


def check_split_rows(mesh):
    X, y, _ = linear(4096)
    X, y = X.astype(np.float32), (y > 2).astype(np.float32)
    auto = jax.sharding.Mesh(mesh.devices, mesh.axis_names)
    # Under the logistic loss, the open rows and a number for each row are exchanged too.
    for loss, each, most in ("square", mesh, 12 * 13), ("logistic", auto, 512 * 12):
        start, placed = glm.init(glm.Params(12, loss)), jax.device_put((X, y), NamedSharding(each, P("d")))
        step = jax.jit(glm.step).lower(start, placed).compile()
        results = re.findall(r"= (.*) (?:all-gather|all-reduce|all-to-all|collective-permute)\(", step.as_text())
        assert max(np.prod(json.loads(shape)) for shape in re.findall(r"\[.*?\]", " ".join(results))) == most
        assert_close(*jax.device_get([step(start, placed).estimate, glm.step(start, (X, y)).estimate]), atol=1e-4)
    elsewhere = jax.device_put((X[:9], y[:9]), jax.devices()[1])
    assert glm.step(step(start, placed), elsewhere).skipped == 0


def check_an_accelerators_batches(mesh):
    X, y, _ = linear(128)
    data = X.reshape(4, 32, -1).astype(np.float32), y.reshape(4, 32).astype(np.float32)
    start = glm.init(glm.Params(12))
    expected = np.stack([glm.step(start, each).estimate for each in zip(*data, strict=True)])
    jax.default_backend = lambda: "gpu"
    jax.lax.platform_dependent = lambda *arguments, cpu, default: default(*arguments)
    jax.clear_caches()
    with jax.set_mesh(mesh):
        states = jax.jit(jax.vmap(glm.step, (None, 0)))(start, jax.device_put(data, P("d")))
        assert_close(jax.device_get(states.estimate), expected, atol=0.01)


def check_a_context_mesh(mesh):
    X, y, _ = linear(4200)

    def results(mesh):
        swept = saew_jax.sweep(saew, SAEW, {"alpha": [10.0, 3000.0]}, X[:50], y[:50] - 2, mesh=mesh)
        return np.asarray(swept.state.estimate), saew_jax.fit(X, y, mesh=mesh).coef

    expected = results(None)
    with jax.set_mesh(mesh):
        assert_close(results(mesh), expected)
        assert_close(results(None), expected)


@pytest.mark.usefixtures("unoptimised_children")
@pytest.mark.parametrize(
    "checks",
    [
        "explicitly_sharded_parameters shard_map instances_on_several_devices a_context_mesh",
        "glm split_rows an_accelerators_batches",
    ],
)
@pytest.mark.slow
def test_on_two_devices(checks):
    environment = os.environ | {"JAX_NUM_CPU_DEVICES": "2", "PYTHONPATH": os.pathsep.join(sys.path)}
    command = [sys.executable, __file__, *checks.split()]
    done = subprocess.run(command, env=environment, capture_output=True, text=True, timeout=280)
    assert done.returncode == 0, done.stderr


if __name__ == "__main__":
    for name in sys.argv[1:]:
        globals()[f"check_{name}"](jax.make_mesh((2,), ("d",)))
