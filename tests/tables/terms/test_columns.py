"""Every kind of column, in every kind of table, gives the model of the plain NumPy table."""

import datetime
import decimal
import functools

import dask
import dask.dataframe as dd
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from cli_support import predictions, saew
from pyarrow import parquet

import saew_jax

pytestmark = [
    pytest.mark.heavy,
    pytest.mark.usefixtures("in_tmp_path"),
    pytest.mark.filterwarnings("ignore:X column 'c' is"),
]
ROWS = 300
_rng = np.random.default_rng(0)
BASE, NOISE, CODES = _rng.normal(size=ROWS).round(3), 0.1 * _rng.normal(size=ROWS), _rng.integers(3, size=ROWS)
WHOLE, GAPS = _rng.integers(50, 450, ROWS), np.arange(ROWS) % 7 == 3
DAYS = pd.date_range("2020-01-01", periods=ROWS)
LEFT_OUT = np.zeros((ROWS, 0))


def numbers(values, gaps=None):
    """As NumPy would be given them."""
    values = np.asarray(values, float)
    return values[:, None] if gaps is None else np.column_stack([np.where(gaps, values[~gaps].mean(), values), gaps])


def words(levels, gaps=None):
    return pa.array(np.array(levels)[CODES], mask=gaps)


INDICATORS, GAPPED_INDICATORS = np.eye(3)[CODES], np.eye(4)[np.where(GAPS, 3, CODES)]
KINDS = {
    "floats": (pa.array(WHOLE / 8), numbers(WHOLE / 8)),
    "float32 with gaps": (pa.array(WHOLE / 8, pa.float32(), mask=GAPS), numbers(WHOLE / 8, GAPS)),
    "small integers": (pa.array(WHOLE // 4, pa.int8()), numbers(WHOLE // 4)),
    "integers with gaps": (pa.array(WHOLE, mask=GAPS), numbers(WHOLE, GAPS)),
    "wide integers": (pa.array(WHOLE.astype("u8") * 2**55 + 1), numbers(WHOLE * 2.0**55)),
    "wide integers with gaps": (pa.array(WHOLE * 2**54 + 1, mask=GAPS), numbers(WHOLE * 2.0**54, GAPS)),
    "decimals": (pa.array([decimal.Decimal(int(k)) / 8 for k in WHOLE]), numbers(WHOLE / 8)),
    "booleans": (pa.array(CODES == 1), numbers(CODES == 1)),
    "booleans with gaps": (pa.array(CODES == 1, mask=GAPS), numbers(CODES == 1, GAPS)),
    "numbers with a word for a gap": (pa.array(np.where(GAPS, "?", WHOLE.astype(str))), numbers(WHOLE, GAPS)),
    "text": (words(["ash", "elm", "fir"]), INDICATORS),
    "text with gaps": (words(["ash", "elm", "fir"], GAPS), GAPPED_INDICATORS),
    "categories with gaps": (words(["ash", "elm", "fir"], GAPS).dictionary_encode(), GAPPED_INDICATORS),
    "versions": (words(["3.1", "3.10", "new"]).dictionary_encode(), INDICATORS),
    "two widths": (
        pa.array(np.where(GAPS, np.array(["\uff21", "\uff22", "C"])[CODES], np.array(list("ABC"))[CODES])),
        INDICATORS,
    ),
    "units": (pa.array([f"{k / 8} m²" for k in WHOLE]), numbers(WHOLE / 8)),
    "prices": (pa.array([f"${k * 25:,}.50" for k in WHOLE]), numbers(WHOLE * 25 + 0.5)),
    "percentages with gaps": (pa.array([f"{k}%" for k in WHOLE], mask=GAPS), numbers(WHOLE / 100, GAPS)),
    "ratings with a word for a gap": (pa.array(np.where(GAPS, "?", CODES.astype(str))), numbers(CODES, GAPS)),
    "a few numbers and a word": (words(["0", "1", "2+"]), INDICATORS),
    "identifiers": (pa.array([f"k{k}" for k in range(ROWS)]), LEFT_OUT),
    "dates as text": (pa.array(DAYS[WHOLE % 9].strftime("%d.%m.%Y")), LEFT_OUT),
    "dates": (pa.array(DAYS.date), LEFT_OUT),
    "nanoseconds": (pa.array(DAYS.as_unit("ns") + pd.Timedelta(1, "ns")), LEFT_OUT),
    "far dates": (pa.array(np.append(WHOLE[1:], 2**62), pa.timestamp("us")), LEFT_OUT),
    "durations": (pa.array([datetime.timedelta(int(k)) for k in WHOLE]), LEFT_OUT),
    "periods": (pa.array(pd.Series(DAYS.to_period("D"))), LEFT_OUT),
    "lists": (pa.array([[k] for k in WHOLE]), LEFT_OUT),
}


def in_python(convert):
    def predicted(table, y):
        X = convert(table)
        return saew_jax.fit(X, y).predict(X)

    return predicted


def on_dask(table, y):
    with dask.config.set({"scheduler": "synchronous", "dataframe.convert-string": False}):
        frame = dd.from_pandas(table.to_pandas().assign(y=y), npartitions=3)
        return saew_jax.fit(frame[table.column_names], frame.y).predict(frame).compute().to_numpy()


def in_file(path, write):
    def predicted(table, y):
        write(table.append_column("y", pa.array(y)), path)
        saew(
            f"fit {path} --target y --text c --out m"
            if "3.10" in map(str, table["c"][:9])
            else f"fit {path} --target y --out m"
        )
        return predictions("m", path).prediction.to_numpy()

    return predicted


NULLABLE = {
    pa.type_for_alias(name.lower()): pd.api.types.pandas_dtype(name)
    for name in ("Int8", "Int64", "UInt64", "Float32", "Float64", "boolean", "string")
}
TABLES = {
    "pandas": in_python(lambda table: table.to_pandas()),
    "nullable": in_python(lambda table: table.to_pandas(types_mapper=NULLABLE.get)),
    "objects": in_python(lambda table: table.to_pandas().astype(object)),
    "pandas on Arrow": in_python(lambda table: table.to_pandas(types_mapper=pd.ArrowDtype)),
    "Polars": in_python(pl.from_arrow),
    "Arrow": in_python(lambda table: pa.concat_tables([table[:100], table[100:]])),
    "Dask": on_dask,
    "Parquet": in_file("t.parquet", parquet.write_table),
    "CSV": in_file("t.csv", lambda table, path: table.to_pandas().to_csv(path, index=False)),
    "sheet": in_file("t.xlsx", lambda table, path: table.to_pandas().to_excel(path, index=False)),
}
# What these cannot hold, or their writers cannot write.
UNFIT = {"CSV": {"far dates", "durations", "lists"}, "sheet": {"far dates", "durations", "lists", "decimals"}}
UNFIT |= {"objects": {"far dates"}, "Polars": {"periods"} if pl.__version__.startswith("1.") else set()}


@functools.cache
def expected(kind):
    X = np.column_stack([BASE, KINDS[kind][1]])
    y = (X / X.std(0)) @ np.arange(1, X.shape[1] + 1) ** 2 + NOISE
    return y, saew_jax.fit(X, y).predict(X)


@pytest.mark.parametrize(
    ("kind", "table"), [(kind, table) for kind in KINDS for table in TABLES if kind not in UNFIT.get(table, ())]
)
def test_the_model_is_that_of_the_plain_table(kind, table):
    y, plain = expected(kind)
    np.testing.assert_allclose(TABLES[table](pa.table({"x": BASE, "c": KINDS[kind][0]}), y), plain, atol=1e-5)


@pytest.mark.parametrize("names", [["collect", "shape"], ["*", "^a.*$"], ["a", "a"], ["1", "0"], ["", "columns"]])
@pytest.mark.parametrize("table", ["pandas", "pandas on Arrow", "Polars", "Arrow"])
def test_any_text_may_name_a_column(names, table):
    (y, plain), columns = expected("text"), pa.table({"x": BASE, "c": KINDS["text"][0]})
    X = {"pandas": columns.to_pandas(), "pandas on Arrow": columns.to_pandas(types_mapper=pd.ArrowDtype)}.get(table)
    if table == "Polars":
        X = pl.from_arrow(columns)
        names = ["a", "a.1"] if names == ["a", "a"] else names  # Polars itself has no repeats
    if X is None:
        X = columns.rename_columns(names)
    else:
        X.columns = names
    model = saew_jax.fit(X, y)
    np.testing.assert_allclose(model.predict(X), plain, atol=1e-5)
    assert model.feature_names[0] == names[0]


def test_integers_past_64_bits():
    y, plain = expected("floats")
    wide = [int(k) * 2**80 for k in WHOLE]
    for X in (pd.DataFrame({"x": BASE, "c": wide}), pl.DataFrame({"x": BASE, "c": pl.Series(wide, dtype=pl.Int128)})):
        np.testing.assert_allclose(saew_jax.fit(X, y).predict(X), plain, atol=1e-5)
