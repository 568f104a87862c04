"""The settings of a one-pass fit, and the sizes that follow from them."""

from dataclasses import dataclass, field, replace

import numpy as np

from saew_jax._arrays import Host
from saew_jax._losses import Loss
from saew_jax._losses.base import Group

from .constraints import Constraints

MEMORY_LIMIT = 8 * 2**30
# Up to this width, the square loss keeps exact statistics of the rows that leave the sample, at its square a row.
NARROW = 128
# The solver may use every column of a table up to this wide. Its search costs the width times the columns in use, so
# on a wider table it may use fewer in proportion, down to the second number.
WIDEST_WHOLE, _MOST_COLUMNS = 1022, 510
# A table is *crowded* once a model has this share of the latter, and it is sparse or has more than the solver may use.
_CROWDED = 0.25
# Solving costs time in proportion to the sample's rows. It starts with this many, or half as many past this width.
_SAMPLE_ROWS, _WIDE = 16_384, 256
# It must show how the columns in use go together, so it grows to this many rows for each,
_ROWS_PER_COLUMN = 128
# up to this many rows, and this many dense values. It is never smaller than a page.
_MOST_SAMPLE_ROWS, _SAMPLE_VALUES = 32_768, 2**25
# A dense page holds up to this many values, enough to hide its fixed costs, or the second number if the model must
# follow a drift or memory is short,
_PAGE_VALUES, _SMALL_PAGE_VALUES = 2**22, 2**20
# in a number of rows that is one of these.
_PAGE_ROWS = 4096, 2048, 1024
# A narrow page is mostly fixed costs. After this many rows, when the model hardly moves, it has the second number.
_LONG_STREAM, _LONG_PAGE_ROWS = 2**17, 16_384
# A sparse page costs O(dim) beyond its entries, and is shuffled, so it is long. It ends with the row that reaches this
# many entries, and has this many rows at least and at most.
_PAGE_ENTRIES, _SPARSE_PAGE_ROWS = 4_000_000, (256, 2**19)
# The rows of a page are discounted alike, and the model is as old as its last solve. A half-life has this many of each.
_PER_HALF_LIFE = 2
# A sparse table is checked this many rows at a time.
_SPARSE_READING_ROWS = 8192


