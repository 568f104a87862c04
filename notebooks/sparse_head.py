"""A linear head on a frozen Equinox network, trained through optax."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import optax
from jax import Array

WIDTH, BATCH = 200, 8


def problem(steps: int) -> tuple[Any, Any, Array, Array]:
    """A model with a zero head, a teacher whose head uses 4 of the same features, and noisy batches."""
    keys = jax.random.split(jax.random.key(0), 4)
    body = eqx.nn.MLP(300, WIDTH, 400, 1, final_activation=jnp.tanh, activation=lambda x: 3 * jnp.tanh(x), key=keys[0])
    model = eqx.nn.Sequential([body, eqx.nn.Linear(WIDTH, "scalar", use_bias=False, key=keys[1])])
    model = with_head(model, jnp.zeros((1, WIDTH)))
    teacher = with_head(
        model, jnp.zeros((1, WIDTH)).at[0, jnp.array([3, 50, 51, 170])].set(jnp.array([0.5, -0.3, 0.2, -0.4]))
    )
    inputs = jax.random.normal(keys[2], (steps, BATCH, 300))
    return (
        model,
        teacher,
        inputs,
        jax.vmap(jax.vmap(teacher))(inputs) + 0.1 * jax.random.normal(keys[3], (steps, BATCH)),
    )


def head(model: Any) -> Array:
    return model.layers[1].weight


def with_head(model: Any, weight: Any) -> Any:
    return eqx.tree_at(head, model, weight)


def train(model: Any, tx: Any, inputs: Array, targets: Array, read: Any, l1: float = 0.0) -> Array:
    """`read(weight, opt_state)` after each batch."""

    def loss(weight: Array, x: Array, y: Array) -> Array:
        return jnp.mean((jax.vmap(with_head(model, weight))(x) - y) ** 2) + l1 * jnp.abs(weight).sum()

    def step(carry: Any, batch: Any) -> Any:
        weight, state = carry

        def grad_fn(weight: Array) -> Array:
            return jax.grad(loss)(weight, *batch)

        updates, state = optax.with_extra_args_support(tx).update(grad_fn(weight), state, weight, grad_fn=grad_fn)
        weight = optax.apply_updates(weight, updates)
        return (weight, state), read(weight, state)

    return jax.lax.scan(step, (head(model), tx.init(head(model))), (inputs, targets))[1]
