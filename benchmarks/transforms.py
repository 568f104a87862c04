"""`glm` merged, sampled, differentiated and compiled, and on several classes."""

import argparse
import functools
import time
import warnings
from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from scipy.special import expit
from sklearn.metrics import log_loss

import saew_jax
from saew_jax import glm

from . import models, release, report
from .problems import Simulation

Rows = Iterator[list[Any]]
_LOSSES = {
    "square": lambda p, y: (p - y) ** 2,
    "logistic": lambda p, y: -np.log(np.where(y > 0, p, 1 - p)),
    "poisson": lambda p, y: p - y + y * np.log(np.maximum(y, 1) / p),
    "quantile": lambda p, y: abs(p - y),
}


def _problem(loss: str, rows: int, dim: int, d0: int, rho: float, seed: int) -> tuple[np.ndarray, ...]:
    """X, y and the coefficients, whose linear prediction has a variance of one."""
    (X, _, theta), rng = Simulation(rows=rows, dim=dim, d0=d0, rho=rho).draw(seed), np.random.default_rng(seed)
    linear = X @ (theta := theta / np.std(X @ theta))
    draws = {"logistic": 1.0 * (rng.random(rows) < expit(linear)), "poisson": 1.0 * rng.poisson(np.exp(linear))}
    return X, draws.get(loss, linear + rng.normal(size=rows) / 2), theta


def merged(options: argparse.Namespace) -> Rows:
    """Four parts of 1,000 rows, beside one step on all of them."""
    for loss, of_rows in _LOSSES.items():
        start, results = glm.init(glm.Params(40, loss)), []
        for seed in range(options.draws):
            X, y, theta = _problem(loss, 24_000, 40, 5, 0.5, seed)
            states = [glm.step(start, (X[:4000], y[:4000]))]
            for order in np.arange(4000), np.argsort(y[:4000], kind="stable"):
                parts = (glm.step(start, (X[part], y[part])) for part in order.reshape(4, -1))
                states.append(functools.reduce(glm.merge, parts))
            risks = np.array([of_rows(np.asarray(each.predict(X[4000:]), float), y[4000:]).mean() for each in states])
            errors = np.array([report.error(each.estimate, theta) for each in states])
            results.append([*(risks[1:] / risks[0]), *(errors[1:] - errors[0])])
        yield [loss, *(f"{each:.3f}" for each in np.mean(results, 0)), f"{np.max(results, 0)[1]:.3f}"]


def posterior(options: argparse.Namespace) -> Rows:
    """The mean variance on new rows, and that of 200 draws, over the mean squared error of the linear prediction."""
    keys = jax.random.split(jax.random.key(0), 200)
    for loss, rows, dim, d0 in (
        ("square", 500, 50, 5),
        ("square", 500, 50, 50),
        ("square", 150, 200, 5),
        ("logistic", 1000, 50, 5),
    ):
        cells = []
        for rho in 0, 0.9, 0.99:
            found = []
            for seed in range(3 * options.draws):
                X, y, theta = _problem(loss, rows + 500, dim, d0, rho, seed)
                state, new = glm.step(glm.init(glm.Params(dim, loss)), (X[:rows], y[:rows])), X[rows:]
                estimates, intercepts = map(np.asarray, jax.vmap(state.sample)(keys))
                errors, draws = (
                    new @ (state.estimate - theta) + state.intercept,
                    estimates @ new.T + intercepts[:, None],
                )
                found.append([np.mean(each) for each in (errors**2, state.variance(new), draws.var(0))])
            error, variance, spread = np.mean(found, 0)
            cells.append(f"{variance / error:.2f}, {spread / error:.2f}")
        yield [loss, rows, dim, d0, *cells]


def _held_out(loss: str, given: tuple[Any, ...], X: Any, y: Any) -> jax.Array:
    state = glm.step(glm.init(glm.Params(X.shape[1], loss, half_life=given[3])), given[:3])
    return jnp.mean((state.predict(X) - y) ** 2)


def gradients(options: argparse.Namespace) -> Rows:
    """The median gap from central differences, in float64, along 16 random directions."""
    for loss, dim, d0 in (("square", 20, 3), ("square", 100, 30), *((each, 20, 3) for each in list(_LOSSES)[1:])):
        value, gaps = jax.jit(functools.partial(_held_out, loss)), []
        gradient = jax.jit(jax.grad(value))
        with jax.enable_x64():
            for seed in range(options.draws):
                (X, y, _), rng = _problem(loss, 800, dim, d0, 0.5, seed), np.random.default_rng(seed)
                y = y + 0.01 * (loss == "poisson")  # so that a smaller one is a count too
                given, new = (X[:400], y[:400], rng.uniform(0.5, 1.5, 400), np.float64(200)), (X[400:], y[400:])
                gaps.append([_gap(value, given, new, k, each, rng) for k, each in enumerate(gradient(given, *new))])
            calls = {"step": functools.partial(_ready, value, given, *new)}
            calls["gradient"] = functools.partial(_ready, gradient, given, *new)
            plain, with_gradient = (seconds for seconds, _ in report.race(calls, 5).values())
        medians = ["" if (k, loss) == (1, "logistic") else f"{each:.1%}" for k, each in enumerate(np.median(gaps, 0))]
        yield [loss, dim, d0, *medians, with_gradient / plain]


