"""A spreadsheet as delimited text, so that its titles, units and footnotes are found the same way."""

import contextlib
import csv
import io
import itertools
import tempfile
from collections.abc import Sequence

import pyarrow as pa

from saew_jax._text import listed

from ..inputs import cells
from . import extent, notices
from .inputs import Input
from .sources import Hints

# Text in this many first rows shows whether it has decimal commas.
_LOOKED_AT = 500


def as_text(source: Input, hints: Hints, stack: contextlib.ExitStack) -> tuple[Input, str]:
    """Tab-separated, with a line for each row of the sheet; and its decimal mark, which its true numbers take too."""
    from python_calamine import CalamineError, CalamineWorkbook

    try:
        book = CalamineWorkbook.from_filelike(source.whole())
        names, wanted = book.sheet_names, hints.asked.sheet
        if wanted is not None and wanted not in names:
            raise ValueError(f"The file has no --sheet {wanted!r}. It has {listed(map(repr, names))}.")
        candidates = [name for name in names if name == (wanted or hints.usual.sheet)] or names
        extent.refuse_stray_cells(source.whole(), candidates)
        sheet = max(map(book.get_sheet_by_name, candidates), key=lambda each: each.height * each.width)
        rows = sheet.to_python(skip_empty_area=False)
    except CalamineError as error:
        raise ValueError(f"The spreadsheet cannot be read ({error}). Save it as CSV.") from None
    if len(candidates) > 1:
        notices.tell(f"Reading {sheet.name!r}, the largest of {len(names)} sheets. --sheet picks another.")
    decimal = hints.asked.decimal or _decimal_mark(rows, hints.usual.decimal)
    file = stack.enter_context(tempfile.TemporaryFile())  # noqa: SIM115
    text = io.TextIOWrapper(file, "utf-8", newline="")
    lines = ([_cell(value, decimal) for value in row] for row in rows)
    csv.writer(text, delimiter="\t", lineterminator="\n").writerows(lines)
    text.detach().seek(0)
    return Input(source.name, file, True, stack), decimal


def _decimal_mark(rows: Sequence[Sequence[object]], usual: str | None) -> str:
    """That of the numbers that were pasted as text. Where they leave it open, it is the point."""
    columns = enumerate(itertools.zip_longest(*rows[:_LOOKED_AT]))
    texts = {str(j): pa.array([v.strip() for v in each if isinstance(v, str)], pa.string()) for j, each in columns}
    return cells.decimal_mark(texts, "\t", usual or ".") or "."


def _cell(value: object, decimal: str) -> str:
    """A sheet has no whole numbers of its own."""
    if isinstance(value, float):
        return str(value).removesuffix(".0").replace(".", decimal)
    return " ".join(str(value).splitlines())
