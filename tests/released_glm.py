"""The states of `glm` that each release saved, half-way, in `fixtures/versionN/glm.pickle.xz`. They never change.

To write a new release's, run this file with that release first on the path, and the fixture's name as its argument.
"""

import lzma
import pickle
import sys
from pathlib import Path

import jax
import numpy as np
from flax import serialization
from released_states import leaves

from saew_jax import glm

HALF, DIM = 700, 6
SETTINGS = {
    "square": {},
    "targets that drift": {"targets": 2, "half_life": 400.0, "max_features": 2},
    "logistic": {"loss": "logistic"},
    "quantiles": {"quantile": 0.8, "targets": 2},
}
READINGS = "estimate", "intercept", "sparse_estimate", "sparse_intercept", "inclusion", "debiased", "standard_error"


def rows(name):
    rng = np.random.RandomState(0)  # its stream is the same in every NumPy
    X = rng.randint(-2, 3, (2 * HALF, DIM)).astype(np.float32)
    Y = (X[:, [0, 1]] / 2 + X[:, [2]] / 4 + rng.normal(size=(2 * HALF, 2)) / 2).astype(np.float32)
    return X, Y if "targets" in SETTINGS[name] else Y[:, 0] > 0 if name == "logistic" else Y[:, 0]


def blank(name):
    return glm.init(glm.Params(DIM, **SETTINGS[name]))


def stepped(state, name, start):
    return glm.step(state, tuple(each[start : start + HALF] for each in rows(name)))


def saved(name):
    state = stepped(blank(name), name, 0)
    return {
        "leaves": leaves(state),
        "pickle": pickle.dumps(jax.device_get(state)),
        "flax": serialization.to_bytes(jax.device_get(state)),
        "readings": {reading: np.asarray(getattr(state, reading)) for reading in READINGS},
        "later": np.asarray(stepped(state, name, HALF).estimate),
    }


if __name__ == "__main__":
    Path(sys.argv[1]).write_bytes(lzma.compress(pickle.dumps({name: saved(name) for name in SETTINGS})))
