"""Cells and options that mean the same in `fit` and in `predict`, however they are spelled."""

import io
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from cli_support import FRAME, predictions, saew, saew_json
from sklearn.datasets import dump_svmlight_file, load_svmlight_file
from support import linear

import saew_jax

pytestmark = pytest.mark.usefixtures("in_tmp_path")
LINE = pd.DataFrame({"a": np.arange(200.0) % 37, "y": 2 * (np.arange(200.0) % 37)})


@pytest.mark.parametrize("column", ["a", "y"])
def test_a_number_for_a_gap_in_any_spelling_and_type(column):
    spelled = LINE.astype(str)
    spelled.loc[:3, column] = ["-99.9", "-99.90", "-9.99e1", " -099.9"]
    spelled.to_csv("data.csv", index=False)
    spelled.astype("float32").to_parquet("data.parquet")
    for path in ("data.csv", "data.parquet"):
        facts = saew_json("fit --target y --missing -99.9 --out m", path)
        assert facts["filled_values"] + facts["skipped_rows"] == 4
    gaps = saew_jax.load("m").predict(pd.DataFrame({"a": [-99.9, np.nan]}))
    assert gaps[0] == gaps[1]


@pytest.mark.parametrize(
    "labels", [("1000001", "1000002.0"), ("0.1000001", "0.10000020"), ("9007199254740992", "9007199254740993")]
)
def test_labels_are_compared_as_numbers(labels):
    LINE.assign(y=np.where(LINE.index < 3, "-1.0", np.array(labels)[1 * (LINE.a > 18)])).to_csv("data.csv", index=False)
    facts = saew_json("fit data.csv --target y --loss logistic --missing -1 --positive", labels[1].removesuffix(".0"))
    assert facts["rows"] == 197 and facts["coefficients"]["a"] > 0


@pytest.mark.parametrize(("mark", "rows"), [("x", 300), ("1", 300), ("1", 60_000)])
def test_a_mark_or_a_blank(mark, rows):
    marked = np.arange(rows) < 0.7 * rows
    pd.DataFrame({"a": np.arange(rows) % 5, "promo": np.where(marked, mark, ""), "y": 10 * marked}).to_csv("data.csv")
    Path("new.csv").write_text(f"a,promo\n1,{mark}\n1,\n")
    saew("fit data.csv --target y --out m")
    assert predictions("m new.csv").prediction.tolist() == pytest.approx([10, 0], abs=1e-6)


@pytest.mark.parametrize("path", ["data.csv", "data.parquet"])
def test_dates_as_days(path):
    frame = pd.DataFrame({"day": pd.date_range("2000-01-01", periods=99, freq="36h"), "y": 3.0 * np.arange(99)})
    frame.to_csv("data.csv", index=False), frame.to_parquet("data.parquet")
    assert saew_json("fit --target y --numeric day --out m", path)["coefficients"] == {"day": pytest.approx(2)}
    Path("new.csv").write_text("day\n2000-01-03\n2000-01-03T13:00+01:00\n")
    assert predictions("m new.csv").prediction.tolist() == pytest.approx([4, 5])


@pytest.mark.parametrize(
    ("flags", "saved", "value"),
    [
        ("--decimal ,", lambda text: text.replace(",", "\t").encode(), 2500),
        ("--delimiter :", lambda text: text.replace(",", ":").encode(), 2.5),
        ("--encoding cp1251", lambda text: text.encode("cp1251"), 2.5),
        ("--skip-rows 200", lambda text: ("1,2\n" * 200 + text).encode(), 2.5),
    ],
)
def test_predict_reads_as_fit_was_told_unless_the_file_is_plain(flags, saved, value):
    Path("data").write_bytes(saved("размер,y\n" + "".join(f"{k}.{k:03},{2 * k}.{2 * k:03}\n" for k in range(1, 60))))
    saew("fit data --target y --out m", flags)
    Path("alike").write_bytes(saved("размер,note\n2.500,a\n2.500,b\n"))
    Path("plain").write_text("note,размер\na,2.5\n")
    assert predictions("m alike").prediction.tolist() == pytest.approx([2 * value] * 2)
    assert predictions("m plain").prediction.tolist() == pytest.approx([5], abs=1e-6)


@pytest.mark.parametrize("columns", [["a"], ["a", "b"]])
@pytest.mark.parametrize("rows", [9, 400_000])
def test_a_record_without_values_is_predicted_in_its_place(columns, rows):
    frame = pd.DataFrame(np.arange(rows)[:, None] % 1000 / 8 * np.ones(len(columns)), columns=columns)
    model = saew_jax.fit(frame[:9], frame.a[:9])
    model.save("m")
    frame.iloc[[0, rows - 4, rows - 1]] = np.nan
    frame.to_csv("data.csv", index=False)
    np.testing.assert_allclose(predictions("m data.csv").prediction, model.predict(frame), atol=1e-9)


def test_without_a_header_the_first_record_may_be_the_empty_one():
    LINE.assign(b=LINE.index % 3).to_csv("data.csv", index=False, header=False)
    Path("new.csv").write_text(",\n5,1\n")
    saew("fit data.csv --target 2 --out m")
    assert predictions("m new.csv").prediction.tolist() == pytest.approx([LINE.y.mean(), 10])


@pytest.mark.parametrize("zero_based", [True, False])
def test_svmlight_for_a_model_from_python(zero_based):
    X, y, _ = linear(200)
    X[0] = 0
    dump_svmlight_file(X, y, "data", zero_based=zero_based)
    model = saew_jax.fit(*load_svmlight_file("data"))
    model.save("m")
    np.testing.assert_allclose(predictions("m data").prediction, model.predict(X))
    X[:, [0, -1]] = 0
    dump_svmlight_file(X, y, "new", zero_based=zero_based)
    assert "--first-index 0" in saew("predict m new").err
    np.testing.assert_allclose(predictions("m new", "--first-index 0" * zero_based).prediction, model.predict(X))
    assert saew_json("fit data")["features"] == X.shape[1]


def test_identifiers_and_labels_are_copied_and_safe():
    frame = FRAME.assign(id=["007", "=1+1", "-5", "@a,b", *range(116)], open=np.where(FRAME.area > 99, "Yes", "-No"))
    frame.to_csv("data.csv", index=False)
    saew("fit data.csv --target open --loss logistic --out m")
    out = pd.read_csv(io.StringIO(saew("predict m data.csv --id id,area --labels").out), dtype={"id": str})
    assert list(out) == ["id", "area", "label", "prediction"]
    assert out.id[:4].tolist() == ["007", "'=1+1", "-5", "'@a,b"]
    assert out.label.tolist() == np.where(out.prediction > 0.5, "Yes", "'-No").tolist()
    assert out.area.equals(FRAME.area)


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--half-life 0", "--half-life must be a number of rows, at least 1, got"),
        ("--max-features -1", "--max-features must be"),
        ("--quantile 2", "--quantile must be"),
        ("--quantile 0.5 --loss square", "--quantile [0.5] has no meaning with --loss 'square'"),
        ("--keep area,income --max-features 1", "--keep has 2 columns, more than --max-features 1"),
        ("--ignore sample_weight", "no column 'sample_weight'"),
        ("--holdout-seed 1", "needs --holdout"),
        ("--scheduler x --half-life 9", "--half-life cannot go with --scheduler"),
    ],
)
def test_errors_name_flags(flags, message):
    FRAME.to_csv("data.csv", index=False)
    assert message in saew("fit data.csv --target price", flags, status=1).err
