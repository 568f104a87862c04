"""`fit`, and its way to a model from any kind of table."""

import inspect
import itertools
import math
from collections.abc import Sequence
from typing import Any

from jax.sharding import Mesh

from saew_jax import _losses as losses

from ..engine.config import MEMORY_LIMIT
from ..inputs import arrays
from ..inputs import classes as labels
from ..inputs.targets import Targets
from ..terms import survey
from ..terms.encoding import Encoding
from . import chunks, reading, updating
from .contents import Contents
from .describing import Arguments, blank, described, surveyed
from .forecasting import Record
from .model import Model


def fit(
    X: Any,
    y: Any = None,
    *,
    loss: str = losses.DEFAULT,
    quantile: float | Sequence[float] | None = None,
    power: float | None = None,
    classes: Any = None,
    sample_weight: Any = None,
    counts: Any = None,
    offset: Any = None,
    calendar: Any = None,
    keep: Any = None,
    nonnegative: bool = False,
    intercept: bool = True,
    max_features: int | None = None,
    half_life: float | None = None,
    coverage: float | None = None,
    refit: bool = True,
    mesh: Mesh | None = None,
    memory_limit: float = MEMORY_LIMIT,
    progress: bool = False,
) -> Model:
    r"""Fit a sparse linear model in one pass over the rows, with nothing to tune.

    On a summary of the rows :math:`(x_i, y_i)`, with weights :math:`w_i` and standardised columns, it minimises

    .. math:: \sum_i w_i \, \ell(\theta_0 + x_i^\top \theta,\, y_i) + \lambda \|\theta\|_1

    along a path of :math:`\lambda`, and at :math:`\lambda = 0` on a chosen subset of the columns. Their estimated risks
    decide between the two. A wide sparse table gets a ridge under a learned sparsity prior.

    Args:
        X: An array, memory map or SciPy sparse matrix. Or a pandas, Polars or Arrow table, which may have text and
            gaps. Without `y`, an iterator of (X, y, sample_weight, counts, offset) chunks, whose last three items may
            be None or left out. A Dask array or frame is learned on the current client, a partition on each worker.
        y: One target a row: a number, a count, or the label of a class. Or a matrix or a frame with a column for each
            of many targets, which each get a model of their own.
        loss: "square", "huber" or "quantile"; "poisson", "tweedie" or "gamma", which have a logarithmic link; or
            "logistic", which is "multinomial" with over two classes.
        quantile: The level for the quantile loss (0.5 by default), or a list of levels.
        power: For the Tweedie loss, whose variance follows the mean to this power: from 1 to 2, and 1.5 by default.
        classes: Their labels, in the order wanted. By default, those of the first chunk, sorted.
        sample_weight: The relative weight of each row. Only ratios matter, and zero drops a row.
        counts: How many identical observations each row stands for, in a table of totals.
        offset: Added to each row's linear prediction: under a logarithmic link, that of the exposure.
        calendar: The names of a frame's columns of dates. Each becomes a trend, and the cycles that its span and its
            step support: the hour, the weekday, the time of the month and of the year.
        keep: The columns that are always in the model, unshrunk: by name or, failing that, by number from 0.
        nonnegative: Whether to allow no negative coefficient.
        intercept: False makes the linear prediction zero where all columns are.
        max_features: The most non-zero coefficients to use.
        half_life: The number of rows after which a row counts half, for a stream that drifts.
        coverage: The share of rows that `Model.interval` is to cover. Each row is then forecast before it is learned,
            which is far slower.
        refit: False makes SAEW's grid the model, in place of the solver.
        mesh: Devices to spread that grid over. Nothing else uses them.
        memory_limit: Bytes of working memory, 8 GiB by default. The sample and the pages shrink to fit, or else
            `MemoryError` is raised.
        progress: Show a bar on standard error, or in a notebook.

    >>> import numpy as np
    >>> from saew_jax import fit
    >>> rng = np.random.default_rng(0)
    >>> X = rng.normal(size=(1000, 30))
    >>> model = fit(X, 2 * X[:, 3] - X[:, 7] + 0.1 * rng.normal(size=1000))
    >>> np.flatnonzero(model.coef).tolist(), model.coef[[3, 7]].round(1).tolist()
    ([3, 7], [2.0, -1.0])
    """
    return model_of(Arguments(**locals()))


def arguments(X: Any, y: Any, **options: Any) -> Arguments:
    bound = inspect.signature(fit).bind(X, y, **options)
    bound.apply_defaults()
    return Arguments(**bound.arguments)


def model_of(given: Arguments, record: Record | None = None, encoding: Encoding | None = None) -> Model:
    """The command brings the `encoding` of its file."""
    if arrays.is_dask(given.X):
        from ..cluster import entry

        if record:
            raise ValueError(
                "backtest cannot run on Dask, since it takes the rows in order. Pass an iterator of chunks."
            )
        return solved(entry.fitted(given))
    items = chunks.items(given.X, given.y, given.sample_weight, given.counts, given.offset)
    if (first := next(items, None)) is None:
        raise ValueError("X is empty: the iterator gave no chunk.")
    X, y, *others = first
    calendar = reading.calendar_columns(given.calendar, X)
    if arrays.is_frame(X):
        X = arrays.frame(X, "X")
        # A backtest must not fill a gap from later rows.
        encoding = surveyed([survey.counted(X, calendar)], is_whole=given.y is not None, with_means=record is None)
    table = X if encoding else arrays.Table(X)
    layout = encoding or (table.dim, arrays.is_sparse(table.data))

    def labelled() -> tuple[labels.Label, ...]:
        return labels.listed(arrays.vector("y", y, table.rows), "y")

    entries = table.data.nnz / max(table.rows, 1) if not encoding and arrays.is_sparse(table.data) else math.inf
    names, has_offset = X.names if arrays.is_frame(X) else (), others[-1] is not None
    description = described(given, layout, Targets.of(y), labelled, has_offset, names, entries, record is not None)
    items = itertools.chain([(X, y, *others)], items)
    bar = updating.bar_for(given.X, given.progress)
    return solved(updating.updated(blank(description), items, given.mesh, bar, record))


def solved(contents: Contents) -> Model:
    contents.fitted  # noqa: B018 (`update` leaves the last solve until it is needed; `fit` does all its work now)
    return Model(contents)
