"""Models, checkpoints and pickles that a release saved predict as they did, and go on learning."""

import json
import lzma
import pickle
from pathlib import Path

import numpy as np
import pytest
import released_columns
import released_frames
import released_models
from cli_support import long_table, predictions, saew, saew_json
from support import FIXTURES

import saew_jax

pytestmark = pytest.mark.usefixtures("in_tmp_path")
VERSIONS = 2, 3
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


@pytest.fixture(scope="module")
def of_columns():
    return pickle.loads(lzma.decompress((FIXTURES / "version3/columns.pickle.xz").read_bytes()))


@pytest.mark.parametrize("name", released_columns.COMMANDS)
def test_the_commands_model_of_any_columns_predicts_and_shows_as_it_did_and_is_updated(of_columns, name):
    data, expected, shown = of_columns[name]
    Path("m").write_bytes(data)
    released_columns.write_files(name)
    saew_jax.load("m").save("again")
    for path in "m", "again":
        np.testing.assert_allclose(predictions(path, "new.csv"), expected, rtol=1e-9)
        assert saew_json("show", path) == json.loads(shown)
    saew("update m new.csv")
    assert saew_jax.load("m").rows == released_columns.ROWS


@pytest.mark.filterwarnings("ignore:X column")
@pytest.mark.parametrize("name", released_columns.FRAMES)
def test_a_frames_model_of_any_columns_predicts_as_it_did_and_goes_on(of_columns, name):
    (data, expected, later, names), table, start = of_columns[name], released_columns.TABLE, released_columns.LEARNED
    model = pickle.loads(data)
    np.testing.assert_allclose(model.predict(table), expected, rtol=1e-12)
    updated = model.update(table[start:], released_columns.Y[start:])
    assert set(updated.feature_names) == set(names)
    assert np.std(updated.predict(table) - later) < 0.2 * np.std(later - released_columns.Y)  # it is solved for anew


def test_a_calendar_that_lacks_the_year_says_so(of_frames):
    Path("m").write_bytes(of_frames["files"]["calendar"])
    later = released_frames.FRAME.assign(when=released_frames.FRAME.when + np.timedelta64(200, "D"))
    with pytest.warns(UserWarning, match="cycle of the year.*Fit all the rows again"):
        saew_jax.load("m").update(later, released_frames.Y)
