"""The summary of a stream: `update` it with rows, or `merge` two. It needs no JAX.

The sample is drawn under the present `solutions`, one for each head. The draws are seeded by the count of rows, so
that a fit can be repeated. A Dask worker brings a `seed` of its own, and the `columns` of the whole table so far.
"""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import sparse

from saew_jax._arrays import Host
from saew_jax._losses import Loss, target

from .. import linear, moments, tables
from ..config import Config
from ..linear import Solution, Units
from ..moments import Moments
from ..rows import Csr, Rows, joined
from . import sample as samples
from .dropped import Dropped
from .sample import Draw, Sample, Signals

# The origin is the median of this many first rows, so that a few outliers do not set it.
_ORIGIN_ROWS = 9
# A row that a half-life has discounted below this no longer counts.
_FORGOTTEN = 1e-9


class Summary(NamedTuple):
    rows: int
    row_weight: float  # the mean weight of a row
    origin: Host  # from which columns are measured
    y_origin: float | Host  # and targets and predictions, each from its own if there are many
    columns: Moments
    target: target.Target
    sample: Sample
    dropped: tuple[Dropped, ...]  # for each head


def init(config: Config, first_page: Rows) -> Summary:
    """Without an intercept, all is measured from zero."""
    if config.has_many_targets:
        first_page = first_page._replace(y=config.targets(first_page.y).T)
    first, origin, y_origin = first_page.head(_ORIGIN_ROWS), np.zeros(config.dim), np.zeros_like(first_page.y[0])
    if config.constraints.intercept:
        X, columns = first.X, np.arange(config.dim)
        if isinstance(X, Csr):
            columns, indices = np.unique(X.indices, return_inverse=True)
            X = X._replace(indices=indices).dense(len(columns))
        origin[columns] = np.sort(X, axis=0)[len(X) // 2]
        y_origin = np.sort(first.y, axis=0)[len(X) // 2] if config.loss.in_target_units else y_origin
    return blank(config, origin, y_origin, np.apply_along_axis(config.loss.first_target, 0, *first_page[1:3]))


def blank(config: Config, origin: Host, y_origin: float | Host, first_target: float | Host) -> Summary:
    """One number serves for all of many targets."""
    y_origin, first_target = (
        np.full(len(config.losses), each, float) if config.has_many_targets else np.float64(each)
        for each in (y_origin, first_target)
    )
    heads, dropped = len(config.losses), Dropped.blank(config.dim, np.arange(config.dim if config.is_exact else 0))
    targets, rest = target.init(first_target, heads * config.loss.is_joint), (samples.init(heads), (dropped,) * heads)
    return Summary(0, np.float64(0), origin, y_origin, moments.init(origin), targets, *rest)


def baseline(config: Config, loss: Loss, targets: target.Target) -> float:
    return np.float64(loss.baseline(targets.at(loss.column)) if config.constraints.intercept else 0)


def usable_columns(config: Config, summary: Summary) -> Moments:
    """A barred column counts as constant."""
    if not config.constraints.barred:
        return summary.columns
    variance = summary.columns.variance.copy()
    variance[list(config.constraints.barred)] = 0
    return summary.columns._replace(variance=variance)


def units(config: Config, summary: Summary, heads: slice = slice(None)) -> list[Units]:
    """Each head's standard units."""

    def unit(loss: Loss) -> float:
        uncentred = loss.in_target_units and not config.constraints.intercept
        own = summary.target.at(loss.column)
        return np.hypot(loss.spread(own), loss.baseline(own) if uncentred else 0)

    placed = summary.origin, usable_columns(config, summary)
    return [Units(*placed, baseline(config, loss, summary.target), unit(loss)) for loss in config.losses[heads]]


def apart(config: Config, whole: Summary) -> Iterator[tuple[list[int], Config, Summary]]:
    """Groups of heads, each with the summary of its own rows: the targets without a gap, and each other one alone."""
    has_gaps = np.broadcast_to(whole.target.gaps, len(config.losses)) > 0
    if not has_gaps.any():
        yield list(range(len(has_gaps))), config, whole
        return
    held = whole.sample.held()
    for heads in filter(None, [np.flatnonzero(~has_gaps).tolist(), *np.argwhere(has_gaps).tolist()]):
        own = held._replace(
            derivatives=held.derivatives[:, heads], squared_derivatives=held.squared_derivatives[:, heads]
        )
        columns = whole.columns
        if has_gaps[heads[0]]:
            if not len((own := own.take(~np.isnan(held.rows.y[:, heads[0]]))).indices):
                continue
            weights = own.weights(config, whole.rows) * own.ipw
            near = columns.mean if isinstance(own.rows.X, Csr) else own.rows.X[0] * float(config.constraints.intercept)
            columns = moments.of(own.rows.X, weights, near.astype(float), config.constraints.intercept)
        part = whole._replace(
            y_origin=np.asarray(whole.y_origin)[heads], dropped=tuple(whole.dropped[k] for k in heads)
        )
        part = part._replace(columns=columns, sample=whole.sample._replace(parts=(own,)))
        yield heads, replace(config, losses=tuple(config.losses[k] for k in heads)), part


def update(config: Config, old: Summary, rows: Rows, solutions: Sequence[Solution]) -> Summary:
    return sampled(config, counted(config, old, rows), rows, solutions)


def counted(config: Config, old: Summary, rows: Rows) -> Summary:
    """The first half of `update`: the moments, which an online learner needs before there is a new solution."""
    count, decay = old.rows + len(rows.y), float(config.decay(len(rows.y)))
    columns = moments.of(rows.X, rows.weights, old.columns.mean, config.constraints.intercept)
    return old._replace(
        rows=count,
        row_weight=(old.row_weight * old.rows + columns.weight) / count,
        columns=moments.merge(old.columns._replace(weight=old.columns.weight * decay), columns),
        target=target.update(old.target, rows.y, rows.weights, rows.counts, decay, config.loss.needs_target_quantiles),
        dropped=tuple(each.discounted(decay) for each in old.dropped) if config.half_life else old.dropped,
    )


def sampled(
    config: Config,
    old: Summary,
    rows: Rows,
    solutions: Sequence[Solution],
    columns: Moments | None = None,
    seed: int | None = None,
    made: Host | None = None,
) -> Summary:
    """The second half: the rows are offered to the sample. The solutions' predictions may have been `made` already."""
    new, columns = samples.arriving(rows, old.rows, len(solutions)), columns or old.columns
    if not old.sample.threshold:
        return old._replace(sample=old.sample._replace(parts=(*old.sample.parts, new._replace(rows=joined([rows])))))
    weights = new.weights(config, old.rows)
    signals = _signals(config, old, rows, solutions, columns, columns.latest_radius, made)
    larger, draw = samples.admitted(old.sample, new, weights, signals, seed or old.rows)
    return old._replace(sample=larger, dropped=_dropped(config, old, rows, weights, signals, draw))


def gathered(config: Config, old: Summary) -> Summary:
    """With the sample in one part, and without the rows that are forgotten."""
    held = old.sample.held()
    recent = config.decay(old.rows - 1 - held.indices) > _FORGOTTEN
    return old._replace(sample=old.sample._replace(parts=(held if recent.all() else held.take(recent),)))


def thinned(
    config: Config,
    old: Summary,
    size: int,
    solutions: Sequence[Solution],
    columns: Moments | None = None,
    seed: int | None = None,
) -> Summary:
    """With about `size` rows in the sample."""
    held, columns = old.sample.held(), columns or old.columns
    weights = held.weights(config, old.rows)
    signals = _signals(config, old, held.rows, solutions, columns, columns.radius)
    thinner, draw = samples.thinned(held, weights, signals, size, seed or old.rows)
    return old._replace(sample=thinner, dropped=_dropped(config, old, held.rows, weights, signals, draw))


def _signals(
    config: Config,
    summary: Summary,
    rows: Rows,
    solutions: Sequence[Solution],
    columns: Moments,
    radius: Host,
    made: Host | None = None,
) -> Signals:
    X = tables.table(rows.X, config.dim)
    made = linear.predictions([each.model for each in solutions], X, summary.origin) if made is None else made
    derivatives, _, _, curvatures = (each.T for each in linear.expansion(config, solutions, made, rows.y))
    return Signals(derivatives, curvatures, tables.rarities(X, columns.mean, columns.inverse_sd, radius))


def _dropped(
    config: Config, old: Summary, rows: Rows, weights: Host, signals: Signals, draw: Draw
) -> tuple[Dropped, ...]:
    """With what the draw took from the loss: all of it, as one matrix, if that can be done; or else its gradient."""
    X = tables.table(rows.X, config.dim)
    if config.is_exact:
        matrix = tables.gram(X, rows.y - old.y_origin, weights * ~draw.kept, old.origin)
        return tuple(each._replace(matrix=each.matrix + matrix) for each in old.dropped)
    gradients = tables.sums(X, np.ascontiguousarray(signals.derivatives.T) * (weights * draw.lost), old.origin)
    return tuple(
        each._replace(gradient=each.gradient + more) for each, more in zip(old.dropped, gradients, strict=True)
    )


def merge(a: Summary, b: Summary) -> Summary:
    """Of rows that have no order, and the same origins."""
    rows, later = a.rows + b.rows, (part._replace(indices=part.indices + a.rows) for part in b.sample.parts)
    return a._replace(
        rows=rows,
        row_weight=(a.row_weight * a.rows + b.row_weight * b.rows) / rows,
        columns=moments.merge(a.columns, b.columns),
        target=target.merged(a.target, b.target),
        sample=a.sample._replace(parts=(*a.sample.parts, *later)),
        dropped=tuple(map(Dropped.merge, a.dropped, b.dropped)),
    )


def moved(old: Summary, mapping: sparse.csr_array) -> Summary:
    """As if the rows had been X @ mapping, which only renumbers columns, adds empty ones, or leaves some out."""
    return old._replace(
        origin=old.origin @ mapping,
        columns=Moments(old.columns.weight, *(values @ mapping for values in old.columns[1:])),
        sample=old.sample._replace(
            parts=tuple(each._replace(rows=each.rows.moved(mapping)) for each in old.sample.parts)
        ),
        dropped=tuple(each.moved(mapping) for each in old.dropped),
    )


def shifted(old: Summary, shift: Host) -> Summary:
    """As if the rows, all dense, had been X + shift."""
    parts = tuple(part._replace(rows=part.rows._replace(X=part.rows.X + shift)) for part in old.sample.parts)
    columns = old.columns._replace(mean=old.columns.mean + shift)
    return old._replace(origin=old.origin + shift, columns=columns, sample=old.sample._replace(parts=parts))