def _ready(function: Any, *arguments: Any) -> Any:
    return jax.block_until_ready(function(*arguments))


def _gap(value: Any, given: tuple[Any, ...], new: Any, k: int, gradient: Any, rng: np.random.Generator) -> float:
    moves = 1e-6 * rng.normal(size=(16, *gradient.shape))
    ends = [[value((*given[:k], given[k] + side * move, *given[k + 1 :]), *new) for side in (1, -1)] for move in moves]
    changes = np.array(ends) @ [0.5, -0.5]
    return float(np.linalg.norm(changes - [np.vdot(gradient, move) for move in moves]) / np.linalg.norm(changes))


def _class_tasks() -> Iterator[tuple[str, list[tuple[Any, Any, Any, Any]]]]:
    splits = []
    for seed, rng in enumerate(map(np.random.default_rng, range(3))):
        X, theta = Simulation(rows=7000, dim=60, rho=0.5).draw(seed)[0], rng.normal(size=(60, 6))
        y = (X @ (theta * (rng.random(theta.shape) < 0.07)) + rng.gumbel(size=(7000, 6))).argmax(1)
        splits.append((X[:2000], y[:2000], X[2000:], y[2000:]))
    yield "simulated", splits
    for name, columns in models.CLASSES.items():
        (frame, labels), splits = models.frame(name, columns), []
        for train, target, test, truth in models.splits(frame, labels):
            encoder, numbers = models.encoder().fit(train), np.unique(labels).searchsorted
            splits.append((encoder.transform(train), numbers(target), encoder.transform(test), numbers(truth)))
        yield name, splits


def classes(options: argparse.Namespace) -> Rows:
    ratios = []
    for name, splits in _class_tasks():
        losses, count = [], 1 + int(splits[0][1].max())
        for X, y, new, truth in splits:
            ours = np.asarray(glm.step(glm.init(glm.Params(X.shape[1], classes=count)), (X, y)).predict(new), float)
            theirs = models.l1_classifier(count).fit(X, y).predict_proba(new)
            losses.append([log_loss(truth, each, labels=range(count)) for each in (ours, theirs)])
        ratios.append(np.divide(*np.mean(losses, 0)))
        yield [name, len(splits[0][1]), count, f"{ratios[-1]:.3f}"]
    yield ["the tables' median", "", "", f"{np.median(ratios[1:]):.3f}"]


def _seconds(loss: str, is_scan: bool) -> list[float]:
    """Of the first call, of four with other lengths, and of a hundred that have been compiled."""
    (X, y, _), state, ends = _problem(loss, 1000, 100, 5, 0.5, 0), glm.init(glm.Params(100, loss)), []
    for lengths in [], [200], [37, 128, 333, 1000], [128] * 100:
        for rows in ((X[:length], y[:length]) for length in lengths):
            state = saew_jax.scan(glm, state, *rows, block=32).state if is_scan else glm.step(state, rows)
        jax.block_until_ready(state)
        ends.append(time.perf_counter())
    return np.diff(ends).tolist()


def compiling(options: argparse.Namespace) -> Rows:
    """On 100 columns, each in a new process."""
    for loss, is_scan in ("square", False), ("logistic", False), ("square", True):
        with release.process(None) as call:
            first, further, warm = call(_seconds, loss, is_scan)
        yield [loss, "scan" if is_scan else "step", first, further, 10 * warm]


PARTS: dict[report.Part, str] = {
    merged: "loss|shuffled, loss ratio|sorted|shuffled, added error|sorted|sorted, worst loss ratio",
    posterior: "loss|rows|columns|that matter|rho = 0|0.9|0.99",
    gradients: "loss|columns|that matter|X|y|weights|half_life|time over a step's",
    classes: "table|rows|classes|log loss over the l1 fit's",
    compiling: "loss|call|first, seconds|four further lengths, seconds|128 rows, milliseconds",
}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--draws", type=int, default=10)
    parts, options = report.chosen_parts(PARTS, parser)
    warnings.simplefilter("ignore")
    for part, header in parts.items():
        report.table(part.__name__, header, part(options))
