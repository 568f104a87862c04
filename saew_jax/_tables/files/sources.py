"""What the commands ask of a table in any format, and how they tell it to be read."""

import difflib
from collections.abc import Callable, Collection, Iterator, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, NamedTuple, Protocol

from saew_jax._text import listed

from ..inputs.words import distinct_names, narrowed, tidy
from . import notices

if TYPE_CHECKING:
    import pyarrow as pa

COLUMN_LIMIT = 20_000


@dataclass(frozen=True)
class Reading:
    """Each is named after its flag. None leaves it to the file."""

    format: str | None = None
    delimiter: str | None = None
    decimal: str | None = None
    encoding: str | None = None
    header: bool | None = None
    names: Sequence[str] | None = None
    skip_rows: int | None = None
    sheet: str | None = None
    member: str | None = None


class Hints(NamedTuple):
    asked: Reading
    usual: Reading  # how the model's own file was read, or the first part. It holds unless this one shows otherwise.
    expected: Sequence[str]  # names that the header should have
    missing: Sequence[str]
    targets: Sequence[str]  # which a file without a header may lack
    keeps_blank_rows: bool  # whether a record whose cells are all empty is a row


class Cells(NamedTuple):
    columns: "list[pa.Array]"
    where: Callable[[int], str]  # a row's place in the file, for an error

    @property
    def rows(self) -> int:
        return len(self.columns[0])


class Piece(NamedTuple):
    """A part of a file, not yet parsed. A checkpoint counts them, so their bounds must stay as they are."""

    checksum: int
    first: int  # its line or row
    data: Any


class Source(Protocol):
    names: list[str]
    reading: Reading  # as it was found to be
    index: set[str]  # the names of columns that the file marks as labels of its rows
    periods: set[str]  # and of those that it marks as dates, though they hold numbers

    def pieces(self) -> Iterator[Piece]: ...

    def parse(self, pieces: Sequence[Piece], plain: Collection[int], decimal: str, /) -> Cells:
        """The `plain` columns are likely to be numbers with that mark."""


class EmptyError(ValueError):
    pass


def folded(name: str) -> str:
    return tidy(name).casefold()


def key(name: str) -> str:
    """NumPy writes its header as a comment."""
    name = folded(narrowed(name))
    return name.removeprefix("#").strip() or name


def checked_names(names: Sequence[str]) -> list[str]:
    if len(names) > COLUMN_LIMIT:
        raise ValueError(f"The file has {len(names):,} columns, past the limit of {COLUMN_LIMIT:,}. Use svmlight.")
    distinct = distinct_names(names)
    if repeats := [repr(new) for old, new in zip(names, distinct, strict=True) if new != old]:
        notices.tell(f"The header repeats names. The later columns are called {listed(repeats)}.")
    return distinct


class Lookup:
    """Finds a column by its exact name; failing that, in any case and spacing; and then by its number, from 1."""

    def __init__(self, names: Sequence[str], advice: str = "", by_number: bool = True) -> None:
        self._names, self._exact = names, {name: index for index, name in enumerate(names)}
        self._advice, self._by_number, self._loose = advice, by_number, dict[str, list[int]]()
        for index, name in enumerate(names):
            self._loose.setdefault(key(name), []).append(index)

    def one(self, name: str, purpose: str) -> int:
        found = [self._exact[tidy(name)]] if tidy(name) in self._exact else self._loose.get(key(name), [])
        if len(found) == 1:
            return found[0]
        if self._by_number and name.strip().isdecimal() and 1 <= int(name) <= len(self._names):
            return int(name) - 1
        nearest = self._names[self._loose[difflib.get_close_matches(key(name), self._loose, 1, 0.0)[0]][0]]
        raise ValueError(f"The file has no column {name!r} {purpose}. {self._advice or f'The nearest is {nearest!r}.'}")

    def ordered(self, lists: Sequence[str], purpose: str) -> list[int]:
        """A comma separates names, unless it is part of one."""
        names = (name for entry in lists for name in ([entry] if key(entry) in self._loose else entry.split(",")))
        return list(dict.fromkeys(self.one(name, purpose) for name in names))
