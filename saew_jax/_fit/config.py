"""The settings of a one-pass fit, and the sizes that follow from them."""

from dataclasses import dataclass

# A table this narrow is its own working set. A wider one starts small, and widens once if it has to.
# With the intercept and the target, the sizes fill whole vector registers.
_WHOLE, _SMALL, _LARGE, _WHOLE_IF_NEEDED = 400, 94, 510, 1022


@dataclass(frozen=True)
class Config:
    dim: int
    loss: str = "square"
    quantiles: tuple[float, ...] = (0.5,)  # one model is learned for each; other losses have a single one
    refit: bool = True
    max_features: int | None = None
    half_life: float | None = None
    sparse: bool = False

    @property
    def cap(self) -> int:
        return self.dim if self.max_features is None else self.max_features

    @property
    def page_rows(self) -> int:
        return 4096 if self.sparse or self.dim <= 256 else 2048 if self.dim <= 512 else 1024

    @property
    def blocks(self) -> tuple[int, ...]:
        """Rows per step of the grid. Small blocks learn faster, large ones make faster matrix products."""
        return (256, 1024, 4096) if self.sparse else (16, 256, self.page_rows)

    def block_level(self, rows: int) -> int:
        return (rows >= 1024) + (rows >= (4 if self.sparse else 16) * self.page_rows)

    @property
    def first_stops(self) -> tuple[int, ...]:
        """Where the first page is cut, so that its later rows are predicted from its earlier ones."""
        return tuple(stop for stop in (16, 64, 256, 1024) if self.blocks[0] <= stop < self.page_rows)

    @property
    def first_working_set(self) -> int:
        return self.largest_working_set if self.sparse or self.dim <= _WHOLE else _SMALL

    @property
    def largest_working_set(self) -> int:
        return self.dim if self.dim <= _WHOLE_IF_NEEDED else _LARGE
