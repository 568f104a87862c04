"""What a cell holds: a number as people write them, a word, or nothing."""

import functools
from collections.abc import Collection
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from .words import MISSING, NO_NUMBER, Words, sentinels

_NULL, _FALSE = pa.scalar(None, pa.string()), pa.scalar(False)
_SPACES = " \u00a0\u202f\u2009'\u2019"
# A column like this shows its mark without being parsed under both.
_PLAIN_POINT = r"^-?(0\.\d+|\d*\.(\d\d?|\d{4,}))$"


def is_number_type(column: Any) -> bool:
    kinds = pa.types.is_integer, pa.types.is_floating, pa.types.is_decimal, pa.types.is_boolean
    return any(kind(column.type) for kind in kinds)


def words(column: Any, missing: Collection[str], usual: Collection[str] = MISSING) -> Any:
    """The trimmed text of each cell, and null where it is missing."""
    trimmed = pc.utf8_trim_whitespace(column.cast(pa.string()))
    absent = pc.is_in(pc.utf8_lower(trimmed), _as_array(*usual, *(word.lower() for word in missing)))
    return pc.if_else(absent, _NULL, trimmed) if absent.true_count else trimmed


@functools.lru_cache
def _as_array(*words: str) -> Any:
    return pa.array(words)


def coded(cells: Any) -> Words:
    """Of `words`."""
    found = cells.dictionary_encode()
    return Words(found.dictionary.to_pylist(), found.indices.fill_null(-1).to_numpy())


def matches(cells: Any, pattern: str) -> np.ndarray:
    return pc.match_substring_regex(cells, pattern).fill_null(_FALSE).to_numpy(zero_copy_only=False)


def values(column: Any, missing: Collection[str], decimal: str) -> tuple[np.ndarray, np.ndarray]:
    """A column of any type as numbers, NaN where there is none; and which cells hold something else."""
    if is_number_type(column):
        found, stray = column.cast(pa.float64(), safe=False).to_numpy(zero_copy_only=False), np.zeros(len(column), bool)
    else:
        found, stray = numbers(words(column, [*missing, *NO_NUMBER]), decimal if column.type == pa.string() else ".")
    return (np.where(np.isin(found, gaps), np.nan, found) if len(gaps := sentinels(missing)) else found), stray


def without_unit(column: Any, unit: str | None) -> Any:
    return (
        pc.replace_substring_regex(column, rf"\s*\Q{unit}\E\s*$", "") if unit and column.type == pa.string() else column
    )


def numbers(cells: Any, decimal: str) -> tuple[np.ndarray, np.ndarray]:
    """The values of `words`, NaN where there is none, and which cells hold something else than a number."""
    if decimal == ".":
        try:
            return cells.cast(pa.float64()).to_numpy(zero_copy_only=False), np.zeros(len(cells), bool)
        except pa.ArrowInvalid:
            pass
    group, mark = f"[{_SPACES}{',' if decimal == '.' else '.'}]", f"[{decimal}]"
    bare = pc.replace_substring_regex(
        pc.utf8_normalize(pc.utf8_lower(cells), "NFKC"), r"[\s\x{a0}]*[$€£¥%][\s\x{a0}]*", ""
    )
    for pattern, replacement in (
        ("\u2212", "-"),
        (r"^\((.*)\)$", r"-\1"),
        ("^(.*)-$", r"-\1"),
        ("^true$", "1"),
        ("^false$", "0"),
    ):
        bare = pc.replace_substring_regex(bare, pattern, replacement)
    whole = (
        rf"(\d+|[1-9]\d{{0,2}}({group}\d{{3}})+|[1-9]\d?(,\d\d)+,\d{{3}})"
        if decimal == "."
        else rf"(\d+|[1-9]\d{{0,2}}({group}\d{{3}})+)"
    )
    valid = matches(bare, rf"^[+-]?(({whole}({mark}\d*)?|{mark}\d+)(e[+-]?\d+)?|inf|infinity)$")
    plain = pc.replace_substring(pc.replace_substring_regex(bare, group, ""), decimal, ".")
    values = pc.if_else(valid, plain, None).cast(pa.float64()).to_numpy(zero_copy_only=False)
    return values / np.where(matches(cells, "%$"), 100, 1), ~valid & cells.is_valid().to_numpy(zero_copy_only=False)


def decimal_mark(columns: dict[str, Any], delimiter: str | None, usual: str | None) -> str | None:
    """The mark under which the columns (of `words`) read as numbers, if that matters.

    If both do, and differ, it is the `usual` one, or else an error.
    """
    votes, doubt = {".": 0, ",": 0}, None
    for name, cells in columns.items():
        cells = cells.filter(pc.match_substring_regex(cells, "[.,]"))[:500]
        if not len(cells):
            continue
        if matches(cells, _PLAIN_POINT).mean() > 0.5:
            votes["."] += 1
            continue
        (point, not_point), (comma, not_comma) = numbers(cells, "."), numbers(cells, ",")
        if min(not_point.mean(), not_comma.mean()) > 0.5:
            continue
        if not_point.sum() != not_comma.sum():
            votes["." if not_point.sum() < not_comma.sum() else ","] += 1
        elif (differ := ~not_point & ~not_comma & (point != comma)).any():
            example = cells[int(differ.argmax())].as_py()
            # Semicolons hint at decimal commas, so that there even 1.234 is in doubt.
            if delimiter == ";" or ("," in example and delimiter != ","):
                doubt = doubt or (name, example)
    if votes["."] != votes[","]:
        return max(votes, key=votes.__getitem__)
    if doubt and not usual:
        raise ValueError(
            f"Column {doubt[0]!r} has {doubt[1]!r}, where the mark may be decimal or separate thousands. "
            "Pass --decimal . or --decimal , to say which is the decimal mark."
        )
    return usual
