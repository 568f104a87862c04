"""The layout of a saved model. docs/format.md describes it."""

import functools
import tokenize
import zipfile
from typing import IO, Any

import jax
import numpy as np

from .._calibration import ensemble, refit, stream
from .._calibration.config import Config
from . import archive, paging, settings
from .feeding import Learner

_FORMAT, _VERSION = "saew-jax model", 1
_DAMAGE = (
    zipfile.BadZipFile, tokenize.TokenError, ValueError, KeyError, TypeError, IndexError, EOFError, OSError,
    RuntimeError, SyntaxError, OverflowError,
)  # fmt: skip


def write(file: IO[bytes], learner: Learner, names: Any, several: bool, notes: dict[str, Any]) -> None:
    config = learner.config
    header = {
        "format": _FORMAT,
        "version": _VERSION,
        "dim": config.dim,
        "loss": config.loss,
        "quantiles": config.quantiles,
        "several": several,
        "refit": config.refit,
        "max_features": config.max_features,
        "half_life": config.half_life,
        "sparse": config.sparse,
        "started": learner.stream is not None,
        "feature_names": names,
        "notes": notes,
    }
    tree = {"pending": paging.joined(learner.pending), "stream": learner.stream}
    archive.write(file, header, {_name(path): np.asarray(leaf) for path, leaf in jax.tree.leaves_with_path(tree)})


def read(file: IO[bytes], label: str) -> tuple[Learner, tuple[str, ...] | None, bool, dict[str, Any]]:
    try:
        source = archive.Archive(file)
        header = source.header()
        if header["format"] != _FORMAT:
            raise ValueError("its header names another format")
        if header["version"] == _VERSION:
            return _contents(source, header)
        if not header["version"] > _VERSION:
            raise ValueError(f"it has the unknown version {header['version']!r}")
    except _DAMAGE as error:
        raise ValueError(f"{label} is not a saew-jax model, or is truncated or corrupt: {error}.") from error
    raise ValueError(
        f"{label} has format version {header['version']}, newer than this release reads ({_VERSION}). Upgrade saew-jax."
    )


def _name(path: Any) -> str:
    return jax.tree_util.keystr(path, simple=True, separator="/")


def _contents(source: archive.Archive, header: Any) -> tuple[Learner, Any, bool, dict[str, Any]]:
    dim, loss, names = header["dim"], header["loss"], header["feature_names"]
    if not isinstance(dim, int) or not 0 < dim < 2**31 or not isinstance(header["notes"], dict):
        raise ValueError("its header is malformed")
    if names is not None and (len(names) != dim or not all(isinstance(name, str) for name in names)):
        raise ValueError("its feature names do not match its columns")
    quantiles = header["quantiles"] if loss == "quantile" else None
    options = (header[key] for key in ("refit", "max_features", "half_life"))
    config = settings.configure(dim, header["sparse"], loss, quantiles, *options)
    pending = _pending(source, config)
    state = _stream(source, config) if header["started"] else None
    if state is None and settings.memory_needed(config) > 64 * settings.MEMORY_LIMIT:
        raise ValueError(f"it claims {dim:,} columns, more than can be fitted")
    return (Learner(config, state, (pending,)), names and tuple(names), bool(header["several"]), header["notes"])


def _pending(source: archive.Archive, config: Config) -> paging.Rows:
    y, weights = source.array("pending/y"), source.array("pending/weights")
    X: Any
    if config.sparse:
        X = paging.Csr(*(source.array(f"pending/X/{part}") for part in paging.Csr._fields))
        fits = X.indptr.shape == (len(y) + 1,) and X.indices.shape == X.data.shape == (X.indptr[-1],)
        fits = fits and (np.diff(X.indptr) >= 0).all() and ((X.indices >= 0) & (X.indices < config.dim)).all()
    else:
        X = source.array("pending/X")
        fits = X.shape == (len(y), config.dim)
    rows = paging.Rows(X, y, weights)
    fits = fits and 0 < len(y) <= config.page_rows and y.shape == weights.shape == (len(y),)
    if not (fits and (weights > 0).all() and all(np.isfinite(part).all() for part in jax.tree.leaves(rows))):
        raise ValueError("its pending rows are malformed")
    return rows


def _stream(source: archive.Archive, config: Config) -> stream.Stream:
    origin = source.array("stream/origin")
    if origin.shape != (config.dim,):
        raise ValueError(f"it claims {config.dim:,} columns, but holds {origin.size:,}")
    with jax.enable_x64():
        shapes = jax.eval_shape(functools.partial(ensemble.init, config.dim, len(stream.FURTHER_EXPERTS)))
    blank = stream.init(config, origin, 0.0, 0.0, shapes)
    heads = []
    for index, head in enumerate(blank.heads):
        columns = source.array(f"stream/heads/{index}/refit/work/columns")
        sizes = len(head.refit.work.columns), config.largest_working_set
        if len(columns) not in sizes or ((columns < 0) | (columns >= config.dim)).any():
            raise ValueError("its working set is malformed")
        entries = len(source.array(f"stream/heads/{index}/history"))
        history = np.broadcast_to(0.0, (entries, head.history.shape[1]))
        heads.append(head._replace(refit=refit.init(config.dim, len(columns)), history=history))

    def filled(path: Any, expected: Any) -> np.ndarray:
        array = source.array(_name(path))
        if (array.shape, array.dtype) != (expected.shape, expected.dtype) or np.isnan(array).any():
            raise ValueError(f"{_name(path)} is not a {expected.dtype} array of shape {expected.shape}")
        return array if array.ndim else array[()]

    return jax.tree.map_with_path(filled, {"stream": blank._replace(heads=tuple(heads))})["stream"]
