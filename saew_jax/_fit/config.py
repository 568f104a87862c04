"""The settings of a one-pass fit, and the sizes that follow from them."""

from dataclasses import dataclass

import numpy as np

from .arrays import Host
from .losses import Loss

# Up to this width, the square loss keeps exact statistics of the rows that leave the sample.
NARROW = 400
# The refit may use every column of a table up to this wide, and this many of a wider one.
_WIDEST_WHOLE, _MOST_COLUMNS = 1022, 510
# Solving costs time in proportion to the sample's rows. It starts with this many, or half as many past this width.
_SAMPLE_ROWS, _WIDE = 16_384, 512
# It must show how the columns in use go together, so it grows to this many rows for each,
_ROWS_PER_COLUMN = 128
# up to this many rows, and this many dense values. It is never smaller than a page.
_MOST_SAMPLE_ROWS, _SAMPLE_VALUES = 32_768, 2**25
# A dense page holds about this many values, which stay in a processor's cache between its passes,
_PAGE_VALUES = 2**20
# in a number of rows that is one of these.
_PAGE_ROWS = 4096, 2048, 1024
# Rows for each step of the grid, while it is young and then older; the last size is a page. Small blocks learn faster,
# and large ones make faster matrix products. A step on sparse rows costs the same for any block, so those are larger.
_DENSE_BLOCKS, _SPARSE_BLOCKS = (16, 256), (256, 1024)


@dataclass(frozen=True)
class Config:
    dim: int
    losses: tuple[Loss, ...]  # one head is learned for each; they differ only in their numbers
    refit: bool = True
    max_features: int | None = None
    half_life: float | None = None
    sparse: bool = False
    halvings: int = 0  # of the sample, to keep within a limit on memory

    @property
    def loss(self) -> Loss:
        """For what all heads share."""
        return self.losses[0]

    @property
    def quantiles(self) -> list[float] | None:
        return [loss.quantile for loss in self.losses if loss.quantile is not None] or None

    @property
    def cap(self) -> int:
        return self.dim if self.max_features is None else self.max_features

    @property
    def page_rows(self) -> int:
        return next((rows for rows in _PAGE_ROWS if self.sparse or rows * self.dim <= _PAGE_VALUES), _PAGE_ROWS[-1])

    @property
    def blocks(self) -> tuple[int, ...]:
        return (*(_SPARSE_BLOCKS if self.sparse else _DENSE_BLOCKS), self.page_rows)

    @property
    def most_sample_rows(self) -> int:
        usual = _MOST_SAMPLE_ROWS if self.sparse else min(_MOST_SAMPLE_ROWS, _SAMPLE_VALUES // self.dim)
        return max(usual >> self.halvings, self.page_rows)

    def sample_rows(self, columns: int) -> int:
        """With this many rows the sample is thinned, while the model uses that many columns."""
        first = _SAMPLE_ROWS if self.sparse or self.dim <= _WIDE else _SAMPLE_ROWS // 2
        return min(max(first, 0 if self.is_exact else _ROWS_PER_COLUMN * columns), self.most_sample_rows)

    @property
    def is_exact(self) -> bool:
        """Whether rows that leave the sample are summarised without loss."""
        return self.loss.is_quadratic and self.dim <= NARROW

    @property
    def most_columns(self) -> int:
        """That the refit may use."""
        return self.dim if self.dim <= _WIDEST_WHOLE else _MOST_COLUMNS

    def decay(self, age: int | Host) -> Host:
        """The factor on the weight of a row once `age` more have come."""
        return np.exp2(-np.asarray(age) / (self.half_life or np.inf))
