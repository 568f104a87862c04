"""Planning an encoding from a table's first rows."""

import functools
import itertools
import re
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from ..engine.config import NARROW
from ..inputs import arrays, words
from .calendars import Calendar, Span
from .encoding import GAP, Encoding, Feature

if TYPE_CHECKING:
    from ..inputs.frames import Frame

# Text is an identifier if it has this many levels, and this share of its rows have one to themselves.
_LEAST_IDENTIFIERS, _DISTINCT = 20, 0.9
# A model with text or gaps has at least this many spare columns, or the second number if more rows are sure to come.
_SPARE, _SPARE_IN_STREAM = 16, 128
# A stream then has room for this many times the levels that are thought to be unseen, up to this many for a column.
_MARGIN, _MOST_UNSEEN = 2, 2**19
_SLICE_VALUES, _MOST_SENT = 2**22, 2**16
_LEFT_OUT = {
    "dates": "dates or times (calendar= expands them into the hour, the weekday and so on)",
    "nested": "lists, records or bytes",
    "identifiers": "an identifier or free text (a categorical type keeps it)",
}


class Seen(NamedTuple):
    """What the first rows show of a column."""

    name: str
    has_gaps: bool
    mean: float | None = None  # to fill those with. Without one, the mean at the first gap serves.
    levels: Counter[str] | None = None  # the rows of each, in the order of their indicators


class Counted(NamedTuple):
    """A column, over some rows of a frame."""

    kind: str
    rows: int
    present: int
    total: float = 0.0
    levels: Counter[str] | None = None
    declared: list[str] | None = None
    span: Span | None = None  # of a calendar's column


def terms_seen(calendar: Calendar, has_gaps: bool) -> list[Seen]:
    """A gap is filled with the trend's origin."""
    return [Seen(term, has_gaps and not k, 0.0) for k, term in enumerate(calendar.terms)]


def planned(
    columns: Sequence[Seen], is_whole: bool, most_levels: int | None = None, wants_spares: bool = False
) -> Encoding:
    features, labels, unseen = [], list[str](), 0
    for name, has_gaps, mean, counts in columns:
        start, levels, room = len(labels), None, None
        if counts is None:
            labels.append(name)
        else:
            frequent = dict(counts.most_common(most_levels))
            levels = {level: start + k for k, level in enumerate(level for level in counts if level in frequent)}
            labels += [f"{name}={level}" for level in levels]
            room = None if most_levels is None else most_levels - len(levels)
            unseen += min(_unseen(counts, is_whole), _MOST_UNSEEN if room is None else room)
        gap = len(labels) if has_gaps else None
        features.append(Feature(name, start if counts is None else None, levels, gap, mean if has_gaps else None, room))
        labels += [f"{name}={GAP}"] * has_gaps
    if twice := [label for label, count in Counter(labels).items() if count > 1]:
        raise ValueError(f"Two columns or indicators would be named {twice[0]!r}. Rename the column, or leave it out.")
    is_plain = not wants_spares and all(feature.levels is None and feature.gap is None for feature in features)
    return Encoding.blank(features, labels, 0 if is_plain else unseen + (_SPARE if is_whole else _SPARE_IN_STREAM))


