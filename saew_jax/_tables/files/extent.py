"""How far the cells of an .xlsx file reach. Its reader takes memory for the whole rectangle, and aborts without."""

import posixpath
import re
import zipfile
from collections.abc import Collection, Iterator
from typing import IO
from xml.etree import ElementTree

# A rectangle is refused past this many cells, about 0.7 GB, if less than this share of it is filled.
_MOST_CELLS, _LEAST_FILLED = 2**23, 0.02
_BOOK, _LINKS = "xl/workbook.xml", "xl/_rels/workbook.xml.rels"
# A cell with a value: not one that only has a style.
_CELL = re.compile(rb"""<(?:\w+:)?c\s[^>]*?\br=["']([A-Z]+)(\d+)["'][^>]*(?<!/)>(?!</)""")
_READ = 2**22


def refuse_stray_cells(file: IO[bytes], sheets: Collection[str]) -> None:
    if not zipfile.is_zipfile(file):
        return
    archive = zipfile.ZipFile(file)
    for name, path in _paths(archive):
        if name in sheets:
            with archive.open(path) as sheet:
                filled, letters, row = _reach(sheet)
            width = sum((letter - ord("@")) * 26**k for k, letter in enumerate(reversed(letters)))
            if width * row > max(_MOST_CELLS, filled / _LEAST_FILLED):
                raise ValueError(
                    f"Sheet {name!r} reaches to column {letters.decode()} and row {row:,}, but only {filled:,} cells "
                    f"are filled. Clear the stray ones: a sheet this empty may span {_MOST_CELLS:,} cells."
                )


def _paths(archive: zipfile.ZipFile) -> Iterator[tuple[str, str]]:
    """Each sheet's name and file."""
    members = set(archive.namelist())
    if not {_BOOK, _LINKS} <= members:
        return
    links = {link.get("Id"): link.get("Target", "") for link in ElementTree.fromstring(archive.read(_LINKS))}
    for sheet in ElementTree.fromstring(archive.read(_BOOK)).iterfind(".//{*}sheet"):
        link = next((value for key, value in sheet.attrib.items() if key.endswith("}id")), None)
        if (path := posixpath.join("xl", links.get(link, "")).removeprefix("/")) in members:
            yield sheet.get("name", ""), path


def _reach(sheet: IO[bytes]) -> tuple[int, bytes, int]:
    """The number of filled cells, the last column and the last row."""
    filled, columns, last_row, held = 0, {b"A"}, 0, b""
    while more := sheet.read(_READ):
        text, _, held = (held + more).rpartition(b"row>")
        if found := _CELL.findall(text):
            letters, rows = zip(*found, strict=True)
            filled, last_row = filled + len(found), max(last_row, *map(int, set(rows)))
            columns.update(letters)
    return filled, max(columns, key=lambda letters: (len(letters), letters)), last_row
