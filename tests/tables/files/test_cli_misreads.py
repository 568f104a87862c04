"""Files that could pass for something else, and results that could mislead."""

import bz2
import lzma
import os
import subprocess
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import pytest
from cli_support import COMMAND, predictions, saew, saew_json

pytestmark = pytest.mark.usefixtures("in_tmp_path")
_rng = np.random.default_rng(0)
TABLE = pd.DataFrame({"a": _rng.integers(1001, 9999, 300) / 1000, "b": _rng.uniform(1, 9, 300).round(2)})
TABLE["y"] = (2 * TABLE.a - 3 * TABLE.b + 0.1 * _rng.normal(size=300)).round(3)
SLOPES = pytest.approx({"a": 2, "b": -3}, abs=0.02)
DAYS = pd.date_range("2021-01-01", periods=300)


@pytest.mark.parametrize("packing", [bz2, lzma])
def test_every_stream_of_a_packed_file_is_read_or_refused(packing):
    text = TABLE.to_csv(index=False).encode()
    first, second = packing.compress(text[:2000]), packing.compress(text[2000:])
    for padding in (0, 4, 2**17):
        Path("t").write_bytes(first + bytes(padding) + second + bytes(padding))
        assert saew_json("fit t --target y")["rows"] == 300
    for broken in (second[:20], second[:-9], b"x" + second[1:], second[:99] + bytes([second[99] ^ 255]) + second[100:]):
        Path("t").write_bytes(first + broken)
        assert "truncated or corrupt" in saew("fit t --target y", status=1).err


@pytest.mark.parametrize("flags", ["", "--decimal ,"])
def test_a_sheets_true_numbers_keep_their_value_beside_decimal_commas(flags):
    TABLE.assign(b=TABLE.b.map("{:.2f}".format).str.replace(".", ",")).to_excel("t.xlsx", index=False)
    assert saew_json("fit t.xlsx --target y --out m", flags)["coefficients"] == SLOPES
    TABLE.to_excel("plain.xlsx", index=False)
    for path in ("t.xlsx", "plain.xlsx"):
        np.testing.assert_allclose(predictions("m", path).prediction, TABLE.y, atol=0.5)


@pytest.mark.parametrize("cell", ["CQ1048576", "XFD9000"])
def test_a_stray_cell_is_named_before_its_rectangle_is_read(cell):
    TABLE.to_excel("t.xlsx", index=False, sheet_name="data")
    book = openpyxl.load_workbook("t.xlsx")
    book["data"][cell].number_format = "0.00"  # a style alone is no cell
    book.create_sheet("notes")[cell] = "x"
    book.save("t.xlsx")
    column, row = openpyxl.utils.cell.coordinate_from_string(cell)
    assert f"'notes' reaches to column {column} and row {row:,}" in saew("fit t.xlsx --target y", status=1).err
    assert saew_json("fit t.xlsx --target y --sheet data")["coefficients"] == SLOPES


SPELLINGS = {
    **{
        form: DAYS.strftime(form)
        for form in ("%Y-%m-%d", "%d/%m/%Y", "%m/%d/%y", "%d.%m.%Y 00:00", "%Y/%m/%d", "%b %d, %Y")
    },
    "serials": (DAYS - pd.Timestamp("1899-12-30")).days,
}


@pytest.mark.parametrize("spelling", SPELLINGS)
def test_dates_in_any_spelling(spelling):
    table = TABLE.assign(sale_date=SPELLINGS[spelling], y=TABLE.y + 0.5 * np.arange(300))
    table.to_csv("t.csv", index=False)
    assert saew_json("fit t.csv --target y")["left_out"] == ["sale_date"]
    assert saew_json("fit t.csv --target y --numeric sale_date --out m")["coefficients"]["sale_date"] == pytest.approx(
        0.5, abs=1e-3
    )
    for other in (spelling, "%Y-%m-%d", "serials"):
        table.assign(sale_date=SPELLINGS[other])[:9].to_csv("few.csv", index=False)
        np.testing.assert_allclose(predictions("m few.csv").prediction, table.y[:9], atol=0.5)


