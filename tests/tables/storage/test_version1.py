"""Files, pickles and checkpoints as release 730d338 wrote them. The fixtures must never be rewritten."""

import gzip
import json
import pickle
from pathlib import Path

import numpy as np
import pytest
from cli_support import FRAME, long_table, saew, saew_json
from support import FIXTURES, NARROW, WIDE, assert_same_model, linear, task

import saew_jax
from benchmarks import problems

pytestmark = pytest.mark.usefixtures("in_tmp_path")
EXPECTED = json.loads((FIXTURES / "version1/expected.json").read_text())


def unpacked(name, path="old"):
    Path(path).write_bytes(gzip.decompress((FIXTURES / f"version1/{name}.saew.gz").read_bytes()))
    return path


def stream(kind, loss):
    """Each file was fitted on the first rows of this."""
    if kind == "sparse":
        return problems.sparse_problem(30_000, 3000, 10, seed=0)
    X, y, _ = task(loss, 30_000, WIDE if kind == "wide" else NARROW)
    return X.astype(np.float32), y


@pytest.mark.parametrize("name", EXPECTED)
@pytest.mark.slow
def test_opens_and_goes_on(name):
    expected = EXPECTED[name]
    rows, options = expected["rows"], expected["options"]
    (X, y), model = stream(expected["kind"], options.get("loss", "square")), saew_jax.load(unpacked(name))
    is_exact = expected["kind"] == "narrow" and not options.keys() & {"loss", "refit"}
    assert model.rows == rows
    # These files hold no model, so today's solver gives it. The noise's deviation is 0.5.
    tolerance = 1e-9 if is_exact else 0.1 if name in ("grid-alone", "wide") else 0.005
    np.testing.assert_allclose(model.predict(X[:8]), expected["predictions"], atol=tolerance)
    np.testing.assert_allclose(np.ravel(model.baseline_loss), expected["baseline_loss"], rtol=1e-9)
    np.testing.assert_allclose(np.ravel(model.progressive_loss), expected["progressive_loss"], rtol=0.1)

    model.save("new")
    more = X[rows : rows + 5000], y[rows : rows + 5000]
    assert_same_model(saew_jax.load("new").update(*more), model.update(*more))
    unbroken = saew_jax.fit(X[: rows + 5000], y[: rows + 5000], **options)
    np.testing.assert_allclose(model.update(*more).coef, unbroken.coef, atol=1e-6 if is_exact else 0.05)


def test_names_are_kept():
    model, expected = saew_jax.load(FIXTURES / "v1.saew"), json.loads((FIXTURES / "v1.json").read_text())
    assert (model.rows, model.feature_names[3]) == (4200, "c3")
    np.testing.assert_allclose([model.intercept, *model.coef], expected["model"], atol=1e-9)
    assert model.progressive_loss == pytest.approx(expected["progressive_loss"], rel=0.01)
    assert model.update(*linear(10)[:2]).feature_names == model.feature_names


def test_pickles():
    old, (X, y) = pickle.loads((FIXTURES / "version1/objects.pickle").read_bytes()), stream("narrow", "logistic")
    np.testing.assert_allclose(old["model"].predict(X[:8]), old["probabilities"], atol=0.05)  # of 200 rows
    assert old["model"].update(X[200:300], y[200:300]).rows == 300
    np.testing.assert_allclose(old["calibrated"].predict(X[:8, :2]), old["calibrated_predictions"], atol=1e-6)


def test_the_commands_recipe_is_kept():
    FRAME.to_csv("data.csv", index=False)
    Path("old").write_bytes((FIXTURES / "v1-cli.saew").read_bytes())
    saew_jax.load("old").save("new")
    expected = json.loads((FIXTURES / "v1.json").read_text())["cli_predictions"]
    for path in ("old", "new"):
        np.testing.assert_allclose(
            np.array(saew("predict", path, "data.csv").out.split()[1:6], float), expected, rtol=1e-3
        )


@pytest.mark.slow
def test_a_checkpoint_resumes():
    Path("data.csv").write_bytes(long_table())
    assert 0 < saew_jax.load(unpacked("checkpoint", "m.checkpoint")).rows < 500_000
    resumed, unbroken = saew_json("fit data.csv --target y --out m --resume"), saew_json("fit data.csv --target y")
    assert resumed["rows"] == 500_000
    assert resumed["coefficients"] == pytest.approx(unbroken["coefficients"], rel=1e-9)
