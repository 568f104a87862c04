"""Which rows go into which round, and the graph of each.

Some partitions are *opened* first, and stay in the workers' memory. They settle the columns and give the *pilot*: a
random share of their rows, which the driver learns as one machine would. The rest follows in rounds of growing size.
All of it follows from the partitions alone, so neither the workers nor their timing change the result.
"""

import contextlib
import itertools
import math
import warnings
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import dask
import numpy as np
from dask.delayed import Delayed
from scipy.sparse import csr_array

from ..engine import compiling, feeding
from ..engine.config import Config
from ..engine.rounds import aggregate, driver
from ..engine.rows import Rows, joined
from ..learning.contents import Contents, Live
from ..learning.encoder import Encoder
from ..learning.loop import concluded
from ..learning.progress import Bar
from ..learning.shaping.sample import Sample
from ..storage.description import Description
from ..terms.encoding import Encoding
from ..terms.number import fix_fills
from . import tasks
from .collections import Partition
from .tasks import Look, Part, Portion

# So many partitions are opened, or more while they hold too few rows for a pilot. Evenly spaced, they show the range
# of a sorted table.
_OPENED = 32
# Nothing is planned on fewer rows and fewer values than these, unless they are the whole table.
_LEAST_ROWS, _LEAST_ENTRIES = 32_768, 2**25
# A round multiplies the rows by at most this, or by the second if the sparse learner is awake.
_GROWTH, _SLOW_GROWTH = 4, 1.5
# Aggregates are merged this many at a time.
_FAN_IN = 4
_GOLDEN = (5**0.5 - 1) / 2


