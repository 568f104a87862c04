"""Checking the settings of `fit`."""

from numbers import Integral, Real
from typing import Any

import numpy as np

from .._algorithms.contract import check
from .._calibration.config import Config
from .._calibration.ensemble import INSTANCES

LOSSES = ("square", "quantile", "logistic")
MEMORY_LIMIT = 8 * 2**30
# Up to this width, filling in one page at a time is faster than sparse products.
_DENSE_PAGES = 2048


def configure(
    dim: int, sparse: bool, loss: str, quantile: Any, refit: bool, max_features: Any, half_life: Any
) -> Config:
    if not isinstance(loss, str) or loss not in LOSSES:
        raise ValueError(f"loss must be one of {', '.join(map(repr, LOSSES))}, got {loss!r}.")
    if quantile is not None and loss != "quantile":
        raise ValueError(f"quantile={quantile!r} has no meaning with loss={loss!r}. Pass loss='quantile'.")
    levels = np.atleast_1d(0.5 if quantile is None else quantile)
    check("quantile", levels, "strictly between 0 and 1")
    if levels.ndim != 1 or not len(levels) or len(set(levels)) < len(levels):
        raise ValueError(f"quantile must be a level or a list of different levels, got {quantile!r}.")
    if not isinstance(refit, bool | np.bool_):
        raise ValueError(f"refit must be True or False, got {refit!r}.")
    if max_features is not None:
        if isinstance(max_features, bool) or not isinstance(max_features, Integral) or int(max_features) < 0:
            raise ValueError(f"max_features must be a non-negative integer or None, got {max_features!r}.")
        max_features = int(max_features)
    if half_life is not None:
        if not isinstance(half_life, Real) or not 1 <= float(half_life) < np.inf:
            raise ValueError(f"half_life must be a number of rows, at least 1, or None, got {half_life!r}.")
        half_life = float(half_life)
    sparse = sparse and dim > _DENSE_PAGES
    return Config(dim, loss, tuple(map(float, levels)), bool(refit), max_features, half_life, sparse)


def memory_needed(config: Config) -> int:
    """An upper estimate in bytes, beyond the input and JAX itself."""
    # An instance holds 11 floats a column. The old grid, the new one and the temporaries exist together.
    grids = INSTANCES * config.dim * 44 * (3 * len(config.quantiles) + 3)
    pages = 0 if config.sparse else config.page_rows * config.dim * 40
    size = config.largest_working_set
    return grids + pages + 32 * size * (config.page_rows + size * len(config.quantiles))


def require_memory(config: Config, limit: float) -> None:
    check("memory_limit", limit)
    needed = memory_needed(config)
    if needed > limit:
        remedy = "fewer columns or quantiles" + ("" if config.sparse else ", a sparse matrix")
        raise MemoryError(
            f"Fitting {config.dim:,} columns needs about {needed / 2**30:.3g} GiB, past the memory_limit of "
            f"{limit / 2**30:.3g} GiB. Use {remedy}, or a higher memory_limit."
        )
