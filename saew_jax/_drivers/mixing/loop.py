"""A rule over the rows, for each quantile, with feedback that comes late.

A late row is learned as if it had come on time, and the forecasts use the state of `delay` rows ago. Learning from the
regrets of those stale forecasts would overshoot instead. A `guard` then decides how far to trust that state.
"""

import functools
from dataclasses import replace
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from saew_jax._algorithms import losses, simplex
from saew_jax._algorithms.contract import pytree, static
from saew_jax._algorithms.control import select
from saew_jax._algorithms.losses import Loss
from saew_jax._algorithms.sums import increment

from . import guard, row, rules
from .guard import Guard
from .rules import Learner

Tree = TypeVar("Tree")


class Slot(NamedTuple):
    """What is known after some row."""

    learner: Learner
    guard: Guard | None  # None without a delay


@pytree
class State:
    learners: Learner  # with leading axes of heads (one for each quantile) and of the last `delay + 1` rows
    quantile: float | tuple[float, ...] | None = static()

    @property
    def delay(self) -> int:
        return self.learners.skipped.shape[1] - 1

    @property
    def heads(self) -> int:
        return self.learners.skipped.shape[0]

    @property
    def weights(self) -> Array:
        """For the next row, if every expert is awake."""
        awake = jnp.zeros((1, self.heads, self.learners.params.n_experts))
        return self.shaped(predict(guarded(self), awake)[1])[0]

    @property
    def skipped(self) -> Array:
        return self.learners.skipped[:, -1].sum()

    @property
    def first(self) -> Learner:
        return _at(self.learners, (0, 0))

    @property
    def rings(self) -> Slot:
        return Slot(self.learners, None)

    def shaped(self, values: Array) -> Array:
        """(rows, heads, ...) without the heads, unless the quantiles came as a list."""
        return values if isinstance(self.quantile, tuple) else values[:, 0]

    def head_losses(self, loss: Loss) -> list[Loss]:
        return (
            [loss] if self.quantile is None else [losses.pinball(level) for level in np.ravel(self.quantile).tolist()]
        )


@pytree
class Late(State):
    """With a delay. It is a class of its own so that other states keep the leaves that they were saved with."""

    guards: Guard  # with the same leading axes

    @property
    def rings(self) -> Slot:
        return Slot(self.learners, self.guards)


def init(learner: Learner, delay: int, quantile: float | tuple[float, ...] | None) -> State:
    axes = len(quantile) if isinstance(quantile, tuple) else 1, delay + 1
    learners = jax.tree.map(lambda leaf: jnp.broadcast_to(leaf, (*axes, *jnp.shape(leaf))), learner)
    return guarded(State(learners, quantile))


def guarded(state: State) -> State:
    """With new guards if it needs some and has none, as one that release 0.1.0 saved."""
    if not state.delay or isinstance(state, Late):
        return state
    guards = jax.vmap(jax.vmap(lambda each: guard.init(_weights(each), _prior(each), state.delay)))(state.learners)
    return Late(state.learners, state.quantile, guards)


@functools.partial(jax.jit, static_argnames="loss")
def run(state: State, forecasts: Array, y: Array, loss: Loss) -> tuple[Array, Array, State]:
    """Predict each row of (rows, heads, experts), then learn from it. Returns predictions, weights and the state."""

    def run_head(ring: Slot, forecasts: Array, level: Array) -> tuple[Array, Slot]:
        its_loss = loss if state.quantile is None else functools.partial(losses.pinball_at, level)
        return _run_head(ring, forecasts, y, its_loss)

    levels = jnp.asarray(np.ravel(state.quantile or 0), forecasts.dtype)
    weights, (learners, guards) = jax.vmap(run_head, (0, 1, 0), (1, 0))(state.rings, forecasts, levels)
    end = State(learners, state.quantile) if guards is None else Late(learners, state.quantile, guards)
    return _mixed(state, weights, forecasts), weights, end


@jax.jit
def predict(state: State, forecasts: Array) -> tuple[Array, Array]:
    """The predictions and weights of the rows that come next, with no further feedback."""

    def weigh(index: Array, forecasts: Array) -> Array:
        return jax.vmap(_weighed)(_at(state.rings, (slice(None), jnp.minimum(index, state.delay))), forecasts)[0]

    weights = lax.map(lambda each: weigh(*each), (jnp.arange(len(forecasts)), forecasts))
    return _mixed(state, weights, forecasts), weights


def _run_head(ring: Slot, forecasts: Array, y: Array, loss: Loss) -> tuple[Array, Slot]:
    """The ring holds the latest slots, the oldest first. Each new one overwrites the oldest."""
    rule, size = rules.of(ring.learner), len(ring.learner.skipped)

    def one_row(ring: Slot, data: tuple[Array, Array, Array]) -> tuple[Slot, Array]:
        oldest, forecasts, target = data
        (weights, among), latest = _weighed(_at(ring, oldest), forecasts), _at(ring, (oldest - 1) % size)
        learner = rule.learn(latest.learner, forecasts, target, loss)
        judged = latest.guard and guard.learn(latest.guard, among, forecasts, target, loss, size - 1, _weights(learner))
        learned = _if_finite(Slot(learner, judged), latest)
        return jax.tree.map(lambda leaves, leaf: leaves.at[oldest].set(leaf), ring, learned), weights

    ring, weights = lax.scan(one_row, ring, (jnp.arange(len(y)) % size, forecasts, y))
    return weights, jax.tree.map(lambda leaves: jnp.roll(leaves, -len(y), 0), ring)


def _weighed(slot: Slot, forecasts: Array) -> tuple[Array, Array]:
    """A row's weights, and the candidates that they were chosen among."""
    awake = ~jnp.isnan(forecasts)
    weights = rules.of(slot.learner).weights(slot.learner, awake)
    if slot.guard is None:
        return weights, weights[None]
    among = guard.candidates(slot.guard, weights, _prior(slot.learner), awake)
    return guard.chosen(slot.guard, among), among


def _weights(learner: Learner) -> Array:
    return rules.of(learner).weights(learner, jnp.ones(learner.params.n_experts, bool))


def _prior(learner: Learner) -> Array:
    return simplex.first_weights(learner.params.n_experts, learner.params.prior, learner.weights.dtype)


def _if_finite(new: Slot, old: Slot) -> Slot:
    finite = jnp.all(jnp.array([jnp.isfinite(leaf).all() for leaf in jax.tree.leaves(new)]))
    return select(finite, new, old._replace(learner=replace(old.learner, skipped=increment(old.learner.skipped))))


def _mixed(state: State, weights: Array, forecasts: Array) -> Array:
    """Sorting crossed quantiles never raises their total pinball loss."""
    predictions = jax.vmap(jax.vmap(row.mixed))(weights, forecasts)
    if not isinstance(state.quantile, tuple):
        return predictions
    return jnp.sort(predictions)[:, np.argsort(np.argsort(state.quantile))]


def _at(slots: Tree, index: object) -> Tree:
    return jax.tree.map(lambda leaf: jnp.asarray(leaf)[index], slots)
