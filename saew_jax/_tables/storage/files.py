"""Writing a model, and reading one of any version. Those after the first are read without JAX."""

import contextlib
import tokenize
import zipfile
from collections.abc import Iterator
from typing import IO

import numpy as np

from ..engine.config import Config
from ..engine.result import Fitted, History
from . import archive, description, names, version3
from .description import Json
from .stored import VERSION, Arrays, Saved, are_columns, pending_rows

_FORMAT = "saew-jax model"
_DAMAGE = (
    zipfile.BadZipFile, tokenize.TokenError, ValueError, KeyError, TypeError, IndexError, EOFError, OSError,
    RuntimeError, SyntaxError, OverflowError,
)  # fmt: skip


def write(file: IO[bytes], saved: Saved) -> None:
    fitted = saved.fitted
    header = {
        "format": _FORMAT,
        "version": VERSION,
        "state_version": saved.version,
        **description.to_header(saved.description),
        "resumable": saved.state is not None,
        "experts": fitted.experts,
        "members": fitted.members,
    }
    model = {name: getattr(fitted, field) for name, field in names.MODEL.items()}
    model |= {} if fitted.effects is None else {names.EFFECTS: fitted.effects}
    history = {f"model/{name}": getattr(fitted.history, field) for name, field in names.HISTORY.items()}
    arrays = {**model, **history, **(saved.state or {})}
    archive.write(file, header | {"arrays": len(arrays)}, arrays)


def read(file: IO[bytes], label: str) -> Saved:
    with checking(label):
        source = archive.Archive(file)
        header = source.header()
        if header["format"] != _FORMAT:
            raise ValueError("its header names another format")
        if header["version"] == VERSION:
            return _contents(header, source.arrays())
        if header["version"] in (2, 3):
            state = {"state_version": 2 if header["version"] == 2 else VERSION}
            return _contents({**version3.migrated(header), **state}, source.arrays())
        if header["version"] == 1:
            from . import version1

            return version1.migrated(header, source.arrays())
        if not header["version"] > VERSION:
            raise ValueError(f"it has the unknown version {header['version']!r}")
    raise ValueError(
        f"{label} has format version {header['version']}, newer than this release reads ({VERSION}). Upgrade saew-jax."
    )


@contextlib.contextmanager
def checking(label: str) -> Iterator[None]:
    """Report whatever goes wrong inside as damage to the file."""
    try:
        yield
    except _DAMAGE as error:
        raise ValueError(f"{label} is not a saew-jax model, or is truncated or corrupt: {error}.") from error


def _contents(header: Json, arrays: Arrays) -> Saved:
    about = description.from_header(header)
    if len(arrays) != header["arrays"]:
        raise ValueError(f"it has {len(arrays)} of its {header['arrays']} arrays")
    history = History(**{field: arrays[f"model/{name}"] for name, field in names.HISTORY.items()})
    arrays = {"model/gaps": np.zeros(len(about.config.losses)), **arrays}  # which came with version 4
    model = {field: arrays[name] for name, field in names.MODEL.items()}
    experts, members = (tuple(map(str, header[key])) for key in ("experts", "members"))
    effects = arrays[names.EFFECTS] if about.has_shapes else None
    fitted = Fitted(**model, experts=experts, history=history, members=members, effects=effects)
    _check_model(fitted, about.config)
    if not header["resumable"]:
        return Saved(about, fitted, None)
    pending_rows(arrays, about.config)
    return Saved(
        about,
        fitted,
        {name: array for name, array in arrays.items() if not name.startswith("model/")},
        header["state_version"],
    )


def _check_model(fitted: Fitted, config: Config) -> None:
    heads, used, entries = len(config.losses), len(fitted.columns), max(fitted.history.rows.shape[-1], 1)
    numbers = [
        *((values, (heads, used)) for values in (fitted.coef, fitted.effects) if values is not None),
        *((values, (heads,)) for values in (fitted.intercepts, fitted.baselines, fitted.gaps)),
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
