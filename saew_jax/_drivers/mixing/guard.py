"""Under a delay: how far to trust a rule's weights, which are that many rows old when they are used.

A rule follows the experts' errors while they persist, and by the time that its weights are used those may have turned.
So the *candidates* lie on the ways from the plain mean to the rule's weights, and to their average over all rows. Each
is scored on the rows as they were forecast. With g its gain over the mean on a row, and b = delay / (delay + 1),

    G += g,   S = b S + g,   N^2 += (1 - b^2) S^2,

and the candidate with the largest G - z N is used. N is G's standard error if gains persist as long as the delay.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from saew_jax._algorithms.contract import pytree
from saew_jax._algorithms.losses import Loss
from saew_jax._algorithms.sums import Sum

from . import row

# Each candidate's shares of the rule's weights and of their average. The rest is the mean's. A tie goes to the first.
_SHARES = np.array([(0, 0), (1, 0), (0.5, 0), (0.25, 0), (0, 1), (0, 0.5), (0, 0.25)])
_OWN = 1
# A rule that has learned before it gets a guard is trusted for this many delays, until G can stand out.
_GRACE = 10
# z. At 1, errors that last 100 rows cost up to 6% more than the mean. At 2, a poor expert is dropped much later.
_ERRORS = 1.5
# A loss counts up to this share of the largest float, so that the sums stay finite.
_LARGEST_LOSS = 1e-12


@pytree
class Guard:
    total: Sum  # (n_experts,): of the rule's weights
    gain: Sum  # G, (candidates,), as are the next two
    recent: Array  # S
    error: Array  # N
    grace: Array  # for so many more rows, the rule's own weights are used


def init(weights: Array, prior: Array, delay: int) -> Guard:
    """For a rule that has these weights."""
    zeros = jnp.zeros(len(_SHARES), weights.dtype)
    grace = jnp.where(jnp.allclose(weights, prior), 0, _GRACE * (delay + 1))
    return Guard(Sum(weights, jnp.zeros_like(weights)), Sum(zeros, zeros), zeros, zeros, grace.astype(jnp.int32))


def candidates(guard: Guard, weights: Array, prior: Array, awake: Array) -> Array:
    """(candidates, n_experts), from the rule's `weights` among those that are awake."""
    average = guard.total.value * awake
    ends = jnp.stack([prior * awake, weights, jnp.where(average.sum() > 0, average, weights)])
    shares = jnp.asarray(np.column_stack([1 - _SHARES.sum(1), _SHARES]), weights.dtype)
    return jnp.sum(shares[:, :, None] * (ends / ends.sum(1, keepdims=True))[None], 1)


def chosen(guard: Guard, among: Array) -> Array:
    return among[jnp.where(guard.grace > 0, _OWN, jnp.argmax(guard.gain.value - _ERRORS * guard.error))]


def learn(guard: Guard, among: Array, forecasts: Array, y: Array, loss: Loss, delay: int, weights: Array) -> Guard:
    """From a row that was forecast `among` these candidates. `weights` are the rule's, once it has learned the row."""
    predictions, largest = jax.vmap(row.mixed, (0, None))(among, forecasts), jnp.finfo(among.dtype).max * _LARGEST_LOSS
    losses = loss(predictions, jnp.full_like(predictions, y)).clip(-largest, largest)
    gains, kept = (losses[0] - losses).astype(among.dtype), delay / (delay + 1)
    recent = kept * guard.recent + gains
    error = jnp.hypot(guard.error, (1 - kept**2) ** 0.5 * recent)
    return Guard(guard.total.add(weights), guard.gain.add(gains), recent, error, jnp.maximum(guard.grace - 1, 0))
