"""The columns of a sparse table that have occurred. The engine sees only those, renumbered in that order.

A hashed table has millions of columns that never do, and each would cost memory for every head.
"""

import numpy as np
from scipy import sparse

from saew_jax._arrays import Host

from .config import Config
from .rows import Csr, Rows

# There is room for a power of two of them, so that few programs are compiled, from a width that is still wide.
_LEAST_WIDTH = 2048


def extended(config: Config, columns: Host, rows: Rows) -> Host:
    """With the columns that are new in these rows; or with all, if that takes no more room."""
    is_new = np.zeros(config.dim, bool)
    is_new[rows.sparse.indices], is_new[columns] = True, False
    columns = np.append(columns, np.flatnonzero(is_new))
    return columns if _room(len(columns)) < config.dim else np.arange(config.dim)


def inner(config: Config, columns: Host | None) -> Config:
    """The settings as the engine sees them."""
    return config if columns is None else config.narrowed(columns, min(_room(len(columns)), config.dim))


def renumbered(config: Config, columns: Host | None, rows: Rows) -> Rows:
    if columns is None:
        return rows
    indptr, indices, data = rows.sparse  # SciPy may sort the last two in place, so neither is shared
    return rows._replace(X=Csr(indptr, _numbers(config, columns).take(indices), data.copy()))


def mapping(config: Config, old: Host, new: Host) -> sparse.csr_array:
    """From the engine's columns under the `old` vocabulary to those under the `new`. Empty ones stay empty."""
    before, after, numbers = inner(config, old).dim, inner(config, new).dim, _numbers(config, new)[old]
    is_empty = np.ones(after, bool)
    is_empty[numbers] = False
    numbers = np.append(numbers, np.flatnonzero(is_empty)[: before - len(old)])
    return sparse.csr_array((np.ones(before), numbers, np.arange(before + 1)), (before, after))


def _room(count: int) -> int:
    return max(_LEAST_WIDTH, 1 << (count - 1).bit_length())


def _numbers(config: Config, columns: Host) -> Host:
    numbers = np.zeros(config.dim, np.int32)
    numbers[columns] = np.arange(len(columns))
    return numbers
