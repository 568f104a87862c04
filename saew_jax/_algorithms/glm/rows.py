"""The rows that `glm` is given, in one shape, and which of them it can learn from."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..contract import on_device
from .loss import RowLoss


class Given(NamedTuple):
    X: Array  # (rows, dim)
    Y: Array  # (rows, targets)
    w: Array  # (rows,)


def checked(data: Any, dim: int, targets: int | None, dtype: np.dtype, loss: RowLoss) -> Given:
    """Raise for a wrong shape, and for a finite value that cannot be learned, unless it is traced."""
    if not isinstance(data, tuple | list) or len(data) not in (2, 3):
        raise ValueError(f"glm learns from rows, as (X, y) or (X, y, weights), got {type(data).__name__}.")
    X, y, weights = columns(data[0], dim, dtype), _numbers("y", data[1], dtype), data[2] if data[2:] else None
    rows, width = X.shape[:-1], targets or 1
    w = np.ones(rows, dtype) if weights is None else _numbers("weights", weights, dtype)
    if y.shape != (*rows, width) and (width > 1 or y.shape != rows):
        wanted = (*rows, targets) if targets else rows
        raise ValueError(f"y must have shape {wanted}, for X of shape {X.shape} and {targets=}, got {y.shape}.")
    if w.shape != rows:
        raise ValueError(f"weights must have shape {rows}, for X of shape {X.shape}, got {w.shape}.")
    X, Y, w = X.reshape(-1, dim), y.reshape(-1, width), w.reshape(-1)
    if isinstance(w, np.ndarray):
        _require("weights", w, w >= 0, "non-negative")
        if isinstance(Y, np.ndarray):
            _require("y", Y, loss.accepts(Y) | (w == 0)[:, None], loss.target_rule)
    return Given(*map(on_device, (X, Y, w)))


def columns(X: Any, dim: int, dtype: np.dtype) -> Any:
    X = _numbers("X", X, dtype)
    if X.ndim not in (1, 2) or X.shape[-1] != dim:
        raise ValueError(f"X must have shape ({dim},) or (rows, {dim}), got {X.shape}.")
    return X


def usable(given: Given, loss: RowLoss) -> tuple[Given, Array]:
    """The rows with zeros in place of each bad one, and the number of those. A row of weight zero is never bad."""
    X, Y, w = given
    good = jnp.isfinite(X).all(1) & (jnp.isfinite(Y) & loss.accepts(Y)).all(1) & jnp.isfinite(w) & (w > 0)
    cleaned = Given(jnp.where(good[:, None], X, 0), jnp.where(good[:, None], Y, 0), jnp.where(good, w, 0))
    return cleaned, jnp.sum(~good & (w != 0), dtype=jnp.int32)


def in_parts(given: Given, most: int) -> Given:
    """Along a new leading axis, in as few equal parts as have at most so many rows. Rows of no weight fill the last."""
    parts = -(-len(given.w) // most)
    padded = (jnp.pad(each, [(0, -len(each) % parts)] + [(0, 0)] * (each.ndim - 1)) for each in given)
    return Given(*(each.reshape(parts, -1, *each.shape[1:]) for each in padded))


def _numbers(name: str, values: Any, dtype: np.dtype) -> Any:
    """A traced array stays one. Anything else becomes a NumPy array."""
    if hasattr(values, "todense"):  # SciPy's, and JAX's own
        raise ValueError(f"{name} must be dense, got a sparse matrix. Use `.todense()` on each block, or `fit`.")
    if any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(values)):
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


def _require(name: str, values: np.ndarray, holds: np.ndarray, rule: str) -> None:
    if (bad := np.atleast_1d(np.isfinite(values) & ~holds)).any():
        at = tuple(np.argwhere(bad)[0])
        raise ValueError(f"{name} must be {rule}, got {np.atleast_1d(values)[at]:g} at row {at[0]}.")
