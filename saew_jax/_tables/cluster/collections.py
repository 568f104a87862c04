"""Dask's arrays and frames as partitions, and lazy results for each."""

import functools
import itertools
import operator
import uuid
from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import dask
import numpy as np
from dask.delayed import Delayed
from dask.highlevelgraph import HighLevelGraph

from ..inputs import arrays
from ..learning.chunks import Chunk
from . import tasks

if TYPE_CHECKING:
    import pandas

_PACKED = "__saew_{}__"
Packed = Mapping[str, object]  # an argument's columns in X, each with its own name
Applied = Callable[[str, Chunk], Any]  # to a partition's label and item


class Partition(NamedTuple):
    label: str  # for an error
    item: Delayed | None  # delayed: its chunk
    notes: Delayed | None = None  # delayed: what else reading it brought


def partitions(X: Any, vectors: Mapping[str, Any]) -> list[Partition]:
    """A partition's X and vectors share one graph, so their source is read once."""
    if arrays.is_frame(X):
        X, packed = _with_series(X, vectors)
        blocks = _delayed(X.simplify())
    elif getattr(X, "ndim", 0) == 2:
        X, packed = X.rechunk({1: -1}) if X.numblocks[1] > 1 else X, {}
        blocks = _delayed(X)
    else:
        raise ValueError("X must be a Dask data frame, or a Dask array with two dimensions, rows and columns.")
    others = [_blocks(name, None if name in packed else values, X, blocks) for name, values in vectors.items()]
    names, item = {name: packed.get(name) for name in vectors}, dask.delayed(_item, pure=False)
    return [Partition(f"partition {k}", item(names, *each)) for k, each in enumerate(zip(blocks, *others, strict=True))]


def _delayed(collection: Any) -> list[Delayed]:
    """Its blocks, on one layer. With a layer for each, every task made from one would copy the list of all.

    The graph is not optimised, which would fuse the reading into X and into y, or join partitions.
    """
    blocks, name = collection.to_delayed(optimize_graph=False), f"saew-source-{uuid.uuid4().hex}"
    blocks = blocks if isinstance(blocks, list) else blocks.ravel().tolist()
    graph = HighLevelGraph({name: dict(blocks[0].dask)}, {name: set()})
    return [Delayed(block.key, graph, layer=name) for block in blocks]


def _with_series(X: Any, vectors: Mapping[str, Any]) -> tuple[Any, dict[str, Packed]]:
    """Series of the same frame, as columns of X, since Dask would plan a separate read for each.

    Dask would join any other series by its index, after a shuffle, and partitions often repeat one index. No public
    function says which series are of the same frame.
    """
    from dask.dataframe.dask_expr._expr import are_co_aligned

    columns, packed = dict[str, Any](), dict[str, Packed]()
    for name, values in vectors.items():
        if not (arrays.is_dask(values) and hasattr(values, "divisions")):
            continue
        if values.ndim == 2 and len(values.columns) != 1 and name != "y":
            raise ValueError(f"{name} must have one value for each row, but has {len(values.columns)} columns.")
        if are_co_aligned(X.expr, values.expr):
            series = [values[label] for label in values.columns] if values.ndim == 2 else [values]
            own = {_PACKED.format(f"{name}{k}"): each for k, each in enumerate(series)}
            packed[name], columns = {key: each.name for key, each in own.items()}, columns | own
    return X.assign(**columns) if columns else X, packed


def _blocks(name: str, values: Any, X: Any, of_X: list[Delayed]) -> list[Any]:
    """A vector, cut where X is."""
    if values is None or np.isscalar(values):
        return [values] * len(of_X)
    sizes = _known_sizes(X)
    if not arrays.is_dask(values):
        if sizes is None:
            raise ValueError(f"{name} must be a Dask collection like X, since the sizes of X's partitions are unknown.")
        if name == "y" and arrays.is_frame(values) and len(values) == sum(sizes):
            parts = [values[start:stop] for start, stop in itertools.pairwise(np.cumsum([0, *sizes]).tolist())]
        else:
            array = arrays.targets(values, sum(sizes)) if name == "y" else arrays.vector(name, values, sum(sizes))
            parts = np.split(array, np.cumsum(sizes)[:-1])
        return [dask.delayed(part, traverse=False) for part in parts]
    values = values.rechunk({1: -1}) if getattr(values, "numblocks", ())[1:] > (1,) else values
    blocks, own = _delayed(values.simplify() if hasattr(values, "divisions") else values), _known_sizes(values)
    is_divided = getattr(X, "known_divisions", False) and getattr(values, "known_divisions", False)
    is_cut_elsewhere = (sizes and own and sizes != own) or (is_divided and X.divisions != values.divisions)
    if len(blocks) == len(of_X) and not is_cut_elsewhere:
        return blocks
    # Dask's optimiser may have joined the partitions of one more than the other's. Counting them takes a pass.
    length = dask.delayed(np.size, pure=False)
    sizes, own = dask.compute(sizes or [length(each, 0) for each in of_X], own or [length(each, 0) for each in blocks])
    if sum(own) != sum(sizes):
        raise ValueError(f"{name} must have one value for each of the {sum(sizes)} rows, got {sum(own)}.")
    return _recut(blocks, np.cumsum([0, *own]), np.cumsum([0, *sizes]))