@dataclass(frozen=True)
class Config:
    dim: int
    losses: tuple[Loss, ...]  # one for each head; they differ only in their numbers
    constraints: Constraints = field(default_factory=Constraints)
    uses_grid: bool = False  # whether SAEW's grid is the model, as with `refit=False`
    half_life: float | None = None
    sparse: bool = False
    memory_limit: float = MEMORY_LIMIT
    halvings: int = 0  # of the sample and of a sparse page, to keep within that
    coverage: float | None = None  # of the intervals, if the forecasts' errors are tracked
    delay: int = 0  # by so many rows, each target comes late for those forecasts
    has_plain_errors: bool = False  # whether those are in the target's units under any loss, as in version 2
    offset: bool = False  # whether each row comes with one
    classes: tuple[str | int, ...] | None = None  # their labels, unless those are 0 and 1 for one head
    is_sparse_only: bool = False  # whether to leave the dense model out, as a live forecast does

    @property
    def loss(self) -> Loss:
        """For what all heads share."""
        return self.losses[0].whole

    @property
    def groups(self) -> list[Group]:
        """The grid learns each class against the rest, so beside it the solver does too."""
        return Loss.groups(self.loss, self.losses) if self.uses_grid else self.loss.groups(self.losses)

    @property
    def has_many_targets(self) -> bool:
        """Then there is a head for each, and `y` has a column for each."""
        return self.losses[0].column is not None

    @property
    def quantiles(self) -> list[float] | None:
        heads = self.losses[:1] if self.has_many_targets else self.losses
        return [loss.quantile for loss in heads if loss.quantile is not None] or None

    @property
    def is_entrywise(self) -> bool:
        """Whether the sparse learner leads, at a cost that follows the non-zeros."""
        return self.sparse and not self.uses_grid

    @property
    def solves_in_stream(self) -> bool:
        """Whether the solver leads. Otherwise an online learner does, and the solver waits for the last row."""
        return not (self.uses_grid or self.sparse)

    @property
    def has_sample(self) -> bool:
        """SAEW shrinks every column, so the kept ones need the solver."""
        return not self.uses_grid or bool(self.constraints.keep)

    @property
    def longest_gap(self) -> float:
        """In rows: between two solves, and between the ends of a sparse page."""
        return (self.half_life or np.inf) / _PER_HALF_LIFE

    @property
    def page_rows(self) -> int:
        if self.is_entrywise:
            return int(np.clip(self.longest_gap, *_SPARSE_PAGE_ROWS))
        values = _PAGE_VALUES if self.half_life is None and not self.halvings else _SMALL_PAGE_VALUES
        return next((rows for rows in _PAGE_ROWS if self.sparse or rows * self.dim <= values), _PAGE_ROWS[-1])

    def page_rows_after(self, learned: float) -> int:
        is_plain = self.solves_in_stream and self.half_life is None and not self.halvings
        return _LONG_PAGE_ROWS if is_plain and self.dim <= NARROW and learned >= _LONG_STREAM else self.page_rows

    @property
    def reading_rows(self) -> int:
        """How many of a table's are read at a time."""
        return _SPARSE_READING_ROWS if self.is_entrywise else self.page_rows_after(np.inf)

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
        if self.has_many_targets:  # they share it, so none can have it drawn for its own needs
            return self.most_sample_rows
        first = _SAMPLE_ROWS // 2 if self.dim > _WIDE else _SAMPLE_ROWS
        return min(max(first, 0 if self.is_exact else _ROWS_PER_COLUMN * columns), self.most_sample_rows)

    @property
    def is_exact(self) -> bool:
        """Whether rows that leave the sample are summarised without loss, which is done for each head."""
        return self.loss.is_quadratic and self.dim <= NARROW and not self.has_many_targets

    @property
    def most_columns(self) -> int:
        """That the solver may use for a head."""
        return min(self.dim, max(WIDEST_WHOLE**2 // self.dim, _MOST_COLUMNS))

    def is_crowded(self, columns: int) -> bool:
        return (self.sparse or self.most_columns < self.dim) and columns >= _CROWDED * _MOST_COLUMNS

    def narrowed(self, columns: Host, width: int) -> "Config":
        """For a table of that width which starts with these columns. They must include the kept ones."""
        limits = self.constraints
        keep, barred = (tuple(np.flatnonzero(np.isin(columns, each)).tolist()) for each in (limits.keep, limits.barred))
        return replace(self, dim=width, constraints=replace(limits, keep=keep, barred=barred))

    def barring(self, columns: tuple[int, ...]) -> "Config":
        return replace(self, constraints=replace(self.constraints, barred=columns))

    def targets(self, y: Host, heads: slice = slice(None)) -> Host:
        """What each head learns, (heads, rows)."""
        return np.array([loss.own_target(y) for loss in self.losses[heads]])

    def ordered(self, linear: Host) -> Host:
        """Linear predictions, (rows, heads). Sorting crossed quantiles never raises their total pinball loss."""
        return np.take_along_axis(linear, self.order(linear), 1) if len(self.quantiles or ()) > 1 else linear

    def order(self, linear: Host) -> Host:
        """The head that gives each of those."""
        levels = self.quantiles or ()
        return (
            np.argsort(linear)[:, np.argsort(np.argsort(levels))]
            if len(levels) > 1
            else np.arange(linear.shape[1])[None]
        )

    def predictions(self, linear: Host) -> Host:
        """What users get for those."""
        return self.loss.combined(self.ordered(linear))

    def error_units(self, forecasts: Host) -> Host:
        """In which their errors are tracked, and their intervals' radii are given."""
        return np.ones_like(forecasts) if self.has_plain_errors else self.loss.noise_sizes(forecasts)

    def bounds(self, forecasts: Host, radii: Host) -> tuple[Host, Host]:
        units = self.error_units(forecasts)
        widths = np.where(units > 0, radii, 0) * units
        return (forecasts - widths).clip(
            -np.inf if self.has_plain_errors else self.loss.least_target
        ), forecasts + widths

    def row_losses(self, linear: Host, y: Host) -> Host:
        """The mean over the quantiles, or the log loss of a row's own class."""
        groups = self.loss.groups(self.losses)
        return np.mean([loss.value(linear.T[heads], self.targets(y, heads)).sum(0) for loss, heads in groups], 0)

    def decay(self, age: int | Host) -> Host:
        """The factor on the weight of a row once `age` more have come."""
        return np.exp2(-np.asarray(age) / self.half_life) if self.half_life else np.ones(np.shape(age))
