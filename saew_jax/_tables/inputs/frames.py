"""pandas, Polars and Arrow tables, through narwhals."""

import copy
import datetime
import functools
from collections.abc import Sequence
from decimal import Decimal
from numbers import Real
from typing import Any, Literal

import narwhals.stable.v2 as nw
import numpy as np

from ..terms.calendars import Calendar, Stamps
from . import stamps, words
from .arrow import stored_by_pandas
from .words import Words

Kind = Literal["numbers", "text", "dates", "nested"]
# Types that NumPy has too, so that the frame converts at once.
_PLAIN = {nw.Float64, nw.Float32, nw.Int64, nw.Int32, nw.Int16, nw.Int8, nw.UInt32, nw.UInt16, nw.UInt8}
_DATES = datetime.date, datetime.time, datetime.timedelta, np.datetime64


class Frame:
    """Inside, columns go by their numbers: pandas makes attributes of names, and Polars patterns."""

    def __init__(self, native: Any, argument: str) -> None:
        self.argument, native = argument, nw.to_native(native, pass_through=True)
        if hasattr(type(native), "collect"):
            raise ValueError(f"{argument} is a lazy frame. Collect it, or pass an iterator of its batches.")
        labels, index, periods, self._frame = _numbered(native)
        self._keys = dict(
            zip(words.distinct_names(list(map(words.column_name, labels))), self._frame.columns, strict=True)
        )
        self._periods, self.rows = periods, len(self._frame)
        # A stored index is no feature, but a model may have been fitted on it as one.
        self.names = tuple(name for name in self._keys if name not in index)
        self._terms: dict[str, Calendar] = {}
        self._walls: dict[str, np.ndarray] = {}  # for each calendar

    def stamps(self, name: str) -> Stamps:
        if name not in self._keys:
            raise ValueError(f"{self.argument} has no column {name!r} for the calendar.")
        column, label = self._column(name), f"{self.argument} column {name!r}"
        if name in self._periods:
            raise ValueError(f"{label} has periods that Arrow holds as numbers. Convert them with to_timestamp().")
        return stamps.of(column, label)

    def dated(self, calendars: Sequence[Calendar]) -> "Frame":
        """With the terms of these calendars, unless it has them already. They are computed a slice at a time."""
        dated = copy.copy(self)
        for calendar in (each for each in calendars if each.name in self._keys or each.terms[0] not in self._keys):
            dated._walls = dated._walls | {calendar.name: calendar.local(self.stamps(calendar.name))}
            dated._terms = dated._terms | dict.fromkeys(calendar.terms, calendar)
            dated.names += tuple(calendar.terms)
        return dated

    def take(self, rows: np.ndarray) -> "Frame":
        taken = copy.copy(self)
        taken._frame, taken.rows = self._frame[rows], len(rows)
        taken._walls = {name: wall[rows] for name, wall in self._walls.items()}
        return taken

    def require(self, names: Sequence[str]) -> None:
        if missing := [name for name in names if name not in self._keys and name not in self._terms]:
            listed = ", ".join(map(repr, missing[:5])) + (f" and {len(missing) - 5} more" if len(missing) > 5 else "")
            raise ValueError(f"{self.argument} lacks columns that the model was fitted on: {listed}.")

    @functools.cached_property
    def _types(self) -> dict[str, Any]:
        return dict(zip(self._keys, self._frame.schema.values(), strict=True))

    def _column(self, name: str) -> Any:
        return self._frame.get_column(self._keys[name])

    def kind(self, name: str) -> Kind:
        if name in self._terms:
            return "numbers"
        dtype = self._types[name]
        if dtype.is_temporal() or name in self._periods:
            return "dates"
        if dtype.is_numeric() or dtype == nw.Boolean:
            return "numbers"
        if dtype.is_nested() or dtype == nw.Binary:
            return "nested"
        if dtype in (nw.Categorical, nw.Enum):
            return "text"
        # Python objects. narwhals calls them strings even if they are all missing.
        values = self._column(name).drop_nulls()
        return _kind_of((values.head(1) if dtype == nw.String else values).to_list())

    def declared(self, name: str) -> list[str] | None:
        """The levels of a categorical column. Polars shares those of `Categorical` between columns."""
        dtype = self._types[name]
        if dtype == nw.Enum:
            return [str(level) for level in dtype.categories]
        if dtype != nw.Categorical:
            return None
        if self._frame.implementation.is_polars():
            return []
        return list(map(str, self._column(name).cat.get_categories().to_list()))

    def numbers(self, names: Sequence[str], part: slice) -> np.ndarray:
        """(rows, names) in float64, with NaN for a gap. It may be a view of the frame."""
        if not self._terms:
            return self._own_numbers(names, part)
        own = [name for name in names if name not in self._terms]
        columns = dict(zip(own, self._own_numbers(own, part).T, strict=True))
        for name in names:
            if name not in columns:
                calendar = self._terms[name]
                columns.update(zip(calendar.terms, calendar.values(self._walls[calendar.name][part]).T, strict=True))
        return np.column_stack([columns[name] for name in names])

    def _own_numbers(self, names: Sequence[str], part: slice) -> np.ndarray:
        rows = self._frame[part]
        if not names:
            return np.zeros((len(rows), 0))
        keys = [self._keys[name] for name in names]
        rows = rows if len(keys) == len(self._keys) and keys == rows.columns else rows.select(keys)
        if all(self._types[name] in _PLAIN for name in names):
            values = rows.to_numpy()
            if values.dtype.kind in "iuf":
                return values.astype(float, copy=False)
        pairs = zip(names, keys, strict=True)
        return np.column_stack([self._floats(name, rows.get_column(key), part.start) for name, key in pairs])

    def _floats(self, name: str, column: Any, first_row: int) -> np.ndarray:
        if column.dtype.is_numeric() or column.dtype == nw.Boolean:
            # The usual cast of Arrow's arrays, also inside pandas, refuses to round a wide integer.
            if column.implementation.is_pyarrow():
                return column.to_native().cast("float64", safe=False).to_numpy()
            if column.implementation.is_pandas_like():
                return column.to_native().to_numpy(float, na_value=np.nan)
            return np.asarray(column.cast(nw.Float64).to_numpy(), float)
        found = np.full(len(column), np.nan)
        for row, value in zip(np.flatnonzero(~column.is_null().to_numpy()), column.drop_nulls().to_list(), strict=True):
            number = words.number(value) if isinstance(value, str) else value
            if not isinstance(number, Real | Decimal | np.bool_):
                where = f"{self.argument} column {name!r} has {value!r} at row {first_row + row}"
                raise ValueError(f"{where}, which is not a number.")
            found[row] = number
        return found

    def words(self, name: str, part: slice) -> Words:
        column = self._column(name)[part]
        present, places = np.flatnonzero(~column.is_null().to_numpy()), dict[object, int]()
        codes = np.full(len(column), -1)
        try:
            codes[present] = [places.setdefault(value, len(places)) for value in column.drop_nulls().to_list()]
        except TypeError as error:
            raise ValueError(f"{self.argument} column {name!r} has a value that is not text: {error}.") from None
        return Words(["" if value != value else str(value) for value in places], codes)


