"""Reading on while the rows before are learned."""

import contextlib
import os
import sys
from collections.abc import Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

Item = TypeVar("Item")

_NICENESS = 5


@contextlib.contextmanager
def by_one(items: Iterable[Item]) -> Iterator[Iterator[Item]]:
    """Each item is made in another thread, while the last is in use. Leaving waits for it, so a pipe will not do."""
    source = iter(items)

    def made(pool: ThreadPoolExecutor) -> Iterator[Item]:
        coming = pool.submit(next, source, None)
        while (item := coming.result()) is not None:
            coming = pool.submit(next, source, None)
            yield item

    with ThreadPoolExecutor(1, "saew-reader", _step_back) as pool:
        yield made(pool)


def _step_back() -> None:
    """Learning can use one core and parsing all, so learning goes first. Only Linux can be told that of a thread."""
    if sys.platform == "linux":
        with contextlib.suppress(OSError):
            os.nice(_NICENESS)
