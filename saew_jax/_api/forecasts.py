"""Experts' forecasts as a checked array of (rows, heads, experts), where NaN means that an expert sleeps."""

from typing import Any, NamedTuple

import jax
import numpy as np

from .._tables.inputs import arrays

# float32 serves if its rounding is below this share of the experts' smaller errors: their lower quartile.
_NEGLIGIBLE = 1e-4


class Forecasts(NamedTuple):
    values: Any  # a NumPy array or a tracer
    names: tuple[str, ...] | None


def read(forecasts: Any, heads: int, names: tuple[str, ...] | None) -> Forecasts:
    """Given `names`, a frame must have those columns, in any order."""
    values: Any
    if isinstance(forecasts, jax.core.Tracer):
        if forecasts.ndim not in (2, 3) or 0 in forecasts.shape:
            raise ValueError(f"forecasts must have rows and columns, got shape {forecasts.shape}.")
        values = forecasts
    elif arrays.is_frame(forecasts) or arrays.is_sparse(forecasts):
        table = arrays.Matrix(forecasts, names, "forecasts")
        if names and table.frame and (extra := set(table.frame.names) - set(names)):
            raise ValueError(f"forecasts has a column {min(extra)!r}, which is none of the experts mixed so far.")
        values, names = table.whole(allow_nan=True), table.names or names
    elif (array := arrays.as_array("forecasts", forecasts)).ndim == 3:
        each = (arrays.Matrix(array[:, k], argument=f"forecasts[:, {k}]") for k in range(array.shape[1]))
        values = np.stack([table.whole(allow_nan=True) for table in each], 1)
    else:
        values = arrays.Matrix(array, argument="forecasts").whole(allow_nan=True)
    if values.ndim == 2:
        values = values[:, None].repeat(heads, 1)
    elif values.shape[1] != heads:
        raise ValueError(
            f"forecasts has shape {values.shape}. With {heads} quantile(s), it must be (rows, experts) "
            f"or (rows, {heads}, experts)."
        )
    return Forecasts(values, names)


def count_experts(forecasts: Any) -> int:
    """One if the shape is wrong, which `read` then reports."""
    shape = forecasts.shape if hasattr(forecasts, "shape") else arrays.as_array("forecasts", forecasts).shape
    return max(shape[-1], 1) if shape else 1


def require_experts(values: Any, count: int, prior: Any) -> None:
    if values.shape[-1] != count:
        raise ValueError(f"forecasts has {values.shape[-1]} columns, but state has {count} experts.")
    if isinstance(values, jax.core.Tracer) or isinstance(prior, jax.core.Tracer):
        return
    served = (~np.isnan(values) & (True if prior is None else np.asarray(prior) > 0)).any(2).all(1)
    if not served.all():
        raise ValueError(f"forecasts has no expert awake at row {served.argmin()}. Drop the row, or fill one in.")


def need_float64(values: np.ndarray, y: np.ndarray) -> bool:
    """Whether float32 would lose digits that tell the experts apart, as it does on timestamps."""
    if max(float(np.nanmax(abs(values))), abs(y).max()) > float(np.finfo(np.float32).max):
        return True
    errors, rounding = abs(values - y[:, None, None]), float(np.finfo(np.float32).eps) / 2 * abs(y).max()
    smaller = np.quantile(errors[errors > 0], 0.25) if (errors > 0).any() else 0
    return bool(values.dtype != np.float32 and rounding > _NEGLIGIBLE * smaller)
