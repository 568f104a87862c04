"""Files as people save them: the same model, or one clear line."""

import bz2
import csv
import gzip
import io
import lzma
import sys
import zipfile
from pathlib import Path

import pandas as pd
import pyarrow as pa
import pytest
from cli_support import FRAME, saew, saew_json
from hypothesis import given
from hypothesis import strategies as st

from saew_jax._tables.files import streams

pytestmark = [pytest.mark.heavy, pytest.mark.usefixtures("in_tmp_path")]
CLEAN = FRAME.to_csv(index=False)
HEADER, BODY = CLEAN.split("\n", 1)


def grouped(group, decimal):
    marks = str.maketrans({",": group, ".": decimal})
    return FRAME.assign(**{c: [f"{v:,}".translate(marks) for v in FRAME[c]] for c in ("area", "income", "price")})


def zipped(members):
    file = io.BytesIO()
    with zipfile.ZipFile(file, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, data in members.items():
            archive.writestr(name, data)
    return file.getvalue()


def workbook():
    file = io.BytesIO()
    with pd.ExcelWriter(file) as writer:
        pd.DataFrame({"About": ["made up"]}).to_excel(writer, sheet_name="Notes")
        FRAME.assign(day=pd.to_datetime(FRAME.day)).to_excel(
            writer, sheet_name="Sales", index=False, startrow=3, startcol=1
        )
        writer.sheets["Sales"]["A1"], writer.sheets["Sales"]["B127"] = "Sales, 2024", "Source: made up"
    return file.getvalue()


UNITS = ",,,m²,€,,€\n"
QUOTED = FRAME.astype({"open": int}).assign(région=FRAME["région"].map('"{}"'.format))
VARIANTS = {
    "bzip2": bz2.compress(CLEAN.encode()),
    "xz": lzma.compress(CLEAN.encode()),
    "zstd": pa.compress(CLEAN.encode(), "zstd", asbytes=True),
    "zip": zipped({"README.txt": "a,b", "__MACOSX/._sales.csv": "", "sales/sales.csv": CLEAN}),
    "zip of parts": zipped({"10.csv": FRAME[70:].to_csv(index=False), "9.csv": FRAME[:70].to_csv(index=False)}),
    "xlsx": workbook(),
    "parquet with an index": FRAME.set_axis(pd.Index(FRAME.price.rank(), name="customer")).to_parquet(),
    "aligned": QUOTED.to_string(index=False, float_format=str),
    "write.table": FRAME.to_csv(sep=" ", index_label=False, quoting=csv.QUOTE_NONNUMERIC),
    "write.table with quotes": FRAME.assign(note=[f'a "b" {k}' for k in range(120)]).to_csv(
        sep=" ", index=False, quoting=csv.QUOTE_NONNUMERIC, doublequote=False, escapechar="\\"
    ),
    "spaces with gaps": FRAME.assign(note=[(k and f"n{k}") or None for k in range(120)])
    .iloc[:, [0, 7, 1, 2, 3, 4, 5, 6]]
    .to_csv(sep=" ", index=False),
    "a title and comments": "Sales\n" + "# A remark\n" * 500 + CLEAN,
    "comments": '# 5" of rain, price, a, b, c, d, e\n'
    + "# A remark, of 500\n" * 500
    + CLEAN.replace("\n5,", "\n# so far\n5,"),
    "header as a comment": "# made up\n# " + CLEAN,
    "header and units as comments": f"# made up\n# {HEADER}\n# {UNITS}{BODY}",
    "units": HEADER + "\n" + UNITS + BODY,
    "footnotes": CLEAN + "\nMade up by us, in 2024\n1) Nothing else\n",
    "a source in a spreadsheet": CLEAN + ",,,,,,\nSource: made up,,,,,,\n",
    "stacked": HEADER + "\n" + UNITS + BODY.replace("\n61,", f"\n\ufeff{HEADER}\n{UNITS}61,"),
    "units in cells": FRAME.assign(area=FRAME.area.map("{} m²".format)).to_csv(index=False),
    "codes": FRAME.assign(lot=[k if k % 4 else f"LT-{k}" for k in range(120)]).to_csv(index=False),
    **{name: CLEAN.encode(name) for name in ("utf-8-sig", "utf-16", "utf-16-be", "utf-32", "cp1252")},
    "gzip": gzip.compress(CLEAN.encode()),
    "parquet": FRAME.assign(day=pd.to_datetime(FRAME.day)).astype({"région": "category"}).to_parquet(),
    "crlf": CLEAN.replace("\n", "\r\n"),
    "cr": CLEAN.replace("\n", "\r"),
    "no last line end": CLEAN.rstrip(),
    "semicolons": FRAME.to_csv(index=False, sep=";", decimal=","),
    "totals": CLEAN + "Total,,,1e4,1e8,,5e5\n\n",
    "tabs": FRAME.to_csv(index=False, sep="\t"),
    "quoted": FRAME.to_csv(index=False, quoting=csv.QUOTE_ALL),
    "spaced": FRAME.to_csv(index=False, quoting=csv.QUOTE_ALL).replace('","', '", "'),
    "thousands": grouped(",", ".").to_csv(index=False),
    "thousands, point": grouped(".", ",").to_csv(index=False, sep=";"),
    "thousands, space": grouped("\u202f", ",").to_csv(index=False, sep=";"),
    "padded header": HEADER.replace(",", " , ").replace("price", "PRICE ") + "\n" + BODY,
    "blank rows": "\n" + CLEAN.replace("\n5,", "\n\n,,,,,,\n  \n5,") + "\n\n",
    "title": "Sales, 2024\nprice\n\n" + CLEAN,
    "title in a spreadsheet": "Sales,,,,,,\n,,,,,,\n" + CLEAN,
    "trailing separator": CLEAN.replace("\n", ",\n"),
    "trailing separator in rows": HEADER + "\n" + BODY.replace("\n", ",\n"),
    "trailing separator in header": HEADER + ",\n" + BODY,
    "index": FRAME.to_csv(),
    "index as in R": FRAME.to_csv(index_label=False, quoting=csv.QUOTE_NONNUMERIC),
    "local dates": FRAME.assign(day=pd.to_datetime(FRAME.day).dt.strftime("%d.%m.%Y")).to_csv(index=False),
    "notes on two lines": FRAME.assign(note=[f'say "{k}",\nthen' for k in range(120)]).to_csv(index=False),
}


def model(data, path="data"):
    Path("data").write_bytes(data if isinstance(data, bytes) else data.encode())
    facts = saew_json("fit --target price", path)
    return facts["rows"], facts["intercept"], facts["coefficients"]


@pytest.mark.parametrize("name", VARIANTS)
def test_the_same_model(name):
    expected = model(CLEAN)
    assert expected[2]["area"] == pytest.approx(30, rel=0.01)
    assert model(VARIANTS[name]) == expected


@pytest.mark.parametrize("name", ["gzip", "zstd", "utf-16", "parquet", "xlsx", "zip"])
def test_standard_input(name, monkeypatch):
    monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(VARIANTS[name])))
    assert model(b"", "-") == model(CLEAN)


