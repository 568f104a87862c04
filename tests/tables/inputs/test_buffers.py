"""A call has read its NumPy arguments by the time that it returns, so the caller may refill them."""

from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.experimental import sparse

import saew_jax
from saew_jax import glm, optim, rda

ROWS, DIM = 512, 200
RDA = rda.Params(DIM, gamma=10.0)


def aligned(values):
    """On a 64-byte boundary, where JAX takes an array without copying it."""
    raw = np.empty(values.nbytes + 64, np.uint8)
    buffer = raw[-raw.ctypes.data % 64 :][: values.nbytes].view(values.dtype).reshape(values.shape)
    buffer[:] = values
    return buffer


@jax.jit
def busy(x):
    """Work that is still queued when the next call returns, as an earlier step would be."""
    return jax.lax.fori_loop(0, 150, lambda _, x: jnp.tanh(x @ x), x)


def learned(*data):
    """The second step waits for the first."""
    return glm.step(glm.step(glm.init(glm.Params(DIM)), data), data)


def updated(X, y):
    tx = optim.rda(gamma=1.0)
    state = tx.init(X)
    return state, tx.update(X, state, X)


CALLS = {
    "glm.step": learned,
    "glm.step with weights": lambda X, y: learned(X, X[:, 0], y),
    "predict": lambda X, y: learned(X.copy(), y.copy()).predict(X),
    "scan": lambda X, y: saew_jax.scan(rda, rda.init(RDA), X, y),
    "sweep": lambda X, y: saew_jax.sweep(rda, RDA, {"gamma": [10.0, 20.0]}, X, y),
    "step": lambda X, y: rda.step(rda.init(RDA), X[0]),
    "optax": updated,
    "aggregate": saew_jax.aggregate,
}


@pytest.mark.parametrize("name", CALLS)
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_refilling_a_buffer_changes_nothing(name, dtype):
    X = np.random.default_rng(0).random((ROWS, DIM)).astype(dtype)
    expected, buffers = jax.block_until_ready(CALLS[name](X, X[:, 1].copy())), [aligned(X), aligned(X[:, 1])]
    busy(jnp.eye(300))
    found = CALLS[name](*buffers)
    for buffer in buffers:
        buffer[:] = 7
    jax.tree.map(np.testing.assert_array_equal, found, expected)
    assert name != "aggregate" or repr(found) == repr(expected)  # which compares the rows with hindsight only now


def test_a_sparse_table_is_refused_at_once():
    table = sparse.BCOO.fromdense(np.eye(DIM, dtype=np.float32))
    for learn in learned, jax.jit(learned):
        with pytest.raises(ValueError, match="X must be dense"):
            learn(table, np.ones(DIM))


def test_arrays_on_a_device_stay_there():
    X = jnp.asarray(np.random.default_rng(0).random((40, DIM)), jnp.float32)
    y, w, state, learner = X[:, 0], X[:, 1], glm.init(glm.Params(DIM)), rda.init(RDA)
    expected, grad = glm.step(state, jax.device_get((X, y, w))), X[0]
    with jax.transfer_guard("disallow"), mock.patch.object(np, "asarray", wraps=np.asarray) as fetched:
        found = glm.step(state, (X, y, w))
        others = (
            glm.step(state, (X, y)).predict(X),
            rda.step(learner, grad),
            saew_jax.scan(rda, learner, X, y, weights=w),
        )
    assert not any(call.args[0] is array for call in fetched.call_args_list for array in (X, y, w, grad))
    jax.tree.map(np.testing.assert_array_equal, found, expected)
    assert others[0].shape == y.shape
