"""What runs on a worker. Each task is a pure function of its arguments, and imports no JAX."""

import contextlib
import functools
from collections.abc import Callable, Iterator, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from ..engine import paging, threads
from ..engine.rounds import aggregate
from ..engine.rounds.broadcast import Broadcast
from ..engine.rows import Rows, joined
from ..inputs import arrays, classes
from ..inputs.targets import Targets
from ..learning import chunks
from ..learning.chunks import Chunk, Layout, Vectors
from ..learning.encoder import Encoder
from ..storage.description import Description
from ..terms.encoding import Encoding

if TYPE_CHECKING:
    from ..terms.seen import Seen

# A worker takes this many dense values at a time, enough to hide the work on each column.
_BLOCK_VALUES = 2**22


class Look(NamedTuple):
    """What a partition shows before anything is planned."""

    rows: int  # but for those of weight zero
    entries: int
    layout: Layout
    labels: tuple[classes.Label, ...]  # if they were asked for
    columns: "dict[str, Seen] | None"  # of a frame, likewise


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


def look(label: str, chunk: Chunk | None, with_labels: bool, named: Sequence[str] | None) -> Look:
    """With the columns if any are `named`, even none. An empty file has no chunk."""
    if chunk is None:
        return Look(0, 0, Layout(0, False, 0, (), Targets(), False), (), None)
    with _within(label):
        chunk = chunk.converted(targets := Targets.of(chunk.y))
        layout, columns = Layout.of(chunk)._replace(targets=targets), None
        if layout.names and named is not None:
            from ..terms import seen

            columns = seen.of(arrays.frame(chunk.X, "X"), named)
        vectors = Vectors.of(chunk, chunk.length)
        used = int(
            np.all([np.ones(len(vectors.y), bool), *(each != 0 for each in vectors[1:3] if each is not None)], 0).sum()
        )
        labels = classes.listed(vectors.y, "y") if with_labels and layout.targets.size == 1 else ()
        return Look(used, int(min(layout.entries, layout.width) * used), layout, labels, columns)


def drawn(portion: Portion, chunk: Chunk | None, description: Description) -> Part:
    """The rows themselves, or None."""
    encoder = Encoder(description, is_learning=True)
    blocks = list(_blocks(portion, chunk, encoder))
    return _part(joined(blocks) if blocks else None, encoder, description)


def aggregated(
    portion: Portion, chunk: Chunk | None, description: Description, broadcast: Broadcast, seed: int
) -> Part:
    encoder = Encoder(description, is_learning=True)
    with threads.single():
        blocks = enumerate(_blocks(portion, chunk, encoder))
        found = (
            aggregate.of(block, broadcast, aggregate.seed_of(seed, portion.number, index)) for index, block in blocks
        )
        return _part(functools.reduce(functools.partial(_merged, broadcast), found, None), encoder, description)


def merged(description: Description, broadcast: Broadcast, *parts: Part) -> Part:
    encoding, found = description.encoding and description.encoding.since(description.encoding), None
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


def _part(found: object, encoder: Encoder, description: Description) -> Part:
    return Part(found, encoder.encoding and description.encoding and encoder.encoding.since(description.encoding))


def _blocks(portion: Portion, chunk: Chunk | None, encoder: Encoder) -> Iterator[Rows]:
    """As the engine takes them."""
    config, targets = encoder.config, encoder.description.targets
    size = config.page_rows if config.sparse else max(config.page_rows, _BLOCK_VALUES // config.dim)

    def checked(chunk: Chunk) -> Iterator[Rows]:
        return chunks.checked(*encoder.chunk(chunk), config, 0, size=size)

    if chunk is None:
        return
    with _within(portion.label):
        chunk = chunk.converted(targets)
        try:
            yield from paging.for_engine(checked(_chosen(portion, chunk)), config)
        except ValueError:
            for _ in checked(chunk):  # which raises again, with the row's place in the whole partition
                pass
            raise


def _chosen(portion: Portion, chunk: Chunk) -> Chunk:
    if (portion.start, portion.stop) == (0, 1):
        return chunk
    keys = np.random.default_rng(portion.number).random(chunk.length)
    return chunk.take(np.flatnonzero((portion.start <= keys) & (keys < portion.stop)))


def applied(
    function: Callable[..., np.ndarray], like: np.ndarray, keywords: Sequence[str], label: str, chunk: Chunk
) -> np.ndarray:
    with _within(label):
        return (
            np.asarray(function(chunk.X, **{name: getattr(chunk, name) for name in keywords}))
            if getattr(chunk.X, "shape", [0])[0]
            else like
        )
