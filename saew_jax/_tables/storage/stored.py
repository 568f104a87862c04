"""What a file holds once it is read, and the checks on the rows in it."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, NamedTuple, TypeAlias

import numpy as np

from saew_jax._arrays import Host

from ..engine.config import Config
from ..engine.result import Fitted
from ..engine.rows import Csr, Rows
from . import names
from .description import Description

if TYPE_CHECKING:
    from scipy.sparse import csr_array

VERSION = 4
Arrays: TypeAlias = Mapping[str, Host]


class Saved(NamedTuple):
    description: Description
    fitted: Fitted
    state: Arrays | None  # what it takes to go on learning
    version: int = VERSION  # of that. An earlier one is migrated when the model first learns again.


def row_fields(config: Config) -> dict[str, str]:
    return names.ROWS | (names.SPARSE if config.sparse else names.DENSE)


def pending_rows(arrays: Arrays, config: Config) -> Rows:
    return stored_rows(arrays, names.PENDING, max(config.page_rows, config.reading_rows), config)


def sampled_rows(arrays: Arrays, most: int, config: Config) -> Rows:
    """With the table's own numbers for their columns."""
    rows, columns = stored_rows(arrays, names.SAMPLE, most, config), arrays.get("state/vocabulary")
    return rows if columns is None else rows._replace(X=rows.sparse._replace(indices=columns[rows.sparse.indices]))


def held_rows(arrays: Arrays, rows: int, config: Config) -> "list[tuple[Host | csr_array, Host, Host]]":
    """X, y and weights of the pending rows and of the sample, each weighted for the rows that it stands for."""
    parts = [pending_rows(arrays, config)]
    factors = [config.decay(np.arange(len(parts[0].y))[::-1])]
    if f"{names.SAMPLE}y" in arrays:
        parts.append(sampled_rows(arrays, rows, config))
        ipw, indices = (arrays[names.SAMPLE + name] for name in ("multiples", "places"))
        factors.append(ipw * config.decay(rows - 1 - indices))
    return [
        (part.X.matrix(config.dim) if isinstance(part.X, Csr) else part.X, part.y, part.weights * factor)
        for part, factor in zip(parts, factors, strict=True)
    ]


def stored_rows(arrays: Arrays, folder: str, most: int, config: Config) -> Rows:
    y, weights, counts, *values = (arrays[folder + name] for name in row_fields(config))
    X = Csr(*values) if config.sparse else values[0]
    if isinstance(X, Csr):
        fits = X.indptr.shape == (len(y) + 1,) and X.indices.shape == X.data.shape == (X.indptr[-1],)
        fits = fits and bool((np.diff(X.indptr) >= 0).all()) and are_columns(X.indices, config)
    else:
        fits = X.shape == (len(y), config.dim)
    fits = fits and 0 < len(y) <= most and weights.shape == counts.shape == (len(y),)
    fits = fits and y.shape[1:] == (len(config.losses),) * config.has_many_targets
    fits = fits and bool((weights > 0).all() and (counts > 0).all())
    known = y[~np.isnan(y)] if config.has_many_targets else y
    if not (fits and all(np.isfinite(part).all() for part in (*values, known, weights, counts))):
        raise ValueError(f"its {folder.split('/')[-2]} rows are malformed")
    return Rows(X, y, weights, counts)


def are_columns(indices: Host, config: Config) -> bool:
    return indices.dtype.kind == "i" and indices.ndim == 1 and bool(((indices >= 0) & (indices < config.dim)).all())
