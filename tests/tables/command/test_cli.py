"""The commands, on clean files."""

import itertools
import os
import signal
import stat
import subprocess
import time
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from cli_support import COMMAND, FRAME, predictions, saew, saew_json
from sklearn.datasets import dump_svmlight_file
from support import NARROW, assert_same_model, linear, python

import saew_jax
from saew_jax._tables.command.scores import Scorer
from saew_jax._tables.files.delimited import Delimited
from saew_jax._tables.learning import loop

pytestmark = pytest.mark.usefixtures("in_tmp_path")


def numeric(rows):
    X, y, _ = linear(rows)
    return pd.DataFrame(X, columns=[f"c{j}" for j in range(NARROW)]).assign(y=y).round(6)


@pytest.mark.parametrize(
    ("flags", "options"),
    [
        ("", {}),
        ("--quantile 0.1,0.9", {"loss": "quantile", "quantile": [0.1, 0.9]}),
        ("--max-features 2 --half-life 500", {"max_features": 2, "half_life": 500}),
    ],
)
def test_agrees_with_the_library(flags, options):
    frame = numeric(30_000).assign(w=np.arange(30_000) % 3, junk=1.5)
    frame.to_csv("data.csv", index=False)
    X = frame.iloc[:, :NARROW]
    facts = saew_json("fit data.csv --target y --weight w --ignore junk --out m", flags)
    expected = saew_jax.fit(X, frame.y, sample_weight=frame.w, **options)
    assert_same_model(saew_jax.load("m"), expected)
    assert facts == saew_json("show m")
    assert (facts["rows"], facts["coefficients"]["c1"]) == (20_000, expected.coef.T[1].tolist())
    X.iloc[:50, ::-1].to_csv("new.csv", index=False)
    expected.save("from-python")
    for model in ("m", "from-python"):
        np.testing.assert_allclose(predictions(model, "new.csv").squeeze(), expected.predict(X[:50]))


def test_text_dates_and_identifiers():
    FRAME.to_csv("data.csv")
    done = saew("fit data.csv --target price --out m")
    for told in (
        "an index: 'column1'",
        "them): 'id'",
        "(--calendar expands them, --numeric makes days of them): 'day'",
        "'région' (3)",
    ):
        assert told in done.err
    assert "région=Île" in done.out
    FRAME[:4].assign(région=["Île", "Mars", "Nord", None]).to_csv("new.csv")
    model = saew_jax.load("m")
    expected = pd.get_dummies(FRAME, columns=["région"], prefix_sep="=", dtype=float)[list(model.feature_names)].astype(
        float
    )
    means, rows = expected.mean(), expected[:4].copy()
    rows.iloc[:, :3] = [[0, 0, 1], [0, 0, 0], [0, 1, 0], means[:3]]
    np.testing.assert_allclose(predictions("m new.csv").squeeze(), model.predict(rows))


def test_a_level_that_appears_late_gets_an_indicator():
    rows = np.arange(60_000)
    kind = np.where(rows < 50_000, np.where(rows % 2, "a", "b"), "late")
    pd.DataFrame({"kind": kind, "y": 5.0 * (kind == "late")}).to_csv("data.csv", index=False)
    assert saew_json("fit data.csv --target y --max-levels 12")["coefficients"] == {"kind=late": pytest.approx(5)}


def test_missing_values():
    frame = numeric(40_000)
    frame["c4"] += 1000
    frame.loc[[5, 30_000], "c1"] = frame.loc[:25_000, "c4"] = frame.loc[[9, 35_000], "y"] = np.nan
    frame.to_csv("data.csv", index=False, na_rep="NA")
    facts = saew_json("fit data.csv --target y --out m")
    assert (facts["rows"], facts["filled_values"], facts["skipped_rows"]) == (39_998, 25_002, 2)
    assert facts["coefficients"]["c4"] == pytest.approx(-0.5, abs=0.02)
    assert np.nanmean((predictions("m data.csv").prediction - frame.y)[:25_000]) == pytest.approx(0, abs=0.01)


@pytest.mark.parametrize(
    ("words", "flags", "sign"),
    [(("no", "Yes"), "", 1), ((-1, 1), "", 1), ((1, 2), "", 1), (("cat", "dog"), "--positive cat", -1)],
)
def test_two_classes(words, flags, sign):
    frame = numeric(500)
    frame.assign(y=np.array(words)[(frame.y > 2).astype(int)]).to_csv("data.csv", index=False)
    assert sign * saew_json("fit data.csv --target y --loss logistic", flags)["coefficients"]["c1"] > 1


@pytest.mark.parametrize("holdout", ["0.2", "100"])
def test_holdout(holdout):
    frame = numeric(500)
    frame.to_csv("data.csv", index=False)
    facts, X, y = saew_json("fit data.csv --target y --holdout", holdout), frame.drop(columns="y"), frame.y
    losses = [np.mean((p - y[400:]) ** 2) for p in (saew_jax.fit(X[:400], y[:400]).predict(X[400:]), y[:400].mean())]
    assert facts["rows"] == 400
    assert facts["holdout"] == pytest.approx({"rows": 100, "loss": losses[0], "baseline_loss": losses[1]})