def _unseen(counts: Counter[str], is_whole: bool) -> int:
    """As many rows again would bring about one level for each that was seen once. A stream's total is Chao's (1984)."""
    times = Counter(counts.values())
    if is_whole:
        return min(times[1], len(counts) // 2)
    return len(counts) + _MARGIN * times[1] * (times[1] - 1) // (2 * times[2] + 2)


def are_identifiers(distinct: int, present: int, is_whole: bool = True) -> bool:
    """The first rows of a stream repeat few of its levels, so there a single repeat counts."""
    return distinct >= _LEAST_IDENTIFIERS and (distinct > _DISTINCT * present if is_whole else distinct == present)


def counted(frame: "Frame", calendar: Sequence[str] = ()) -> dict[str, Counted]:
    """`calendar` names the columns that are to be expanded."""
    kinds = {name: "dates" if name in calendar else frame.kind(name) for name in frame.names}
    found = {name: Counted(kind, frame.rows, frame.rows) for name, kind in kinds.items()}
    found |= _numbers(frame, [name for name, kind in kinds.items() if kind == "numbers"])
    for name in (name for name, kind in kinds.items() if kind == "text"):
        counts = Counter[str]()
        for start in range(0, frame.rows, _SLICE_VALUES):
            counts += frame.words(name, slice(start, start + _SLICE_VALUES)).counted()
        present = frame.rows - counts.pop("", 0)
        found[name] = Counted("text", frame.rows, present, levels=counts, declared=frame.declared(name))
    for name, found_stamps in zip(calendar, map(frame.stamps, calendar), strict=True):
        present = int(np.count_nonzero(~np.isnan(found_stamps.wall)))
        found[name] = Counted("dates", frame.rows, present, span=Span.of(found_stamps))
    return found


def bounded(column: Counted) -> Counted:
    """Without the words of a column that is plainly an identifier, which are as many as its rows."""
    distinct = len(column.levels or ())
    if column.declared is None and distinct > _MOST_SENT and are_identifiers(distinct, column.present):
        return Counted("identifiers", column.rows, column.present)
    return column


def _numbers(frame: "Frame", names: list[str]) -> dict[str, Counted]:
    (sums, present), size = np.zeros((2, len(names))), max(_SLICE_VALUES // max(len(names), 1), 1)
    for start in range(0, frame.rows, size):
        values = frame.numbers(names, slice(start, start + size))
        arrays.check_values("X", values, start, names, allow_nan=True)
        totals, counts = values.sum(0), np.full(len(names), len(values))
        gapped = np.isnan(totals)
        totals[gapped], counts[gapped] = np.nansum(values[:, gapped], 0), np.sum(~np.isnan(values[:, gapped]), 0)
        sums, present = sums + totals, present + counts
    return {
        name: Counted("numbers", frame.rows, int(count), total)
        for name, total, count in zip(names, sums.tolist(), present.tolist(), strict=True)
    }


def of_frames(
    parts: Sequence[Mapping[str, Counted]], is_whole: bool, with_means: bool, most_levels: int | None = None
) -> tuple[Encoding, list[str]]:
    """Also what the user must be told of some columns."""
    seen, left_out, notices, calendars = [], {}, [], []
    for name, found in _together(parts).items():
        column, notice = _reconsidered(found)
        notices += [(name, notice)] if notice else []
        has_gaps, counts = column.present < column.rows, column.levels or Counter[str]()
        if column.span:
            calendars.append(Calendar.planned(name, column.span, is_whole))
            seen += terms_seen(calendars[-1], has_gaps)
        elif column.kind in _LEFT_OUT:
            left_out[name] = _LEFT_OUT[column.kind]
        elif column.kind == "numbers":
            seen.append(Seen(name, has_gaps, column.total / column.present if column.present and with_means else None))
        elif column.declared is None and are_identifiers(len(counts), counts.total(), is_whole):
            left_out[name] = _LEFT_OUT["dates" if _is_date(next(iter(counts))) else "identifiers"]
        else:
            order = [*filter(None, map(words.level, column.declared or ())), *sorted(counts)]
            seen.append(Seen(name, has_gaps, levels=Counter({level: counts[level] for level in order})))
    if not seen:
        reasons = "; ".join(f"{name!r} is {reason}" for name, reason in list(left_out.items())[:3])
        raise ValueError(f"X is empty: it has no column to learn from. {reasons}".strip())
    notices += [(name, f"is left out: {reason}") for name, reason in left_out.items()]
    encoding = replace(planned(seen, is_whole, most_levels), calendars=calendars)
    return encoding, [f"X column {name!r} {what}." for name, what in notices]


def _is_date(word: str) -> bool:
    return bool(re.match(r"\d{4}-\d\d-\d\d", word))


def _together(parts: Sequence[Mapping[str, Counted]]) -> dict[str, Counted]:
    """A column has the kind of the part with the most values in it."""
    found = {}
    for name in parts[0] if parts else ():
        columns, levels = [part[name] for part in parts if name in part], Counter[str]()
        for column in columns:
            levels.update(column.levels)
        lists = [column.declared for column in columns if column.declared is not None]
        declared = list(dict.fromkeys(itertools.chain(*lists))) if lists else None
        rows, present, total = map(sum, zip(*(column[1:4] for column in columns), strict=True))
        kind, spans = max(columns, key=lambda column: column.present).kind, [each.span for each in columns if each.span]
        span = functools.reduce(Span.merge, spans) if spans else None
        found[name] = Counted(kind, rows, present, total, levels, declared, span)
    return found


def _reconsidered(column: Counted) -> tuple[Counted, str | None]:
    """Text that is numbers but for its words for a gap becomes numbers. Also what to say of text that is nearly so."""
    counts = column.levels
    if column.kind != "text" or column.declared is not None or not counts:
        return column, None
    if len(counts) > words.FEW and (units := words.units(counts)):
        return column, f"is text, but looks like numbers in {' and '.join(units)}. Make numbers of them"
    if not (strays := words.strays(counts)):
        return column, None
    if odd := [word for word in strays if words.number(word) is None]:
        return column, f"is text, but looks like numbers apart from {odd[0]!r}. Mend that, or make it categorical"
    values, rows = np.array([(words.number(word), count) for word, count in counts.items() if word not in strays]).T
    notice = f"is read as numbers, with {strays[0]!r} for a gap. A categorical type keeps its levels"
    return Counted("numbers", column.rows, int(rows.sum()), float(values @ rows)), notice


def means(parts: Sequence[Mapping[str, Counted]]) -> dict[str, float]:
    return {name: column.total / column.present for name, column in _together(parts).items() if column.present}


def widened(encoding: Encoding, parts: Sequence[Mapping[str, Counted]], share: float) -> Encoding:
    """With room for the levels of all parts, of which these are a `share`. A level of one part alone heralds others."""
    if share == 1 or encoding.width == len(encoding.labels):
        return encoding
    unseen = 0
    for feature in (feature for feature in encoding.features if feature.levels is not None):
        homes = Counter(level for part in parts if feature.name in part for level in part[feature.name].levels or ())
        alone = sum(count == 1 for count in homes.values())
        unseen += min(int(alone * (1 / share - 1)), _MOST_UNSEEN if feature.room is None else feature.room)
    width = len(encoding.labels) + unseen + _SPARE
    width = NARROW if width <= NARROW else width + (_MARGIN - 1) * unseen + _SPARE_IN_STREAM
    return replace(encoding, sums=np.zeros(width))
