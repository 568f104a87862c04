"""The runs whose JAX states each release saved, half-way, in `fixtures/versionN/states.pickle.gz`. They never change.

To write a new release's, run this file with that release first on the path, and the fixture's name as its argument.
"""

import contextlib
import gzip
import importlib
import pickle
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import optax
from flax import serialization

from saew_jax import ball, optim

HALF = 150
X = np.column_stack([np.sin(np.arange(HALF + 30) * k) for k in (1.1, 2.3, 3.7, 0.4)]).astype(np.float32)
Y = X[:, 0] / 2 + X[:, 2] ** 3 / 20
SAEW = {"d0": 1, "alpha": 300.0, "U": 2.0, "B": 1.0}
GRID = [(2, 100.0, 2.0, 6.0), (4, 300.0, 8.0, 6.0), (1, 200.0, 1.0, 6.0)]
# The name's first word is the module, or "optim" and then the function.
SETTINGS = {
    "saew": {"dim": 4, **SAEW},
    "saew eg": {"dim": 4, **SAEW, "subroutine": ball.EG},
    "saew focused": {"dim": 4, **SAEW, "subroutine": getattr(ball, "FOCUSED", None)},
    "auto": {"dim": 4, "grid": GRID},
    "ball": {"dim": 4, "radius": 1.0},
    "boa": {"n_experts": 4},
    "eg": {"n_experts": 4},
    "optim saew": SAEW,
    "optim auto": {"grid": GRID},
}


def gradient(theta, x, y):
    return jnp.tensordot(2 * (theta @ x - y), x, 0)


def runner(name):
    """The first state, and a function that takes a state over a slice of rows, to the next and its iterate."""
    if name.startswith("optim"):
        tx = getattr(optim, name.split()[1])(**SETTINGS[name])
        start = jnp.zeros(4), tx.init(jnp.zeros(4))

        def step(state, row):
            extra = {"grad_fn": lambda theta: gradient(theta, *row)} if "auto" in name else {}
            updates, later = tx.update(gradient(state[0], *row), state[1], state[0], **extra)
            return (optax.apply_updates(state[0], updates), later), state[0]
    else:
        module = importlib.import_module(f"saew_jax.{name.split()[0]}")
        start = module.init(module.Params(**SETTINGS[name]))

        def step(state, row):
            return module.step(state, gradient(state.iterate, *row)), state.iterate

    return start, lambda state, rows: jax.lax.scan(step, state, (X[rows], Y[rows]))


def leaves(state):
    """As Orbax and `numpy.savez` hold them: by their paths, and in order."""
    return [(jax.tree_util.keystr(path), np.asarray(leaf)) for path, leaf in jax.tree.leaves_with_path(state)]


def saved(name):
    start, run = runner(name)
    state = run(start, slice(HALF))[0]
    found = {"leaves": leaves(state), "later": np.asarray(run(state, slice(HALF, None))[1])}
    for form, write in (("pickle", pickle.dumps), ("flax", serialization.to_bytes)):
        with contextlib.suppress(AttributeError, TypeError, pickle.PicklingError):  # the first release had neither
            found[form] = write(jax.device_get(state))
    return found


if __name__ == "__main__":
    names = [name for name in SETTINGS if hasattr(ball, "FOCUSED") or not {"auto", "focused"} & set(name.split())]
    Path(sys.argv[1]).write_bytes(gzip.compress(pickle.dumps({name: saved(name) for name in names}), mtime=0))