def _known_sizes(collection: Any) -> tuple[int, ...] | None:
    sizes: Any = collection.chunks[0] if hasattr(type(collection), "chunks") else (np.nan,)
    return None if np.isnan(sizes).any() else sizes


def _recut(blocks: list[Delayed], bounds: np.ndarray, new_bounds: np.ndarray) -> list[Delayed]:
    found = []
    for start, stop in itertools.pairwise(new_bounds.tolist()):
        first = min(int(np.searchsorted(bounds, start, "right")), len(blocks)) - 1
        last = max(int(np.searchsorted(bounds, stop)), first + 1)
        found.append(dask.delayed(_rows)(start - bounds[first], stop - bounds[first], *blocks[first:last]))
    return found


def _rows(start: int, stop: int, *blocks: Any) -> Any:
    if not hasattr(blocks[0], "iloc"):
        return np.concatenate(blocks)[start:stop]
    import pandas

    return pandas.concat(blocks).iloc[start:stop]


def _item(names: Mapping[str, Packed | None], X: Any, *vectors: object) -> Chunk:
    """`names` has each vector's argument, and its columns if it travels in X."""
    pairs = zip(names.items(), vectors, strict=True)
    found = [_paired(X, name, values) if own is None else _unpacked(X, own) for (name, own), values in pairs]
    packed = [column for own in names.values() for column in own or ()]
    return Chunk(X.drop(columns=packed) if packed else X, **dict(zip(names, found, strict=True)))


def _unpacked(X: Any, own: Packed) -> Any:
    return X[list(own)].set_axis(list(own.values()), axis=1) if len(own) > 1 else X[next(iter(own))]


def _paired(X: Any, name: str, values: Any) -> Any:
    """Indexes that only count the rows say nothing of them. Others must be the same in both."""
    values = arrays.aligned(X, name, values)
    differ = hasattr(X, "iloc") and hasattr(values, "iloc") and not X.index.equals(values.index)
    if differ and not (_only_counts(X.index) and _only_counts(values.index)):
        raise ValueError(
            f"{name} and X have different indexes in the same partition. Join them into one frame or, to pair "
            f"them by position, pass {name}.values."
        )
    return values


def _only_counts(index: "pandas.Index") -> bool:
    return index.dtype.kind in "iu" and bool((np.diff(index) == 1).all())


def without_rows(X: Any) -> Any:
    return dask.dataframe.utils.make_meta(X) if arrays.is_frame(X) else np.zeros((0, *X.shape[1:]))


def each_value(function: Callable[[np.ndarray], np.ndarray], dtype: np.dtype, y: Any) -> Any:
    if hasattr(y, "chunks"):
        return y.map_blocks(function, meta=np.zeros(0, dtype))
    meta = _framed(np.zeros(0, dtype), [y.name], without_rows(y.to_frame()).index)
    return y.map_partitions(lambda part: _framed(function(np.asarray(part)), [part.name], part.index), meta=meta)


def mapped(function: Callable[..., np.ndarray], like: np.ndarray, names: Sequence[str], X: Any, **vectors: Any) -> Any:
    """`function` of each partition, lazily. It returns the type and the columns of `like`, which have these `names`."""
    apply = functools.partial(tasks.applied, function, like, list(vectors))
    if not arrays.is_frame(X):
        from dask import array

        pairs = zip(_of_each(apply, X, vectors), X.chunks[0], strict=True)
        return array.concatenate([array.from_delayed(each, (size, *like.shape[1:]), meta=like) for each, size in pairs])
    from dask import dataframe

    apply, meta = functools.partial(_applied_to_frame, apply, names), _framed(like, names, without_rows(X).index)
    whole, packed = _with_series(X, vectors)
    others = [None if name in packed else values for name, values in vectors.items()]
    if all(values is None or np.isscalar(values) for values in others):
        # The result is then of the same frame as X, so that Dask pairs the two without a look at the index.
        unpack = functools.partial(_applied_to_partition, apply, {name: packed.get(name) for name in vectors}, others)
        return whole.map_partitions(unpack, meta=meta, enforce_metadata=False)
    results = _of_each(apply, X, vectors)
    divisions = X.divisions if len(results) == X.npartitions else None  # a filter may have dropped some
    return dataframe.from_delayed(results, meta, divisions, verify_meta=False)


def _of_each(apply: Applied, X: Any, vectors: Mapping[str, Any]) -> list[Delayed]:
    """The function holds a model, so it is in the graph once."""
    shared = dask.delayed(apply, traverse=False)
    return [dask.delayed(operator.call)(shared, part.label, part.item) for part in partitions(X, vectors)]


def _applied_to_partition(
    apply: Applied, packed: Mapping[str, Packed | None], others: list[Any], X: Any, partition_info: Any = None
) -> Any:
    return apply(
        f"partition {partition_info['number']}" if partition_info else "a partition", _item(packed, X, *others)
    )


def _applied_to_frame(apply: Applied, names: Sequence[str], label: str, item: Chunk) -> Any:
    return _framed(apply(label, item), names, getattr(item.X, "index", None))


def _framed(values: np.ndarray, names: Sequence[str], index: "pandas.Index") -> Any:
    import pandas

    return pandas.DataFrame(values, index, names) if values.ndim == 2 else pandas.Series(values, index, name=names[0])
