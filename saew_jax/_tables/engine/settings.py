"""Checking the settings of `fit`, whether they come from a caller or from a file."""

from collections.abc import Sequence
from dataclasses import replace
from numbers import Integral, Real

import numpy as np

from saew_jax import _losses as losses

from .config import Config
from .constraints import Constraints

# A dense row costs the square of its width, and a sparse one this many times its entries. It counts as having at most
# the second number of them, so a sparse table past 1,024 columns always stays sparse.
_ENTRY_COST, _MOST_ENTRIES = 2**14, 64
# A radius is kept for each row of the delay.
_LONGEST_DELAY = 10**6


def configure(
    dim: int,
    sparse: bool,
    loss: object,
    quantile: object,
    refit: object,
    max_features: object,
    half_life: object,
    classes: tuple[str | int, ...] | None = None,
    power: object = None,
) -> Config:
    chosen = losses.named(losses.FOR_MANY_CLASSES if len(classes or ()) > 2 else loss).at_power(power)
    heads = chosen.heads(quantile, len(classes) if classes else 2)
    constraints = Constraints(max_features=_cap(max_features))
    return Config(dim, heads, constraints, not _flag("refit", refit), _half_life(half_life), sparse, classes=classes)


def is_wide(columns: int, entries: float) -> bool:
    """Whether that many columns, with so many entries in a row, are better left sparse."""
    return columns**2 > _ENTRY_COST * min(max(entries, 1), _MOST_ENTRIES)


def with_offset(config: Config, offset: bool) -> Config:
    if offset and not config.loss.takes_offsets:
        raise ValueError(f"offset cannot go with loss={config.loss.name!r}. Make it a column, and name that in keep.")
    return replace(config, offset=offset)


def with_targets(config: Config, count: object) -> Config:
    if isinstance(count, bool) or not isinstance(count, int) or count < 1:
        raise ValueError(f"y must have a column for each target, got {count!r} columns.")
    if count == 1:
        return config
    if len(config.losses) > 1 or config.classes:
        raise ValueError("Several targets can have only one quantile, or the classes 0 and 1. Fit them one at a time.")
    return replace(config, losses=tuple(replace(config.losses[0], column=column) for column in range(count)))


def constrained(config: Config, keep: Sequence[object], nonnegative: object, intercept: object) -> Config:
    for column in keep:
        if isinstance(column, bool) or not isinstance(column, Integral) or not 0 <= int(column) < config.dim:
            raise ValueError(f"keep has {column!r}, which is not a column's number from 0 to {config.dim - 1:,}.")
    kept = tuple(sorted({int(column) for column in keep if isinstance(column, Integral)}))
    if len(kept) > config.constraints.cap:
        raise ValueError(f"keep has {len(kept):,} columns, more than max_features={config.constraints.max_features}.")
    if len(kept) > config.most_columns:
        raise ValueError(f"keep has {len(kept):,} columns, past the limit of {config.most_columns:,} at this width.")
    signs, has_intercept = _flag("nonnegative", nonnegative), _flag("intercept", intercept)
    return replace(
        config, constraints=replace(config.constraints, keep=kept, nonnegative=signs, intercept=has_intercept)
    )


def with_delay(config: Config, delay: object) -> Config:
    if isinstance(delay, bool) or not isinstance(delay, Integral) or not 0 <= int(delay) <= _LONGEST_DELAY:
        raise ValueError(f"delay must be a whole number of rows from 0 to {_LONGEST_DELAY:,}, got {delay!r}.")
    return replace(config, delay=int(delay))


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
