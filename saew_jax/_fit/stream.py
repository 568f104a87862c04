"""The one-pass fit as a state transition: one page of rows in, the next state out.

It runs under `compiling.engine_settings`. Statistics are float64, and the online learners float32.
"""

import functools
from typing import NamedTuple

import numpy as np
from jax.sharding import Mesh

from .._arrays import Host
from .._losses import Loss, target
from .._losses.base import Smoothing
from . import experts, kept, mixer, online, pages, sample, scaling, schedule, standard
from .config import Config
from .experts import refit, sparse
from .experts.protocol import Context, States
from .linear import Linear, Units
from .pages import Page
from .result import History
from .rows import Rows
from .sample import Sample
from .schedule import Stretch


class Head(NamedTuple):
    """The learners for one of the losses."""

    experts: States
    mixer: mixer.Mixer
    history: History
    kept: kept.Sums | None

    def with_expert(self, name: str, state: object) -> "Head":
        return self._replace(experts={**self.experts, name: state})


class Stream(NamedTuple):
    rows: int
    renewed: int  # the value of `rows` at the last renewal
    row_weight: float  # the mean weight of a row
    origin: Host
    y_origin: float
    columns: scaling.Columns
    target: target.Target
    sample: Sample  # empty without a refit
    heads: tuple[Head, ...]


def init(config: Config, origin: Host, y_origin: float, first_target: float) -> Stream:
    states = {name: expert.init(config) for name, expert in experts.of(config).items()}
    history = mixer.blank_history(0, len(states))
    head = Head(states, mixer.init(prior(config, states, history)), history, kept.init(config))
    return Stream(
        rows=0,
        renewed=0,
        row_weight=np.float64(0),
        origin=origin,
        y_origin=np.float64(y_origin if config.loss.in_target_units else 0),
        columns=scaling.init(origin),
        target=target.init(first_target, len(config.losses) * config.loss.is_joint),
        sample=sample.init(config),
        heads=(head,) * len(config.losses),
    )


def learn(config: Config, stream: Stream, rows: Rows, last: bool, mesh: Mesh | None, is_spent: bool) -> Stream:
    """Learn from a page, and keep no view of it. After the `last` one, the state is only fit to be read.

    The old state stays usable, unless the caller says that it `is_spent`.
    """
    if config.is_entrywise:
        return _learn_sparse_page(config, stream, rows, last, is_spent)
    for stretch in schedule.plan(config, stream.rows, stream.renewed, len(rows.y), last):
        stream = _learn_stretch(config, stream, rows.head(stretch.stop), stretch, mesh)
    return stream


def refitted(config: Config, stream: Stream, rows: Rows) -> Stream:
    """After a dense last page that the refit alone has learned. The state is only fit for reading that."""
    new = _counted(config, _scaled(config, stream, rows), rows)
    return with_refits(new, refit.advance(refits(new), rows, _moment(config, new, rows, last=True), is_due=True)[0])


def prior(config: Config, states: States, history: History) -> Host:
    shares = np.array([expert.prior(config, states, history) for expert in experts.of(config).values()])
    return shares / shares.sum()


def units(config: Config, stream: Stream, loss: Loss) -> Units:
    """The standard units as they stand between pages. Without an intercept, all is measured from zero."""
    offset, unit = loss.baseline(stream.target), loss.spread(stream.target)
    if not config.intercept:
        offset, unit = 0, np.hypot(offset, unit) if loss.in_target_units else unit
    return Units(stream.origin, stream.y_origin, stream.columns, np.float64(offset), np.float64(unit))


def is_sorted(config: Config, stream: Stream) -> bool:
    return config.half_life is None and stream.target.drifts


def refits(stream: Stream) -> refit.Together:
    return refit.Together(stream.sample, tuple(head.experts[refit.NAME] for head in stream.heads))


def drafts(config: Config, stream: Stream, is_last: bool) -> list[tuple[Linear, Smoothing]]:
    pairs = zip(stream.heads, config.losses, strict=True)
    return [
        sparse.draft(head.experts[sparse.NAME], units(config, stream, loss), config, is_last) for head, loss in pairs
    ]


def between_pages(config: Config, stream: Stream) -> refit.Moment:
    each = tuple(units(config, stream, loss) for loss in config.losses)
    return refit.Moment(config, stream.rows, each, 1, False, is_sorted(config, stream))


def _learn_stretch(config: Config, old: Stream, so_far: Rows, stretch: Stretch, mesh: Mesh | None) -> Stream:
    rows = so_far.cut(stretch.start, stretch.stop)
    new = _counted(config, _scaled(config, old, rows), rows)

    @functools.cache
    def on_device(start: int) -> standard.Standard:
        size = config.blocks[-1]
        return standard.of(so_far.cut(start, start + size).X, new.columns, size, config.grid_width)

    page = pages.page_of(so_far, stretch.start, config.page_rows_after(old.rows), on_device)
    new, renewed = _predicted(config, old, new, new, page, stretch, mesh), stretch.renews
    if config.refit:
        after, renewed = refit.advance(refits(new), rows, _moment(config, new, rows, stretch.ends_stream), renewed)
        new = with_refits(new, after)
    return _recorded(new) if renewed else new


