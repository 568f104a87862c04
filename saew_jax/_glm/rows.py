"""The rows that `glm` is given, in one shape, and which of them it can learn from."""

import math
from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._algorithms.contract import are_within, holds, is_on_device, on_device
from .loss import RowLoss
from .params import Params, row_loss

# A block of up to this many values, and rows, costs about as much as the rest of a step, so none is shorter.
_FREE_VALUES, _FREE_ROWS = 2**17, 1024
# Lengths then grow by this factor, while a step takes about a thousandth of the time of compiling.
_GROWTH, _CHEAP_VALUES = 4, 2**19
# Longer ones are rounded up to this many binary digits, which adds a quarter at most.
_LEADING_BITS = 3


class Given(NamedTuple):
    X: Array  # (rows, dim)
    Y: Array  # (rows, targets)
    w: Array  # (rows,)


def checked(data: Any, params: Params) -> Given:
    """Raise for a wrong shape, and for a finite value that cannot be learned, unless it is traced.

    Each array stays where it is, on the host or on a device.
    """
    if not isinstance(data, tuple | list) or len(data) not in (2, 3):
        raise ValueError(f"glm learns from rows, as (X, y) or (X, y, weights), got {type(data).__name__}.")
    dim, targets, dtype = params.dim, params.targets, jnp.result_type(params.half_life)
    X, y, weights = columns(data[0], dim, dtype), numbers("y", data[1], dtype), data[2] if data[2:] else None
    rows, width = X.shape[:-1], targets or 1
    if len(rows) > 1:
        raise ValueError(f"X must have shape ({dim},) or (rows, {dim}), got {X.shape}.")
    w: Any = np.ones(rows, dtype) if weights is None else numbers("weights", weights, dtype)
    if y.shape != (*rows, width) and (width > 1 or y.shape != rows):
        wanted = (*rows, targets) if targets else rows
        raise ValueError(f"y must have shape {wanted}, for X of shape {X.shape} and {targets=}, got {y.shape}.")
    if w.shape != rows:
        raise ValueError(f"weights must have shape {rows}, for X of shape {X.shape}, got {w.shape}.")
    if not isinstance(w, jax.core.Tracer):
        _require_learnable(replace(params, quantile=None, half_life=None, max_features=None), y, w)
    return Given(X.reshape(-1, dim), y.reshape(-1, width), w.reshape(-1))


def _require_learnable(settings: Params, y: Any, w: Any) -> None:
    """Asking a device stalls a loop of steps, so it is only asked of values that can be wrong."""
    loss = row_loss(settings)
    if isinstance(y, jax.core.Tracer) or loss.accepts(np.array(-0.5)):  # a loss that takes that takes any number
        y = np.full(y.shape, np.nan, y.dtype)
    if (is_on_device(y) or is_on_device(w)) and holds(_is_learnable, settings, y, w):
        return
    w = np.asarray(w).reshape(-1)
    Y = np.asarray(y).reshape(len(w), settings.targets or 1)
    _require("weights", w, w >= 0, "non-negative")
    with np.errstate(invalid="ignore"):
        _require("y", Y, loss.accepts(Y) | (w == 0)[:, None], loss.target_rule)


@jax.jit
def _is_learnable(settings: Params, y: Array, w: Array) -> Array:
    return (~(w < 0)).all() & (row_loss(settings).accepts(y) | jnp.isnan(y)).all()


def placed(given: Given, rows: int | None = None) -> Given:
    """On a device, and filled up to any number of `rows` by ones of no weight."""
    return Given(*(on_device(each, rows=rows) for each in given))


def cut(given: Given, start: int, length: int) -> Given:
    stop = min(start + length, len(given.w))
    return Given(*(lax.slice_in_dim(each, start, stop) if is_on_device(each) else each[start:stop] for each in given))


def is_split(given: Given) -> bool:
    return any(is_on_device(each) and not each.is_fully_replicated for each in given)


