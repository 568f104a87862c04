"""Any frame, and any batch of a file, as Arrow columns by name."""

import functools
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass, field
from decimal import Decimal
from numbers import Real
from typing import TYPE_CHECKING

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from . import cells, words

if TYPE_CHECKING:
    import pandas
    import polars


@dataclass(frozen=True)
class Dialect:
    """How a file writes its cells. Unlike a frame, it has no type for codes and no null, so words stand in."""

    missing: Sequence[str] = ()  # further words for a gap
    decimal: str = "."
    day_first: Mapping[str, bool] = field(default_factory=dict)  # for the columns of dates that show it


class Frame:
    """Columns that are Arrow's already. `where` gives a row's place in its file, for an error."""

    def __init__(
        self,
        columns: Mapping[str, pa.Array | pa.ChunkedArray],
        rows: int,
        dialect: Dialect | None = None,
        where: Callable[[int], str] | None = None,
        index: Collection[str] = (),
        periods: Collection[str] = (),
    ) -> None:
        self.rows, self.dialect, self.where, self.periods = rows, dialect, where, periods
        self.argument, self.first_row, self._columns = "X", 0, columns
        # A stored index is no feature, but a model may have been fitted on it as one.
        self.names = tuple(name for name in columns if name not in index)

    def _arrow(self, name: str) -> pa.Array | pa.ChunkedArray:
        return self._columns[name]

    def column(self, name: str) -> pa.Array:
        return cells.simple(self._arrow(name))

    def is_plain(self, name: str) -> bool:
        """Whether its type is one of numbers."""
        return cells.are_numbers(self._arrow(name).type) and name not in self.periods

    def declared(self, name: str) -> list[str] | None:
        """The levels of a categorical column."""
        if not pa.types.is_dictionary((column := self._arrow(name)).type):
            return None
        levels = (column.combine_chunks() if isinstance(column, pa.ChunkedArray) else column).dictionary
        return levels.drop_null().cast(pa.string()).to_pylist()

    def matrix(self, names: Sequence[str], part: slice) -> np.ndarray:
        """Of plain columns: (rows, names) in float64, with NaN for a gap. It may be a view of the frame."""
        count, floats = len(range(self.rows)[part]), pa.float64()
        if not (names and count):
            return np.zeros((count, len(names)))
        columns = (cells.simple(self._arrow(name)[part]) for name in names)
        columns = (each if each.type == floats else each.cast(floats, safe=False) for each in columns)
        return pa.record_batch(list(columns), list(names)).to_tensor(null_to_nan=True).to_numpy()

    def numbers(self, name: str, flags: str = "--missing and --decimal") -> np.ndarray:
        """Of a column of any type, with NaN for a gap."""
        dialect = self.dialect or Dialect()
        values, stray = cells.numbers(self.column(name), dialect.missing, dialect.decimal)
        self.refuse(name, stray, "not a number", flags)
        return values

    def numeric(self, names: Sequence[str]) -> "Frame":
        """In which those columns are plain."""
        if all(map(self.is_plain, names)):
            return self
        return Frame({name: pa.array(self.numbers(name)) for name in names}, self.rows)

    def take(self, rows: np.ndarray) -> "Frame":
        columns, where = {name: self._arrow(name).take(rows) for name in self._columns}, self.where
        return Frame(columns, len(rows), self.dialect, where and (lambda row: where(rows[row])), (), self.periods)

    def require(self, names: Collection[str]) -> None:
        if missing := [name for name in names if name not in self._columns]:
            listed = ", ".join(map(repr, missing[:5])) + (f" and {len(missing) - 5} more" if len(missing) > 5 else "")
            raise ValueError(f"{self.argument} lacks columns that the model needs: {listed}.")

    def refuse(self, name: str, bad: np.ndarray, reason: str, flags: str = "") -> None:
        """Raise at the first `bad` cell, if there is one. The `flags` may help the user of a file."""
        if not bad.any():
            return
        row = int(bad.argmax())
        value = self.column(name)[row].as_py()
        shown, remedy = "" if value is None else str(value)[:60], f" Mend it, or see {flags}." * bool(flags)
        if self.where:
            raise ValueError(f"At {self.where(row)}, column {name!r} has {shown!r}: {reason}.{remedy}")
        raise ValueError(f"{self.argument} column {name!r} has {shown!r} at row {self.first_row + row}: {reason}.")

    def __getstate__(self) -> dict[str, object]:
        return vars(self) | {"where": None}  # it holds the file's bytes


class _Pandas(Frame):
    """A column is converted when it is asked for. NumPy's numbers need not be, which would copy a wide table."""

    def __init__(self, native: "pandas.DataFrame") -> None:
        super().__init__({name: j for j, name in enumerate(_names(native.columns))}, len(native))
        self._native, self._converted = native, dict[str, pa.Array]()
        self._is_numpy = [isinstance(dtype, np.dtype) and dtype.kind in "biuf" for dtype in native.dtypes]

    def _arrow(self, name: str) -> pa.Array:
        if name not in self._converted:
            self._converted[name] = _of_series(self._native.iloc[:, self._columns[name]])
        return self._converted[name]

    def is_plain(self, name: str) -> bool:
        return self._is_numpy[self._columns[name]] or super().is_plain(name)

    def matrix(self, names: Sequence[str], part: slice) -> np.ndarray:
        places = [self._columns[name] for name in names]
        if not all(self._is_numpy[j] for j in places):
            return super().matrix(names, part)
        rows = self._native.iloc[part]
        return (rows if tuple(names) == self.names else rows.take(places, axis=1)).to_numpy(float)

    def take(self, rows: np.ndarray) -> Frame:
        return _Pandas(self._native.iloc[rows])