class Job:
    def __init__(
        self,
        partitions: Sequence[Partition],
        with_labels: bool,
        named: Sequence[str] | None,
        note: Callable[[Any], None] = lambda _: None,
    ) -> None:
        """Its arguments are those of `tasks.look`. `note` gets the notes of each partition that has some."""
        self._note = note
        self._partitions, self._asked = list(partitions), (with_labels, named and tuple(named))
        self._order, self._looks = _spread(len(partitions)), dict[int, Look]()

    @property
    def opened_share(self) -> float:
        return len(self._looks) / len(self._partitions)

    @property
    def _size(self) -> tuple[int, int]:
        """The rows and the entries of the opened partitions."""
        return sum(look.rows for look in self._looks.values()), sum(look.entries for look in self._looks.values())

    def opened(self, describe: Callable[[list[Look]], Description]) -> Description:
        """Open partitions until they hold a pilot."""
        while True:
            self._open(self._order[len(self._looks) : max(2 * len(self._looks), _OPENED)])
            looks = [look for _, look in sorted(self._looks.items())]
            count, entries = self._size
            if self.opened_share == 1 or count > _LEAST_ROWS or entries > _LEAST_ENTRIES:
                description = describe(looks)
                if self.opened_share == 1 or self._pilot_share(description.config) < 1:
                    return description

    def _open(self, numbers: list[int]) -> None:
        with _quietly():
            held = dask.persist(*(self._partitions[number][1:] for number in numbers))
        for number, (item, notes) in zip(numbers, held, strict=True):
            self._partitions[number] = self._partitions[number]._replace(item=item, notes=notes)
        looks = [dask.delayed(tasks.look)(*self._partitions[number][:2], *self._asked) for number in numbers]
        self._looks.update(zip(numbers, self._with_notes(looks, numbers), strict=True))

    def _with_notes(self, results: list[Delayed], numbers: list[int]) -> list[Any]:
        """Computed together with the notes of these partitions, which are then read once."""
        found, notes = _computed(results, [self._partitions[number].notes for number in numbers])
        for each in filter(None, notes):
            self._note(each)
        return found

    def _pilot_share(self, config: Config) -> float:
        """A table that one machine would solve as a batch, or learn as one page, is all pilot."""
        count, entries = np.maximum(self._size, 1)
        if config.sparse:
            return min(config.page_rows / count, config.page_entries / entries)
        return config.most_sample_rows / count

    def learned(self, old: Contents, bar: Bar | None) -> Contents:
        encoder, before = Encoder(old.description, is_learning=True), old.live.learner
        if encoder.encoding:
            fix_fills(encoder.encoding)
        share, opened, count = min(self._pilot_share(before.config), 1), len(self._looks), len(self._partitions)
        learner = self._piloted(before, encoder, share)
        learner = learner if share * opened == count else feeding.flushed(learner)
        growth = _SLOW_GROWTH if learner.stream and learner.stream.learners else _GROWTH
        steps = math.ceil(math.log(count / (share * opened), growth))
        for start, stop in itertools.pairwise([*np.geomspace(share * opened, count, steps + 1)[:-1], count]):
            expected = (learner.rows - before.rows) * (stop / start - 1) / learner.rows
            learner = self._after_round(learner, encoder, self._portions(start, stop), expected)
            for number in self._looks if stop >= opened else ():
                self._partitions[number] = Partition("", None)  # which frees the workers' memory
            if bar and (loss := learner.progressive_loss) is not None:
                bar.show(learner.rows - before.rows, loss)
        return concluded(encoder, before, Live(learner), bar, are_weighted=True)

    def sampled(self, description: Description) -> Sample:
        """For planning curves and pairs."""
        encoder = Encoder(description, is_learning=True)
        found = self._drawn(encoder, min(description.config.most_sample_rows / max(self._size[0], 1), 1))
        return Sample(joined(found).shuffled(0) if found else None, encoder.description)

    def _drawn(self, encoder: Encoder, share: float) -> list[Rows]:
        """That share of the opened partitions' rows."""
        description, found = _sent(encoder.description), []
        portions = (Portion(number, self._partitions[number].label, 0, share) for number in sorted(self._looks))
        for part in _computed(*(self._task(tasks.drawn, portion, description) for portion in portions)):
            mapping = _absorbed(encoder, part.encoding)
            found += [] if part.found is None else [part.found if mapping is None else part.found.moved(mapping)]
        return found

    def _piloted(self, learner: feeding.Learner, encoder: Encoder, share: float) -> feeding.Learner:
        found = self._drawn(encoder, share)
        if share < 1 and found:
            found = [joined(found).shuffled(learner.rows)]
        return feeding.feed(learner._replace(config=encoder.config), found)

    def _portions(self, start: float, stop: float) -> list[Portion]:
        """Between two places on a line along which all opened partitions advance together, and then each other one."""
        opened = len(self._looks)
        ranges = [(number, start / opened, min(stop / opened, 1)) for number in self._looks if start < opened]
        ranges += [(number, 0, 1) for number in self._order[max(round(start), opened) : round(stop)]]
        return [Portion(number, self._partitions[number].label, first, last) for number, first, last in ranges]

    def _after_round(
        self, learner: feeding.Learner, encoder: Encoder, portions: list[Portion], growth: float
    ) -> feeding.Learner:
        assert learner.stream is not None
        with compiling.engine_settings():
            state = driver.prepared(learner.config, learner.stream)
            broadcast = driver.broadcast(learner.config, state, growth)
        shared = _sent(encoder.description), _sent(broadcast)
        parts = [self._task(tasks.aggregated, portion, *shared, state.summary.rows) for portion in portions]
        while len(parts) > 1:
            parts = [
                dask.delayed(tasks.merged)(*shared, *parts[k : k + _FAN_IN]) for k in range(0, len(parts), _FAN_IN)
            ]
        unread = [portion.number for portion in portions if portion.number not in self._looks]
        for found, encoding in self._with_notes(parts, unread):
            mapping = _absorbed(encoder, encoding)
            if found is not None:
                found = found if mapping is None else aggregate.moved(found, mapping)
                with compiling.engine_settings():
                    state = driver.merged(state, broadcast, found)
        return learner._replace(config=encoder.config, stream=state)

    def _task(self, function: Callable[..., Part], portion: Portion, *arguments: object) -> Delayed:
        return dask.delayed(function)(portion, self._partitions[portion.number].item, *arguments)


def _absorbed(encoder: Encoder, gained: Encoding | None) -> csr_array | None:
    return encoder.encoding.absorb(gained) if encoder.encoding and gained else None


def _spread(count: int) -> list[int]:
    """An order of which every start is evenly spaced, and follows no period in the table. Both ends come first."""
    keys = np.arange(count) * _GOLDEN % 1
    keys[-1] = 0
    return np.argsort(keys, kind="stable").tolist()


def _sent(value: object) -> Delayed:
    """As one task of the graph, which the scheduler can run again. A scattered value would die with its worker."""
    return dask.delayed(value, traverse=False)


def _computed(*results: object) -> tuple[Any, ...]:
    with _quietly():
        return dask.compute(*results)


@contextlib.contextmanager
def _quietly() -> Iterator[None]:
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Sending large graph")  # the broadcast of a very wide table
        yield
