"""One table from several files, in *batches*: the pieces that are parsed and learned together."""

import contextlib
import itertools
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import pyarrow as pa

from . import parquet, parts, sheets, sources
from .delimited import Delimited
from .inputs import Input
from .sources import Cells, EmptyError, Hints, Piece, Source

# Batches grow to this many pieces, which hides the work on each column, and by one piece after this many.
_LARGEST_BATCH, _PIECES_PER_GROWTH = 8, 3


class Part(NamedTuple):
    source: Input
    label: str  # empty if there is one part
    constants: Mapping[str, str]  # columns from the names of its folders
    stack: contextlib.ExitStack  # which closes once it has been read


class Files:
    """The first is opened at once, and stays so, since it may be a pipe."""

    def __init__(
        self,
        paths: Mapping[str, Mapping[str, str]],
        member: str | None,
        stack: contextlib.ExitStack,
        is_part: bool = False,
    ) -> None:
        self.paths, self._member, self._stack, self._are_several = paths, member, stack, is_part or len(paths) > 1
        with named(next(iter(paths)) * self._are_several):
            self._first = list(parts.members(parts.opened(next(iter(paths)), stack), member, stack))

    @property
    def can_restart(self) -> bool:
        return self._first[0].can_restart

    def keep(self) -> None:
        self._first[0].keep()

    def __iter__(self) -> Iterator[Part]:
        are_several = self._are_several or len(self._first) > 1
        for index, (path, constants) in enumerate(self.paths.items()):
            with contextlib.ExitStack() as stack:
                with named(path):
                    found = (
                        list(parts.members(parts.opened(path, stack), self._member, stack)) if index else self._first
                    )
                for source in found:
                    yield Part(source, source.name * are_several, constants, stack if index else self._stack)


@contextlib.contextmanager
def named(label: str) -> Iterator[None]:
    try:
        yield
    except (ValueError, pa.ArrowException) as error:
        if not label or isinstance(error, EmptyError):
            raise
        raise ValueError(f"In {label!r}: {error}") from None


class Batch(NamedTuple):
    start: int  # the number of its first piece, among all
    pieces: list[Piece]
    parse: Callable[..., Any]  # takes the pieces first


def batches(files: Iterable[tuple[Iterator[Piece], Callable[..., Any]]], cut: int) -> Iterator[Batch]:
    """One of them ends after `cut` pieces."""
    start = 0
    for pieces, parse in files:
        while True:
            size = min(1 + start // _PIECES_PER_GROWTH, _LARGEST_BATCH, cut - start if cut > start else _LARGEST_BATCH)
            if not (taken := list(itertools.islice(pieces, size))):
                break
            yield Batch(start, taken, parse)
            start += len(taken)


def pieces_of(pieces: Iterator[Piece], label: str) -> Iterator[Piece]:
    with named(label):
        yield from pieces


class Template(NamedTuple):
    """What the first part asks of the others."""

    label: str
    names: list[str]
    hints: Hints


class Joined:
    """The columns are those of the first part that is not empty. The others must have them too, in any order."""

    def __init__(self, files: Files, hints: Hints, cut: int, template: Template | None = None) -> None:
        self._files, self._hints, self._cut, self.can_restart = files, hints, cut, files.can_restart
        self._unread: Iterator[tuple[Part, Source]] | None = None
        self.template = template or self._from_first()
        self.names = self.template.names

    def _from_first(self) -> Template:
        tables = self._tables()
        if (first := next(tables, None)) is None:
            raise ValueError("The file is empty.")
        (part, table), self._unread = first, itertools.chain([first], tables)
        self.reading, self.index, self.periods = table.reading, table.index, table.periods
        self.has_names = table.reading.header is not False or bool(self._hints.asked.names or self._hints.usual.names)
        later = self._hints._replace(usual=replace(table.reading, names=table.names), expected=table.names, targets=())
        return Template(part.label, _names(part, table), later)

    def _tables(self) -> Iterator[tuple[Part, Source]]:
        is_first = True
        for part in self._files:
            with contextlib.suppress(EmptyError):
                with named(part.label):
                    table = _table(part, self._hints if is_first else self.template.hints)
                is_first = False
                yield part, table

    def batches(self) -> Iterator[Batch]:
        tables, self._unread = self._unread or self._tables(), None
        return batches(
            ((pieces_of(table.pieces(), part.label), self._parser(part, table)) for part, table in tables), self._cut
        )

    def _parser(self, part: Part, table: Source) -> Callable[..., Cells]:
        names = _names(part, table)
        order = self._order(names, part.label)

        def parse(pieces: Sequence[Piece], plain: Collection[int], decimal: str) -> Cells:
            with named(part.label):
                found = table.parse(pieces, {order[j] for j in plain}, decimal)
            columns = [
                *found.columns,
                *(pa.repeat(part.constants[name], found.rows) for name in names[len(table.names) :]),
            ]
            columns.append(pa.nulls(found.rows, pa.string()))
            return Cells(
                [columns[j] for j in order], lambda row: found.where(row) + f" of {part.label!r}" * bool(part.label)
            )

        return parse

    def _order(self, names: list[str], label: str) -> list[int]:
        """Where a part has each column. One without a name is not looked for."""
        if names == self.names:
            return list(range(len(names)))
        places, ours = ({sources.key(name): j for j, name in enumerate(each) if name} for each in (names, self.names))
        if odd := [
            *(self.names[ours[key]] for key in ours.keys() - places),
            *(names[places[key]] for key in places.keys() - ours),
        ]:
            raise ValueError(
                f"{label!r} and {self.template.label!r} are not parts of one table: only one has {min(odd)!r}."
            )
        return [places.get(sources.key(name), len(names)) for name in self.names]


def _names(part: Part, table: Source) -> list[str]:
    return [*table.names, *(name for name in part.constants if name not in table.names)]


def _table(part: Part, hints: Hints) -> Source:
    source, kind = part.source, hints.asked.format
    if kind == "parquet" or (kind is None and parquet.looks_like(source.head)):
        return parquet.Parquet(source, hints.asked.decimal)
    if parts.is_workbook(source):
        source, decimal = sheets.as_text(source, hints, part.stack)
        hints = hints._replace(asked=replace(hints.asked, delimiter="\t", encoding=None, decimal=decimal))
    return Delimited(source, hints)
