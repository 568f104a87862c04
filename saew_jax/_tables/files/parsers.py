"""Parsing rows of delimited text, by the fastest reader that cannot misread them."""

import itertools
from collections.abc import Collection, Iterator

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from pyarrow import csv as arrow_csv

from ..inputs import cells
from . import records, streams
from .layout import Layout
from .sources import Cells, Hints

_COMMON_MISSING = ["NA", "NaN", "nan", "null", "NULL", "?"]
# Polars is the faster reader, but takes a while to load. It is used from this line of a file on, or this many bytes.
_FAST_LINE, _FAST_BYTES = 100_000, 2**22


class Parser:
    def __init__(self, names: list[str], layout: Layout, hints: Hints, is_spaced: bool) -> None:
        """Text `is_spaced` if quotes follow a space."""
        self._names, self._layout, self._hints, self._spaced = names, layout, hints, is_spaced

    def parsed(self, data: bytes, line: int, plain: Collection[int], decimal: str) -> Cells:
        """From fast and strict to slow and lenient: with numbers parsed, all as text, then row by row."""

        def where(row: int) -> str:
            return f"line {next(itertools.islice(self._rows(data, line), row, None)).line}"

        if plain and (line > _FAST_LINE or len(data) > _FAST_BYTES) and (columns := self._polars(data, plain, decimal)):
            return Cells(columns, where)
        for numeric in () if self._spaced else (plain, ()) if plain else ((),):
            try:
                columns = self._arrow(data, numeric, decimal)
            except pa.ArrowInvalid:
                continue
            if self._hints.keeps_blank_rows or not (blank := _blank(columns)).any():
                return Cells(columns, where)
            if not numeric:
                return Cells([column.filter(~blank) for column in columns], where)
        return Cells(self._row_by_row(data, line), where)

    def _polars(self, data: bytes, numeric: Collection[int], decimal: str) -> list[pa.Array] | None:
        """It fills short rows and empty lines up without a word, so it gets only what it cannot misread."""
        import polars

        delimiter = self._layout.delimiter
        if b'"' in data or decimal != ".":
            return None
        types = {str(j): polars.Float64() if j in numeric else polars.String() for j in range(len(self._names))}
        gaps = _COMMON_MISSING if len(numeric) == len(types) and b"N" in data else None  # in text, NA may be a level
        try:
            frame = polars.read_csv(
                data, has_header=False, schema=types, separator=delimiter, quote_char=None, null_values=gaps
            )
        except polars.exceptions.PolarsError:
            return None
        table = frame.rechunk().to_arrow(compat_level=polars.CompatLevel.oldest())
        columns = [
            each if j in numeric else each.cast(pa.string()).fill_null("") for j, each in enumerate(table.columns)
        ]
        columns = list(map(cells.simple, columns))
        is_short = table.columns[-1].null_count and streams.count(data, delimiter) != len(table) * (len(columns) - 1)
        return None if is_short or _blank(columns).any() else columns

    def _arrow(self, data: bytes, numeric: Collection[int], decimal: str) -> list[pa.Array]:
        types = {str(j): pa.float64() if j in numeric else pa.string() for j in range(len(self._names))}
        gaps = ["", *_COMMON_MISSING, *self._hints.missing]
        table = arrow_csv.read_csv(
            pa.py_buffer(data),
            arrow_csv.ReadOptions(column_names=list(types), use_threads=False, block_size=len(data) + 1),
            arrow_csv.ParseOptions(delimiter=self._layout.delimiter, newlines_in_values=True),
            arrow_csv.ConvertOptions(column_types=types, null_values=gaps, decimal_point=decimal),
        )
        return list(map(cells.simple, table.columns))

    def _rows(self, data: bytes, line: int) -> Iterator[records.Record]:
        found = records.of(data, self._layout.delimiter, line, self._hints.keeps_blank_rows)
        return (record for record in found if not record.is_comment or len(record.fields) == self._layout.width)

    def _row_by_row(self, data: bytes, line: int) -> list[pa.Array]:
        width, rows = len(self._names), []
        least = max(j + 1 for j, name in enumerate(self._names) if name or j == 0)
        for record in self._rows(data, line):
            if (len(record.fields) < least and record.filled) or records.filled(record.fields[width:]):
                raise ValueError(
                    f"Line {record.line} has {len(record.fields)} fields, but the "
                    f"{'header' if self._layout.header else 'first row'} has {least}. "
                    "Mend the row, or see --delimiter and --skip-rows."
                )
            rows.append([*record.fields, *[""] * (width - len(record.fields))])
        return [pa.array([row[j] for row in rows], pa.string()) for j in range(width)]


def _blank(columns: list[pa.Array]) -> np.ndarray:
    blank = np.ones(len(columns[0]), bool)
    for column in columns:
        empty = pc.equal(pc.utf8_trim_whitespace(column), "") if column.type == pa.string() else column.is_null()
        blank &= empty.to_numpy(zero_copy_only=False)
        if not blank.any():
            break
    return blank
