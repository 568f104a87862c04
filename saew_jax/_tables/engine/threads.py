"""The engine's threads on the host: two for a large table, and one in NumPy's and SciPy's linear algebra.

Each of those has a pool of its own, whose idle threads spin and starve the other's and XLA's: a fit then takes up to
ten times as long. One thread also rounds the same way on any number of cores.
"""

import contextlib
import functools
import os
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

import scipy.linalg  # noqa: F401 (its pool must be loaded to be found)
from threadpoolctl import ThreadpoolController

Result = TypeVar("Result")

# Work on fewer values than this is over before another thread has woken.
_WORTH_SHARING = 3_000_000
# In a matrix product, this many multiplications take as long as a pass over one value.
PRODUCTS_PER_VALUE = 16


class _Limit:
    """The limit holds for the whole process, so the first thread in sets it, and the last one out lifts it."""

    def __init__(self) -> None:
        pools, self._lock = ThreadpoolController(), threading.Lock()
        self._pools, self._no_pool = pools.select(user_api="blas").lib_controllers, pools.select(user_api=[])
        self._users, self._before = 0, list[int]()

    def _set(self, counts: list[int]) -> None:
        """threadpoolctl 3.8 ignores all threads but the one that last set a limit, until that one leaves a `with`."""
        with self._no_pool.limit():
            for pool, count in zip(self._pools, counts, strict=True):
                pool.set_num_threads(count)

    @contextlib.contextmanager
    def held(self) -> Iterator[None]:
        with self._lock:
            if not self._users:
                self._before = [pool.num_threads for pool in self._pools]
                self._set([1] * len(self._pools))
            self._users += 1
        try:
            yield
        finally:
            with self._lock:
                self._users -= 1
                if not self._users:
                    self._set(self._before)


single = _Limit().held


def in_halves(work: Callable[[slice], Result], rows: int, cost: int) -> list[Result]:
    """`work` on all rows, or on both halves at once. The cut follows from the sizes alone, and so does the rounding."""
    if rows * cost < _WORTH_SHARING or rows < 2:
        return [work(slice(0, rows))]
    second = _helper(os.getpid()).submit(work, slice(rows // 2, rows))
    return [work(slice(0, rows // 2)), second.result()]


@functools.cache
def _helper(process: int) -> ThreadPoolExecutor:
    """One for each process, since a fork inherits no thread."""
    return ThreadPoolExecutor(thread_name_prefix="saew")
