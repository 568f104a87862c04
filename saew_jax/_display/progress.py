"""A one-line progress bar on standard error."""

import sys
import time

_SECONDS_BETWEEN_DRAWS = 0.2


class Bar:
    def __init__(self, total: int | None) -> None:
        self._total, self._start, self._shown = total, time.monotonic(), 0.0

    def show(self, rows: int, loss: float) -> None:
        if time.monotonic() - self._shown > _SECONDS_BETWEEN_DRAWS:
            self._draw(rows, loss, "")

    def close(self, rows: int, loss: float) -> None:
        self._total = self._total and rows
        self._draw(rows, loss, "\n")

    def _draw(self, rows: int, loss: float, end: str) -> None:
        self._shown = time.monotonic()
        filled = "#" * (20 * max(rows, 0) // self._total) if self._total else None
        speed = max(rows, 0) / max(self._shown - self._start, 1e-9)
        line = f"{max(rows, 0):,} rows, {speed:,.0f} rows/s, progressive loss {loss:.4g}"
        print(
            "\r" + (line if filled is None else f"[{filled:20}] {line}").ljust(79), end=end, file=sys.stderr, flush=True
        )
