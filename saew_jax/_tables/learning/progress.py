"""A progress bar on standard error, or in a notebook."""

from numbers import Integral

_SECONDS_BETWEEN_DRAWS = 0.2
_COUNTS = "{n:,} rows, {rate_noinv_fmt}{postfix}"


class Bar:
    def __init__(self, total: int | None) -> None:
        from tqdm.auto import tqdm  # which looks for a notebook

        layout = "{percentage:3.0f}%|{bar}| " + _COUNTS + ", {remaining} left" if total else _COUNTS
        self._bar = tqdm(
            total=total, unit=" rows", unit_scale=True, bar_format=layout, mininterval=_SECONDS_BETWEEN_DRAWS
        )

    def show(self, rows: int, loss: float) -> None:
        self._bar.set_postfix_str(f"progressive loss {loss:.4g}", refresh=False)
        self._bar.update(max(rows, 0) - self._bar.n)

    def close(self, rows: int, loss: float) -> None:
        self._bar.total = self._bar.total and rows
        self.show(rows, loss)
        self._bar.close()


def bar_for(X: object, is_wanted: bool) -> Bar | None:
    rows = getattr(X, "shape", (None,))[0] if is_wanted else None
    return Bar(int(rows) if isinstance(rows, Integral) else None) if is_wanted else None
