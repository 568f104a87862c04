"""Writing a model, and reading one of any version. Version 2 is read without JAX."""

import contextlib
import tokenize
import zipfile
from collections.abc import Iterator, Mapping
from typing import IO, NamedTuple, TypeAlias

import numpy as np

from .._arrays import Host
from .._fit.config import Config
from .._fit.result import Fitted, History
from .._fit.rows import Csr, Rows
from . import archive, description, version2
from .description import Description, Json

Arrays: TypeAlias = Mapping[str, Host]

_FORMAT, _VERSION = "saew-jax model", 2
_DAMAGE = (
    zipfile.BadZipFile, tokenize.TokenError, ValueError, KeyError, TypeError, IndexError, EOFError, OSError,
    RuntimeError, SyntaxError, OverflowError,
)  # fmt: skip


class Saved(NamedTuple):
    description: Description
    fitted: Fitted
    state: Arrays | None  # what it takes to go on learning


def write(file: IO[bytes], saved: Saved) -> None:
    fitted = saved.fitted
    header = {
        "format": _FORMAT,
        "version": _VERSION,
        **description.to_header(saved.description),
        "resumable": saved.state is not None,
        "experts": fitted.experts,
        "members": fitted.members,
    }
    model = {name: getattr(fitted, field) for name, field in version2.MODEL.items()}
    history = {f"model/{name}": getattr(fitted.history, field) for name, field in version2.HISTORY.items()}
    arrays = {**model, **history, **(saved.state or {})}
    archive.write(file, header | {"arrays": len(arrays)}, arrays)


def read(file: IO[bytes], label: str) -> Saved:
    with checking(label):
        source = archive.Archive(file)
        header = source.header()
        if header["format"] != _FORMAT:
            raise ValueError("its header names another format")
        if header["version"] == _VERSION:
            return _contents(header, source.arrays())
        if header["version"] == 1:
            from . import version1

            return version1.migrated(header, source.arrays())
        if not header["version"] > _VERSION:
            raise ValueError(f"it has the unknown version {header['version']!r}")
    raise ValueError(
        f"{label} has format version {header['version']}, newer than this release reads ({_VERSION}). Upgrade saew-jax."
    )


@contextlib.contextmanager
def checking(label: str) -> Iterator[None]:
    """Report whatever goes wrong inside as damage to the file."""
    try:
        yield
    except _DAMAGE as error:
        raise ValueError(f"{label} is not a saew-jax model, or is truncated or corrupt: {error}.") from error


def row_fields(config: Config) -> dict[str, str]:
    return version2.ROWS | (version2.SPARSE if config.sparse else version2.DENSE)


def pending_rows(arrays: Arrays, config: Config) -> Rows:
    return stored_rows(arrays, version2.PENDING, max(config.page_rows, config.slice_rows), config)


def stored_rows(arrays: Arrays, folder: str, most: int, config: Config) -> Rows:
    y, weights, counts, *values = (arrays[folder + name] for name in row_fields(config))
    X = Csr(*values) if config.sparse else values[0]
    if isinstance(X, Csr):
        fits = X.indptr.shape == (len(y) + 1,) and X.indices.shape == X.data.shape == (X.indptr[-1],)
        fits = fits and bool((np.diff(X.indptr) >= 0).all()) and are_columns(X.indices, config)
    else:
        fits = X.shape == (len(y), config.dim)
    fits = fits and 0 < len(y) <= most and y.shape == weights.shape == counts.shape == (len(y),)
    fits = fits and bool((weights > 0).all() and (counts > 0).all())
    if not (fits and all(np.isfinite(part).all() for part in (*values, y, weights, counts))):
        raise ValueError(f"its {folder.split('/')[-2]} rows are malformed")
    return Rows(X, y, weights, counts)


def are_columns(indices: Host, config: Config) -> bool:
    return indices.dtype.kind == "i" and indices.ndim == 1 and bool(((indices >= 0) & (indices < config.dim)).all())


def _contents(header: Json, arrays: Arrays) -> Saved:
    about = description.from_header(header)
    if len(arrays) != header["arrays"]:
        raise ValueError(f"it has {len(arrays)} of its {header['arrays']} arrays")
    history = History(**{field: arrays[f"model/{name}"] for name, field in version2.HISTORY.items()})
    model = {field: arrays[name] for name, field in version2.MODEL.items()}
    experts, members = (tuple(map(str, header[key])) for key in ("experts", "members"))
    fitted = Fitted(**model, experts=experts, history=history, members=members)
    _check_model(fitted, about.config)
    if not header["resumable"]:
        return Saved(about, fitted, None)
    pending_rows(arrays, about.config)
    return Saved(about, fitted, {name: array for name, array in arrays.items() if not name.startswith("model/")})


def _check_model(fitted: Fitted, config: Config) -> None:
    heads, used, entries = len(config.losses), len(fitted.columns), max(fitted.history.rows.shape[-1], 1)
    numbers = [
        (fitted.slopes, (heads, used)),
        *((values, (heads,)) for values in (fitted.intercepts, fitted.baselines)),
        *((values, (used,)) for values in (fitted.means, fitted.sd)),
    ]
    diagnostics = [
        (fitted.radii, (heads,)),
        (fitted.member_weights, (heads, len(fitted.members))),
        (fitted.history.shares, (heads, entries, len(fitted.experts))),
        *((values, (heads, entries)) for values in fitted.history[:-1]),
    ]
    fits = all(values.shape == shape for values, shape in (*numbers, *diagnostics))
    fits = fits and are_columns(fitted.columns, config) and bool((np.diff(fitted.columns) > 0).all())
    if not (fits and all(np.isfinite(values).all() for values, _ in numbers)):
        raise ValueError("its coefficients are malformed")
