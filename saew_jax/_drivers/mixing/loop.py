"""A rule over the rows, for each quantile, with feedback that comes late.

A late row is learned as if it had come on time, and the forecasts use the state of `delay` rows ago. Learning from the
regrets of those stale forecasts would overshoot instead.
"""

import functools
from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..._algorithms import losses
from ..._algorithms.contract import pytree, static
from ..._algorithms.control import select
from ..._algorithms.losses import Loss
from ..._algorithms.sums import increment
from . import row, rules
from .rules import Learner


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
        return self.shaped(predict(self, awake)[1])[0]

    @property
    def skipped(self) -> Array:
        return self.learners.skipped[:, -1].sum()

    @property
    def first(self) -> Learner:
        return _at(self.learners, (0, 0))

    def shaped(self, values: Array) -> Array:
        """(rows, heads, ...) without the heads, unless the quantiles came as a list."""
        return values if isinstance(self.quantile, tuple) else values[:, 0]

    def head_losses(self, loss: Loss) -> list[Loss]:
        return (
            [loss] if self.quantile is None else [losses.pinball(level) for level in np.ravel(self.quantile).tolist()]
        )


def init(learner: Learner, delay: int, quantile: float | tuple[float, ...] | None) -> State:
    axes = len(quantile) if isinstance(quantile, tuple) else 1, delay + 1
    return State(jax.tree.map(lambda leaf: jnp.broadcast_to(leaf, (*axes, *jnp.shape(leaf))), learner), quantile)


@functools.partial(jax.jit, static_argnames="loss")
def run(state: State, forecasts: Array, y: Array, loss: Loss) -> tuple[Array, Array, State]:
    """Predict each row of (rows, heads, experts), then learn from it. Returns predictions, weights and the state."""

    def run_head(learners: Learner, forecasts: Array, level: Array) -> tuple[Array, Learner]:
        its_loss = loss if state.quantile is None else functools.partial(losses.pinball_at, level)
        return _run_head(learners, forecasts, y, its_loss)

    levels = jnp.asarray(np.ravel(state.quantile or 0), forecasts.dtype)
    weights, learners = jax.vmap(run_head, (0, 1, 0), (1, 0))(state.learners, forecasts, levels)
    return _mixed(state, weights, forecasts), weights, replace(state, learners=learners)


@jax.jit
def predict(state: State, forecasts: Array) -> tuple[Array, Array]:
    """The predictions and weights of the rows that come next, with no further feedback."""
    rule = rules.of(state.learners)

    def weigh(index: Array, forecasts: Array) -> Array:
        learners = _at(state.learners, (slice(None), jnp.minimum(index, state.delay)))
        return jax.vmap(rule.weights)(learners, ~jnp.isnan(forecasts))

    weights = lax.map(lambda each: weigh(*each), (jnp.arange(len(forecasts)), forecasts))
    return _mixed(state, weights, forecasts), weights


def _run_head(ring: Learner, forecasts: Array, y: Array, loss: Loss) -> tuple[Array, Learner]:
    """The ring holds the latest states, the oldest first. Each new one overwrites the oldest."""
    rule, size = rules.of(ring), len(ring.skipped)

    def one_row(ring: Learner, data: tuple[Array, Array, Array]) -> tuple[Learner, Array]:
        oldest, forecasts, target = data
        weights = rule.weights(_at(ring, oldest), ~jnp.isnan(forecasts))
        latest = _at(ring, (oldest - 1) % size)
        learned = _if_finite(rule.learn(latest, forecasts, target, loss), latest)
        return jax.tree.map(lambda leaves, leaf: leaves.at[oldest].set(leaf), ring, learned), weights

    ring, weights = lax.scan(one_row, ring, (jnp.arange(len(y)) % size, forecasts, y))
    return weights, jax.tree.map(lambda leaves: jnp.roll(leaves, -len(y), 0), ring)


def _if_finite(new: Learner, old: Learner) -> Learner:
    finite = jnp.all(jnp.array([jnp.isfinite(leaf).all() for leaf in jax.tree.leaves(new)]))
    return select(finite, new, replace(old, skipped=increment(old.skipped)))


def _mixed(state: State, weights: Array, forecasts: Array) -> Array:
    """Sorting crossed quantiles never raises their total pinball loss."""
    predictions = jax.vmap(jax.vmap(row.mixed))(weights, forecasts)
    if not isinstance(state.quantile, tuple):
        return predictions
    return jnp.sort(predictions)[:, np.argsort(np.argsort(state.quantile))]


def _at(learners: Learner, index: object) -> Learner:
    return jax.tree.map(lambda leaf: jnp.asarray(leaf)[index], learners)
