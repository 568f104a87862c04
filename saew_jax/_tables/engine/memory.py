"""An upper estimate of a fit's memory, beyond its input and JAX itself, and the settings that suit a limit."""

from dataclasses import replace

from .config import Config

# Bytes for each column of the grid: 48 instances, each of 8 float32 vectors and 3 more for a gradient's work. Each head
# has an old state, a new one and one held by the caller's model.
_GRID_BYTES = 48 * 11 * 4 * 3
# The same for the sparse learner, with all its copies, and the vectors of the summary. Its prior's tables, of one head
# at a time, take as much as this many more heads.
_SPARSE_BYTES, _PRIOR_HEADS = 160, 3
# For each column of a table, in use or not: its number in the vocabulary, and its place in `coef`.
_COLUMN_BYTES = 16
# For each value of a page (its copies and its standard form), and of the columns that a solve works on.
_PAGE_BYTES, _SOLVE_BYTES = 40, 32
# For each value of the sample beyond a page, which is held in up to three copies while it is thinned.
_SAMPLE_BYTES = 24
# For each target of a row, if there are many: it, its derivatives at the draws, and their copies.
_TARGET_BYTES = 96


def needed(config: Config, width: int | None = None) -> int:
    """In bytes. The sparse learner's `width` follows the columns that have occurred, and starts at none."""
    heads, size = len(config.losses), config.most_columns
    width = (0 if config.is_entrywise else config.dim) if width is None else width
    beyond_page = max(config.most_sample_rows - config.least_sample_rows, 0) * config.has_sample
    rows = (_PAGE_BYTES * config.page_rows_after(float("inf")) + _SAMPLE_BYTES * beyond_page) * config.dim
    if config.sparse:
        rows = _PAGE_BYTES * config.page_entries * config.has_sample + _COLUMN_BYTES * config.dim
    held, joined = config.least_sample_rows + beyond_page, heads // len(config.loss.groups(config.losses))
    solve = _SOLVE_BYTES * size * (held + size * joined)
    if config.has_many_targets:
        rows += _TARGET_BYTES * heads * max(held, config.page_rows)
    learners = _SPARSE_BYTES * (heads + _PRIOR_HEADS) if not config.uses_grid else _GRID_BYTES * (heads + 1)
    return learners * width + rows + solve


def within(config: Config, limit: float) -> Config:
    """The settings with as large a sample as the limit allows."""
    config = replace(config, memory_limit=float(limit))
    while needed(config) > limit and config.most_sample_rows > config.least_sample_rows:
        config = replace(config, halvings=config.halvings + 1)
    require(config)
    return config


def require(config: Config, width: int | None = None) -> None:
    if (size := needed(config, width)) > config.memory_limit:
        remedy = "fewer columns, targets, classes or quantiles" + ("" if config.sparse else ", a sparse matrix")
        raise MemoryError(
            f"Fitting {width or config.dim:,} columns needs about {size / 2**30:.3g} GiB, past the memory_limit of "
            f"{config.memory_limit / 2**30:.3g} GiB. Use {remedy}, or a higher memory_limit."
        )
