"""`Model.inference` and `Model.credible_sets`: their arguments, their warnings, and the features' names."""

import itertools
from collections.abc import Iterable, Iterator, Sequence
from numbers import Integral, Real

import numpy as np
from scipy import special

from saew_jax import _text as text
from saew_jax._arrays import Host
from saew_jax._warning import warn

from ..inputs import arrays
from ..learning import chunks, inferring
from ..learning.chunks import Chunk
from ..learning.contents import Contents
from ..learning.dependence import Labels, Page
from ..learning.encoder import Encoder
from ..learning.inferring import Inference
from ..storage.description import Description
from .summary import Summary

_GAPS = {"", "None", "nan", "NaT", "<NA>"}  # as labels that are no text print


def checked_level(level: object) -> float:
    if isinstance(level, bool) or not isinstance(level, Real) or not 0 < float(level) < 1:
        raise ValueError(f"level must be strictly between 0 and 1, such as 0.95, got {level!r}.")
    return float(level)


def of_arguments(inside: Contents, given: Chunk, cluster: object, max_lag: object) -> Inference:
    if cluster is None and max_lag is None:
        if any(each is not None for each in given):
            raise ValueError("inference reads rows again only for a cluster or a max_lag. Pass one, or no rows.")
        return inside.estimates
    if cluster is not None and max_lag is not None:
        raise ValueError("Pass cluster or max_lag, not both. Clusters allow for any dependence within each.")
    if given.X is None:
        raise ValueError("cluster and max_lag take a second pass. Pass the X and y that the model learned.")
    if any(map(arrays.is_dask, (*given, cluster))):
        raise ValueError("The second pass does not run on Dask. Pass an iterator of its partitions, as (X, y).")
    if isinstance(cluster, str):
        raise ValueError(f"cluster must have a label for each row, not a column's name. Pass frame[{cluster!r}].")
    labels = None if cluster is None else iter(_labels(arrays.aligned(given.X, "cluster", cluster)).tolist())
    return second_pass(inside, chunks.each(given), max_lag, labels)


def second_pass(
    inside: Contents, source: Iterable[Chunk], max_lag: object, clusters: Iterator[int] | None
) -> Inference:
    """`clusters` has the number of each row's, by the time that its chunk has come."""
    learned, description = inside.fitted.rows, inside.description
    lag = int(max_lag) if isinstance(max_lag, Integral) and not isinstance(max_lag, bool) else None
    if max_lag is not None and not (lag is not None and 0 <= lag < learned / 2):
        raise ValueError(f"max_lag must be a whole number from 0 to under half the {learned:,} rows, got {max_lag!r}.")

    def pages() -> Iterator[Page]:
        encoder, read = Encoder(description, is_learning=False), 0
        for chunk in source:
            for rows in chunks.checked(*encoder.chunk(chunk, read), description.config, read):
                own = None if clusters is None else np.fromiter(itertools.islice(clusters, len(rows.y)), int)
                if own is not None and len(own) < len(rows.y):
                    raise ValueError(f"cluster has {read + len(own):,} labels, and X has more rows.")
                yield Page(rows, own)
                read += len(rows.y)
        if left := sum(1 for _ in clusters or ()):
            raise ValueError(f"cluster has {read + left:,} labels, and X has {read:,} rows.")

    return inferring.table(inside.live.learner, inside.fitted, description.encoding, pages(), lag)


def _labels(cluster: object) -> Host:
    values, known = arrays.as_array("cluster", cluster), Labels()
    numbers = known.numbered(arrays.vector("cluster", values, len(np.atleast_1d(values))).tolist())
    for label, number in known.items():
        if label == "" if isinstance(label, str) else str(label) in _GAPS:
            raise ValueError(f"cluster has no label at row {np.argmax(numbers == number)}. Give every row one.")
    return numbers


def presented(description: Description, table: Inference, level: float) -> Summary:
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


def cautions(description: Description, table: Inference) -> Iterator[str]:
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
