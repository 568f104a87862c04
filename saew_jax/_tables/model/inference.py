"""`Model.inference` and `Model.credible_sets`: their arguments, their warnings, and the features' names."""

from collections.abc import Hashable, Iterable, Iterator, Sequence
from numbers import Integral, Real
from typing import Any

import numpy as np
from scipy import special

from saew_jax import _text as text
from saew_jax._arrays import Host
from saew_jax._warning import warn

from ..inputs import arrays
from ..storage.description import Description
from . import chunks, inferring
from .contents import Contents
from .dependence import Labels, Page
from .inferring import Table
from .reading import Reader
from .summary import Summary

# A chunk as `fit` takes it, and any labels of its rows' clusters.
Chunk = tuple[tuple[Any, ...], Sequence[Hashable] | None]
_GAPS = {"", "None", "nan", "NaT", "<NA>"}  # as labels that are no text print


def checked_level(level: object) -> float:
    if isinstance(level, bool) or not isinstance(level, Real) or not 0 < float(level) < 1:
        raise ValueError(f"level must be strictly between 0 and 1, such as 0.95, got {level!r}.")
    return float(level)


def of_arguments(inside: Contents, X: Any, vectors: Sequence[Any], cluster: Any, max_lag: Any) -> Table:
    """`vectors` are y, sample_weight, counts and offset."""
    if cluster is None and max_lag is None:
        if any(each is not None for each in (X, *vectors)):
            raise ValueError("inference reads rows again only for a cluster or a max_lag. Pass one, or no rows.")
        return inside.estimates
    if cluster is not None and max_lag is not None:
        raise ValueError("Pass cluster or max_lag, not both. Clusters allow for any dependence within each.")
    if X is None:
        raise ValueError("cluster and max_lag take a second pass. Pass the X and y that the model learned.")
    if any(map(arrays.is_dask, (X, *vectors, cluster))):
        raise ValueError("The second pass does not run on Dask. Pass an iterator of its partitions, as (X, y).")
    if isinstance(cluster, str):
        raise ValueError(f"cluster must have a label for each row, not a column's name. Pass frame[{cluster!r}].")
    labels = None if cluster is None else _labels(arrays.aligned(X, "cluster", cluster))
    return second_pass(inside, ((item, None) for item in chunks.items(X, *vectors)), max_lag, labels)


def second_pass(inside: Contents, parts: Iterable[Chunk], max_lag: Any, whole: Host | None = None) -> Table:
    """`whole` has the numbers of all rows' clusters, if the chunks come without labels."""
    learned, description = inside.fitted.rows, inside.description
    is_lag = isinstance(max_lag, Integral) and not isinstance(max_lag, bool)
    if max_lag is not None and not (is_lag and 0 <= max_lag < learned / 2):
        raise ValueError(f"max_lag must be a whole number from 0 to under half the {learned:,} rows, got {max_lag!r}.")

    def pages() -> Iterator[Page]:
        reader, known, read = Reader(description, learning=False), Labels(), 0
        for item, labels in parts:
            X, *vectors = reader.item(*item)
            chunk, start = chunks.chunk(reader.table(X), *vectors), read
            clusters = known.numbered(labels) if labels is not None else None if whole is None else whole[start:]
            if clusters is not None and len(clusters) < chunk.table.rows:
                raise ValueError(f"cluster has {start + len(clusters):,} labels, and X has more rows.")
            for part in chunks.checked(chunk, description.config, start):
                yield Page(part, None if clusters is None else clusters[read - start :][: len(part.y)])
                read += len(part.y)
        if whole is not None and len(whole) > read:
            raise ValueError(f"cluster has {len(whole):,} labels, and X has {read:,} rows.")

    lag = None if max_lag is None else int(max_lag)
    return inferring.table(inside.live.learner, inside.fitted, description.encoding, pages(), lag)


def _labels(cluster: Any) -> Host:
    values, known = arrays.as_array("cluster", cluster), Labels()
    numbers = known.numbered(arrays.vector("cluster", values, len(np.atleast_1d(values))).tolist())
    for label, number in known.items():
        if label == "" if isinstance(label, str) else str(label) in _GAPS:
            raise ValueError(f"cluster has no label at row {np.argmax(numbers == number)}. Give every row one.")
    return numbers


def presented(description: Description, table: Table, level: float) -> Summary:
    """With the warnings that it calls for."""
    for caution in cautions(description, table):
        warn(caution)
    heads, width, (name, values) = len(table.estimates.estimate), description.width, description.head_column
    estimates, errors, freedom, is_open_below, is_open_above = (each[:, :width].T.ravel() for each in table.estimates)
    found = Summary(feature=[description.name_of(column) for column in range(width) for _ in range(heads)])
    found.update({name: list(values) * width} if description.several else {})
    margins = special.stdtrit(freedom, (1 + level) / 2) * errors
    scores = np.divide(abs(estimates), errors, out=np.where(estimates != 0, np.inf, 0), where=errors > 0)
    found.update(estimate=estimates.tolist(), standard_error=errors.tolist())
    found.update(lower=np.where(is_open_below, -np.inf, estimates - margins).tolist())
    found.update(upper=np.where(is_open_above, np.inf, estimates + margins).tolist())
    found.update(p_value=(2 * special.stdtr(freedom, -scores)).tolist())
    found.references = [description.name_of(column) for column in table.references]
    return found


def cautions(description: Description, table: Table) -> Iterator[str]:
    def names(columns: Sequence[int]) -> str:
        return text.listed(repr(description.name_of(column)) for column in columns)

    if table.undetermined:
        yield (
            f"The rows cannot tell these features apart from the others, so their errors are infinite: "
            f"{names(table.undetermined)}. Of columns that determine each other, leave one out."
        )
    if table.clustered:
        yield f"These features rest on too few clusters, so their errors are infinite: {names(table.clustered)}."
    if table.is_partial:
        yield (
            "Many features seem to matter a little, and the rows are too few to allow for them all. An estimate may "
            "include the effects of features that go with its own."
        )
    if table.has_other_rows:
        yield "X and y give other estimates than the model has, so they may not be the rows that it learned."


def credible_sets(inside: Contents, level: float) -> list[list[dict[str, float]]]:
    """For each head, the smallest sets first."""
    found = []
    for inclusion, sets in inferring.effects(inside.live.learner, inside.fitted, level):
        groups = sorted((np.flatnonzero(sets == number) for number in range(sets.max() + 1)), key=len)
        ranked = [group[np.argsort(-inclusion[group], kind="stable")].tolist() for group in groups]
        found.append([{inside.description.name_of(j): float(inclusion[j]) for j in group} for group in ranked])
    return found
