"""The totals and notes under a table."""

import re
from collections.abc import Sequence

from ..inputs.words import MISSING
from .headers import is_number
from .layout import Layout
from .records import Record

_TOTAL = re.compile(r"(?i)(grand )?totals?:?")
_NOTE = re.compile(r"(?i)#(?!n/a)|[*†©]|[(\[]\w[)\]]|\(\d+ rows?|(data )?(sources?|(foot)?notes?|copyright)\b")


def first_note(last: Sequence[Record], layout: Layout, has_other_totals: bool) -> Record | None:
    """Where the totals and footnotes start, among a file's last records."""

    def is_total(record: Record) -> bool:
        return not has_other_totals and bool(_TOTAL.fullmatch(record.start))

    start = next((k for k in range(len(last), 0, -1) if _is_data(last[k - 1], layout) and not is_total(last[k - 1])), 0)
    for before, record in zip([None, *last][start:], last[start:], strict=False):
        if is_total(record) or (layout.width > 1 and _is_note(record, before, layout)):
            return record
    return None


def _is_data(record: Record, layout: Layout) -> bool:
    """A note may have delimiters and numbers in it by chance."""
    numbers = any(is_number(record.fields[j]) for j in layout.typed if j < len(record.fields))
    is_wide = len(record.fields) >= layout.width - 1 and record.filled >= min(layout.width, 2)
    is_odd = len(record.fields) != layout.width or _starts_in_typed_column(record, layout)
    return is_wide and (numbers or not layout.typed) and not (is_odd and _NOTE.match(record.start))


def _is_note(record: Record, before: Record | None, layout: Layout) -> bool:
    is_apart = before is not None and record.line > before.last_line + 1
    is_alone = record.filled == 1 and (len(record.fields) < layout.width or _starts_in_typed_column(record, layout))
    is_worded = bool(re.search(r"[^\W\d]{2}", record.start)) and record.start.lower() not in MISSING
    return bool(_NOTE.match(record.start)) or (is_worded and (is_apart or is_alone))


def _starts_in_typed_column(record: Record, layout: Layout) -> bool:
    return [field.strip() for field in record.fields].index(record.start) in layout.typed
