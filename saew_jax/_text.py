"""Showing names that came from someone's file."""

import sys
from collections.abc import Iterable, Sequence

_LISTED = 8  # names in a message, which is about a line of them


def printable(name: str, width: int | None = None) -> str:
    """Spell out control characters, which a terminal would obey."""
    shown = "".join(c if c.isprintable() else c.encode("unicode_escape").decode() for c in name)
    return shown if width is None or len(shown) <= width else shown[: width - 3] + "..."


def notice(message: str) -> None:
    print(f"saew: {printable(message)}", file=sys.stderr)


def cell(value: object) -> str:
    return f"{value:.6g}" if isinstance(value, float) else "" if value is None else printable(str(value), 48)


def table(header: Sequence[str], rows: Iterable[tuple[str, Iterable[object]]]) -> str:
    """Names on the left, numbers on the right."""
    cells = [list(map(cell, header)), *([cell(name), *map(cell, values)] for name, values in rows)]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    return "\n".join(
        "  ".join(["", row[0].ljust(widths[0]), *map(str.rjust, row[1:], widths[1:])]).rstrip() for row in cells
    )


def listed(names: Iterable[str]) -> str:
    names = list(names)
    return ", ".join(names[:_LISTED]) + (f" and {len(names) - _LISTED:,} more" if len(names) > _LISTED else "")


def more(count: int, shown: int) -> str:
    """The end of a report's table."""
    return f"\n  ... and {count - shown:,} more, which --json lists" * (count > shown)
