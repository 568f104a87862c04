"""The one-pass fit as a state transition: one page of rows in, the next state out.

It runs under `compiling.engine_settings`. Statistics are float64, and the online learners float32.
"""

import itertools
from typing import NamedTuple

import numpy as np
from jax.sharding import Mesh

from . import experts, mixer, online, sample, scaling, schedule, target
from .arrays import Device, Host
from .config import Config
from .experts import refit
from .experts.protocol import Context, States
from .linear import Units
from .losses import Loss
from .pages import Page, RawPage
from .result import History
from .rows import Rows
from .sample import Sample
from .schedule import Stretch


class Head(NamedTuple):
    """The learners for one of the losses."""

    experts: States
    mixer: mixer.Mixer
    history: History


class Stream(NamedTuple):
    rows: int
    renewed: int  # the value of `rows` at the last renewal
    row_weight: float  # the mean weight of a row
    origin: Host
    y_origin: float
    columns: scaling.Columns[Device]
    target: target.Target
    sample: Sample  # empty without a refit
    heads: tuple[Head, ...]


def init(config: Config, origin: Host, y_origin: float, first_target: float) -> Stream:
    states = {name: expert.init(config) for name, expert in experts.of(config).items()}
    history = mixer.blank_history(0, len(states))
    head = Head(states, mixer.init(prior(config, states, history)), history)
    return Stream(
        rows=0,
        renewed=0,
        row_weight=np.float64(0),
        origin=origin,
        y_origin=np.float64(y_origin if config.loss.in_target_units else 0),
        columns=scaling.init(origin),
        target=target.init(first_target),
        sample=sample.init(config),
        heads=(head,) * len(config.losses),
    )


def learn(config: Config, stream: Stream, page: RawPage, last: bool, mesh: Mesh | None = None) -> Stream:
    """Learn from a page. After the `last` one, the state is only fit to be read."""
    for stretch in schedule.plan(config, stream.rows, stream.renewed, page.rows, last):
        stream = _learn_stretch(config, stream, page, stretch, mesh)
    return stream


def prior(config: Config, states: States, history: History) -> Host:
    shares = np.array([expert.prior(config, states, history) for expert in experts.of(config).values()])
    return shares / shares.sum()


def units(stream: Stream, loss: Loss) -> Units[Device]:
    """The standard units as they stand between pages."""
    offset, unit = loss.baseline(stream.target), loss.spread(stream.target)
    return Units(stream.origin, stream.y_origin, stream.columns, np.float64(offset), np.float64(unit))


def refits(stream: Stream) -> refit.Together:
    return refit.Together(stream.sample, tuple(head.experts[refit.NAME] for head in stream.heads))


def _learn_stretch(config: Config, old: Stream, source: RawPage, stretch: Stretch, mesh: Mesh | None) -> Stream:
    raw = source.host
    start, stop, position = stretch.start, stretch.stop, np.arange(len(raw.y))
    rows, decay = old.rows + stop - start, config.decay(stop - start)
    so_far = raw.weights * (position < stop)
    new_weights = so_far * (position >= start)
    columns, Z = scaling.standardise(old.columns, source.X, new_weights, so_far > 0, decay)
    y, weights, counts = (values[start:stop] for values in (raw.y, raw.weights, raw.counts))
    summary = target.update(old.target, y, weights, counts, float(decay), config.loss.needs_target_quantiles)
    new = old._replace(
        rows=rows,
        row_weight=(old.row_weight * old.rows + new_weights.sum()) / rows,
        columns=columns,
        target=summary,
    )
    page = Page(source.X, Z, raw.y, so_far * config.decay(np.maximum(stop - 1 - position, 0)), raw.counts)
    seen = target.ranges(old.target, raw.y)

    def context(loss: Loss, head: Head) -> Context:
        before, after = units(old, loss), units(new, loss)
        # Forecasts are measured from a baseline that has not seen their targets.
        now = after._replace(offset=before.offset, unit=after.unit or np.float64(1))
        batch = online.batch(loss, now, raw.y, new_weights / new.row_weight, stretch)
        about_rows = batch, raw, seen, new_weights, decay
        return Context(config, loss, stretch, before, after, now, *about_rows, head.experts, head.history, mesh)

    contexts = [context(loss, head) for loss, head in zip(config.losses, old.heads, strict=True)]
    new = new._replace(heads=tuple(map(_learn_head, old.heads, itertools.repeat(page), contexts)))
    renewed = stretch.renews
    if config.refit:
        new, renewed = _refitted(new, raw.cut(start, stop), contexts)
    if not renewed:
        return new
    heads = (head._replace(history=mixer.recorded(head.history, head.mixer, rows)) for head in new.heads)
    return new._replace(renewed=rows, heads=tuple(heads))


def _learn_head(head: Head, page: Page, context: Context) -> Head:
    states, forecasts = dict(head.experts), []
    for name, expert in experts.of(context.config).items():
        states[name], forecast = expert.learn(states[name], page, context)
        forecasts.append(forecast)
    mixed = mixer.learn(head.mixer, forecasts, prior(context.config, head.experts, head.history), page, context)
    return Head(states, mixed, head.history)


def _refitted(stream: Stream, rows: Rows, contexts: list[Context]) -> tuple[Stream, bool]:
    """The heads' refits share one sample, so they take the rows together. Also says whether they were renewed."""
    after, renewed = refit.advance(refits(stream), rows, stream.rows, contexts)
    heads = (
        head._replace(experts={**head.experts, refit.NAME: state})
        for head, state in zip(stream.heads, after.states, strict=True)
    )
    return stream._replace(sample=after.sample, heads=tuple(heads)), renewed
