"""JAX states that a release saved go on as they did under that release."""

import gzip
import pickle
from pathlib import Path

import jax
import numpy as np
import pytest
from flax import serialization
from released_states import HALF, leaves, runner

SAVED = {
    f"{path.parent.name}, {name}": (name, saved)
    for path in sorted(Path(__file__).parent.glob("fixtures/*/states.pickle.gz"))
    for name, saved in pickle.loads(gzip.decompress(path.read_bytes())).items()
}


@pytest.mark.parametrize(("name", "saved"), SAVED.values(), ids=SAVED)
@pytest.mark.heavy
def test_a_state_goes_on(name, saved):
    blank, run = runner(name)
    assert [(path, leaf.shape, leaf.dtype) for path, leaf in leaves(blank)] == [
        (path, leaf.shape, leaf.dtype) for path, leaf in saved["leaves"]
    ]
    states = [jax.tree.unflatten(jax.tree.structure(blank), [leaf for _, leaf in saved["leaves"]])]
    if "pickle" in saved:
        states.append(pickle.loads(saved["pickle"]))
    if "flax" in saved:
        states.append(serialization.from_bytes(blank, saved["flax"]))
    for state in states:
        np.testing.assert_allclose(run(state, slice(HALF, None))[1], saved["later"], atol=1e-5)
