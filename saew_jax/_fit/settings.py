"""Checking the settings of `fit`, whether they come from a caller or from a file."""

from collections.abc import Sequence
from dataclasses import replace
from numbers import Integral, Real

import numpy as np

from .. import _losses as losses
from .config import Config

MEMORY_LIMIT = 8 * 2**30
# Up to this width, filling in one page at a time is faster than sparse products.
_DENSE_PAGES = 1024
# Bytes for each column of the grid: 48 instances, each of 8 float32 vectors and 3 more for a gradient's work.
_GRID_BYTES = 48 * 11 * 4
# For each head an old state, a new one and one held by the caller's model, and as many again in temporaries.
_GRID_COPIES = 3
# The same for the sparse expert, with all its copies, and the vectors of the sample's sums.
_SPARSE_BYTES = 160
# For each column that the grid alone must keep: three copies of its row of the Hessian.
_KEPT_BYTES = 24
# Bytes for each value of a page (its copies and its standard form), and of the columns that a solve works on.
_PAGE_BYTES, _SOLVE_BYTES = 40, 32
# For each value of the sample beyond a page, which is held in up to three copies while it is thinned.
_SAMPLE_BYTES = 24


def configure(
    dim: int,
    sparse: bool,
    loss: object,
    quantile: object,
    refit: object,
    max_features: object,
    half_life: object,
    classes: tuple[str | int, ...] | None = None,
) -> Config:
    heads = losses.named(losses.FOR_MANY_CLASSES if len(classes or ()) > 2 else loss).heads(
        quantile, len(classes) if classes else 2
    )
    numbers, is_sparse = (_cap(max_features), _half_life(half_life)), sparse and is_wide(dim)
    return Config(dim, heads, _flag("refit", refit), *numbers, is_sparse, classes=classes)


def is_wide(columns: int) -> bool:
    """Whether that many sparse columns are better left sparse."""
    return columns > _DENSE_PAGES


def with_offset(config: Config, offset: bool) -> Config:
    if offset and not config.loss.takes_offsets:
        raise ValueError(f"offset cannot go with loss={config.loss.name!r}. Make it a column, and name that in keep.")
    return replace(config, offset=offset)


def constrained(config: Config, keep: Sequence[int], nonnegative: object, intercept: object) -> Config:
    for column in keep:
        if isinstance(column, bool) or not isinstance(column, Integral) or not 0 <= int(column) < config.dim:
            raise ValueError(f"keep has {column!r}, which is not a column's number from 0 to {config.dim - 1:,}.")
    kept = tuple(sorted({int(column) for column in keep}))
    if len(kept) > config.cap:
        raise ValueError(f"keep has {len(kept):,} columns, more than max_features={config.max_features}.")
    if len(kept) > config.most_columns:
        raise ValueError(f"keep has {len(kept):,} columns, past the limit of {config.most_columns:,} at this width.")
    flags = _flag("nonnegative", nonnegative), _flag("intercept", intercept)
    return replace(config, keep=kept, nonnegative=flags[0], intercept=flags[1])


def with_coverage(config: Config, coverage: object) -> Config:
    if coverage is None:
        return config
    if not isinstance(coverage, Real) or not 0 < float(coverage) < 1:
        raise ValueError(f"coverage must be strictly between 0 and 1, such as 0.9, or None, got {coverage!r}.")
    if config.loss.has_classes:
        raise ValueError(f"coverage has no meaning with loss={config.loss.name!r}, which predicts probabilities.")
    return replace(config, coverage=float(coverage))


def _flag(name: str, value: object) -> bool:
    if not isinstance(value, bool | np.bool_):
        raise ValueError(f"{name} must be True or False, got {value!r}.")
    return bool(value)


def _cap(max_features: object) -> int | None:
    if max_features is None:
        return None
    if isinstance(max_features, bool) or not isinstance(max_features, Integral) or int(max_features) < 0:
        raise ValueError(f"max_features must be a non-negative integer or None, got {max_features!r}.")
    return int(max_features)


def _half_life(half_life: object) -> float | None:
    if half_life is None:
        return None
    if not isinstance(half_life, Real) or not 1 <= float(half_life) < np.inf:
        raise ValueError(f"half_life must be a number of rows, at least 1, or None, got {half_life!r}.")
    return float(half_life)


def memory_needed(config: Config) -> int:
    """An upper estimate in bytes, beyond the input and JAX itself."""
    heads, size = len(config.losses), config.most_columns
    beyond_page = max(config.most_sample_rows - config.least_sample_rows, 0) * config.refit
    learners = _SPARSE_BYTES if config.is_entrywise else _GRID_BYTES * _GRID_COPIES
    rows = (_PAGE_BYTES * config.page_rows_after(np.inf) + _SAMPLE_BYTES * beyond_page) * config.dim
    learners += _KEPT_BYTES * len(config.keep) * (not config.refit)
    if config.sparse:
        rows = _PAGE_BYTES * config.page_entries * config.refit
    solve = _SOLVE_BYTES * size * (config.least_sample_rows + beyond_page + size * heads)
    return learners * config.dim * (heads + 1) + rows + solve


def within_memory(config: Config, limit: float) -> Config:
    """The settings with as large a sample as the limit allows."""
    while memory_needed(config) > limit and config.most_sample_rows > config.least_sample_rows:
        config = replace(config, halvings=config.halvings + 1)
    if (needed := memory_needed(config)) > limit:
        remedy = "fewer columns or quantiles" + ("" if config.sparse else ", a sparse matrix")
        raise MemoryError(
            f"Fitting {config.dim:,} columns needs about {needed / 2**30:.3g} GiB, past the memory_limit of "
            f"{limit / 2**30:.3g} GiB. Use {remedy}, or a higher memory_limit."
        )
    return config
