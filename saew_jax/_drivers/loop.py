"""One loop that drives any algorithm over the rows of a linear problem."""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from .._algorithms import quick
from .._algorithms.contract import ROW_STEPS
from .._algorithms.control import varying_like
from .._algorithms.losses import Loss, slope
from .._algorithms.sums import matmul
from . import named

State = TypeVar("State")


class Run(NamedTuple):
    """The result of `scan` or `sweep`.

    Attributes:
        state: After the last row.
        trace: The results of `record`, stacked, or None without it.

    >>> import saew_jax
    >>> from saew_jax import rda
    >>> saew_jax.scan(rda, rda.init(rda.Params(dim=1, gamma=1.0)), [[1.0]], [1.0]).state.iterate.tolist()
    [2.0]
    """

    state: Any
    trace: Any


def _run(
    step: Callable[[State, Any], State],
    state: State,
    X: Array,  # (rows, dim)
    y: Array,  # (rows,), or (rows, targets)
    loss: Loss | None,
    block: int = 1,
    record: Callable[[State], object] | None = None,
    every: int = 1,
    weights: Array | None = None,
    steps: Array | None = None,
) -> Run:
    """Step once per `block` rows, on their mean loss or, without one, on the rows. The last may be short.

    Without a `record`, it may stop after a traced number of `steps`.
    """
    quick.make_room()

    def learn(state: Any, rows: Array, targets: Array, weights: Array | None) -> State:
        if loss is None:
            return step(state, (rows, targets, weights))

        def slopes(predictions: Array) -> Array:
            found = slope(loss, predictions, jnp.broadcast_to(targets, predictions.shape))
            return found if weights is None else found * jnp.broadcast_to(weights, found.shape)

        if loss is named.joint:  # the iterate has each class's coefficients in turn
            scores = matmul(state.iterate.reshape(*state.iterate.shape[:-1], -1, rows.shape[1]), rows.T)
            return step(state, matmul(slopes(scores) / len(targets), rows).reshape(state.iterate.shape))
        if len(rows) == 1 and step in ROW_STEPS:
            return ROW_STEPS[step](state, rows[0], lambda predictions: slopes(predictions[..., None])[..., 0])
        predictions = matmul(state.iterate, rows.T)  # (rows,), or (points, rows) for several iterates
        return step(state, matmul(slopes(predictions) / len(targets), rows))

    def learn_block(index: Array, state: State) -> State:
        return learn(state, *jax.tree.map(lambda a: lax.dynamic_slice_in_dim(a, index * block, block), (X, y, weights)))

    state = varying_like(state, *jax.tree.leaves((X, y, weights)))
    full, short = divmod(len(y), block)
    traced = full // every if record else 0
    trace = None
    if record:

        def stretch(state: State, first: Array) -> tuple[State, object]:
            if traced:
                state = lax.fori_loop(0, every, lambda k, state: learn_block(first + k, state), state)
            return state, record(state)

        state, trace = lax.scan(stretch, state, jnp.arange(traced) * every)
    if full > traced * every:
        state = lax.fori_loop(traced * every, full if steps is None else steps, learn_block, state)
    if short:
        state = learn(state, *jax.tree.map(lambda a: a[-short:], (X, y, weights)))
        if record and (full + 1) % every == 0:
            trace = jax.tree.map(lambda past, last: jnp.append(past, last[None], 0), trace, record(state))
    return Run(state, trace)


_STATIC = "step", "loss", "block", "record", "every"
run = jax.jit(_run, static_argnames=_STATIC)
run_quickly = quick.by_rows(_run, _STATIC)
