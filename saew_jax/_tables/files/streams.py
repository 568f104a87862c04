"""From bytes to pieces of UTF-8 text that end where a record ends."""

import codecs
import re
from collections.abc import Iterator

import numpy as np

from . import notices
from .inputs import Input

LINE_LIMIT = 2**20
_READ, _LOOKED_AT = 2**20, 4096
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def blocks(source: Input, encoding: str | None, usual: str | None = None) -> Iterator[bytes]:
    """The text from its start, as UTF-8 with \\n for every line end. The `usual` encoding serves if it is not UTF-8."""
    started = after_return = False
    for block in _decoded(source, encoding, usual):
        block = block if started else block.removeprefix(codecs.BOM_UTF8).removeprefix(codecs.BOM_UTF8)
        if b"\0" in block:
            raise ValueError("The file holds NUL bytes, so it is not text. If it is, name its --encoding.")
        started, block, after_return = True, block.removeprefix(b"\n" * after_return), block.endswith(b"\r")
        yield block.replace(b"\r\n", b"\n").replace(b"\r", b"\n") if b"\r" in block else block


def _decoded(source: Input, encoding: str | None, usual: str | None) -> Iterator[bytes]:
    name = encoding or _encoding(source.head[:_LOOKED_AT])
    try:
        "".encode(name)
    except LookupError:
        raise ValueError(f"--encoding {name} is not an encoding that Python knows.") from None
    guessing = not encoding and name == "utf-8"
    decoder = codecs.getincrementaldecoder(name)("surrogateescape" if guessing else "strict")
    for raw in source.chunks(_READ):
        if guessing and raw.isascii() and not decoder.getstate()[0]:
            yield raw
            continue
        if guessing and usual and "a".encode(usual) == b"a" and not _is_utf8(raw):
            guessing, name, decoder = False, usual, codecs.getincrementaldecoder(usual)()
        try:
            decoded, usual = decoder.decode(raw, final=not raw), None
        except UnicodeError as error:
            raise ValueError(f"The file is not valid {name} ({error}). Name its --encoding.") from None
        decoded, strays = re.subn("[\udc80-\udcff]", _windows_character, decoded)
        if strays:
            notices.tell("The file is not UTF-8, so it is read as Windows-1252. If names look wrong, pass --encoding.")
        yield decoded.encode()


def _is_utf8(start: bytes) -> bool:
    try:
        codecs.getincrementaldecoder("utf-8")().decode(start)
    except UnicodeError:
        return False
    return True


def count(data: bytes, character: str) -> int:
    """Several times faster than `bytes.count`, and without the interpreter's lock."""
    return int(np.count_nonzero(np.frombuffer(data, np.uint8) == ord(character)))


def _encoding(head: bytes) -> str:
    for mark, name in _MARKS:
        if head.startswith(mark):
            return name
    even, odd = head[::2].count(0), head[1::2].count(0)
    if abs(even - odd) > len(head) / 4:
        return "utf-16-be" if even > odd else "utf-16-le"
    return "utf-8"


def _windows_character(match: re.Match[str]) -> str:
    byte = bytes([ord(match[0]) - 0xDC00])
    return byte.decode("cp1252", "ignore") or byte.decode("latin-1")


def pieces(blocks: Iterator[bytes], line: int, size: int, delimiter: str | None = None) -> Iterator[tuple[int, bytes]]:
    """Whole records, `size` bytes or so at a time, each time with the number of the first line.

    Given the `delimiter`, a line end inside quotes does not end a record.
    """
    edge = rb"[\n" + re.escape(delimiter or "\n").encode() + rb"]"
    # Stops at a quote that opens a field and never closes. A quote inside a field opens nothing.
    balanced = re.compile(rb'(?:[^"]++|(?:\A|(?<=%b))"(?:[^"]++|"")*+"|(?!\A)(?<!%b)")*+' % (edge, edge))

    def last_record_end(data: bytes) -> int:
        end = data.rfind(b"\n") + 1
        while delimiter and data.find(b'"', 0, end) >= 0:
            reached = balanced.match(data, 0, end).end()  # type: ignore[union-attr]
            if reached == end:
                break
            end = data.rfind(b"\n", 0, reached) + 1
        return end

    held = b""
    for block in blocks:
        start, held = held.rfind(b"\n") + 1, held + block
        if len(held) - start > LINE_LIMIT and held.find(b"\n", start, start + LINE_LIMIT + 1) < 0:
            at = line + held.count(b"\n", 0, start)
            raise ValueError(f"Line {at} is longer than the limit of {LINE_LIMIT:,} bytes.")
        if len(held) >= size:
            end = last_record_end(held)
            if end:
                yield line, (piece := held[:end])
                line, held = line + count(piece, "\n"), held[end:]
            if len(held) > 2 * LINE_LIMIT:
                raise ValueError(f"Line {line} opens a quote that does not close within {LINE_LIMIT:,} bytes.")
    if held := held.rstrip(b"\x1a"):
        held = held.removesuffix(b"\n") + b"\n"
        if (end := last_record_end(held)) < len(held):
            at = line + held.count(b"\n", 0, end)
            raise ValueError(f"Line {at} opens a quote that never closes.")
        yield line, held