LONG = "a,price\n" + "".join(f"{k % 97}.5,{k % 89}\n" for k in range(400_000))


@pytest.mark.parametrize(
    ("data", "message"),
    [
        ("", "empty"),
        ("\n \n", "empty"),
        (HEADER, "no rows"),
        (CLEAN.replace("price", "prize"), "The nearest is 'prize'"),
        (CLEAN + "1,2\n", "Line 122 has 2 fields, but the header has 7"),
        (CLEAN + "1,2,3,4,5,6,7,8\n", "Line 122 has 8 fields"),
        (CLEAN + '1,"2\n', "Line 122 opens a quote"),
        (CLEAN + "1,2024-01-01,Nord,big,1,True,3\n", "line 122, column 'area' has 'big'"),
        ("title\n\n" + LONG + "\noops,1\n", "line 400005, column 'a' has 'oops'"),
        (LONG + "inf,1\n", "line 400002, column 'a' has 'inf'"),
        ("a,price\n1,\n2,NA\n", "No row has a value of the target"),
        ("a,price\n1,yes\n2,no\n", "--loss logistic"),
        ("a;price\n1,234;1\n2,500;2\n", "--decimal"),
        ("a,price\n1," + "9" * 3_000_000 + "\n", "Line 2 is longer than the limit"),
        (",".join(map(str, range(20_001))) + ",price\n", "past the limit of 20,000"),
        (VARIANTS["gzip"][:-20], "gzip"),
        (VARIANTS["parquet"][:-20], "cannot be read"),
        *((VARIANTS[name][:-20], name) for name in ("bzip2", "xz", "zstd", "zip")),
        (zipped({"[Content_Types].xml": ""}), "Save it as CSV"),
        (zipped({"a.csv": CLEAN, "b.csv": CLEAN.replace("area", "size")}), "only one has 'area'"),
        (BODY, "no header"),
        (LONG + "1.5\n2.5,3\n", "Line 400002 has 1 fields"),
        (LONG + "1.5,2,3\n2.5\n", "Line 400002 has 3 fields"),
        (bytes(range(256)), "not text"),
    ],
    ids=lambda value: repr(value)[-25:],
)
def test_one_clear_line(data, message):
    Path("data").write_bytes(data if isinstance(data, bytes) else data.encode())
    Path("m").write_text("the last good model")
    done = saew("fit data --target price --out m", status=1)
    assert done.err.splitlines()[-1].startswith("saew: error: ")
    assert message in done.err.splitlines()[-1]
    assert not done.out
    assert Path("m").read_text() == "the last good model"


