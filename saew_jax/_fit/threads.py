"""Holding NumPy's and SciPy's linear algebra to one thread while the engine runs.

Each has a pool of its own, whose idle threads spin and starve the other's and XLA's: a fit then takes up to ten times
as long. One thread also rounds the same way on any number of cores.
"""

import contextlib
import threading
from collections.abc import Iterator

import scipy.linalg  # noqa: F401 (its pool must be loaded to be found)
from threadpoolctl import ThreadpoolController


class _Limit:
    """The limit holds for the whole process, so the first thread in sets it, and the last one out lifts it."""

    def __init__(self) -> None:
        self._pools, self._lock = ThreadpoolController(), threading.Lock()
        self._users, self._undo = 0, contextlib.ExitStack()

    @contextlib.contextmanager
    def held(self) -> Iterator[None]:
        with self._lock:
            if not self._users:
                self._undo.enter_context(self._pools.limit(limits=1, user_api="blas"))
            self._users += 1
        try:
            yield
        finally:
            with self._lock:
                self._users -= 1
                if not self._users:
                    self._undo.close()


single = _Limit().held