class Numbers(Frame):
    """An array's columns under these names. `part` gives some of its rows, checked."""

    def __init__(self, names: Sequence[str], rows: int, part: Callable[[slice], np.ndarray]) -> None:
        super().__init__({name: j for j, name in enumerate(names)}, rows)
        self._part = part

    def _arrow(self, name: str) -> pa.Array:
        return pa.array(self.matrix([name], slice(0, self.rows))[:, 0])

    def is_plain(self, name: str) -> bool:
        return True

    def matrix(self, names: Sequence[str], part: slice) -> np.ndarray:
        return self._part(part)[:, [self._columns[name] for name in names]].astype(float)


def of(native: object) -> Frame:
    native = native.to_native() if hasattr(type(native), "to_native") else native  # type: ignore[attr-defined]
    if hasattr(type(native), "collect"):
        raise ValueError("A lazy frame cannot be read. Collect it, or pass an iterator of its batches.")
    if isinstance(native, Frame):
        return native
    if hasattr(type(native), "iloc"):
        return _Pandas(native)
    if hasattr(type(native), "get_columns"):
        return _of_polars(native)  # type: ignore[arg-type]
    table = pa.table(native)
    columns = dict(zip(_names(table.column_names), table.columns, strict=True))
    return Frame(columns, len(table), None, None, *stored_by_pandas(table.schema))


def joined(frames: Sequence[Frame]) -> Frame:
    """Of a file's batches, which may differ in a column's type."""
    first, starts = frames[0], np.cumsum([0, *(each.rows for each in frames)])
    decimal = (first.dialect or Dialect()).decimal

    def whole(name: str) -> pa.Array:
        parts = [each.column(name) for each in frames]
        if len({part.type for part in parts}) > 1:
            pointed = functools.partial(pc.replace_substring, pattern=".", replacement=decimal)
            parts = [pointed(part.cast(pa.string())) if cells.are_numbers(part.type) else part for part in parts]
            parts = [part.cast(pa.string()) for part in parts]
        return pa.concat_arrays(parts)

    def where(row: int) -> str:
        at = int(np.searchsorted(starts, row, "right")) - 1
        return (frames[at].where or str)(row - starts[at])

    return Frame({name: whole(name) for name in first.names}, int(starts[-1]), first.dialect, where, (), first.periods)


def stored_by_pandas(schema: pa.Schema) -> tuple[set[str], set[str]]:
    """The columns of an Arrow table that were the index, and those that were periods. Both may look like numbers."""
    index = {name for name in (schema.pandas_metadata or {}).get("index_columns", ()) if isinstance(name, str)}

    def extension(field: pa.Field) -> str:
        return getattr(field.type, "extension_name", (field.metadata or {}).get(b"ARROW:extension:name", b"").decode())

    return index, {field.name for field in schema if extension(field) == "pandas.period"}


def _names(labels: Collection[object]) -> list[str]:
    return words.distinct_names(list(map(words.column_name, labels)))


def _of_polars(native: "polars.DataFrame") -> Frame:
    import polars

    def converted(column: polars.Series) -> pa.Array:
        if column.dtype == polars.Categorical:  # whose levels all columns share
            column = column.cast(polars.String)
            column = column.cast(polars.Enum(column.drop_nulls().unique().sort()))
        elif column.dtype.is_integer() and "128" in str(column.dtype):
            column = column.cast(polars.Float64)
        return _of_objects(column.to_list()) if column.dtype == polars.Object else column.to_arrow()

    return Frame({column.name: converted(column) for column in native.get_columns()}, len(native))


def _of_series(column: "pandas.Series") -> pa.Array:
    if column.dtype.name == "category":
        codes, levels = column.cat.codes.to_numpy(), pa.array(list(map(str, column.cat.categories)), pa.string())
        return pa.DictionaryArray.from_arrays(pa.array(codes, mask=codes < 0), levels)
    if column.dtype.name.startswith("period"):
        return pa.array(column.dt.to_timestamp())
    if column.dtype.name.startswith(("object", "Sparse", "complex", "interval")):
        return _of_objects(column.astype(object).where(column.notna(), None).tolist())
    return pa.array(column)


def _of_objects(values: list[object]) -> pa.Array:
    """Those of mixed types become text. So do dates with mere offsets, which Arrow would move to the first one's."""
    try:
        found = pa.array(values, from_pandas=True)
        if "/" in (getattr(found.type, "tz", None) or "/") and not isinstance(found.type, pa.BaseExtensionType):
            return found
    except (pa.ArrowException, OverflowError, TypeError):
        if all(isinstance(value, Real | Decimal | np.bool_ | None) for value in values):
            return pa.array(np.array(values, float))
    return pa.array([None if value is None else str(value) for value in values], pa.string())
