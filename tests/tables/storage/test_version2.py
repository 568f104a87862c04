"""Files, pickles and JAX states as release 460fb67 wrote them. The fixtures must never be rewritten."""

import gzip
import importlib
import pickle
from pathlib import Path

import numpy as np
import pytest
from cli_support import predictions
from flax import serialization
from support import FIXTURES
from version2_tables import FRAMES, MONTHS, X, Y

import saew_jax

pytestmark = pytest.mark.usefixtures("in_tmp_path")


@pytest.fixture(scope="module")
def old():
    return pickle.loads(gzip.decompress((FIXTURES / "version2/objects.pickle.gz").read_bytes()))


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("name", FRAMES)
def test_a_frames_model_predicts_as_it_did_and_goes_on(old, name):
    Path("m").write_bytes(old["files"][name])
    model = saew_jax.load("m")
    np.testing.assert_allclose(model.predict(FRAMES[name]), old["predictions"][name], rtol=1e-12)
    model.save("m")
    later = saew_jax.load("m").update(FRAMES[name], Y)
    assert (later.rows, later.feature_names) == (240, model.feature_names)


def test_periods_that_were_fitted_as_numbers_stay_so(old):
    Path("m").write_bytes(old["files"]["months"])
    MONTHS.to_parquet("t.parquet")
    np.testing.assert_allclose(predictions("m t.parquet").prediction, old["predictions"]["months"], rtol=1e-12)


def test_an_estimator(old):
    np.testing.assert_allclose(old["estimator"].predict(FRAMES["zeros"]), old["predictions"]["zeros"], rtol=1e-12)
    assert len(old["estimator"].coef_) == 4
    assert old["estimator"].partial_fit(FRAMES["zeros"], Y).model_.rows == 240


@pytest.mark.parametrize("number", range(3))
@pytest.mark.slow
def test_states_go_on(old, number):
    saved = old["states"][number]
    module = importlib.import_module(saved["module"])
    for state in (saved["state"], serialization.from_bytes(module.init(saved["params"]), saved["flax"])):
        later = saew_jax.scan(module, state, X[100:], Y[100:] - 1).state
        np.testing.assert_allclose(later.estimate, saved["later"], atol=1e-4)