def _learn_sparse_page(config: Config, stream: Stream, rows: Rows, last: bool, is_spent: bool) -> Stream:
    """All work in O(dim) is done once for the page. Shuffling it hides the order of its rows from the learners."""
    whole = _counted(config, _scaled(config, stream, rows), rows)
    moment = _moment(config, whole, rows, last)
    learned = _learn_windows(stream, whole, rows if config.half_life else rows.shuffled(stream.rows), moment, is_spent)
    stream = whole._replace(renewed=learned.renewed, heads=learned.heads)
    return with_refits(stream, refit.follow(refits(stream), drafts(config, stream, last), rows, moment))


def _learn_windows(stream: Stream, whole: Stream, rows: Rows, moment: refit.Moment, is_spent: bool) -> Stream:
    """The sparse expert takes a page a window at a time, in the units of the `whole` page."""
    config, heads = moment.config, []
    basis = stream.heads[0].experts[sparse.NAME].basis.widened(rows.sparse, config, is_first=not stream.rows)
    for head, loss, each in zip(stream.heads, config.losses, moment.units, strict=True):
        state = sparse.opened(head.experts[sparse.NAME], basis, rows.sparse, loss, each, moment.decay, config, is_spent)
        heads.append(head.with_expert(sparse.NAME, state))
    stream, ends = stream._replace(heads=tuple(heads)), sparse.windows.ends(rows.sparse, basis)
    for start, stretch in schedule.windows(config, stream.rows, stream.renewed, ends, moment.is_last):
        part = rows.cut(start, start + stretch.stop)
        on_device = functools.cache(lambda _, X=part.sparse: sparse.windows.window(X, basis, config.window_rows))
        page = pages.page_of(part, 0, config.window_rows, on_device)
        stream = _predicted(config, stream, _counted(config, stream, part), whole, page, stretch, None)
        stream = _recorded(stream) if stretch.renews else stream
    return stream


def _scaled(config: Config, stream: Stream, rows: Rows) -> Stream:
    decay = float(config.decay(len(rows.y)))
    return stream._replace(columns=scaling.updated(stream.columns, rows.X, rows.weights, decay, config.intercept))


def _counted(config: Config, old: Stream, rows: Rows) -> Stream:
    count, decay = old.rows + len(rows.y), float(config.decay(len(rows.y)))
    summary = target.update(old.target, rows.y, rows.weights, rows.counts, decay, config.loss.needs_target_quantiles)
    return old._replace(rows=count, row_weight=(old.row_weight * old.rows + rows.weights.sum()) / count, target=summary)


def _predicted(
    config: Config, old: Stream, new: Stream, scales: Stream, page: Page, stretch: Stretch, mesh: Mesh | None
) -> Stream:
    """The online experts and BOA learn the stretch that leads from `old` to `new`, in the units of `scales`."""
    seen, heads = target.ranges(old.target, page.y), []
    for loss, head in zip(config.losses, old.heads, strict=True):
        before, after = units(config, old, loss), units(config, scales, loss)
        # Forecasts are measured from a baseline that has not seen their targets.
        now = after._replace(offset=before.offset, unit=after.unit or np.float64(1))
        own = page._replace(y=loss.own_target(page.y), rows=page.rows._replace(y=loss.own_target(page.rows.y)))
        batch = online.batch(loss, now, own.y, page.weights / scales.row_weight, stretch)
        context = Context(
            config, loss, stretch, old.rows, before, after, now, batch, seen, head.experts, head.history, mesh
        )
        heads.append(_learn_head(head, own, context))
    return new._replace(heads=tuple(heads))


def _learn_head(head: Head, page: Page, context: Context) -> Head:
    states, forecasts = dict(head.experts), []
    shares = prior(context.config, head.experts, head.history)
    for (name, expert), share in zip(experts.of(context.config).items(), shares, strict=True):
        forecast: online.Forecast = np.zeros(len(page.y), np.float32)
        if share > 0:
            states[name], forecast = expert.learn(states[name], page, context)
        forecasts.append(forecast)
    sums, stretch = head.kept, context.stretch
    if sums is not None:
        rows, of_grid = (
            page.rows.cut(stretch.start, stretch.stop),
            np.asarray(forecasts[0])[stretch.start : stretch.stop],
        )
        sums = kept.learn(sums, rows, of_grid, context.loss, context.units, context.config)
    return Head(states, mixer.learn(head.mixer, forecasts, shares, page, context), head.history, sums)


def _moment(config: Config, stream: Stream, rows: Rows, last: bool) -> refit.Moment:
    return between_pages(config, stream)._replace(decay=float(config.decay(len(rows.y))), is_last=last)


def with_refits(stream: Stream, together: refit.Together) -> Stream:
    heads = (head.with_expert(refit.NAME, state) for head, state in zip(stream.heads, together.states, strict=True))
    return stream._replace(sample=together.sample, heads=tuple(heads))


def _recorded(stream: Stream) -> Stream:
    heads = (head._replace(history=mixer.recorded(head.history, head.mixer, stream.rows)) for head in stream.heads)
    return stream._replace(renewed=stream.rows, heads=tuple(heads))
