"""Delimited text a record at a time. This is slow, and serves for the header, the notes and irregular rows."""

import csv
import io
import re
from collections.abc import Iterator, Sequence
from typing import NamedTuple

from . import streams

SPACES = " "  # as a delimiter: any run of spaces and tabs
_QUOTED_OR_SPACES = re.compile(rb'((?<![^ \t\n])"(?:\\"(?!\n)|""|[^"])*")|[ \t]+')
_EDGES = re.compile(rb"(?m)^ | $")


class Record(NamedTuple):
    line: int
    last_line: int
    fields: list[str]

    @property
    def filled(self) -> int:
        return filled(self.fields)

    @property
    def start(self) -> str:
        """Its first cell that is not empty."""
        return next(filter(None, map(str.strip, self.fields)), "")

    @property
    def is_comment(self) -> bool:
        return self.fields[0].startswith("#")


def filled(fields: Sequence[str]) -> int:
    return sum(bool(field.strip()) for field in fields)


def of(data: bytes, delimiter: str, line: int, with_blank: bool = False) -> Iterator[Record]:
    """An empty line is never a record. One of empty cells is, if asked."""
    csv.field_size_limit(8 * streams.LINE_LIMIT)
    text = io.StringIO(data.decode(errors="replace"), newline="\n")
    reader, done = csv.reader(text, delimiter=delimiter, skipinitialspace=delimiter != SPACES), 0
    for fields in reader:
        if filled(fields) or (with_blank and len(fields) > 1):
            yield Record(line + done, line + reader.line_num - 1, fields)
        done = reader.line_num


def single_spaced(data: bytes) -> bytes:
    """R escapes a quote with a backslash."""
    if b'"' in data:
        data = _QUOTED_OR_SPACES.sub(lambda match: re.sub(rb'\\"(?!$)', b'""', match[1]) if match[1] else b" ", data)
        return _EDGES.sub(b"", data)
    data = data.replace(b"\t", b" ")
    while b"  " in data:
        data = data.replace(b"  ", b" ")
    return data.replace(b"\n ", b"\n").replace(b" \n", b"\n").removeprefix(b" ")
