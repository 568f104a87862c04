"""Where the table is in delimited text: its delimiter, its names, and its first row."""

import itertools
import re
from typing import NamedTuple

from ..inputs.words import tidy
from . import headers, records
from .headers import Body, is_number
from .records import SPACES, Record
from .sources import EmptyError, Hints

_RECORDS = 120  # that are looked at
_DELIMITERS = "\t;|,"  # of two that fit as well, the comma is more often part of a value


class Layout(NamedTuple):
    delimiter: str
    width: int
    typed: list[int]
    header: Record | None
    units: list[Record]  # under the header
    rows: list[Record]  # the first few
    is_expected: bool  # whether the header has a name that it should
    agreement: int  # the records that have this width

    @property
    def lines_above_rows(self) -> int:
        return (self.units or [self.header])[-1].last_line if self.header else self.rows[0].line - 1


def found(head: bytes, first_line: int, hints: Hints) -> Layout:
    if hints.asked.delimiter:
        return _under(head, first_line, hints.asked.delimiter, hints)
    options = dict.fromkeys(filter(None, [hints.usual.delimiter, *_DELIMITERS]))
    present = [delimiter for delimiter in options if delimiter != SPACES and delimiter.encode() in head]
    layouts = [_under(head, first_line, delimiter, hints) for delimiter in present or ","]
    best = max(
        layouts, key=lambda each: (each.is_expected and each.width > 1, each.width > 1, each.agreement, each.width > 2)
    )
    if best.is_expected and (best.width > 1 or hints.keeps_blank_rows):
        return best
    spaced = _under(head, first_line, SPACES, hints)
    is_better = best.width == 1 or spaced.is_expected or (not best.typed and bool(spaced.typed))
    return spaced if spaced.width > 1 and is_better else best


def _under(head: bytes, first_line: int, delimiter: str, hints: Hints) -> Layout:
    head = _without_comment_quotes(head, delimiter)
    seen = _first_records(head, first_line, delimiter)
    body, units = Body(seen, hints), []
    header, is_expected = headers.found(seen, body, hints)
    if header:
        rows = seen[seen.index(header) + 1 :]
        units = headers.units(rows, body)
    else:
        first = next(records.of(head, delimiter, first_line, hints.keeps_blank_rows))
        rows = [first] * (not first.filled) + seen[seen.index(_first_row(body)) :]
    rows = rows[len(units) :]
    return Layout(delimiter, body.width, body.typed, header, units, rows, is_expected, body.agreement)


def _first_records(head: bytes, first_line: int, delimiter: str) -> list[Record]:
    """Of a run of comments only the last, which may be a header and its units; unless all lines look like comments."""
    seen: list[Record] = []
    for are_comments, run in itertools.groupby(records.of(head, delimiter, first_line), lambda each: each.is_comment):
        taken = list(itertools.islice(run, None if are_comments else _RECORDS))
        seen += taken[-1 - headers.MOST_UNIT_ROWS :] if are_comments else taken
        if len(seen) > _RECORDS:
            break
    if not seen:
        raise EmptyError("The file is empty.")
    if all(record.is_comment for record in seen):
        return list(itertools.islice(records.of(head, delimiter, first_line), _RECORDS))
    return seen


def _first_row(body: Body) -> Record:
    """Of a file without a header. A title has a single word."""
    return next((each for each in body.records if each.filled > 1 or body.counts(each)[0]), body.records[0])


def _without_comment_quotes(head: bytes, delimiter: str) -> bytes:
    """A stray quote in a comment would swallow the lines after it."""
    if b'"' in head:
        head = re.sub(
            rb"(?m)^#.*", lambda line: line[0].replace(b'"', b"") if line[0].count(b'"') % 2 else line[0], head
        )
    return records.single_spaced(re.sub(rb"(?m)^#[ \t]+", b"#", head)) if delimiter == SPACES else head


def names_of(layout: Layout, is_quoted: bool) -> list[str]:
    """The header, mended where it is one field short or long for a harmless reason."""
    assert layout.header is not None
    names = [tidy(field) for field in layout.header.fields]
    if (layout.header.is_comment and not names[0][1:2].isalnum()) or layout.delimiter == SPACES:
        names[0] = names[0].removeprefix("#").strip() or names[0]
    rows = [row.fields for row in layout.rows if len(row.fields) == layout.width]
    if rows and layout.width == len(names) + 1 and len(rows) > len(layout.rows) / 2:
        if not any(row[-1].strip() for row in rows):
            return [*names, ""]  # each row ends with a delimiter
        if _are_row_names([row[0] for row in rows], is_quoted):
            return ["", *names]  # R writes no header over those
    return names[:-1] if rows and layout.width == len(names) - 1 and not names[-1] else names


def _are_row_names(cells: list[str], is_quoted: bool) -> bool:
    if is_quoted:
        return len({cell for cell in cells if not ("." in cell and is_number(cell))}) == len(cells)
    return all(map(str.isdecimal, cells)) and all(int(a) < int(b) for a, b in itertools.pairwise(cells))
