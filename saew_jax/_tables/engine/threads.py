"""The engine's threads on the host: two for a large table, and one in NumPy's and SciPy's linear algebra.

Each of those has a pool of its own, whose idle threads spin and starve the other's and XLA's: a fit then takes up to
ten times as long. One thread also rounds the same way on any number of cores.
"""

import contextlib
import contextvars
import functools
import os
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

import numpy as np
import scipy.linalg  # noqa: F401 (its pool must be loaded to be found)
from threadpoolctl import LibController, ThreadpoolController

from saew_jax._arrays import Host

Part = TypeVar("Part")
Result = TypeVar("Result")

# Work on fewer dense values, or non-zeros, is over before another thread has woken.
_WORTH_SHARING, WORTH_SHARING_SPARSE = 1_000_000, 400_000
# In a matrix product, this many multiplications take as long as a pass over one value.
PRODUCTS_PER_VALUE = 16
# A formula takes this many entries at a time: its temporaries stay in cache, and threads seldom wait for Python.
_ENTRIES = 2**16


class _Limit:
    """MKL and OpenMP have a limit for each thread, which sets and lifts its own.

    Other pools have one for the whole process, so the first thread in sets it, and the last one out lifts it.
    """

    def __init__(self) -> None:
        pools, self._lock = ThreadpoolController(), threading.Lock()
        found, self._no_pool = pools.select(user_api="blas").lib_controllers, pools.select(user_api=[])
        self._own = [
            pool for pool in found if pool.internal_api == "mkl" or getattr(pool, "threading_layer", "") == "openmp"
        ]
        self._shared = [pool for pool in found if pool not in self._own]
        self._users, self._before = 0, dict[LibController, int]()

    def _set(self, counts: dict[LibController, int]) -> dict[LibController, int]:
        """Returns the earlier ones. threadpoolctl heeds only the last thread to set one, until that leaves a `with`."""
        before = {pool: pool.num_threads for pool in counts}
        with self._no_pool.limit():
            for pool, count in counts.items():
                pool.set_num_threads(count)
        return before

    @contextlib.contextmanager
    def held(self) -> Iterator[None]:
        with self._lock:
            own = self._set(dict.fromkeys(self._own, 1))
            if not self._users:
                self._before = self._set(dict.fromkeys(self._shared, 1))
            self._users += 1
        try:
            yield
        finally:
            with self._lock:
                self._users -= 1
                self._set(own if self._users else own | self._before)

    def hold_for_good(self) -> None:
        self._set(dict.fromkeys(self._own, 1))


_limit = _Limit()
single = _limit.held


def in_halves(work: Callable[[slice], Result], rows: int, cost: int) -> list[Result]:
    """`work` on all rows, or on both halves at once. The cut follows from the sizes alone, and so does the rounding."""
    if rows * cost < _WORTH_SHARING or rows < 2:
        return [work(slice(0, rows))]
    return both(work, slice(0, rows // 2), slice(rows // 2, rows))


def each(work: Callable[[Part], Result], parts: Sequence[Part], is_long: bool = True) -> list[Result]:
    """`work` on up to two parts, at once if it `is_long`."""
    return both(work, *parts) if len(parts) == 2 and is_long else list(map(work, parts))


def both(work: Callable[[Part], Result], first: Part, second: Part) -> list[Result]:
    """At once. The work must not ask for the other thread itself."""
    later = _helper(os.getpid()).submit(contextvars.copy_context().run, work, second)
    return [work(first), later.result()]


def entrywise(formula: Callable[..., Sequence[Host]], *vectors: Host) -> Sequence[Host]:
    """`formula(*vectors)`, whose results have an entry for each of theirs.

    On millions of columns, each of NumPy's temporaries would be fresh memory, which costs more than the arithmetic.
    """
    if (count := len(vectors[0])) <= 2 * _ENTRIES:
        return formula(*vectors)
    results = [np.empty(count, first.dtype) for first in formula(*(vector[:1] for vector in vectors))]

    def fill(starts: range) -> None:
        for block in (slice(start, start + _ENTRIES) for start in starts):
            for result, found in zip(results, formula(*(vector[block] for vector in vectors)), strict=True):
                result[block] = found

    both(fill, (starts := range(0, count, _ENTRIES))[: len(starts) // 2], starts[len(starts) // 2 :])
    return results


@functools.cache
def _helper(process: int) -> ThreadPoolExecutor:
    """One for each process, since a fork inherits no thread."""
    return ThreadPoolExecutor(thread_name_prefix="saew", initializer=_limit.hold_for_good)
