"""Untuned `optim.auto` beside Adam and AdaGrad with a proximal l1 step, and FTRL, each at its best in hindsight."""

import argparse
import functools
import itertools
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array

from saew_jax import losses, optim

from . import report, tasks

Loss = Callable[[Array, Array], Array]  # of a batch's linear predictions and targets
# Each peer tries every pair. The penalty is a share of the first gradients' median size, so no units are against it.
_RATES, _PENALTIES = np.geomspace(1e-5, 100, 15), np.array([0, 1e-3, 1e-2, 0.03, 0.1])
_MOST_ROWS, _MOST_COLUMNS = 20_000, 200
_HEAD_ROWS, _HEAD_WIDTH, _HEAD_BATCH, _CLASSES, _USEFUL = 16_000, 200, 8, 5, 8


class Problem(NamedTuple):
    name: str
    loss: Loss
    shape: tuple[int, ...]  # of the weights, whose last row is the intercept
    batches: tuple[np.ndarray, np.ndarray]
    test: tuple[np.ndarray, np.ndarray]


def _mean_loss(loss: Loss, weights: Array, X: Array, y: Array) -> Array:
    return loss(X @ weights[:-1] + weights[-1], y).mean()


@functools.partial(jax.jit, static_argnums=(0, 1))
def ours(loss: Loss, shape: tuple[int, ...], batches: tuple[Array, Array]) -> tuple[Array, Array]:
    """The estimate, and the sparse one."""
    tx = optim.auto()

    def step(carry: tuple[Any, optax.OptState], batch: tuple[Array, Array]) -> tuple[tuple[Any, optax.OptState], None]:
        grad_fn = jax.grad(lambda weights: _mean_loss(loss, weights, *batch))
        updates, state = tx.update(grad_fn(carry[0]), carry[1], carry[0], grad_fn=grad_fn)
        return (optax.apply_updates(carry[0], updates), state), None

    state = jax.lax.scan(step, (jnp.zeros(shape), tx.init(jnp.zeros(shape))), batches)[0][1]
    return optim.eval_params(state), optim.eval_params(state, sparse=True)


def _shrunk(values: Array, by: Array) -> Array:
    """The intercept has no penalty."""
    return (jnp.sign(values) * jnp.maximum(jnp.abs(values) - by, 0)).at[-1].set(values[-1])


Moments = tuple[Array, Array, Array]  # the weights, and two sums of the peer's own


def _adam(old: Moments, grad: Array, rate: Array, l1: Array, t: Array, steps: int) -> Moments:
    """Its rate falls to zero in a straight line."""
    mean, square = 0.9 * old[1] + 0.1 * grad, 0.999 * old[2] + 0.001 * grad**2
    step = rate * (1 - t / steps) / (jnp.sqrt(square / (1 - 0.999 ** (t + 1))) + 1e-8)
    return _shrunk(old[0] - step * mean / (1 - 0.9 ** (t + 1)), step * l1), mean, square


def _adagrad(old: Moments, grad: Array, rate: Array, l1: Array, t: Array, steps: int) -> Moments:
    step = rate / (jnp.sqrt(square := old[2] + grad**2) + 1e-8)
    return _shrunk(old[0] - step * grad, step * l1), old[1], square


def _ftrl(old: Moments, grad: Array, rate: Array, l1: Array, t: Array, steps: int) -> Moments:
    """FTRL-Proximal (McMahan and others, 2013)."""
    root = jnp.sqrt(square := old[2] + grad**2)
    total = old[1] + grad - (root - jnp.sqrt(old[2])) / rate * old[0]
    return -rate * _shrunk(total, l1 * steps**0.5 * 10) / (root + 1e-8), total, square


PEERS = {"Adam": _adam, "AdaGrad": _adagrad, "FTRL": _ftrl}


@functools.partial(jax.jit, static_argnums=(0, 1))
def theirs(loss: Loss, shape: tuple[int, ...], batches: tuple[Array, Array]) -> Array:
    """The last weights, (peers, settings, ...)."""
    gradient, steps = jax.grad(functools.partial(_mean_loss, loss)), len(batches[1])
    first = jax.vmap(gradient, (None, 0, 0))(jnp.zeros(shape), *(each[:256] for each in batches))
    size = jnp.median(jnp.sqrt(jnp.mean(first**2, 0)))

    def run(peer: Callable[..., Moments], rate: Array, penalty: Array) -> Array:
        def step(old: Moments, data: tuple[Array, Array, Array]) -> tuple[Moments, None]:
            return peer(old, gradient(old[0], *data[1:]), rate, penalty * size, data[0], steps), None

        zeros = jnp.zeros(shape)
        return jax.lax.scan(step, (zeros, zeros, zeros), (jnp.arange(steps, dtype=float), *batches))[0][0]

    grid = jnp.array(list(itertools.product(_RATES, _PENALTIES))).T
    return jnp.stack([jax.vmap(functools.partial(run, peer))(*grid) for peer in PEERS.values()])