def _numbered(native: Any) -> tuple[list[object], set[str], set[str], Any]:
    """The columns' labels, those of a stored index and of periods, and the frame with numbers for names."""
    index, periods = set[str](), set[str]()
    if hasattr(native, "iloc"):
        labels, native = list(native.columns), native.copy(deep=False)
        native.columns = list(map(str, range(len(labels))))
        for key, dtype in zip(native.columns, native.dtypes, strict=True):
            if hasattr(getattr(dtype, "pyarrow_dtype", None), "index_type"):  # a dictionary, which narwhals cannot read
                native[key] = native[key].array.__arrow_array__().to_pandas().array
    elif hasattr(native, "clone"):
        labels, native = list(native.columns), native.clone()
        native.columns = list(map(str, range(len(labels))))
    else:
        if not hasattr(native, "combine_chunks"):
            found = nw.from_native(native, eager_only=True, pass_through=True)
            native = (
                found.to_arrow()
                if isinstance(found, nw.DataFrame)
                else nw.from_arrow(native, backend="pyarrow").to_native()
            )
        labels, (index, periods) = native.column_names, stored_by_pandas(native.schema)
        native = native.rename_columns(list(map(str, range(len(labels)))))
    return labels, index, periods, nw.from_native(native, eager_only=True)


def _kind_of(values: list[object]) -> Kind:
    """A column without a value counts as numbers until it shows some text."""
    types = set(map(type, values))
    if all(issubclass(each, Real | Decimal | np.bool_) for each in types):
        return "numbers"
    if all(issubclass(each, _DATES) or each.__name__ == "Period" for each in types):
        return "dates"
    return "nested" if any(issubclass(each, list | dict | set | bytes | np.ndarray) for each in types) else "text"
