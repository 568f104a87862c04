"""ML-Poly at several rates of forgetting, mixed by one more that forgets nothing.

A learner that forgets would keep readmitting an absurd expert. So it heeds each only to a degree: the lowest recent
loss of any expert, divided by that expert's own.
"""

from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from saew_jax._algorithms import mlpoly
from saew_jax._algorithms.contract import pytree, unshared
from saew_jax._algorithms.losses import Loss
from saew_jax._algorithms.sums import ratio

from . import row

# The share of its sums that each learner forgets at a row: plain ML-Poly, then memories of 500 rows down to 8.
_RATES = np.array([0, 0.002, 0.008, 0.03, 0.125])


@pytree
class State:
    params: mlpoly.Params
    learners: mlpoly.State  # with a leading axis of rates
    top: mlpoly.State  # over those
    recent_loss: Array  # (n_experts,): a sum over the rows on which each was awake, forgotten at the fastest rate
    recent_rows: Array
    skipped: Array

    @property
    def weights(self) -> Array:
        return awake_weights(self, jnp.ones(self.params.n_experts, bool))


def init(params: mlpoly.Params) -> State:
    first = mlpoly.init(params)
    learners = jax.tree.map(lambda leaf: jnp.broadcast_to(leaf, (len(_RATES), *leaf.shape)), first)
    top, zeros = mlpoly.init(mlpoly.Params(len(_RATES), dtype=first.weights.dtype)), jnp.zeros_like(first.weights)
    return unshared(State(first.params, learners, top, zeros, zeros, first.skipped))


def awake_weights(state: State, awake: Array) -> Array:
    weights = jax.vmap(mlpoly.awake_weights)(state.learners, _confidences(state, awake))
    return jnp.sum(state.top.weights[:, None] * weights, 0)


def learn(state: State, forecasts: Array, y: Array, loss: Loss) -> State:
    awake, dtype = ~jnp.isnan(forecasts), state.top.weights.dtype

    def learn_one(learner: mlpoly.State, confidence: Array, kept: Array) -> tuple[mlpoly.State, Array]:
        weights = mlpoly.awake_weights(learner, confidence)
        regrets = confidence * row.regrets(weights, forecasts, y, loss)
        return mlpoly.with_regret(mlpoly.discounted(learner, kept), regrets), row.mixed(weights, forecasts)

    kept = jnp.asarray(1 - _RATES, dtype)
    learners, predictions = jax.vmap(learn_one)(state.learners, _confidences(state, awake), kept)
    top = mlpoly.with_regret(state.top, row.regrets(state.top.weights, predictions, y, loss))
    losses = loss(jnp.nan_to_num(forecasts), jnp.full_like(forecasts, y))
    # An expert's loss may be infinite where the mixture's is not.
    losses = jnp.clip(losses, 0, jnp.finfo(dtype).max * (1 - kept[-1]) / 2).astype(dtype)
    recent_loss = jnp.where(awake, kept[-1] * state.recent_loss + losses, state.recent_loss)
    recent_rows = jnp.where(awake, kept[-1] * state.recent_rows + 1, state.recent_rows)
    return replace(state, learners=learners, top=top, recent_loss=recent_loss, recent_rows=recent_rows)


def _confidences(state: State, awake: Array) -> Array:
    """(rates, n_experts). An expert without a record is taken for as good as the best."""
    losses, known = ratio(state.recent_loss, state.recent_rows), awake & (state.recent_rows > 0)
    if state.params.prior is not None:
        known &= jnp.asarray(state.params.prior) > 0
    best = jnp.min(losses, where=known, initial=jnp.inf)
    heeded = jnp.where(losses > best, ratio(best, losses), 1)
    return jnp.where(_RATES[:, None] > 0, heeded[None], 1) * awake[None]
