"""What some rows show of a column. Parts of a table are seen apart, and merged."""

import itertools
import re
from collections import Counter
from collections.abc import Collection, Mapping, Sequence
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from saew_jax._arrays import Host

from ..inputs import cells, frames, words
from ..inputs.frames import Dialect, Frame

# The values of numbers matter only under such a name.
_TELLING = re.compile(r"(?i)^$|id|index|row|^no\.?$|#|unnamed|dat[eu]|fecha|day|stamp|when|_(at|on)$")
_SLICE_VALUES = 2**22
_NONE, _NO_COUNTS = pa.nulls(0), np.zeros(0, int)
# Text is an identifier if it has this many distinct values, and this share of its rows have one to themselves.
_LEAST_IDENTIFIERS, _DISTINCT = 20, 0.9
# Of such a column, so many values are enough to tell what it is.
_MOST_VALUES = 2**16


class Seen(NamedTuple):
    rows: int
    present: int
    values: pa.Array  # the distinct ones as they appear, unless they are plain numbers
    counts: Host  # of each
    declared: list[str] | None = None  # the levels of a categorical type
    total: float = 0.0  # of plain numbers
    varies: bool = True  # in the first rows

    @property
    def is_plain(self) -> bool:
        return self.values.type == pa.null()

    def levels(self, dialect: Dialect | None) -> Counter[str]:
        """The rows of each, in the order of their indicators. A frame has nulls, so there NA is a level."""
        missing = [*words.MISSING, *dialect.missing] if dialect else [""]
        distinct, codes = cells.coded(cells.words(self.values, missing), (dialect or Dialect()).decimal)
        found = Counter[str]()
        for word, count in zip(distinct, np.bincount(codes + 1, self.counts)[1:].tolist(), strict=True):
            found[words.level(word)] += int(count)
        gaps = {*map(words.level, missing), *map(words.loose_level, missing)}
        order = [*map(words.level, self.declared or ()), *sorted(found)]
        return Counter({level: found[level] for level in order if level not in gaps})


def are_identifiers(distinct: int, present: int, is_whole: bool = True) -> bool:
    """The first rows of a stream repeat few of its levels, so there a single repeat counts."""
    return distinct >= _LEAST_IDENTIFIERS and (distinct > _DISTINCT * present if is_whole else distinct == present)


def of(frame: Frame, whole: Collection[str] = ()) -> dict[str, Seen]:
    """All values are kept of the columns that are named in `whole`."""
    frame.require(whole)
    plain = [name for name in frame.names if frame.is_plain(name) and name not in whole and not _TELLING.search(name)]
    found = _of_numbers(frame, plain)
    return {name: found.get(name) or _of_cells(frame, name, name in whole) for name in frame.names}


@np.errstate(over="ignore", invalid="ignore")  # such values are refused when they are read
def _of_numbers(frame: Frame, names: list[str]) -> dict[str, Seen]:
    (sums, present), size = np.zeros((2, len(names))), max(_SLICE_VALUES // max(len(names), 1), 1)
    missing, varies = frame.dialect.missing if frame.dialect else (), np.zeros(len(names), bool)
    for start in range(0, frame.rows, size):
        values = words.without_sentinels(frame.matrix(names, slice(start, start + size)), missing)
        totals, counts = values.sum(0), np.full(len(names), len(values))
        gapped = np.isnan(totals)
        totals[gapped], counts[gapped] = np.nansum(values[:, gapped], 0), np.sum(~np.isnan(values[:, gapped]), 0)
        sums, present, varies = sums + totals, present + counts, varies if start else (values != values[0]).any(0)
    each = zip(names, present.astype(int).tolist(), sums.tolist(), varies.tolist(), strict=True)
    return {name: Seen(frame.rows, count, _NONE, _NO_COUNTS, None, *rest) for name, count, *rest in each}


def _of_cells(frame: Frame, name: str, is_needed: bool) -> Seen:
    column, declared = frame.column(name), frame.declared(name)
    if name in frame.periods and not is_needed:
        column = pa.nulls(len(column), pa.date32())
    if not (is_needed or cells.are_words(column) or cells.are_numbers(column.type)):
        return Seen(frame.rows, frame.rows, column[:0], _NO_COUNTS)
    found = pc.value_counts(column.drop_null())
    values, counts = found.field("values"), found.field("counts").to_numpy()
    if declared is None and not is_needed and cells.are_words(column) and are_identifiers(len(values), counts.sum()):
        values, counts = values.take(np.arange(min(len(values), _MOST_VALUES))), counts[:_MOST_VALUES]
    return Seen(frame.rows, len(column) - column.null_count, values, counts, declared, varies=len(values) > 1)


def merged(parts: Sequence[Mapping[str, Seen]], dialect: Dialect | None) -> Mapping[str, Seen]:
    if len(parts) == 1:
        return parts[0]
    return {name: _merged([part[name] for part in parts if name in part], dialect) for name in parts[0]}


def _merged(parts: list[Seen], dialect: Dialect | None) -> Seen:
    """A column is plain numbers if the part with the most values in it is."""
    rows, present = sum(part.rows for part in parts), sum(part.present for part in parts)
    plain, others = ([part for part in parts if part.is_plain == kind] for kind in (True, False))
    if (largest := max(parts, key=lambda part: part.present)).is_plain:
        mean = sum(part.total for part in plain) / max(sum(part.present for part in plain), 1)
        return largest._replace(rows=rows, present=present, total=mean * present)
    lists = [part.declared for part in parts if part.declared is not None]
    found = largest._replace(
        rows=rows, present=present, declared=list(dict.fromkeys(itertools.chain(*lists))) if lists else None
    )
    if not (others := [part for part in others if len(part.counts)]):
        return found
    codes = (
        frames.joined([Frame({"": part.values}, len(part.counts), dialect) for part in others])
        .column("")
        .dictionary_encode()
    )
    counts = np.bincount(codes.indices.to_numpy(), np.concatenate([part.counts for part in others])).astype(int)
    return found._replace(values=codes.dictionary, counts=counts)
