"""The sparse expert's learners: their start, their units for each page, and their forecasts."""

import functools
from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np

from ...._algorithms import adaptive_rda, boa
from ...._arrays import Device, Host
from ...._losses import Loss
from ... import compiling, online
from ...config import Config
from ...linear import Units
from ...pages import Page
from ...result import History
from ...rows import Csr
from ..protocol import Context, States
from . import steps
from .basis import Basis
from .state import Online, Scores, State
from .steps import Learners, Recent
from .windows import Entries, Window

NAME = "sparse"
# For each instance: the variance of a prediction under its prior, its l1 penalty, and its z-score. They run from many
# weak effects to a few clear ones. Eight fill a processor's vector.
_GRID = np.array(
    [(0.12, 1, 0.5), (0.4, 0.7, 0), (2, 0.6, 0), (2, 0.5, 1), (0.5, 0, 1.4), (8, 0, 1.7), (8, 0, 2.5), (8, 0, 3.7)]
)
# BOA steps on this many rows at a time.
_BLOCK = 1024
# In the instances' losses, the t-th row has a weight that grows as t to this power.
_RECENCY = 2
# If the target's spread changes this many times, float32 cannot hold both, and the slopes start afresh.
_MOST_GROWTH = 1e6
# So many rows of a page show how long a row is.
_MEASURED_ROWS = 256


def init(config: Config) -> State:
    basis = Basis.blank(config.dim)
    return State(basis, np.float64(0), np.float64(0), _init(_params(config, basis, 1)))


@compiling.jit
def _init(params: adaptive_rda.Params) -> Online:
    zero, zeros, ones = jnp.zeros((), np.float32), jnp.zeros(len(_GRID), np.float32), jnp.ones(len(_GRID), np.float32)
    learners = Learners(adaptive_rda.init(params), zeros, Recent(ones, ones, ones), zero)
    return Online(learners, boa.init(boa.Params(len(_GRID), ones, np.float32)), Scores(zeros, zero))


def _params(config: Config, basis: Basis, strictness: float) -> adaptive_rda.Params:
    variance, l1, z_score = _GRID.T
    l2, l1, z_score = np.array([strictness / variance, l1, z_score], np.float32)
    free = np.isin(np.arange(config.sparse_width), basis.unshrunk(config))[:, None] if config.keep else None
    return adaptive_rda.Params(config.sparse_width, l2, l1, z_score, free, config.nonnegative)


def prior(config: Config, states: States, history: History) -> float:
    return 1


def opened(
    state: State, basis: Basis, X: Csr, loss: Loss, units: Units, decay: float, config: Config, is_spent: bool
) -> State:
    """The state in the units of a new page, which `learn` may overwrite. A spent one lends its memory to that."""
    unit, width = units.unit or np.float64(1), state.online.learners.slopes.params.dim
    growth, factors = unit / (state.unit or unit), np.zeros(width, np.float32)
    if 1 / _MOST_GROWTH < growth < _MOST_GROWTH:
        np.divide(growth * state.basis.scale, basis.scale, out=factors[: len(basis.scale)])
    else:
        growth = np.inf
    values = basis.entries(X.cut(0, _MEASURED_ROWS))
    squared_length = np.sum(values.data**2, where=~np.isin(values.indices, basis.common)) / (len(values.indptr) - 1)
    params = _params(config, basis, max(squared_length, 1) / loss.signal_variance)
    rescaled = _rescaled_in_place if is_spent else _rescaled_copy
    learners = rescaled(state.online.learners, params, factors, np.float32(growth), np.float32(decay))
    return State(basis, state.offset, unit, state.online._replace(learners=learners))


def _rescaled(old: Learners, params: adaptive_rda.Params, factors: Device, growth: Device, decay: Device) -> Learners:
    slopes = replace(adaptive_rda.rescaled(old.slopes, factors, decay), params=params)
    return Learners(slopes, old.intercepts / growth, old.recent, old.rows * decay)


_rescaled_copy, _rescaled_in_place = compiling.jit(_rescaled), compiling.jit(_rescaled, donated=("old",))


def learn(state: State, page: Page[Window], context: Context) -> tuple[State, online.Forecast]:
    (entries, shape), units = page.on_device(0), context.units
    shift = np.float32((state.offset - units.offset) / units.unit if context.rows_before else 0)
    rows = steps.Targets(context.batch, page.counts.astype(np.float32), np.bool_(context.config.intercept))
    new, forecast = _learn(*state.online, shift, context.stretch.restarts_mixer, entries, rows, context.loss, shape)
    return State(state.basis, np.float64(units.offset), state.unit, new), forecast


@functools.partial(compiling.jit, static=("shape",), donated=("learners",), options=compiling.SMALL_STEPS)
def _learn(
    learners: Learners,
    mixer: boa.State,
    scores: Scores,
    shift: Device,
    restart: Device,
    entries: Entries,
    targets: steps.Targets,
    loss: Loss,
    shape: tuple[int, int],
) -> tuple[Online, Device]:
    before, batch, y = learners.rows, targets.batch, jnp.asarray(targets.batch.y)
    shifted = learners._replace(intercepts=learners.intercepts + shift)
    learners, made = steps.learn(shifted, entries, targets, loss, shape)
    mixer = online.restarted(mixer, jnp.full_like(mixer.weights, 1 / len(_GRID)), restart)
    mixer, forecast = online.mixed(mixer, made.T, loss, batch, jnp.asarray(_BLOCK), _BLOCK)
    weights = jnp.asarray(batch.weights) * ((before + 1 + jnp.arange(len(made))) / learners.rows) ** _RECENCY
    losses = jnp.sum(weights[:, None] * loss.value(made + batch.offset, y[:, None]), 0)
    baseline = jnp.sum(weights * loss.value(jnp.full_like(weights, batch.offset), y))
    kept = (before / learners.rows) ** _RECENCY
    return Online(learners, mixer, Scores(kept * scores.losses + losses, kept * scores.baseline + baseline)), forecast


def scored(old: Scores, losses: Host, baseline: float, before: float, count: int) -> Scores:
    """After `count` more rows with these mean losses."""
    share = before / (before + count)
    kept, weight = share**_RECENCY, (before + count) * (1 - share ** (_RECENCY + 1)) / (_RECENCY + 1)
    sums = kept * np.asarray(old.losses) + weight * losses, kept * np.asarray(old.baseline) + weight * baseline
    return Scores(*(jax.device_put(np.asarray(each, np.float32)) for each in sums))


def started_at(
    state: State, intercept: float, evidence: Host, precision: Host, scale: Host, units: Units, rows: int
) -> State:
    """A new state whose instances all have this knowledge, which is in the data's units."""
    unit, learners = units.unit or np.float64(1), state.online.learners
    scale = np.maximum(scale, state.basis.scale)
    factors = np.where(precision > 0, unit / scale, 0)
    sums = np.zeros((2, *learners.slopes.evidence.shape), np.float32)
    sums[:, : len(scale)] = np.array([evidence * factors, precision * factors**2])[..., None]
    slopes = replace(learners.slopes, evidence=jax.device_put(sums[0]), precision=jax.device_put(sums[1]))
    learners = learners._replace(slopes=slopes, rows=jnp.float32(rows))
    return State(
        state.basis._replace(scale=scale), np.float64(intercept), unit, state.online._replace(learners=learners)
    )


def members(state: State) -> dict[str, float]:
    names = (f"rda(variance={variance:g}, l1={l1:g}, z={z_score:g})" for variance, l1, z_score in _GRID)
    return dict(zip(names, np.asarray(state.online.mixer.weights).tolist(), strict=True))
