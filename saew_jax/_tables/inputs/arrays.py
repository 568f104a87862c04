"""Arrays, memory maps, sparse matrices and frames, read a slice at a time and checked on the way."""

import mmap
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from saew_jax._warning import warn

if TYPE_CHECKING:
    from scipy.sparse import csr_array

    from .frames import Frame

LARGEST = 1e100  # squares, and sums of them, stay far inside float64
# BLAS would share a longer product between threads, which then spin for much longer than it took.
_RUN = 8192


def is_sparse(X: object) -> bool:
    return hasattr(X, "tocsr")


def dense(X: "np.ndarray | csr_array") -> np.ndarray:
    return X if isinstance(X, np.ndarray) else X.toarray()


def is_dask(X: object) -> bool:
    return type(X).__module__.startswith("dask.")


def is_frame(X: object) -> bool:
    """Asked of the type, since a lazy frame would work to answer."""
    return any(hasattr(type(X), name) for name in ("columns", "read_next_batch", "is_plain"))


def frame(X: object, argument: str, first_row: int = 0) -> "Frame":
    from . import frames  # Arrow, which arrays do without

    found = frames.of(X)
    found.argument, found.first_row = argument, first_row
    return found


def aligned(X: Any, argument: str, values: Any) -> object:
    """A pandas series in the order of a pandas frame, if it has the frame's index in another. Else as it is."""
    if not (hasattr(X, "iloc") and hasattr(values, "iloc")) or len(X) != len(values) or X.index.equals(values.index):
        return values
    if X.index.nlevels != values.index.nlevels or not (
        X.index.isin(values.index).all() and values.index.isin(X.index).all()
    ):
        return values
    remedy = f"To pair them by position, pass {argument}.to_numpy()."
    if not X.index.is_unique:
        raise ValueError(
            f"{argument} has the index of X in another order, with repeats, so their rows have no pairs. {remedy}"
        )
    warn(f"{argument} has the index of X in another order, so their rows are paired by index. {remedy}")
    return values.reindex(X.index)


def one_row(values: Any) -> Any:
    """As a table. A row of a pandas frame keeps its names."""
    return (
        values.to_frame().T.infer_objects()
        if hasattr(values, "iloc")
        else (values[None] if hasattr(values, "reshape") and hasattr(values, "ndim") else [values])
    )


class Matrix:
    """Numbers, of any supported kind. Given `names`, a frame's columns are taken by name, in that order."""

    def __init__(self, X: Any, names: Sequence[str] | None = None, argument: str = "X", first_row: int = 0) -> None:
        self.argument, self._first_row = argument, first_row
        self.names: tuple[str, ...] | None = None
        self.frame = frame(X, argument, first_row) if is_frame(X) else None
        if self.frame:
            self.names = tuple(self.frame.names if names is None else names)
            self.frame.require(self.names)
            X = self.frame.numeric(self.names)
        self.data: Any = X if self.frame else X.tocsr() if is_sparse(X) else as_array(argument, X)
        shape = self.data.shape if self.names is None else (X.rows, len(self.names))
        if len(shape) != 2:
            raise ValueError(
                f"{argument} must have two dimensions, rows and columns, got shape {shape}. "
                "Use reshape(1, -1) for one row, or reshape(-1, 1) for one column."
            )
        self.rows, self.dim = map(int, shape)
        if self.dim == 0:
            raise ValueError(f"{argument} is empty: it has no columns, shape {shape}.")

    def part(self, rows: slice, allow_nan: bool = False) -> "np.ndarray | csr_array":
        """Checked floats. They may be a view of the caller's data."""
        _release(self.data)
        part = self.data[rows] if self.names is None else self.data.matrix(self.names, rows)
        if part.dtype not in (np.float32, np.float64):
            part = _floats(self.argument, part, self._first_row + rows.start)
        if is_sparse(part) and not part.has_canonical_format:
            part = part.copy()
            part.sum_duplicates()
        check_values(self.argument, part, self._first_row + rows.start, self.names, allow_nan)
        return part

    def whole(self, allow_nan: bool = False) -> np.ndarray:
        require_rows(self.argument, self.rows)
        if is_sparse(self.data):
            raise ValueError(f"{self.argument} must be dense here, got a sparse matrix. Use `.toarray()`.")
        return self.part(slice(0, self.rows), allow_nan)