def real_problems(count: int, seed: int) -> Iterator[Problem]:
    """Shuffled, a row at a time, on raw columns."""
    narrow = (task for task in tasks.ordinary_tasks(10**4, seed) if task.X.shape[1] <= _MOST_COLUMNS)
    for task in itertools.islice(narrow, count):
        name, rows = task.options["loss"], task.shuffled[:_MOST_ROWS, None]
        loss = losses.pinball(task.options["quantile"]) if name == "quantile" else getattr(losses, name)
        data = ((task.X[part].astype("f"), task.y[part].astype("f")) for part in (rows, task.test))
        yield Problem(f"{task.name}, {name}", loss, (task.X.shape[1] + 1,), next(data), next(data))


def _softmax(scores: Array, y: Array) -> Array:
    return optax.softmax_cross_entropy_with_integer_labels(scores, y)


def head_problems(seed: int) -> Iterator[Problem]:
    """On correlated features, of which a few matter to each output."""
    rng = np.random.default_rng(seed)
    X = rng.normal(size=(2 * _HEAD_ROWS, _HEAD_WIDTH))
    X = (X + 0.5 * np.roll(X, 1, 1) + 0.3 * rng.normal(size=(len(X), 1))).astype("f")
    truth = rng.permuted(np.arange(_HEAD_WIDTH)[:, None].repeat(_CLASSES, 1), axis=0) < _USEFUL
    scores = X @ (truth * rng.choice([-0.7, 0.7], truth.shape))
    heads: dict[str, tuple[Loss, np.ndarray]] = {
        "softmax": (_softmax, (scores + rng.gumbel(size=scores.shape)).argmax(1)),
        "hinge": (optax.hinge_loss, np.sign(scores[:, 0] + rng.logistic(size=len(X)))),
        "pinball": (losses.pinball(0.8), scores[:, 0] + rng.standard_t(3, len(X))),
    }
    for name, (loss, y) in heads.items():
        batches = X[:_HEAD_ROWS].reshape(-1, _HEAD_BATCH, _HEAD_WIDTH), y[:_HEAD_ROWS].reshape(-1, _HEAD_BATCH)
        shape = (_HEAD_WIDTH + 1, _CLASSES) if loss is _softmax else (_HEAD_WIDTH + 1,)
        yield Problem(name, loss, shape, batches, (X[_HEAD_ROWS:], y[_HEAD_ROWS:]))


def scored(problem: Problem, weights: Array) -> np.ndarray:
    """The test loss of each of a stack of weights."""
    found = jax.vmap(lambda each: _mean_loss(problem.loss, each, *map(jnp.asarray, problem.test)))(weights)
    return np.nan_to_num(found, nan=np.inf)


def _compared(problems: Iterator[Problem]) -> Iterator[list[Any]]:
    found = []
    for problem in problems:
        given = problem.loss, problem.shape, problem.batches
        calls = {str(run): lambda run=run, given=given: np.array(run(*given)) for run in (ours, theirs)}
        (seconds, own), (other, peers) = report.race(calls, 1).values()  # type: ignore[arg-type]
        scores = scored(problem, (peers := peers.reshape(-1, *problem.shape)))
        counts = [int(np.count_nonzero(each)) for each in (own[1], peers[scores.argmin()])]
        found.append([*(scored(problem, own) / scores.min()).tolist(), *counts, seconds / other])
        yield [problem.name, list(PEERS)[scores.argmin() * len(PEERS) // len(scores)], *found[-1]]
    yield [f"median of {len(found)}", "", *np.median(found, 0).tolist()]


def real_tasks(options: argparse.Namespace) -> Iterator[list[Any]]:
    return _compared(real_problems(options.tasks, options.seed))


def heads(options: argparse.Namespace) -> Iterator[list[Any]]:
    return _compared(head_problems(options.seed))


_HEADER = "task|best peer|loss over its|the sparse estimate's|its non-zeros|the peer's|time over the peers' search"
PARTS: dict[report.Part, str] = {real_tasks: _HEADER, heads: _HEADER}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--tasks", type=int, default=30)
    parser.add_argument("--seed", type=int, default=0)
    parts, given = report.chosen_parts(PARTS, parser)
    for part, header in parts.items():
        report.table(part.__name__, header, part(given))