def test_the_order_of_day_and_month_is_never_guessed():
    TABLE.assign(when=SPELLINGS["%d/%m/%Y"])[:12].to_csv("t.csv", index=False)
    assert "whether the day or the month" in saew("fit t.csv --target y --numeric when", status=1).err
    TABLE.assign(when=SPELLINGS["%d/%m/%Y"]).to_csv("t.csv", index=False)
    saew("fit t.csv --target y --numeric when --keep when --out m")
    expected = predictions("m t.csv")
    TABLE.assign(when=SPELLINGS["%m/%d/%y"]).to_csv("t.csv", index=False)
    pd.testing.assert_frame_equal(predictions("m t.csv"), expected)
    TABLE.assign(when=[*SPELLINGS["%m/%d/%y"][:99], *SPELLINGS["%d/%m/%Y"][99:]]).to_csv("t.csv", index=False)
    assert "'01/13/21'" in saew("predict m t.csv", status=1).err


@pytest.mark.parametrize("typed", ["NICE", "Nice."])
def test_levels_that_are_nearly_alike_are_named(typed):
    TABLE.assign(town=np.resize(["Lyon", "Nice", typed], 300)).to_csv("t.csv", index=False)
    assert "nearly alike" in saew("fit t.csv --target y").err


def test_a_second_unit_is_refused():
    TABLE.assign(a=TABLE.a.astype(str) + np.where(TABLE.index % 4, " kg", " g")).to_csv("t.csv", index=False)
    assert "'a' has numbers in kg and in g" in saew("fit t.csv --target y", status=1).err


@pytest.mark.parametrize(
    ("text", "name"),
    [
        ("% made up\n\n@RELATION t\n@attribute y numeric\n@data\n1\n", "ARFF"),
        (TABLE.to_json(orient="records", lines=True), "JSON Lines"),
        (TABLE.to_json(orient="records", indent=2), "JSON"),
    ],
    ids=["arff", "lines", "records"],
)
def test_other_formats_are_named(text, name):
    Path("t").write_text(text)
    assert name in saew("fit t --target y", status=1).err


def test_a_repeated_name_gets_a_number():
    TABLE.to_csv("t.csv", index=False, header=["x", "x", "y"])
    assert "'x.1'" in saew("fit t.csv --target y --out m").err
    np.testing.assert_allclose(predictions("m t.csv").prediction, TABLE.y, atol=0.5)


def test_full_width_names_match():
    TABLE.to_csv("t.csv", index=False)
    saew("fit t.csv --target y --out m")
    TABLE.to_csv("wide.csv", index=False, header=["\uff41", "\uff42", "\uff59"])
    pd.testing.assert_frame_equal(predictions("m wide.csv"), predictions("m t.csv"))


def test_identifiers_survive_a_code_page():
    TABLE.assign(town="Łódź 東京").to_csv("t.csv", index=False)
    saew("fit t.csv --target y --ignore town --out m")
    command = [*COMMAND, "predict", "m", "t.csv", "--id", "town"]
    done = subprocess.run(command, capture_output=True, check=True, env=os.environ | {"PYTHONIOENCODING": "cp1252"})
    assert done.stdout.count("Łódź 東京".encode()) == 300


@pytest.mark.parametrize("classes", [2, 5])
def test_a_holdout_of_other_classes_is_pointed_out(classes):
    table = TABLE.assign(y=pd.qcut(TABLE.y + 9 * _rng.normal(size=300), classes, list("abcde")[:classes]))
    for rows, flags, is_told in (
        (table.sort_values("y"), "", True),
        (table.sort_values("y"), "--holdout-seed 1", False),
        (table, "", False),
    ):
        rows.to_csv("t.csv", index=False)
        assert ("--holdout-seed" in saew("fit t.csv --target y --loss logistic --holdout 0.2", flags).err) == is_told


def test_a_target_that_the_features_give_away_is_pointed_out():
    TABLE.to_csv("t.csv", index=False)
    assert "leak" not in saew("fit t.csv --target y").out
    TABLE.assign(y=TABLE.a + TABLE.b).to_csv("t.csv", index=False)
    assert "may leak into 'a', 'b'" in saew("fit t.csv --target y").out
    TABLE.assign(b=TABLE.y > 0, y=TABLE.y > 0).to_csv("t.csv", index=False)
    assert "may leak into 'b'" in saew("fit t.csv --target y --loss logistic --json").err