def padded_length(rows: int, dim: int) -> int:
    """One of a few lengths, since each takes seconds to compile. A single row keeps a program of its own."""
    length = min(1 << (_FREE_VALUES // int(dim)).bit_length() >> 1, _FREE_ROWS) or 1
    while length < rows and length * _GROWTH * dim <= _CHEAP_VALUES:
        length *= _GROWTH
    step = 1 << max(rows.bit_length() - _LEADING_BITS, 0)
    return 1 if rows == 1 else length if rows <= length else rows + -rows % step


def part_length(rows: int, most: int | None) -> int:
    """Of as few equal parts as have at most so many rows."""
    return math.ceil(rows / math.ceil(rows / (most or rows)))


def columns(X: object, dim: int, dtype: np.dtype) -> Any:
    X = numbers("X", X, dtype)
    if X.shape[-1:] != (dim,):
        raise ValueError(f"X must have shape ({dim},) or (rows, {dim}), got {X.shape}.")
    return X


def usable(given: Given, loss: RowLoss, classes: int | None) -> tuple[Given, Array, Array]:
    """The rows with zeros in place of bad values, whether each target is known, and how many rows some target misses.

    Each class becomes a target of its own. A row of weight zero is never bad.
    """
    X, Y, w = given
    is_known = (jnp.isfinite(X).all(1) & jnp.isfinite(w) & (w > 0))[:, None] & jnp.isfinite(Y) & loss.accepts(Y)
    skipped, good = jnp.sum(~is_known.all(1) & (w != 0), dtype=jnp.int32), is_known.any(1)
    if classes:
        Y = (jnp.arange(classes, dtype=Y.dtype)[None] == Y).astype(Y.dtype)
    cleaned = Given(jnp.where(good[:, None], X, 0), jnp.where(is_known, Y, 0), jnp.where(good, w, 0))
    return cleaned, jnp.broadcast_to(is_known, Y.shape), skipped


def in_parts(given: Given, length: int) -> Given:
    """Along a new leading axis."""
    whole = placed(given, len(given.w) + -len(given.w) % length)
    return Given(*(each.reshape(-1, length, *each.shape[1:]) for each in whole))


def numbers(name: str, values: Any, dtype: np.dtype) -> Any:
    """A JAX array stays one, unless it is to be narrowed and may not fit. Anything else becomes a NumPy array."""
    if hasattr(values, "todense"):  # SciPy's, and JAX's own
        raise ValueError(f"{name} must be dense, got a sparse matrix. Use `.todense()` on each block, or `fit`.")
    if any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(values)):
        return jnp.asarray(values, dtype)
    if is_on_device(values) and values.dtype.kind != "c":
        is_wider, most = values.dtype.kind == "f" and values.dtype.itemsize > dtype.itemsize, float(np.finfo(dtype).max)
        if not is_wider or holds(are_within, values, -most, most):
            with jax.core.eval_context():
                return jnp.asarray(values, dtype)
    try:
        wide = np.ma.filled(values.astype(float), np.nan) if np.ma.isMaskedArray(values) else np.asarray(values)
        if wide.dtype.kind in "USMmc":
            raise TypeError(f"got values of type {wide.dtype}")
        wide = wide.astype(float) if wide.dtype.kind == "O" else wide
    except (TypeError, ValueError) as error:
        raise ValueError(f"{name} must be a rectangular array of real numbers: {error}.") from None
    with np.errstate(over="ignore"):
        narrow = wide.astype(dtype, copy=False)
    if narrow is not wide:
        _require(name, wide, np.isfinite(narrow), f"within the range of {dtype}")
    return narrow


def _require(name: str, values: np.ndarray, is_right: np.ndarray, rule: str) -> None:
    if (bad := np.atleast_1d(np.isfinite(values) & ~is_right)).any():
        at = tuple(np.argwhere(bad)[0])
        raise ValueError(f"{name} must be {rule}, got {np.atleast_1d(values)[at]:g} at row {at[0]}.")
