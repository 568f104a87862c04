"""A sparse page, cut into windows of a fixed size for the device, so that few programs are compiled."""

from typing import NamedTuple

import jax
import numpy as np

from ...._arrays import Device, Host
from ...rows import Csr
from .basis import Basis

# Entries in a window, and in one step of the learners: enough to hide their fixed costs. A longer row raises both.
_WINDOW_ENTRIES, _STEP_ENTRIES = 2**17, 1024
# A step has room for one of these numbers of rows.
_STEP_ROWS = 64, 512


class Entries(NamedTuple):
    """A window's rows in the learners' units. Its `indptr` repeats the last value, and the rest end in zeros."""

    indptr: Device
    rows: Device
    columns: Device
    values: Device


class Window(NamedTuple):
    entries: Entries
    step_shape: tuple[int, int]  # the most rows and entries in one step


def ends(X: Csr, basis: Basis) -> Host:
    """For each row of a page, the row before which a window that starts with it must end."""
    indptr = X.indptr + len(basis.common) * np.arange(len(X.indptr))
    return np.maximum(np.searchsorted(indptr, indptr[:-1] + _WINDOW_ENTRIES, "right") - 1, np.arange(1, len(indptr)))


def window(X: Csr, basis: Basis, most_rows: int) -> Window:
    X = basis.entries(X)
    lengths = np.diff(X.indptr)
    step_entries = 1 << (max(int(lengths.max()), _STEP_ENTRIES) - 1).bit_length()
    step_rows = next((rows for rows in _STEP_ROWS if rows * lengths.mean() >= step_entries), _STEP_ROWS[-1])
    capacity, count = max(_WINDOW_ENTRIES, step_entries) + step_entries, len(X.data)
    indptr = np.full(most_rows + step_rows + 1, count, np.int32)
    rows, columns, values = np.zeros(capacity, np.int32), np.zeros(capacity, np.int32), np.zeros(capacity, np.float32)
    indptr[: len(X.indptr)], rows[:count], columns[:count], values[:count] = X.indptr, X.row_numbers, X.indices, X.data
    return Window(Entries(*jax.device_put((indptr, rows, columns, values))), (step_rows, step_entries))
