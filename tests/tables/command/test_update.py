"""`saew update`: the model of all the rows, or else the old file as it was."""

import os
import resource
import signal
import subprocess
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from cli_support import COMMAND, predictions, saew, saew_json
from sklearn.datasets import dump_svmlight_file
from support import assert_same_model, linear

import saew_jax
from saew_jax._tables.learning import loop

pytestmark = pytest.mark.usefixtures("in_tmp_path")
X, _y, _ = linear(900)
_rows = np.arange(900)
TABLE = pd.DataFrame(X[:, [1, 4, 10]], columns=list("abc")).assign(
    town=np.array(["Lyon", "Nice", "Pau"])[_rows % 2 + (_rows > 700)],
    day=pd.date_range("2021", periods=900).strftime("%d/%m/%Y"),
    w=1 + _rows % 3,
    y=_y + (_rows > 700) * (_rows % 2) + np.sin(_rows * 2 * np.pi / 365),
)
TABLE = TABLE.assign(
    n=np.random.default_rng(0).poisson(TABLE.w * np.exp(TABLE.a)), high=np.where(TABLE.y > 2, "Yes", "No")
)
TABLE = TABLE.assign(kind=pd.cut(TABLE.y, [-9, 1.5, 2.5, 9], labels=["low", "mid", "top"]), log=np.log(TABLE.w))
ROLES = {"y", "w", "n", "high", "kind", "log"}


def write(table=TABLE):
    for path, rows in ("old.csv", table[:300]), ("new.csv", table[300:]), ("all.csv", table):
        rows.to_csv(path, index=False)


@pytest.mark.parametrize(
    "flags",
    [
        "--target y --calendar day",
        "--target y --weight w --numeric day",
        "--target y --counts w --quantile 0.2,0.8",
        "--target n --loss poisson --offset log",
        "--target high --loss logistic",
        "--target kind --loss logistic",
        "--target y --target n",
    ],
)
def test_it_gives_the_model_of_all_the_rows(flags):
    write(TABLE.drop(columns=list(ROLES - set(flags.split()))))
    saew("fit old.csv --out m", flags)
    saew("fit all.csv --out whole", flags)
    report = saew_json("update m new.csv")
    assert report.get("targets", [report])[0]["rows"] == 900 and report == saew_json("show m")
    pd.testing.assert_frame_equal(predictions("m all.csv"), predictions("whole all.csv"), atol=0.02)


@pytest.mark.parametrize("form", ["frame", "array", "labels", "targets", "svmlight"])
def test_a_model_from_python(form):
    numbers, name = TABLE[list("abc")], "high" if form == "labels" else "y"
    features = numbers.to_numpy() if form in ("array", "svmlight") else numbers
    y = TABLE[["n", "y"]] if form == "targets" else TABLE[name]
    model = saew_jax.fit(features[:300], y[:300], loss="logistic" if form == "labels" else "square")
    model.save("m")
    if form == "svmlight":
        dump_svmlight_file(features[300:], y[300:], "new", zero_based=False)
    else:
        numbers.join(y)[300:].to_csv("new", index=False)
    flags = {"targets": "--target y --target n", "svmlight": ""}.get(form, f"--target {name}")
    saew("update m new --out later", flags)
    np.testing.assert_allclose(saew_jax.load("later").coef, model.update(features[300:], y[300:]).coef, atol=1e-9)
    assert_same_model(saew_jax.load("m"), model)


@pytest.mark.parametrize(
    ("rows", "flags", "message"),
    [
        (TABLE.astype({"a": str}).assign(a=lambda each: each.a.mask(_rows == 800, "big")), "", "line 802, column 'a'"),
        (TABLE.drop(columns="b"), "", "no column 'b'"),
        (TABLE.assign(y=None), "", "No row has a value"),
        (TABLE, "--target y --target n", "1 target"),
        (TABLE, "--offset log", "without an offset"),
        (TABLE, "--out new.csv", "different files"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_an_error_leaves_the_file(rows, flags, message):
    write(TABLE[[*"abc", "y"]])
    saew("fit old.csv --target y --out m")
    before = Path("m").read_bytes()
    rows.to_csv("new.csv", index=False)
    assert message in saew("update m new.csv", flags, status=1).err
    assert Path("m").read_bytes() == before and sorted(os.listdir()) == ["all.csv", "m", "new.csv", "old.csv"]


@pytest.mark.parametrize("event", ["Ctrl-C", "another update"])
def test_what_happens_meanwhile_loses_nothing(event, monkeypatch):
    write(TABLE[[*"abc", "y"]])
    saew("fit old.csv --target y --out m")
    learned = loop.learned

    def disturbed(*arguments):
        signal.raise_signal(signal.SIGINT) if event == "Ctrl-C" else saew_jax.load("m").save("m")
        return learned(*arguments)

    monkeypatch.setattr(loop, "learned", disturbed)
    said = saew("update m new.csv", status=130 if event == "Ctrl-C" else 1).err
    assert ("Interrupted" if event == "Ctrl-C" else "has changed") in said
    assert saew_jax.load("m").rows == 300 and len(os.listdir()) == 4


def test_resume_refuses_a_finished_model_and_update_one_without_its_rows():
    write(TABLE[[*"abc", "y"]])
    saew("fit old.csv --target y --out m --resume")
    assert "saew update" in saew("fit new.csv --target y --out m --resume", status=1).err
    assert saew_jax.load("m").rows == 300
    saew("fit old.csv --target y --out m --model-only")
    assert "--model-only" in saew("update m new.csv", status=1).err


@pytest.mark.slow
@pytest.mark.parametrize("words", ["update m new.csv", "fit new.csv --target y --out m", "show m --plot m.png"])
def test_a_full_disk_names_the_file_and_leaves_the_old_one(words):
    write(TABLE[[*"abc", "y"]])
    saew("fit old.csv --target y --out m")
    limit = lambda: resource.setrlimit(resource.RLIMIT_FSIZE, (20_000, 20_000))  # noqa: E731
    done = subprocess.run([*COMMAND, *words.split()], capture_output=True, text=True, preexec_fn=limit)
    assert done.returncode == 1 and "File too large: 'm" in done.stderr
    assert saew_jax.load("m").rows == 300 and len(os.listdir()) == 4
