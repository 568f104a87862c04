"""The settings of a one-pass fit, and the sizes that follow from them."""

import functools
import itertools
import math
from dataclasses import dataclass

import numpy as np

from .._arrays import Host
from .._losses import Loss

# Up to this width, the square loss keeps exact statistics of the rows that leave the sample, at its square a row.
NARROW = 128
# The refit may use every column of a table up to this wide, and this many of a wider one.
_WIDEST_WHOLE, _MOST_COLUMNS = 1022, 510
# Solving costs time in proportion to the sample's rows. It starts with this many, or half as many past this width.
# A quadratic loss, on which all rows bear alike, does with fewer from the last width on.
_SAMPLE_ROWS, _WIDE, _WIDE_IF_QUADRATIC = 16_384, 512, 256
# It must show how the columns in use go together, so it grows to this many rows for each,
_ROWS_PER_COLUMN = 128
# up to this many rows, and this many dense values. It is never smaller than a page.
_MOST_SAMPLE_ROWS, _SAMPLE_VALUES = 32_768, 2**25
# A dense page holds up to this many values, enough to hide its fixed costs, or the second number if the model must
# follow a drift or memory is short,
_PAGE_VALUES, _SMALL_PAGE_VALUES = 2**22, 2**20
# in a number of rows that is one of these.
_PAGE_ROWS = 4096, 2048, 1024
# A narrow page is mostly fixed costs. After this many rows, which pay for compiling anew, it has the second number.
_LONG_STREAM, _LONG_PAGE_ROWS = 2**19, 16_384
# Rows for each step of the grid, while it is young and then older. Small blocks learn faster,
# and large ones make faster matrix products. A step on sparse rows costs the same for any block, so those are larger.
_DENSE_BLOCKS, _SPARSE_BLOCKS = (16, 256, 1024), (256, 1024, 4096)
# A sparse page costs O(dim) beyond its entries, and is shuffled, so it is long. It ends with the row that reaches this
# many entries, and has this many rows at least and at most. Its rows are discounted alike, so a half-life shortens it.
_PAGE_ENTRIES, _SPARSE_PAGE_ROWS, _PAGES_PER_HALF_LIFE = 4_000_000, (256, 2**19), 2
_WINDOW_ROWS = 8192
# Nearby widths share programs: those in a step of this size, or of this share of the width if that is more.
_WIDTH_STEP, _WIDTH_SHARE = 64, 0.25


@dataclass(frozen=True)
class Config:
    dim: int
    losses: tuple[Loss, ...]  # one head is learned for each; they differ only in their numbers
    refit: bool = True
    max_features: int | None = None
    half_life: float | None = None
    sparse: bool = False
    halvings: int = 0  # of the sample and of a sparse page, to keep within a limit on memory
    coverage: float | None = None  # of the intervals, if the forecasts' errors are tracked
    keep: tuple[int, ...] = ()  # columns that are always in the model, unshrunk, in increasing order
    nonnegative: bool = False  # every slope
    intercept: bool = True
    offset: bool = False  # whether each row comes with one
    classes: tuple[str | int, ...] | None = None  # their labels, unless those are 0 and 1 for one head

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
    def is_entrywise(self) -> bool:
        """Whether the sparse expert leads, at a cost that follows the non-zeros."""
        return self.sparse and self.refit

    @property
    def page_rows(self) -> int:
        if self.is_entrywise:
            return int(np.clip((self.half_life or np.inf) / _PAGES_PER_HALF_LIFE, *_SPARSE_PAGE_ROWS))
        values = _PAGE_VALUES if self.half_life is None and not self.halvings else _SMALL_PAGE_VALUES
        return next((rows for rows in _PAGE_ROWS if self.sparse or rows * self.dim <= values), _PAGE_ROWS[-1])

    def page_rows_after(self, learned: float) -> int:
        is_plain = self.refit and self.half_life is None and not self.halvings and not self.sparse
        return _LONG_PAGE_ROWS if is_plain and self.dim <= NARROW and learned >= _LONG_STREAM else self.page_rows

    @property
    def slice_rows(self) -> int:
        """In which a table is read: a window, or the longest page."""
        return self.window_rows if self.is_entrywise else self.page_rows_after(np.inf)

    @property
    def window_rows(self) -> int:
        """For which the online learners are compiled."""
        return _WINDOW_ROWS if self.is_entrywise else self.page_rows

    @property
    def blocks(self) -> tuple[int, ...]:
        return _SPARSE_BLOCKS if self.sparse else _DENSE_BLOCKS

    @functools.cached_property
    def grid_width(self) -> int:
        """The columns of the grid, but for its intercept. With that, their number is prime.

        XLA would split them over a mesh whose size divides it, by an exchange in which CPU devices can deadlock.
        """
        totals = itertools.count(_shared_width(self.dim) + 1)
        return next(total for total in totals if all(total % k for k in range(2, math.isqrt(total) + 1))) - 1

    @property
    def sparse_width(self) -> int:
        return _shared_width(self.dim)

    @property
    def page_entries(self) -> int:
        return _PAGE_ENTRIES >> self.halvings

    @property
    def least_sample_rows(self) -> int:
        return _PAGE_ROWS[0] if self.sparse else self.page_rows

    @property
    def most_sample_rows(self) -> int:
        usual = _MOST_SAMPLE_ROWS if self.sparse else min(_MOST_SAMPLE_ROWS, _SAMPLE_VALUES // self.dim)
        return max(usual >> self.halvings, self.least_sample_rows)

    def sample_rows(self, columns: int) -> int:
        """With this many rows the sample is thinned, while the model uses that many columns."""
        is_wide = self.dim > (_WIDE_IF_QUADRATIC if self.loss.is_quadratic else _WIDE)
        first = _SAMPLE_ROWS // 2 if is_wide else _SAMPLE_ROWS
        return min(max(first, 0 if self.is_exact else _ROWS_PER_COLUMN * columns), self.most_sample_rows)

    @property
    def is_exact(self) -> bool:
        """Whether rows that leave the sample are summarised without loss."""
        return self.loss.is_quadratic and self.dim <= NARROW

    @property
    def most_columns(self) -> int:
        """That the refit may use."""
        return self.dim if self.dim <= _WIDEST_WHOLE else _MOST_COLUMNS

    def ordered(self, linear: Host) -> Host:
        """Linear predictions, (rows, heads). Sorting crossed quantiles never raises their total pinball loss."""
        return linear if self.quantiles is None else np.sort(linear)[:, np.argsort(np.argsort(self.quantiles))]

    def predictions(self, linear: Host) -> Host:
        """What users get for those."""
        return self.loss.combined(self.ordered(linear))

    def row_losses(self, linear: Host, y: Host) -> Host:
        """The mean over the quantiles, or the log loss of a row's own class."""
        own = self.loss.own_predictions(linear).T
        each = np.array([loss.value(p, loss.own_target(y)) for loss, p in zip(self.losses, own, strict=True)])
        return each[y.astype(int), np.arange(len(y))] if self.loss.is_joint else each.mean(0)

    def decay(self, age: int | Host) -> Host:
        """The factor on the weight of a row once `age` more have come."""
        return np.exp2(-np.asarray(age) / self.half_life) if self.half_life else np.ones(np.shape(age))


def _shared_width(dim: int) -> int:
    step = max(_WIDTH_STEP, int(_WIDTH_SHARE * 2 ** (dim.bit_length() - 1)))
    return -(-dim // step) * step
