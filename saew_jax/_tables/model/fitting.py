"""`fit`, and its way to a model from any kind of table."""

import functools
import itertools
from collections.abc import Iterable, Sequence

import numpy as np
from jax.sharding import Mesh

from saew_jax import _losses as losses

from ..engine.config import MEMORY_LIMIT
from ..engine.forecasting import Record
from ..inputs import arrays
from ..inputs.classes import Label, listed
from ..learning import chunks, describing, loop
from ..learning.chunks import Chunk, Layout
from ..learning.contents import Contents
from ..learning.describing import Options
from ..learning.progress import bar_for
from ..learning.shaping import sample, streams
from ..terms.encoding import Encoding
from .model import Model


def fit(
    X: object,
    y: object = None,
    *,
    loss: str = losses.DEFAULT,
    quantile: float | Sequence[float] | None = None,
    power: float | None = None,
    classes: object = None,
    sample_weight: object = None,
    counts: object = None,
    offset: object = None,
    calendar: object = None,
    curves: object = False,
    pairs: object = False,
    keep: object = None,
    nonnegative: bool = False,
    intercept: bool = True,
    max_features: int | None = None,
    half_life: float | None = None,
    coverage: float | None = None,
    delay: int | None = None,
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
            of many targets, which each get a model of their own, from the rows where they have no gap.
        loss: "square", "huber" or "quantile"; "poisson", "tweedie" or "gamma", which have a logarithmic link; or
            "logistic", which is "multinomial" with over two classes.
        quantile: The level for the quantile loss (0.5 by default), or a list of levels.
        power: For the Tweedie loss, whose variance follows the mean to this power: from 1 to 2, and 1.5 by default.
        classes: Their labels, in the order wanted. By default, those of the first chunk, sorted.
        sample_weight: The relative weight of each row. Only ratios matter, and zero drops a row.
        counts: How many identical observations each row stands for, in a table of totals.
        offset: Added to each row's linear prediction: under a logarithmic link, that of the exposure.
        calendar: The names of a frame's columns of dates. Each becomes a trend, and the cycles that its step and its
            span so far support: the hour, the weekday, the time of the month and of the year.
        curves: True, or the names of some columns: each number gets a piecewise linear shape, if it bends. Beyond the
            range that was learned, it is held at the edge.
        pairs: True finds the interactions that matter, among numbers, factors and calendar cycles. Or a list of them,
            such as `[("hour", "holiday")]`. Like the knots of curves, they come from a sample of the table, or from the
            start of a stream.
        keep: The columns that are always in the model, unshrunk: by name or, failing that, by number from 0.
        nonnegative: Whether to allow no negative coefficient.
        intercept: False makes the linear prediction zero where all columns are.
        max_features: The most non-zero coefficients to use.
        half_life: The number of rows after which a row counts half, for a stream that drifts.
        coverage: The share of rows that `Model.interval` is to cover. Each row is then forecast before it is learned,
            which is far slower.
        delay: By how many rows each target comes late: 47 for the last half hour of a day ahead. The intervals are then
            sized on forecasts by the model of that many rows before.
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
    options = Options(
        loss, quantile, power, classes, calendar, keep, nonnegative, intercept, max_features, half_life, coverage,
        refit, mesh, memory_limit, progress, curves, pairs, delay,
    )  # fmt: skip
    return model_of(Chunk(X, y, sample_weight, counts, offset), options)


def model_of(given: Chunk, options: Options, record: Record | None = None) -> Model:
    if arrays.is_dask(given.X):
        from ..cluster import entry

        if record:
            raise ValueError(
                "backtest cannot run on Dask, since it takes the rows in order. Pass an iterator of chunks."
            )
        return Model(entry.fitted(given, options).solved())
    source = chunks.each(given)
    if (first := next(source, None)) is None:
        raise ValueError("X is empty: the iterator gave no chunk.")
    calendar, encoding = options.calendar_columns(first.X), None
    if arrays.is_frame(first.X):
        from ..terms import column, seen

        first = first._replace(X=(frame := arrays.frame(first.X, "X")))
        kept = list(map(str, options.kept(frame.names)))
        asked = column.Asked(calendar, kept=kept, is_whole=given.y is not None, with_means=record is None)
        encoding = describing.surveyed([seen.of(frame, calendar)], asked)
    rest: Iterable[Chunk | Contents]
    start = functools.partial(started, first, options, encoding, is_backtest=record is not None)
    source, is_whole = itertools.chain([first], source), given.y is not None and record is None
    if is_whole or not options.has_shapes:
        old, rest = start([first]), source
    else:
        old, rest = (streams.replanned if record else streams.planned)(source, start)
    return Model(loop.learned(old, rest, options.mesh, bar_for(given.X, options.progress), record).solved())


def started(
    first: Chunk, options: Options, encoding: Encoding | None, table: Iterable[Chunk], is_backtest: bool = False
) -> Contents:
    """A model for rows like the `first`, which has learned none. The `table` is read only for curves and pairs."""

    def labels() -> tuple[Label, ...]:
        values = arrays.as_array("y", first.y)
        return listed(arrays.vector("y", values, len(np.atleast_1d(values))), "y")

    draw = functools.partial(sample.drawn, source=table)
    return describing.blank(describing.described(options, Layout.of(first), encoding, labels, draw, is_backtest))
