"""What runs on a worker. Each task is a pure function of its arguments, and imports no JAX."""

import contextlib
import functools
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from ..engine import threads
from ..engine.rounds import aggregate
from ..engine.rounds.broadcast import Broadcast
from ..engine.rows import Rows, joined
from ..inputs import arrays, classes
from ..inputs.targets import Targets
from ..model import chunks
from ..model.reading import Reader
from ..storage.description import Description
from ..terms import survey
from ..terms.encoding import Encoding

Item: TypeAlias = tuple[Any, ...]  # X, y, sample_weight, counts, offset

# A worker takes this many dense values at a time, enough to hide the work on each column.
_BLOCK_VALUES = 2**22


class Look(NamedTuple):
    """What a partition shows before anything is planned."""

    rows: int  # but for those of weight zero
    entries: int
    width: int
    is_sparse: bool
    has_offset: bool
    targets: Targets
    labels: tuple[classes.Label, ...]  # if they were asked for
    columns: dict[str, survey.Counted] | None  # of a frame, likewise


class Portion(NamedTuple):
    """The rows of a partition whose random keys are in a range. The keys follow from its number."""

    number: int
    label: str
    start: float
    stop: float


class Part(NamedTuple):
    """A portion's rows or their aggregate, and what reading them added to the encoding."""

    found: Any
    encoding: Encoding | None


@contextlib.contextmanager
def _within(label: str) -> Iterator[None]:
    try:
        yield
    except ValueError as error:
        raise ValueError(f"In {label}: {error}") from None


def look(label: str, item: Item, with_labels: bool, with_columns: bool, calendar: Sequence[str]) -> Look:
    with _within(label):
        X: Any = arrays.frame(item[0], "X") if arrays.is_frame(item[0]) else item[0]
        columns = None
        if arrays.is_frame(X):
            count, width = X.rows, len(X.names)
            columns = (
                {name: survey.bounded(each) for name, each in survey.counted(X, calendar).items()}
                if with_columns
                else None
            )
        else:
            table = arrays.Table(X)
            count, width = table.rows, table.dim
        targets = Targets.of(item[1])
        y, *optional, offsets = chunks.vectors(count, targets.read(item[1]), *item[2:])
        used = np.all([np.ones(count, bool), *(values != 0 for values in optional if values is not None)], 0)
        entries = int((X.nnz if arrays.is_sparse(X) else count * width) * used.sum() / max(count, 1))
        labels = classes.listed(y, "y") if with_labels and targets.size == 1 else ()
        return Look(int(used.sum()), entries, width, arrays.is_sparse(X), offsets is not None, targets, labels, columns)


def drawn(portion: Portion, item: Item, description: Description) -> Part:
    """The rows themselves, or None."""
    reader = Reader(description, learning=True)
    blocks = list(_blocks(portion, item, reader))
    return _part(joined(blocks) if blocks else None, reader, description)


def aggregated(portion: Portion, item: Item, description: Description, broadcast: Broadcast, seed: int) -> Part:
    reader = Reader(description, learning=True)
    with threads.single():
        blocks = enumerate(_blocks(portion, item, reader))
        found = (
            aggregate.of(block, broadcast, aggregate.seed_of(seed, portion.number, index)) for index, block in blocks
        )
        return _part(functools.reduce(functools.partial(_merged, broadcast), found, None), reader, description)


def merged(description: Description, broadcast: Broadcast, *parts: Part) -> Part:
    encoding, found = description.encoding and description.encoding.emptied(), None
    with threads.single():
        for part in parts:
            mapping = encoding.absorb(part.encoding) if encoding and part.encoding else None
            is_placed = mapping is None or part.found is None
            found = _merged(broadcast, found, part.found if is_placed else aggregate.moved(part.found, mapping))
    return Part(found, encoding)


def _merged(
    broadcast: Broadcast, a: aggregate.Aggregate | None, b: aggregate.Aggregate | None
) -> aggregate.Aggregate | None:
    return aggregate.merge(a, b, broadcast) if a and b else a or b


def _part(found: Any, reader: Reader, description: Description) -> Part:
    return Part(
        found, reader.encoding.since(description.encoding) if reader.encoding and description.encoding else None
    )


def _blocks(portion: Portion, item: Item, reader: Reader) -> Iterator[Rows]:
    """As the engine takes them."""
    config = reader.description.config
    size = config.page_rows if config.sparse else max(config.page_rows, _BLOCK_VALUES // config.dim)

    def checked(item: Item) -> Iterator[Rows]:
        return chunks.checked(chunks.chunk(reader.table(item[0]), *item[1:]), config, 0, size)

    with _within(portion.label):
        item = reader.item(*item)
        try:
            yield from chunks.for_engine(checked(_chosen(portion, item)), config)
        except ValueError:
            for _ in checked(item):  # which raises again, with the row's place in the whole partition
                pass
            raise


def _chosen(portion: Portion, item: Item) -> Item:
    if (portion.start, portion.stop) == (0, 1):
        return item
    X: Any = arrays.frame(item[0], "X") if arrays.is_frame(item[0]) else arrays.Table(item[0]).data
    keys = np.random.default_rng(portion.number).random(X.rows if arrays.is_frame(X) else X.shape[0])
    chosen = np.flatnonzero((portion.start <= keys) & (keys < portion.stop))
    vectors = (None if values is None else values[chosen] for values in chunks.vectors(len(keys), *item[1:]))
    return X.take(chosen) if arrays.is_frame(X) else X[chosen], *vectors


def applied(
    function: Callable[..., np.ndarray], like: np.ndarray, keywords: Sequence[str], label: str, item: Item
) -> np.ndarray:
    with _within(label):
        given = dict(zip(keywords, item[1:], strict=True))
        return np.asarray(function(item[0], **given)) if item[0].shape[0] else like
