"""Deciding, from the first rows, what each column is."""

import argparse
import re
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from saew_jax._text import listed

from ..files import notices
from ..files.sources import Batch, Lookup
from ..files.tables import Joined, Lot
from ..inputs import arrays, cells, dates, words
from ..terms import survey
from ..terms.calendars import Calendar, Span
from ..terms.encoding import Encoding
from .encoder import words_of
from .recipe import Recipe

_IDENTIFIER = re.compile(r"(?i:(^|[ _.-])(id|uuid|guid)$|^id[ _.-])")
_DATE = re.compile(r"(?i)^date(time)?$")
_INDEX = re.compile(r"(?i)^(|unnamed: \d+|__index_level_\d+__|row[ _.]?names?)$")
_COUNTER = re.compile(r"(?i)^(index|idx|row|no\.?|#|.*id)$")
_NUMBERS, _TEXT, _DATES = "numbers", "text", "dates or times (--calendar expands them, --numeric makes days of them)"


class Sample(NamedTuple):
    columns: dict[int, Any]  # numbers, `cells.words`, or Parquet's other types
    complete: bool  # whether the file has no further row
    lots: list[Lot]
    batches: list[Batch]  # of those


def take_sample(lots: Iterator[Lot], width: int, used: Sequence[int], target: int | None, missing: list[str]) -> Sample:
    wanted, taken, batches = int(np.clip(10**6 // width, 200, 20_000)), [], []
    for lot in lots:
        taken.append(lot)
        batches.append(lot.parse(lot.pieces, (), "."))
        if sum(batch.rows for batch in batches) > wanted:
            break
    if not (rows := sum(batch.rows for batch in batches)):
        raise ValueError("The file has a header but no rows.")
    columns = {j: _joined([batch.columns[j] for batch in batches if batch.rows])[:wanted] for j in used}
    columns = {j: cells.words(each, missing) if each.type == pa.string() else each for j, each in columns.items()}
    if target is not None and 0 < columns[target].null_count < len(columns[target]):
        columns = {j: each.filter(columns[target].is_valid()) for j, each in columns.items()}
    return Sample(columns, rows <= wanted, taken, batches)


def _joined(parts: list[Any]) -> Any:
    """Files may differ in a column's type."""
    return pa.concat_arrays(
        parts if len({part.type for part in parts}) == 1 else [part.cast(pa.string()) for part in parts]
    )


def encoding(
    table: Joined, sample: Sample, used: list[int], decimal: str, options: argparse.Namespace, recipe: Recipe
) -> Encoding:
    """For the features among the `used` columns. It notes in the recipe which are dates, and which are left out."""
    lookup, found, has_constants = Lookup(table.names), [], False
    forced = dict.fromkeys(lookup.ordered(options.text, "for --text"), _TEXT)
    forced |= dict.fromkeys(lookup.ordered(options.numeric, "for --numeric"), _NUMBERS)
    dated, calendars = lookup.ordered(options.calendar, "for --calendar"), []
    for index in dated:
        if index in forced or index not in used or table.names[index] in table.periods:
            raise ValueError(f"--calendar cannot take {table.names[index]!r}: it has another part, or holds periods.")
    for index in used:
        name, column = table.names[index], sample.columns[index]
        if index in dated:
            stamps, stray = dates.stamps(column, options.missing, decimal, dates.is_day_first(name, column, None))
            if stray.any():
                raise ValueError(f"Column {name!r} has {column[int(stray.argmax())].as_py()!r}: {dates.NO_DATE}")
            recipe.dates.append(name)
            calendars.append(Calendar.planned(name, Span.of(stamps), sample.complete))
            found += survey.terms_seen(calendars[-1], bool(np.isnan(stamps.wall).any()))
            continue
        values, stray = _values(column, decimal, options.missing)
        if stray.any() and forced.get(index) != _TEXT and (unit := _unit(name, column, index in forced)):
            recipe.units[name], column = unit, cells.without_unit(column, unit)
            values, stray = _values(column, decimal, options.missing)
        marked = "an index" if name in table.index else _DATES if name in table.periods else None
        kind = forced.get(index) or marked or _kind(name, column, values, stray)
        if kind == _NUMBERS:
            if _are_dates(column, stray) or dates.are_serials(name, values):
                recipe.dates.append(name)
                values, stray = dates.days(column, options.missing, decimal, dates.is_day_first(name, column, None))
            known = values[abs(values) < arrays.LARGEST]
            found.append(
                survey.Seen(name, bool((np.isnan(values) & ~stray).any()), float(known.mean()) if len(known) else None)
            )
            has_constants |= not len(known) or known.min() == known.max()
        elif kind == _TEXT:
            found.append(_seen_text(name, column, decimal, options.missing))
        elif name or column.null_count < len(column):
            recipe.left_out.setdefault(kind, []).append(name or f"column{index + 1}")
    _tell(found, recipe, options)
    if not found:
        raise ValueError("The file has no column to learn from. Use --numeric, --text or --calendar to keep one.")
    # A column of ones may be a flag, whose blanks are yet to come.
    planned = survey.planned(found, sample.complete, options.max_levels, has_constants and not sample.complete)
    return replace(planned, missing=options.missing, calendars=calendars)


def _values(column: Any, decimal: str, missing: list[str]) -> tuple[np.ndarray, np.ndarray]:
    if column.type == pa.string() or cells.is_number_type(column) or pa.types.is_temporal(column.type):
        return cells.values(column, missing, decimal)
    return np.zeros(0), np.zeros(0, bool)


def _unit(name: str, column: Any, is_forced: bool) -> str | None:
    """A few values with a unit may as well be levels."""
    if column.type != pa.string():
        return None
    counts = cells.coded(column.drop_null()).counted()
    units = words.units(counts) if is_forced or len(counts) > words.FEW else []
    if len(units) > 1:
        raise ValueError(
            f"Column {name!r} has numbers in {' and in '.join(units)}. Use one unit, or see --text and --ignore."
        )
    return units[0] if units else None


def _tell(found: list[survey.Seen], recipe: Recipe, options: argparse.Namespace) -> None:
    for reason, names in recipe.left_out.items():
        notices.tell(f"Left out as {reason}: {listed(map(repr, names))}.")
    if recipe.units:
        notices.tell(f"Read as numbers: {listed(f'{name!r} in {unit}' for name, unit in recipe.units.items())}.")
    counts = {seen.name: len(seen.levels) for seen in found if seen.levels is not None}
    if counts and not options.scheduler:
        named = listed(f"{name!r} ({count:,})" for name, count in counts.items())
        notices.tell(f"Text columns, with an indicator for each level: {named}.")
    if cut := [repr(name) for name, count in counts.items() if count > options.max_levels]:
        notices.tell(f"Only the {options.max_levels:,} most frequent levels get one (--max-levels): {listed(cut)}.")


def _are_dates(column: Any, stray: np.ndarray) -> bool:
    if column.type != pa.string():
        return pa.types.is_temporal(column.type)
    return bool(stray.any() and cells.matches(column.drop_null(), dates.PATTERN).mean() > 0.9)


def _kind(name: str, column: Any, values: np.ndarray, stray: np.ndarray) -> str:
    """Numbers, text, or else why the column is left out."""
    if _INDEX.match(name):
        return "an index"
    if _are_dates(column, stray):
        return _DATES
    if column.type != pa.string() and not cells.is_number_type(column):
        return f"values of type {column.type}"
    values = values[~np.isnan(values)]
    if stray.any() and words.are_levels(
        len(np.unique(values)),
        pc.count_distinct(column.filter(stray)).as_py(),
        stray.sum() / (stray.sum() + len(values)),
    ):
        distinct, present = pc.count_distinct(column).as_py(), len(column) - column.null_count
        unique = survey.are_identifiers(distinct, present) or (distinct == present and _IDENTIFIER.search(name))
        return "identifiers or free text (--text keeps them)" if unique else _TEXT
    if _DATE.search(name) or dates.are_serials(name, values):
        return _DATES
    whole = len(values) > 1 and (values == np.floor(values)).all()
    counts = whole and _COUNTER.match(name) and len(values) >= 10 and (np.diff(values) > 0).all()
    return (
        "identifiers (--numeric or --text keeps them)" if whole and (counts or _IDENTIFIER.search(name)) else _NUMBERS
    )


def _seen_text(name: str, column: Any, decimal: str, missing: list[str]) -> survey.Seen:
    counts = words_of(cells.words(column, missing), decimal).counted()
    gaps = [counts.pop(word, 0) for word in ("", *map(words.level, missing), *map(words.loose_level, missing))]
    return survey.Seen(name, any(gaps), levels=Counter(dict(sorted(counts.items()))))
