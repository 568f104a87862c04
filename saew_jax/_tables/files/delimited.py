"""Delimited text, in pieces, without what surrounds the table."""

import csv
import functools
import io
import itertools
import re
import zlib
from collections.abc import Collection, Iterator, Sequence
from dataclasses import replace

from . import footnotes, headers, layout, notices, parsers, records, sources, streams
from .inputs import Input
from .layout import Layout
from .records import SPACES
from .sources import Cells, Hints, Piece

_SPELLED = {"tab": "\t", "\\t": "\t", "space": SPACES, "spaces": SPACES}
_TOTAL = rb'(?im)^[\t ,;|"]*(grand )?totals?:?"?'
# Footnotes are looked for in this many last lines.
_LAST_LINES = 200
# Text that would pass for a table with commas: how it starts, and what reads it.
_OTHER_FORMATS = {
    "ARFF": (rb"(?i)(\s*+%.*+)*+\s*@relation\s", "scipy.io.arff.loadarff"),
    "JSON or JSON Lines": (rb'\s*(\[\s*)?\{\s*"[^"\n]*"\s*:', "pandas.read_json"),
}


class Delimited:
    def __init__(self, source: Input, hints: Hints) -> None:
        if (delimiter := hints.asked.delimiter) is not None:
            delimiter = _SPELLED.get(delimiter, delimiter)
            if len(delimiter.encode()) != 1 or delimiter in '"\r\n':
                raise ValueError(f"--delimiter must be one ASCII character, tab or space, got {delimiter!r}.")
        self._hints = hints = hints._replace(asked=replace(hints.asked, delimiter=delimiter))
        self._open = functools.partial(streams.blocks, source, hints.asked.encoding, hints.usual.encoding)
        blocks, self.index, self.periods = self._open(), set[str](), set[str]()
        taken = list(itertools.islice(blocks, 2))
        self._unread: Iterator[bytes] | None = itertools.chain(taken, blocks)
        _, head = next(streams.pieces(itertools.chain(taken), 1, 2 * streams.LINE_LIMIT), (1, b""))
        _refuse_other_formats(head)
        self._layout = found = _laid_out(head, hints)
        lines = head.split(b"\n", found.lines_above_rows)
        repeatable = [found.header, *found.units] if found.header else []
        self._repeats = [b"\n".join(lines[each.line - 1 : each.last_line]) + b"\n" for each in repeatable]
        # Arrow takes a quote after a space for part of the value.
        strict = csv.reader(io.StringIO(lines[-1][: 2**16].decode(errors="replace")), delimiter=found.delimiter)
        is_spaced = any(field.startswith(' "') for fields in strict for field in fields)
        self.names = _names(found, hints, is_quoted=bool(self._repeats) and self._repeats[0].lstrip().startswith(b'"'))
        self.names = sources.checked_names(self.names)
        self._parser = parsers.Parser(self.names, found, hints, is_spaced)
        names = None if found.header and not hints.asked.names else self.names
        self.reading = replace(hints.asked, delimiter=found.delimiter, header=found.header is not None, names=names)
        _tell_of(found, lines[hints.asked.skip_rows or 0 : (found.header or found.rows[0]).line - 1], hints)

    def pieces(self) -> Iterator[Piece]:
        blocks, self._unread = self._unread or self._open(), None
        size, above = max(2**21, 1024 * len(self.names)), self._layout.lines_above_rows
        pieces = streams.pieces(_without_lines(blocks, above), above + 1, size, self._layout.delimiter)
        for (line, data), following in itertools.pairwise(itertools.chain(pieces, [(0, b"")])):
            if not following[0]:
                data = self._without_notes(data, line)
            if data:
                yield Piece(zlib.crc32(data), line, data)

    def _without_notes(self, data: bytes, line: int) -> bytes:
        lines = data.rsplit(b"\n", _LAST_LINES)
        start = len(lines) > _LAST_LINES
        first, tail = line + start * (lines[0].count(b"\n") + 1), b"\n".join(lines[start:])
        tail = records.single_spaced(tail) if self._layout.delimiter == SPACES else tail
        last = list(records.of(tail, self._layout.delimiter, first))
        totals = re.findall(_TOTAL + re.escape(self._layout.delimiter.encode()), data)
        note = footnotes.first_note(last, self._layout, has_other_totals=len(totals) > 1)
        if note is None:
            return data.rstrip(b"\n") + b"\n" if len(self.names) == 1 else data
        shown = self._layout.delimiter.join(filter(None, note.fields))[:40]
        notices.tell(f"Left out the totals or notes under the table, from line {note.line}: {shown!r}.")
        kept = b"".join(each + b"\n" for each in lines[: start + note.line - first])
        end = len(kept.rstrip(b"\n\t ,;|"))  # empty rows above the notes belong to them
        return kept[: kept.index(b"\n", end) + 1] if end else b""

    def parse(self, pieces: Sequence[Piece], plain: Collection[int], decimal: str) -> Cells:
        data, line = self._without_repeats(b"".join(piece.data for piece in pieces)), pieces[0].first
        if len(self.names) == 1 and self._hints.keeps_blank_rows:
            data = re.sub(rb'(?m)^(?:"")?\n', b"NA\n", data)
        if self._layout.delimiter != SPACES:
            return self._parser.parsed(data, line, plain, decimal)
        try:
            return self._parser.parsed(records.single_spaced(data), line, plain, decimal)
        except ValueError as ragged:
            try:
                return self._parser.parsed(data, line, plain, decimal)  # two spaces may also have a gap between them
            except ValueError:
                raise ragged from None

    def _without_repeats(self, data: bytes) -> bytes:
        """Stacked tables repeat their header. Its lines stay, empty, so that the others keep their numbers."""
        if not self._repeats or self._repeats[0] not in data:
            return data
        header, *units = map(re.escape, self._repeats)
        pattern = rb"(?m)^(\xef\xbb\xbf)?" + header + b"".join(b"(" + each + b")?" for each in units)
        data, count = re.subn(pattern, lambda match: b"\n" * match[0].count(b"\n"), data)
        if count:
            notices.tell("The header comes again among the rows, and is left out there.")
        return data


