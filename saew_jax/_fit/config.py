"""The settings of a one-pass fit, and the sizes that follow from them."""

from dataclasses import dataclass

import numpy as np

from .arrays import Host
from .losses import Loss

# A table up to this wide is its own working set.
_NARROW = 400
# A wider one starts with a small set. With the intercept and the target, these sizes fill whole vector registers.
_SMALL_SET = 94
# If it has to widen, the set takes a table up to this wide whole, and is of the large size beyond.
_WIDEST_WHOLE, _LARGE_SET = 1022, 510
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
    def first_working_set(self) -> int:
        return self.largest_working_set if self.sparse or self.dim <= _NARROW else _SMALL_SET

    @property
    def largest_working_set(self) -> int:
        return self.dim if self.dim <= _WIDEST_WHOLE else _LARGE_SET

    def decay(self, age: int | Host) -> Host:
        """The factor on the weight of a row once `age` more have come."""
        return np.exp2(-np.asarray(age) / (self.half_life or np.inf))
