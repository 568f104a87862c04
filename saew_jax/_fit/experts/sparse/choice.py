"""One of the sparse expert's instances, as a model."""

from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np

from ...._algorithms import adaptive_rda
from ...._arrays import Device, Host
from ...._losses import Loss
from ...._losses.base import Smoothing
from ... import compiling, linear
from ...config import Config
from ...linear import Linear, Units
from . import steps
from .state import Online, State

# An instance with e times the columns, or with one more for each row, must have a loss that is lower by this share of
# the best one's loss, or of its gain over the baseline if that is less.
_PRICE = 0.015
# Slopes that gain less than this much deviance are then dropped, the weakest first, up to this share of the same.
_FAINT, _PRUNING = 0.2, 0.003
# The slopes are counted in this many parts, to save memory. It divides every width.
_PARTS = 64


def draft(state: State, units: Units, config: Config, is_last: bool) -> tuple[Linear, Smoothing]:
    """A model, which in mid-stream need not be sparse, and the smoothing that suits its residuals."""
    if is_last:
        found = model(state, units, config)
    else:
        found = _instance(state, units, int(np.argmin(state.online.scores.losses)))[0]
    smoothing = steps.smoothing(config.loss, np.asarray(state.online.learners.recent.gap, float).min(), state.unit)
    return found, Smoothing(*map(np.float64, smoothing))


def model(state: State, units: Units, config: Config) -> Linear:
    learners, cap = state.online.learners, config.cap
    whole, gains = _instance(state, units, _chosen(state.online, np.asarray(_sizes(learners.slopes)), cap))
    level, faint = linear.level_at_means(units, whole), (gains > 0) & (gains < _FAINT)
    faint[state.basis.common] = False  # their gains are those of the decorrelated columns
    faint[list(config.keep)] = False
    whole.slopes[faint & (gains < _cutoff(gains[faint], _PRUNING * min(float(learners.rows), gains.sum())))] = 0
    found = linear.through_means(units, level, whole.slopes)
    return linear.cut(units, found, cap, config.keep) if np.count_nonzero(found.slopes) > cap else found


def doubts(state: State, loss: Loss) -> Host:
    """For the draft in mid-stream: the variance of each slope in use, over the dispersion, in the data's units."""
    learners, basis, index = state.online.learners, state.basis, int(np.argmin(state.online.scores.losses))
    slopes, precision = (
        np.asarray(each, float)[: len(basis.scale), index]
        for each in (learners.slopes.iterate, learners.slopes.precision)
    )
    slopes[basis.common] = 0  # these are soon sure
    dispersion = np.asarray(learners.recent.dispersion)[index] / (state.unit if loss.has_kink else 1)
    return (
        (slopes != 0)
        / basis.scale
        / basis.scale
        / (precision + np.asarray(learners.slopes.params.l2)[index])
        / dispersion
    )


def _cutoff(gains: Host, budget: float) -> float:
    """The gains below it add up to less than the budget."""
    ordered = np.sort(gains)
    within = np.searchsorted(np.cumsum(ordered), budget)
    return ordered[within] if within < len(ordered) else np.inf


def _chosen(online: Online, sizes: Host, cap: float) -> int:
    losses, rows = np.asarray(online.scores.losses, float), float(online.learners.rows)
    unit = np.clip(float(online.scores.baseline) - losses.min(), 0, losses.min())
    chosen = int(np.argmin(losses + _PRICE * unit * (np.log1p(sizes) + sizes / rows)))
    # A model that must be cut suffers least if it has few columns to lose.
    return chosen if sizes[chosen] <= cap else int(np.where(sizes >= cap, sizes, np.inf).argmin())


def _instance(state: State, units: Units, index: int) -> tuple[Linear, Host]:
    """Also the deviance that each of its slopes is expected to gain."""
    learners = state.online.learners
    weights, gains = (np.asarray(each)[: len(units.origin)] for each in _slopes(learners.slopes, np.int32(index)))
    level = state.offset + state.unit * float(np.asarray(learners.intercepts)[index])
    return state.basis.model(level, weights, state.unit, units.origin), gains


@compiling.jit
def _slopes(state: adaptive_rda.State, index: Device) -> tuple[Device, Device]:
    one = jax.tree.map(lambda leaf: jax.lax.dynamic_slice_in_dim(leaf, index, 1, -1), state)
    return one.iterate[:, 0], (one.iterate**2 * one.precision)[:, 0]


@compiling.jit
def _sizes(state: adaptive_rda.State) -> Device:
    def count(sums: tuple[Device, Device]) -> Device:
        used = replace(state, params=replace(state.params, free=None), evidence=sums[0], precision=sums[1]).iterate != 0
        return jnp.ones(len(used), np.float32) @ used.astype(np.float32)

    parts = tuple(sums.reshape(_PARTS, -1, sums.shape[1]) for sums in (state.evidence, state.precision))
    return jax.lax.map(count, parts).sum(0)