@pytest.mark.parametrize(
    ("data", "flags"),
    [
        (BODY, f"--names {HEADER}"),
        ("Sales\n" + BODY, f"--names {HEADER}"),
        ("a,b,c,d,e,f,g\n" + BODY, f"--names {HEADER}"),
        ("1,2,3,4,5,6,7\n" * 300 + CLEAN, "--skip-rows 300"),
        (zipped({"a.csv": "a,b\n1,2\n", "b.csv": CLEAN}), "--member b.csv"),
        (VARIANTS["xlsx"], "--sheet Sales"),
    ],
    ids=lambda value: repr(value)[:12],
)
def test_flags_for_the_rest(data, flags):
    assert model(data, f"data {flags}") == model(CLEAN)


@pytest.mark.parametrize("delimiter", [",", " ", "\t"])
@pytest.mark.parametrize("first", [("1", "2", "3"), ("3", "?", "7"), ("3", "3", "3")])
def test_without_a_header_no_row_is_lost_and_predict_knows_the_columns(first, delimiter):
    rows = [first, *((str(k), str(k * k % 7), str(2 * k + 1)) for k in range(2, 60))]
    Path("data").write_text("".join(delimiter.join(row) + "\n" for row in rows))
    Path("new").write_text(f"10{delimiter}3\n")
    assert saew_json("fit data --target 3 --out m")["rows"] == 59
    assert len(saew("predict m data").out.split()) == 60
    assert float(saew("predict m new").out.split()[1]) == pytest.approx(21, abs=0.3)


@pytest.mark.parametrize(("header", "target"), [("0,1,2", "2"), ("1990,2000,2010", "2010"), ("1,2,y", "y")])
def test_numbers_as_names(header, target):
    Path("data").write_text(header + "\n" + "".join(f"{k}.5,{k * k % 7},{2 * k}.5\n" for k in range(60)))
    assert saew_json("fit data --target", target)["coefficients"] == {header.split(",")[0]: pytest.approx(2)}


