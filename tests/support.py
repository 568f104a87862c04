"""Data and helpers that several test files share. Tests keep to a few widths, since each one compiles."""

import functools
import pickle
import subprocess
import sys
from pathlib import Path

import jax
import numpy as np

NARROW, WIDE = 12, 600
FIXTURES = Path(__file__).parent / "fixtures"


def linear(rows, dim=NARROW, seed=0, sigma=0.1):
    rng = np.random.default_rng(seed)
    X, theta = rng.normal(size=(rows, dim)), np.zeros(dim)
    theta[[1, 4, dim - 2]] = 1.0, -0.5, 0.25
    return X, 2 + X @ theta + sigma * rng.normal(size=rows), theta


def task(loss, rows, dim=NARROW):
    """X, y and the options of `fit`."""
    X, y, _ = linear(rows, dim, sigma=0.5)
    targets = {
        "logistic": y > 2,
        "multinomial": np.digitize(y, [1.5, 2.5]),
        "poisson": np.random.default_rng(1).poisson(np.exp(y / 2)),
    }
    return X, targets.get(loss, y).astype(float), {"loss": loss}


@functools.partial(jax.jit, static_argnums=(0, 3))
def replay(step, state, grads, record):
    """The last state, and `record` of the state after each of the gradients."""

    def one(state, grad):
        state = step(state, grad)
        return state, record(state)

    return jax.lax.scan(one, state, grads)


def layout(state):
    return jax.tree.structure(state), [(x.shape, x.dtype, x.weak_type) for x in jax.tree.leaves(state)]


def iterate(state):
    return state.iterate


def round_trips(state, blank, folder):
    """The state after pickle, Flax and Orbax have each saved and restored it."""
    import orbax.checkpoint as orbax
    from flax import serialization

    with orbax.StandardCheckpointer() as checkpointer:
        checkpointer.save(folder / "state", state)
        checkpointer.wait_until_finished()
        from_orbax = checkpointer.restore(folder / "state", blank)
    return pickle.loads(pickle.dumps(state)), serialization.from_bytes(blank, serialization.to_bytes(state)), from_orbax


def assert_same_model(a, b):
    np.testing.assert_array_equal(a.coef, b.coef)
    np.testing.assert_array_equal(a.intercept, b.intercept)
    np.testing.assert_array_equal(a.progressive_loss, b.progressive_loss)
    assert a.experts == b.experts


def python(code, *arguments, **options):
    command = [sys.executable, "-c", code, *map(str, arguments)]
    done = subprocess.run(command, capture_output=True, text=True, timeout=280, **options)
    assert done.returncode == 0, done.stderr
    return done.stdout


def markers(rows, dim, seed):
    """Columns in correlated runs, with a common factor, as genotypes have."""
    rng = np.random.default_rng(seed)
    runs = np.repeat(rng.normal(size=(rows, dim // 10)), 10, 1)
    return runs + 0.5 * rng.normal(size=(rows, dim)) + 0.5 * rng.normal(size=(rows, 1))


def polygenic(rows, dim, seed):
    """Every column matters a little. The signal has the variance 1 and the noise 1/4, and 2,000 test rows come last."""
    X, rng = markers(rows + 2000, dim, seed), np.random.default_rng(seed + 1)
    signal = X @ rng.normal(size=dim)
    return X, (signal - signal.mean()) / signal.std() + 0.5 * rng.normal(size=len(X))
