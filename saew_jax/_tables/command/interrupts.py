"""Ctrl-C while fitting. The first one waits for a point at which a checkpoint can be written."""

import contextlib
import signal
import threading
from collections.abc import Iterable, Iterator
from typing import TypeVar

Item = TypeVar("Item")

_pending, _allowed = threading.Event(), threading.Event()


def _handle(*_: object) -> None:
    is_second = _pending.is_set()
    _pending.set()
    if is_second or _allowed.is_set():
        raise KeyboardInterrupt


@contextlib.contextmanager
def deferred() -> Iterator[None]:
    numbers = (signal.SIGINT, signal.SIGTERM) if threading.current_thread() is threading.main_thread() else ()
    previous = {number: signal.signal(number, _handle) for number in numbers}
    try:
        yield
    finally:
        _pending.clear()
        for number, handler in previous.items():
            signal.signal(number, handler)


def check() -> None:
    if _pending.is_set():
        raise KeyboardInterrupt


@contextlib.contextmanager
def allowed(is_allowed: bool = True) -> Iterator[None]:
    """For a wait that may be long, and in which nothing is half done."""
    if not is_allowed:
        yield
        return
    if hasattr(signal, "siginterrupt") and threading.current_thread() is threading.main_thread():
        signal.siginterrupt(signal.SIGINT, True)  # once Polars is loaded, a read would be restarted instead
    _allowed.set()
    try:
        check()
        yield
    finally:
        _allowed.clear()


def awaited(items: Iterable[Item]) -> Iterator[Item]:
    """From a pipe, which may stall."""
    source = iter(items)
    while True:
        with allowed():
            item = next(source, None)
        if item is None:
            return
        yield item
