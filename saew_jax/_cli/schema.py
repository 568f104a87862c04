"""Deciding, from the first rows, what each column is."""

import argparse
import re
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from .._display import text
from . import cells, sources

_IDENTIFIER = re.compile(r"(?i:(^|[ _.-])(id|uuid|guid)$|^id[ _.-])")
_DATE = re.compile(r"(?i)^date(time)?$")
_INDEX = re.compile(r"(?i)^(|unnamed: \d+|__index_level_\d+__|row[ _.]?names?)$")
_COUNTER = re.compile(r"(?i)^(index|idx|row|no\.?|#|.*id)$")


@dataclass
class Feature:
    """A column of the file that the model uses."""

    name: str
    levels: list[str] | None = None  # for text, in the order of its indicators
    slots: int = 1  # its columns in the model; text keeps spare ones for levels that come later

    def labels(self) -> list[str]:
        if self.levels is None:
            return [self.name]
        spare = (f"(spare {k})" for k in range(len(self.levels), self.slots))
        return [f"{self.name}={level}" for level in (*self.levels, *spare)]


class Sample(NamedTuple):
    columns: list[Any]  # numbers, `cells.words`, or Parquet's other types
    complete: bool  # whether the file has no further row
    pieces: list[sources.Piece]


def take_sample(source: sources.Source, pieces: Iterator[sources.Piece], missing: list[str]) -> Sample:
    wanted, taken, batches = int(np.clip(10**6 // len(source.names), 200, 20_000)), [], []
    for piece in pieces:
        taken.append(piece)
        batches.append(piece.parse((), "."))
        if sum(batch.rows for batch in batches) > wanted:
            break
    rows = sum(batch.rows for batch in batches)
    if not rows:
        raise ValueError("The file has a header but no rows.")
    columns = [pa.concat_arrays(parts)[:wanted] for parts in zip(*(b.columns for b in batches), strict=True)]
    return Sample([cells.words(c, missing) if c.type == pa.string() else c for c in columns], rows <= wanted, taken)


def features(
    names: list[str], sample: Sample, used: list[int], decimal: str, options: argparse.Namespace
) -> list[Feature]:
    """The features among the `used` columns. It tells the user of each column that is not simply numbers."""
    lookup, found = sources.Lookup(names), []
    forced = dict.fromkeys(lookup.several(options.text, "for --text"), "text")
    forced |= dict.fromkeys(lookup.several(options.numeric, "for --numeric"), "numbers")
    for index in used:
        name, column = names[index], sample.columns[index]
        kind = forced.get(index) or _kind(name, column, decimal)
        if kind == "numbers":
            found.append(Feature(name))
        elif kind == "text":
            found.append(_text_feature(name, cells.words(column, options.missing), sample.complete, options.max_levels))
        elif name or column.null_count < len(column):
            text.notice(f"Left out {repr(name) if name else f'the unnamed column {index + 1}'}: {kind}.")
    if not found:
        raise ValueError("The file has no column to learn from. Use --numeric or --text to keep one.")
    if twice := [label for label, n in Counter(x for f in found for x in f.labels()).items() if n > 1]:
        raise ValueError(f"A column and an indicator are both named {twice[0]!r}. Rename the column, or --ignore it.")
    return found


def _kind(name: str, column: Any, decimal: str) -> str:
    """One of "numbers" and "text", or else why the column is left out."""
    if _INDEX.match(name):
        return "an index"
    present = column.drop_null()
    if pa.types.is_temporal(column.type):
        return "dates or times"
    if cells.is_number_type(column):
        values = present.cast(pa.float64(), safe=False).to_numpy(zero_copy_only=False)
    elif column.type != pa.string():
        return f"values of type {column.type}"
    else:
        values, stray = cells.numbers(present, decimal)
        if stray.any() and cells.matches(present, cells.DATE).mean() > 0.9:
            return "dates or times"
        values = values[~stray]
        # Words among many different numbers are mistakes, and will be reported as such.
        if len(values) < len(present) / 2 and len(np.unique(values)) <= 20:
            distinct = pc.count_distinct(present).as_py()
            unique = distinct > 0.9 * len(present) and (distinct >= 20 or _IDENTIFIER.search(name))
            return "an identifier, or free text (--text keeps it)" if unique else "text"
    if _DATE.search(name):
        return "dates or times (--numeric keeps them)"
    whole = len(values) > 1 and (values == np.floor(values)).all()
    counts = whole and _COUNTER.match(name) and len(values) >= 10 and (np.diff(values) > 0).all()
    if whole and (counts or _IDENTIFIER.search(name)):
        return "an identifier (--numeric or --text keeps it)"
    return "numbers"


def _text_feature(name: str, column: Any, complete: bool, limit: int) -> Feature:
    counts = Counter(map(sources.tidy, column.drop_null().to_pylist()))
    levels = sorted(word for word, _ in counts.most_common(limit))
    dropped = f", the most frequent of {len(counts)} (see --max-levels)" if len(counts) > limit else ""
    text.notice(f"Column {name!r} is text: {len(levels)} indicators{dropped}.")
    return Feature(name, levels, max(len(levels), 1) if complete else min(limit, 2 * len(levels) + 16))