def test_svmlight():
    frame = numeric(500)
    X = frame.drop(columns="y").to_numpy()
    dump_svmlight_file(X, frame.y, "data.txt")
    saew("fit data.txt --out m")
    np.testing.assert_allclose(saew_jax.load("m").coef, saew_jax.fit(X, frame.y).coef)
    Path("new.txt").write_text("1:1 99:5\n0 4:2\n")
    model = saew_jax.load("m")
    np.testing.assert_allclose(predictions("m new.txt").squeeze(), model.intercept + model.coef[[1, 4]] * [1, 2])
    Path("bad.txt").write_text("1 1:1\n2 1:oops\n")
    assert "Line 2" in saew("fit bad.txt", status=1).err


def test_names_stay_text():
    name = "=$\\oops{$ \x1b[31m[red]'; DROP TABLE x"
    numeric(200).rename(columns={"c1": name}).to_csv("data.csv", index=False)
    done = saew("fit data.csv --target y --out m --plot p.svg")
    assert "\x1b" not in done.out + done.err
    assert "\\x1b[31m[red]" in done.out
    assert "=$\\oops{$" in Path("p.svg").read_text()
    assert name in saew_json("show m")["coefficients"]
    assert "=" not in saew("predict m data.csv").out


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGKILL])
@pytest.mark.slow
def test_an_interrupted_run_resumes_to_the_same_model(number):
    frame = numeric(80_000)
    frame.loc[::7, "c1"] = np.nan
    data = frame.to_csv(index=False).encode()
    Path("data.csv").write_bytes(data)
    options = "--target y --out m --checkpoint-every " + ("0" if number == signal.SIGKILL else "1000")
    with subprocess.Popen(
        [*COMMAND, "fit", "-", *options.split()], stdin=subprocess.PIPE, stderr=subprocess.PIPE
    ) as run:
        run.stdin.write(data[: 4 * len(data) // 5])  # returns once the command has read most of it
        run.stdin.flush()
        deadline = time.monotonic() + 60
        while number == signal.SIGKILL and not Path("m.checkpoint").exists() and time.monotonic() < deadline:
            time.sleep(0.05)
        run.send_signal(number)
        assert run.wait(60) == (130 if number == signal.SIGINT else -9)
        assert b"Traceback" not in run.stderr.read()
    assert 0 < saew_jax.load("m.checkpoint").rows < 80_000
    assert not Path("m").exists()
    assert "same options" in saew("fit data.csv --resume --max-features 1", options, status=1).err
    Path("other.csv").write_bytes(data.replace(b"1", b"2").replace(b"c2,c2", b"c1,c2").replace(b"c20,c22", b"c10,c11"))
    assert "differs" in saew("fit other.csv --resume", options, status=1).err
    assert saew_json("fit data.csv --resume", options) == saew_json("fit data.csv --target y --out unbroken")
    assert Path("m").read_bytes() == Path("unbroken").read_bytes()
    assert not Path("m.checkpoint").exists()


@pytest.mark.parametrize("holdout", ["", "--holdout 0.4", "--holdout 0.4 --holdout-seed 1"])
@pytest.mark.slow
def test_ctrl_c_in_any_part_of_a_run_leaves_a_checkpoint(holdout, monkeypatch):
    numeric(60_000).assign(y=lambda frame: frame.y.mask(frame.index % 999 == 0)).to_csv("data.csv", index=False)
    saew("fit data.csv --target y --out unbroken", holdout)
    for owner, name, call in ((Delimited, "parse", 4), (loop, "learned", 1), (Scorer, "scores", 1)):
        function, calls = getattr(owner, name), itertools.count(1)

        def interrupted(*arguments, function=function, calls=calls, call=call, **options):
            if next(calls) == call + 2 * bool(holdout and call > 1):
                os.kill(os.getpid(), signal.SIGINT)
            return function(*arguments, **options)

        with monkeypatch.context() as patch:
            patch.setattr(owner, name, interrupted)
            assert "--resume" in saew("fit data.csv --target y --out m", holdout, status=130).err
        saew("fit data.csv --target y --out m --resume", holdout)
        assert Path("m").read_bytes() == Path("unbroken").read_bytes()


def test_the_folder_is_synced_before_the_checkpoint_goes(monkeypatch):
    FRAME.to_csv("data.csv", index=False)
    events, unlink = [], os.unlink
    monkeypatch.setattr(
        os, "fsync", lambda file: events.append(stat.S_ISDIR(os.fstat(file).st_mode) and Path("m").exists())
    )
    monkeypatch.setattr(os, "unlink", lambda path: (events.append(path), unlink(path)))
    saew("fit data.csv --target price --out m --checkpoint-every 0")
    assert events.index(True) < events.index("m.checkpoint")


def test_model_only():
    FRAME.to_csv("data.csv", index=False)
    assert saew_json("fit data.csv --target price --out small --model-only") == saew_json("show small")
    saew("fit data.csv --target price --out whole")
    assert saew("predict small data.csv").out == saew("predict whole data.csv").out
    with pytest.raises(ValueError, match="--model-only"):
        saew_jax.load("small").update([[0.0]], [0.0])
    assert "needs --out" in saew("fit data.csv --target price --model-only", status=1).err


def test_help_and_a_missing_extra_need_no_jax():
    code = """import contextlib, sys
from saew_jax._cli.main import main
with contextlib.suppress(SystemExit):
    main(["fit", "--help"])
sys.modules["pyarrow"], sys.stderr = None, sys.stdout
assert main(["show", "m"]) == 1
assert "jax" not in sys.modules"""
    out = python(code)
    assert "--target" in out
    assert "saew-jax[cli]" in out
