"""Models, checkpoints and pickles that a release saved predict as they did, and go on learning."""

import json
import lzma
import pickle
from pathlib import Path

import numpy as np
import pytest
import released_frames
import released_models
from cli_support import long_table, predictions, saew_json

import saew_jax

pytestmark = pytest.mark.usefixtures("in_tmp_path")
FIXTURES, VERSIONS = Path(__file__).parent / "fixtures", (2, 3)
KINDS = [(2, name) for name in released_models.CASES if name not in released_models.SINCE_VERSION3]
KINDS += [(3, name) for name in released_models.CASES]


def models(version):
    return FIXTURES / f"version{version}/models"


@pytest.mark.parametrize(("version", "name"), KINDS)
@pytest.mark.slow
def test_each_kind_of_model_predicts_as_it_did_and_goes_on(version, name):
    expected = json.loads((models(version) / "expected.json").read_text())[name]
    Path("old").write_bytes(lzma.decompress(released_models.path(models(version), name).read_bytes()))
    saew_jax.load("old").save("new")
    for model in (saew_jax.load("old"), pickle.loads(pickle.dumps(saew_jax.load("new")))):
        with released_models.limits(name):
            found = released_models.outputs(model, name)
        assert found["rows"] == expected["rows"]
        np.testing.assert_allclose(found["predict"], expected["predict"], rtol=1e-12)
        # These two are solved for anew. The noise's deviation is 0.5.
        for key in () if name == "crowded" else ("forecast", "later"):
            np.testing.assert_allclose(found[key], expected[key], atol=0.15 if name == "young" else 0.05, rtol=0.02)


@pytest.mark.slow
@pytest.mark.parametrize("version", VERSIONS)
def test_a_crowded_model_keeps_what_its_diagonal_expert_knew(version):
    """The solver's 8 columns leave an MSE of 0.56, and the last page has too few rows to learn the others from."""
    Path("old").write_bytes(lzma.decompress(released_models.path(models(version), "crowded").read_bytes()))
    test = released_models.part("crowded", -2000, None)
    with released_models.limits("crowded"):
        model = saew_jax.load("old").update(**released_models.part("crowded", 8300, 8301))
        assert np.mean((model.predict(test["X"]) - test["y"]) ** 2) < 0.29


@pytest.mark.parametrize("version", VERSIONS)
def test_a_pickled_backtest(version):
    run, forecasts = pickle.loads(lzma.decompress((models(version) / "backtest.pickle.xz").read_bytes()))
    assert len(run.predictions) == len(run.lower) == 40
    # They are solved for anew, and on 40 rows their standard error is 0.15.
    np.testing.assert_allclose(run.model.forecast(released_models.stream("young")[0][40:45]), forecasts, atol=0.1)


@pytest.mark.slow
@pytest.mark.parametrize("version", VERSIONS)
def test_a_checkpoint_resumes(version):
    Path("data.csv").write_bytes(long_table())
    Path("m.checkpoint").write_bytes(lzma.decompress((models(version) / "checkpoint.saew.xz").read_bytes()))
    assert 0 < saew_jax.load("m.checkpoint").rows < 500_000
    resumed, unbroken = saew_json("fit data.csv --target y --out m --resume"), saew_json("fit data.csv --target y")
    assert resumed["rows"] == 500_000
    assert resumed["coefficients"] == pytest.approx(unbroken["coefficients"], rel=1e-9)


@pytest.fixture(scope="module")
def of_frames():
    return pickle.loads(lzma.decompress((FIXTURES / "version3/frames.pickle.xz").read_bytes()))


@pytest.mark.parametrize("name", ["command", "calendar"])
def test_a_frames_model_predicts_as_it_did_and_goes_on(of_frames, name):
    frame, y = released_frames.FRAME, released_frames.Y
    Path("m").write_bytes(of_frames["files"][name])
    frame.to_csv("t.csv", index=False)
    for found in saew_jax.load("m").predict(frame), predictions("m t.csv").prediction:
        np.testing.assert_allclose(found, of_frames["predictions"][name], rtol=1e-9)
    later = saew_jax.load("m").update(frame[:50], y[:50])
    assert later.rows == 450
    assert np.std(later.predict(frame) - of_frames["predictions"][name]) < 0.1  # the target's deviation is 1.6


def test_a_pickled_classifier(of_frames):
    estimator, frame = pickle.loads(of_frames["estimator"]), released_frames.PLAIN
    np.testing.assert_allclose(estimator.predict_proba(frame), of_frames["probabilities"], rtol=1e-12)
    assert estimator.partial_fit(frame, estimator.predict(frame)).model_.rows == 800