def _refuse_other_formats(head: bytes) -> None:
    for name, (pattern, reader) in _OTHER_FORMATS.items():
        if re.match(pattern, head):
            raise ValueError(f"The file is {name}, which is not read. Load it with {reader}, and save CSV or Parquet.")


def _laid_out(head: bytes, hints: Hints) -> Layout:
    """The rows that the model's own file had to skip are only skipped if this one needs it too."""

    def after(lines: int) -> Layout:
        return layout.found(b"".join(head.split(b"\n", lines)[lines:]), lines + 1, hints)

    found = after(hints.asked.skip_rows or 0)
    is_clean = found.is_expected if hints.usual.header else not found.lines_above_rows
    may_skip = hints.asked.skip_rows is None and not is_clean
    return after(hints.usual.skip_rows) if may_skip and hints.usual.skip_rows else found


def _names(found: Layout, hints: Hints, is_quoted: bool) -> list[str]:
    ends_with_delimiter = found.width > 1 and not any(
        records.filled(row.fields[found.width - 1 :]) for row in found.rows
    )
    if given := hints.asked.names:
        if len(given) not in (found.width, found.width - ends_with_delimiter):
            raise ValueError(f"--names has {len(given)} names, but the file has {found.width} columns.")
        return [*given, *[""] * (found.width - len(given))]
    if found.header:
        return layout.names_of(found, is_quoted)
    if not (usual := hints.usual.names):
        return [f"column{j + 1}" for j in range(found.width - ends_with_delimiter)] + [""] * ends_with_delimiter
    without_target = [name for name in usual if name not in hints.targets]
    for names in (list(usual), without_target, [name for name in usual if name in hints.expected]):
        if len(names) == found.width:
            return names
    raise ValueError(f"The file has no header, and {found.width} columns in place of {len(usual)}. Give their --names.")


def _tell_of(found: Layout, skipped: list[bytes], hints: Hints) -> None:
    if count := sum(bool(line.strip(b'\t ,;|"')) and not line.startswith(b"#") for line in skipped):
        notices.tell(f"Left out {count} line{'s' * (count > 1)} above the table.")
    if found.units:
        notices.tell(f"Left out line {found.units[0].line}, under the header: units, or more names.")
    if found.header and (hints.asked.names or all(map(headers.is_number, filter(None, found.header.fields)))):
        notices.tell(f"Line {found.header.line} is taken for a header. If it is a row, pass --no-header.")
    elif not (found.header or hints.asked.names or hints.usual.names or hints.asked.header is False):
        notices.tell(
            f"The file has no header, so its columns are column1 to column{found.width}. See --names and --header."
        )


def _without_lines(blocks: Iterator[bytes], count: int) -> Iterator[bytes]:
    for block in blocks:
        if count:
            *skipped, block = block.split(b"\n", count)
            count -= len(skipped)
        if not count:
            yield block