def as_array(argument: str, values: Any) -> np.ndarray:
    if hasattr(values, "column_names") and len(values.column_names) == 1:
        return as_array(argument, values.column(0))[:, None]
    if hasattr(getattr(values, "type", None), "index_type"):  # NumPy would give a level to a null in Arrow's dictionary
        values = values.cast(values.type.value_type)
    if np.ma.is_masked(values):
        values = values.astype(float).filled(np.nan)
    try:
        return values if isinstance(values, np.memmap) else np.asarray(values)
    except ValueError as error:
        raise ValueError(f"{argument} must be a rectangular array of numbers: {error}") from None


def require_rows(argument: str, rows: int) -> None:
    if rows == 0:
        raise ValueError(f"{argument} is empty: it has no rows.")


def require_width(table: Matrix, dim: int) -> None:
    if table.dim != dim:
        raise ValueError(f"{table.argument} has {table.dim} columns, but the model has {dim}.")


def targets(values: object, rows: int) -> np.ndarray:
    """As a `vector`, or with a column for each of several."""
    array = as_array("y", values)
    return array if array.ndim == 2 and len(array) == rows and array.shape[1] > 1 else vector("y", array, rows)


def vector(argument: str, values: object, rows: int) -> np.ndarray:
    """One value a row, not yet converted or checked: see `checked`."""
    array = as_array(argument, values)
    if array.ndim == 2 and array.shape[1] == 1:
        array = array[:, 0]
    if array.shape != (rows,):
        raise ValueError(f"{argument} must have one value for each of the {rows} rows, got shape {array.shape}.")
    return array


def checked(argument: str, values: np.ndarray, first_row: int = 0, allowed: float | None = None) -> np.ndarray:
    """Finite, but for the `allowed` NaN or infinity."""
    result = _floats(argument, values, first_row)
    rest = result if allowed is None else np.where(np.isclose(result, allowed, equal_nan=True), 0, result)
    check_values(argument, rest, first_row)
    return result


def check_values(
    argument: str, part: Any, first_row: int, names: Sequence[str] | None = None, allow_nan: bool = False
) -> None:
    values = part.data if is_sparse(part) else part
    if values.size == 0 or is_plainly_small(values) or -LARGEST < float(values.min()) <= float(values.max()) < LARGEST:
        return
    bad = ~(np.abs(values.astype(float)) < LARGEST) & ~(allow_nan & np.isnan(values))
    if not bad.any():
        return
    at = np.argwhere(bad)[0]
    value = values[tuple(at)]
    if is_sparse(part):
        at = np.array([np.searchsorted(part.indptr, at[0], "right") - 1, part.indices[at[0]]])
    where = f"row {first_row + at[0]}"
    if len(at) == 2:
        where += f", column {at[1] if names is None else repr(names[at[1]])}"
    if np.isfinite(value):
        raise ValueError(f"{argument} has {value:g} at {where}, past the limit of {LARGEST:g}. Rescale it.")
    kind = "NaN" if np.isnan(value) else "infinity"
    raise ValueError(f"{argument} has {kind} at {where}. Fill the value in, or drop the row.")


def is_plainly_small(values: np.ndarray) -> bool:
    """One quick pass settles it for most tables."""
    if not values.flags.c_contiguous:
        return False
    runs, rest = np.split(values.ravel(), [values.size // _RUN * _RUN])
    with np.errstate(over="ignore", invalid="ignore"):
        return float(np.vecdot(*[runs.reshape(-1, _RUN)] * 2).sum() + rest @ rest) < LARGEST**2


def _floats(argument: str, part: np.ndarray, first_row: int) -> np.ndarray:
    if part.dtype.kind == "O":
        for at, value in np.ndenumerate(part):
            if isinstance(value, str | bytes) or not hasattr(value, "__float__"):
                where = f"row {first_row + at[0]}" + (f", column {at[1]}" if len(at) == 2 else "")
                raise ValueError(f"{argument} has {value!r} at {where}, which is not a number.")
    elif part.dtype.kind not in "biuf" and part.dtype.name != "bfloat16":
        raise ValueError(f"{argument} must hold real numbers, got values of type {part.dtype}.")
    return part.astype(np.float64)


def _release(array: object) -> None:
    """Hand the pages of a memory-mapped file back, or they count as this process's memory."""
    mapping = getattr(array, "_mmap", None)
    # A copy-on-write mapping would lose the caller's changes.
    if mapping is not None and getattr(array, "mode", "c") != "c" and hasattr(mmap, "MADV_DONTNEED"):
        mapping.madvise(mmap.MADV_DONTNEED)
