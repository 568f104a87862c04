"""JAX states that a release saved go on as they did under that release."""

import gzip
import lzma
import pickle
from pathlib import Path

import jax
import numpy as np
import pytest
import released_glm
import released_mixtures as mixtures
from flax import serialization
from released_states import HALF, leaves, runner

from saew_jax import aggregate


def of_each_release(file, decompress=gzip.decompress):
    return {
        f"{path.parent.name}, {name}": (name, saved)
        for path in sorted(Path(__file__).parent.glob(f"fixtures/*/{file}"))
        for name, saved in pickle.loads(decompress(path.read_bytes())).items()
    }


def restored(blank, saved):
    """In each form that the release could save. Orbax and `numpy.savez` need the same leaves."""
    assert [(path, leaf.shape, leaf.dtype) for path, leaf in leaves(blank)] == [
        (path, leaf.shape, leaf.dtype) for path, leaf in saved["leaves"]
    ]
    yield jax.tree.unflatten(jax.tree.structure(blank), [leaf for _, leaf in saved["leaves"]])
    if "pickle" in saved:
        yield pickle.loads(saved["pickle"])
    if "flax" in saved:
        yield serialization.from_bytes(blank, saved["flax"])


SAVED, MIXTURES = of_each_release("states.pickle.gz"), of_each_release("mixtures.pickle.gz")
GLM = of_each_release("glm.pickle.xz", lzma.decompress)


@pytest.mark.parametrize(("name", "saved"), SAVED.values(), ids=SAVED)
@pytest.mark.heavy
def test_a_state_goes_on(name, saved):
    blank, run = runner(name)
    for state in restored(blank, saved):
        np.testing.assert_allclose(run(state, slice(HALF, None))[1], saved["later"], atol=1e-5)


@pytest.mark.parametrize(("name", "saved"), GLM.values(), ids=GLM)
@pytest.mark.heavy
def test_a_glm_reads_as_it_did_and_goes_on(name, saved):
    for state in restored(released_glm.blank(name), saved):
        # Version 3 read these three as if the columns that it judged useless were known to be zero.
        error = saved["readings"]["standard_error"]
        corrected = {"inclusion": 0.06, "debiased": error, "standard_error": 0.15 * error}
        for reading, expected in saved["readings"].items():
            assert (abs(getattr(state, reading) - expected) <= corrected.get(reading, 1e-5)).all(), reading
        later = released_glm.stepped(state, name, released_glm.HALF)
        error = np.asarray(later.standard_error)
        assert (abs(later.estimate - saved["later"]) < error).all()


@pytest.mark.parametrize(("name", "saved"), MIXTURES.values(), ids=MIXTURES)
@pytest.mark.heavy
def test_a_mixture_goes_on(name, saved, tmp_path):
    """A delay has gained leaves, which come last. Its guard may then move the weights, and must lose nothing by it."""
    import orbax.checkpoint as orbax

    forecasts, y = (each[mixtures.HALF :] for each in (mixtures.FORECASTS, mixtures.Y))
    blank, old = aggregate(forecasts[:1], y[:1], **mixtures.SETTINGS[name]).state, pickle.loads(saved["pickle"])
    paths, delay = [path for path, _ in leaves(blank)], mixtures.SETTINGS[name].get("delay")
    assert paths[: len(saved["leaves"]) if delay else None] == [path for path, _ in saved["leaves"]]
    for state in old, serialization.from_bytes(blank, saved["flax"]):
        later = np.asarray(aggregate(forecasts, y, state=state).predictions)
        np.testing.assert_allclose(later[: delay and 10 * delay], saved["later"][: delay and 10 * delay], atol=1e-5)
        assert np.mean((later.T - y) ** 2) < 1.05 * np.mean((saved["later"].T - y) ** 2)
    with orbax.PyTreeCheckpointer() as checkpointer:
        checkpointer.save(tmp_path / "state", old)
        restored = checkpointer.restore(tmp_path / "state", item=blank, partial_restore=True)
    for (_, leaf), (_, expected) in zip(leaves(restored), saved["leaves"], strict=False):
        np.testing.assert_array_equal(leaf, expected)
