"""Files as people save them: the same model, or one clear line."""

import csv
import gzip
import io
import sys
from pathlib import Path

import pandas as pd
import pytest
from cli_support import FRAME, saew, saew_json
from hypothesis import given
from hypothesis import strategies as st

from saew_jax._cli import streams

pytestmark = pytest.mark.usefixtures("in_tmp_path")
CLEAN = FRAME.to_csv(index=False)
HEADER, BODY = CLEAN.split("\n", 1)


def grouped(group, decimal):
    marks = str.maketrans({",": group, ".": decimal})
    return FRAME.assign(**{c: [f"{v:,}".translate(marks) for v in FRAME[c]] for c in ("area", "income", "price")})


VARIANTS = {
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


@pytest.mark.parametrize("name", ["gzip", "utf-16", "parquet"])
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
        (CLEAN.replace("income", "area"), "duplicate columns named 'area'"),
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
        (b"PK\x03\x04", "save it as CSV"),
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