def test_years_as_names_with_a_target_by_number():
    rows = "".join(f"{'ab'[k % 2]},{k},{k % 7},{k % 5},{k % 3},{2 * k}\n" for k in range(60))
    Path("data").write_text("country,2000,2005,2010,2015,2020\n" + rows)
    assert saew_json("fit data --target 6")["coefficients"] == {"2000": pytest.approx(2)}


@pytest.mark.parametrize("header", ["", "colour,a,y\n"])
def test_rows_that_start_like_comments(header):
    Path("data").write_text(header + "".join(f"#ff000{k % 3},{k},{2 * k}\n" for k in range(300)))
    assert saew_json("fit data --target 3")["rows"] == 300


def test_a_table_of_words_without_a_header():
    Path("data").write_text("".join(f"{'ab'[k % 2]},{'xyz'[k % 3]},{'ep'[k % 2]}\n" for k in range(90)))
    assert saew_json("fit data --target 3 --loss logistic")["rows"] == 90


@pytest.mark.parametrize("arguments", ["parts", "parts/*/*.csv parts/*/*.parquet", "parts/**/part-*"])
def test_parts(arguments):
    for name, rows in (("a", FRAME[:30]), ("b", FRAME[30:])):
        Path("parts", name).mkdir(parents=True)
        rows[:20].to_csv(f"parts/{name}/part-9.csv", index=False)
        rows[20:].iloc[:, ::-1].to_parquet(f"parts/{name}/part-10.parquet", index=False)
    for name in ("_SUCCESS", "README.md", "a/part-0.csv"):
        Path("parts", name).touch()
    assert model(b"", arguments)[2] == pytest.approx(model(CLEAN)[2], rel=1e-4)


def test_the_folders_of_parts_are_columns_and_an_error_names_its_part():
    for name, rows in FRAME.groupby("région"):
        Path("parts", f"région={name}").mkdir(parents=True)
        rows.drop(columns="région").to_csv(f"parts/région={name}/0.csv", index=False)
    assert model(b"", "parts")[2] == pytest.approx(model(CLEAN)[2], rel=1e-4)
    Path("parts/région=Île/1.csv").write_text("1,2024-01-01,2,3,True,4\n2,2024-01-01,big,3,True,4\n")
    assert "line 2 of 'parts/région=Île/1.csv'" in saew("fit parts --target price", status=1).err


def test_the_readers_of_a_long_file_agree_with_pandas():
    rows = pd.RangeIndex(500_000)
    frame = pd.DataFrame({"a": rows % 97 / 7, "kind": (rows % 3).map({0: "x", 1: "y", 2: None}), "price": rows % 89})
    frame.loc[::1000, "a"] = frame.loc[300_000::999, "price"] = None
    frame["price"] += frame.a.fillna(3) + (frame.kind == "x")
    expected = model(frame.to_parquet())
    assert model(frame.to_csv(index=False).replace("\n0.0,x,7.0", "\n\n0.0,x,7.0")) == (
        expected[0],
        *map(pytest.approx, expected[1:]),
    )


def test_the_flag_settles_an_ambiguous_mark():
    Path("data").write_text("a;price\n1;1,250\n2;1,750\n")
    assert saew_json("fit data --target price --decimal ,")["intercept"] == 1.5
    assert saew_json("fit data --target price --decimal .")["intercept"] == 1500


def test_the_input_is_never_overwritten():
    Path("data").write_text(CLEAN)
    assert "different files" in saew("fit data --target price --out ./data", status=1).err


@given(st.lists(st.lists(st.text('a",\n', max_size=4), min_size=2, max_size=2), min_size=1), st.integers(1, 9))
def test_pieces_end_where_records_end(records, size):
    text = io.StringIO()
    csv.writer(text, lineterminator="\n").writerows(records)
    data = b'5" pipe,x\n' + text.getvalue().encode()
    pieces = streams.pieces((data[k : k + size] for k in range(0, len(data), size)), 1, size, ",")
    assert [row for _, piece in pieces for row in csv.reader(io.StringIO(piece.decode()))][1:] == records
