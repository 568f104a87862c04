"""What a cell of an Arrow column holds: a number as people write them, a word, or nothing."""

import functools
from collections.abc import Collection, Mapping

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from .words import MISSING, NO_NUMBER, without_sentinels

_SPACES = " \u00a0\u202f\u2009'\u2019"
# A column like this shows its mark without being parsed under both.
_PLAIN_POINT = r"^-?(0\.\d+|\d*\.(\d\d?|\d{4,}))$"
_WITH_UNIT = r"^[-+]?\d[\d.,]*\s?(?P<unit>[\pL°][\pL\p{No}/]{0,7})$"
_PER_SECOND = {"s": 1, "ms": 1e3, "us": 1e6, "ns": 1e9}


def are_numbers(kind: pa.DataType) -> bool:
    return any(
        test(kind) for test in (pa.types.is_floating, pa.types.is_integer, pa.types.is_decimal, pa.types.is_boolean)
    )


def are_words(column: pa.Array) -> bool:
    return bool(column.type == pa.string())


def simple(column: pa.Array | pa.ChunkedArray) -> pa.Array:
    """In one piece, without a dictionary or an extension, and with one type for text."""
    column = column.combine_chunks() if isinstance(column, pa.ChunkedArray) and column.num_chunks != 1 else column
    column = column.chunk(0) if isinstance(column, pa.ChunkedArray) else column
    if pa.types.is_dictionary(column.type):
        return simple(column.dictionary).take(column.indices)
    if isinstance(column.type, pa.BaseExtensionType):
        return column.storage
    return column.cast(pa.string()) if column.type in (pa.large_string(), pa.string_view(), pa.null()) else column


def words(column: pa.Array, missing: Collection[str]) -> pa.Array:
    """The trimmed text of each cell, and null where that is one of the `missing`, in any case."""
    trimmed = pc.utf8_trim_whitespace(column.cast(pa.string()))
    absent = pc.is_in(pc.utf8_lower(trimmed), _lowered(*missing))
    return pc.if_else(absent, None, trimmed) if absent.true_count else trimmed


@functools.lru_cache
def _lowered(*words: str) -> pa.Array:
    return pa.array([word.lower() for word in words], pa.string())


def coded(words: pa.Array, decimal: str | None = None) -> tuple[list[str], np.ndarray]:
    """The distinct ones as they appear, with a point for a `decimal` comma. And each row's place among them, or -1."""
    found = words.dictionary_encode()
    distinct = found.dictionary
    if decimal == ",":
        distinct = pc.replace_substring_regex(distinct, r"^(-?\d+),(\d+)$", r"\1.\2")
    return distinct.to_pylist(), found.indices.fill_null(-1).to_numpy()


def matches(words: pa.Array, pattern: str) -> np.ndarray:
    return pc.match_substring_regex(words, pattern).fill_null(False).to_numpy(zero_copy_only=False)


def floats(column: pa.Array) -> np.ndarray:
    """Of numbers; or in seconds, of anything that counts time."""
    if not pa.types.is_temporal(column.type):
        return column.cast(pa.float64(), safe=False).to_numpy(zero_copy_only=False)
    column = column.cast(pa.timestamp("ms")) if pa.types.is_date(column.type) else column
    return (
        floats(column.view(pa.int32() if column.type.bit_width == 32 else pa.int64())) / _PER_SECOND[column.type.unit]
    )


def numbers(
    column: pa.Array, missing: Collection[str], decimal: str, unit: str | None = None
) -> tuple[np.ndarray, np.ndarray]:
    """A column of any type as numbers, NaN where there is none; and which cells hold something else."""
    if are_numbers(column.type) or pa.types.is_duration(column.type):
        return without_sentinels(floats(column), missing), np.zeros(len(column), bool)
    if unit and are_words(column):
        column = pc.replace_substring_regex(column, rf"\s*\Q{unit}\E\s*$", "")
    found, stray = _parsed(words(column, [*MISSING, *NO_NUMBER, *missing]), decimal)
    return without_sentinels(found, missing), stray


def _parsed(words: pa.Array, decimal: str) -> tuple[np.ndarray, np.ndarray]:
    if decimal == ".":
        try:
            return floats(words), np.zeros(len(words), bool)
        except pa.ArrowInvalid:
            pass
    group, mark = f"[{_SPACES}{',' if decimal == '.' else '.'}]", f"[{decimal}]"
    bare = pc.utf8_normalize(pc.utf8_lower(words), "NFKC")
    for pattern, replacement in (
        (r"[\s\x{a0}]*[$€£¥%][\s\x{a0}]*", ""),
        ("\u2212", "-"),
        (r"^\((.*)\)$", r"-\1"),
        ("^(.*)-$", r"-\1"),
        ("^true$", "1"),
        ("^false$", "0"),
    ):
        bare = pc.replace_substring_regex(bare, pattern, replacement)
    lakhs = r"|[1-9]\d?(,\d\d)+,\d{3}" * (decimal == ".")
    whole = rf"(\d+|[1-9]\d{{0,2}}({group}\d{{3}})+{lakhs})"
    valid = matches(bare, rf"^[+-]?(({whole}({mark}\d*)?|{mark}\d+)(e[+-]?\d+)?|inf|infinity)$")
    plain = pc.replace_substring(pc.replace_substring_regex(bare, group, ""), decimal, ".")
    values = floats(pc.if_else(valid, plain, None)) / np.where(matches(words, "%$"), 100, 1)
    return values, ~valid & words.is_valid().to_numpy(zero_copy_only=False)


def units(column: pa.Array) -> tuple[list[str], np.ndarray]:
    """Those that follow a number, as in 39.1 mm, `coded`."""
    return coded(pc.struct_field(pc.extract_regex(words(column, ()), _WITH_UNIT), "unit"))


def decimal_mark(columns: Mapping[str, pa.Array], delimiter: str | None, usual: str | None) -> str | None:
    """The mark under which these columns of text read as numbers, if that matters.

    If both do, and differ, it is the `usual` one, or else an error.
    """
    votes, ambiguous = {".": 0, ",": 0}, None
    for name, column in columns.items():
        marked = words(column.filter(pc.match_substring_regex(column, "[.,]"))[:500], NO_NUMBER).drop_null()
        if not len(marked):
            continue
        if matches(marked, _PLAIN_POINT).mean() > 0.5:
            votes["."] += 1
            continue
        (point, not_point), (comma, not_comma) = _parsed(marked, "."), _parsed(marked, ",")
        if min(not_point.mean(), not_comma.mean()) > 0.5:
            continue
        if not_point.sum() != not_comma.sum():
            votes["." if not_point.sum() < not_comma.sum() else ","] += 1
        elif (differ := ~not_point & ~not_comma & (point != comma)).any():
            example = marked[int(differ.argmax())].as_py()
            # Semicolons hint at decimal commas, so that there even 1.234 is ambiguous.
            if delimiter == ";" or ("," in example and delimiter != ","):
                ambiguous = ambiguous or (name, example)
    if votes["."] != votes[","]:
        return max(votes, key=votes.__getitem__)
    if ambiguous and not usual:
        raise ValueError(
            f"Column {ambiguous[0]!r} has {ambiguous[1]!r}, where the mark may be decimal or separate thousands. "
            "Pass --decimal . or --decimal , to say which is the decimal mark."
        )
    return usual
