"""The time of the SAEW grid, beside one pass of SGD and this machine's limit."""

import functools
from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np
import optax

import saew_jax
from saew_jax import auto, ball, optim, saew

from . import peers, report
from .problems import Simulation

Rows = Iterator[list[Any]]
Job = Callable[[], object]
ROWS, INSTANCES, WIDTHS = 2000, 48, (50, 500, 5000)


def _scan(dim: int, block: int = 1) -> Job:
    (X, y, _), state = Simulation(ROWS, dim).draw(0, np.float32), auto.init(auto.Params(dim))
    return lambda: saew_jax.scan(auto, state, X, y, block=block)


def _sweep(subroutine: ball.Subroutine) -> Job:
    X, y, _ = Simulation(ROWS, 600).draw(0, np.float32)
    params = saew.Params(600, 5, 1.0, 1.0, 1.0, subroutine=subroutine)
    grid = {"alpha": [10.0, 30.0, 100.0, 300.0], "U": [1.0, 2.0, 4.0, 8.0], "B": [0.5, 1.0, 2.0, 4.0]}
    return lambda: saew_jax.sweep(saew, params, grid, X, y)


def _optax() -> Job:
    X, y, _ = Simulation(ROWS, 40).draw(0, np.float32)
    tx, start = optim.auto(), {"w": np.zeros(40, np.float32), "b": np.float32(0)}

    def step(carry: tuple[optax.Params, optax.OptState], row: tuple[jax.Array, jax.Array]) -> tuple[object, None]:
        grad_fn = jax.grad(lambda params: (row[0] @ params["w"] + params["b"] - row[1]) ** 2)
        updates, state = tx.update(grad_fn(carry[0]), carry[1], carry[0], grad_fn=grad_fn)
        return (optax.apply_updates(carry[0], updates), state), None

    return jax.jit(lambda: jax.lax.scan(step, (start, tx.init(start)), (X, y)))  # type: ignore[arg-type]


def _fit() -> Job:
    X, y, _ = Simulation(20_000, 500).draw(0, np.float32)
    return lambda: saew_jax.fit(X, y, refit=False).coef


def _calibrate() -> Job:
    X = np.random.default_rng(0).uniform(-1, 1, (63, 4))
    return lambda: saew_jax.calibrate(X, X[:, 0] / 2).predictions


CASES: dict[str, Callable[[], Job]] = {
    **{f"scan(auto), {dim:,} columns": functools.partial(_scan, dim) for dim in WIDTHS},
    "scan(auto), 500 columns, blocks of 16": functools.partial(_scan, 500, 16),
    "sweep(saew), 64 settings, 600 columns": functools.partial(_sweep, ball.BOA),
    "the same with FOCUSED": functools.partial(_sweep, ball.FOCUSED),
    "optim.auto(), 41 parameters": _optax,
    "fit(refit=False), 20,000 x 500": _fit,
    "calibrate, 63 x 4": _calibrate,
}


def compiling() -> Rows:
    """A cold call less a warm one."""
    for name, case in CASES.items():
        jax.clear_caches()
        cold, warm = (report.timed(lambda job=job: jax.block_until_ready(job()))[0] for job in [case()] * 2)  # type: ignore[misc]
        yield [name, warm, cold - warm]


@jax.jit
def _passes(X: jax.Array, slopes: jax.Array) -> jax.Array:
    """The least that a step can do: add slope * row to an array of the grid's size, in place."""
    start = jax.numpy.zeros((INSTANCES, X.shape[1]), X.dtype)
    return jax.lax.scan(lambda total, row: (total + slopes[:, None] * row[None], None), start, X)[0]


def limit() -> Rows:
    """Nanoseconds for one row, one instance and one column."""
    for dim in WIDTHS:
        X, y, _ = Simulation(ROWS, dim).draw(0, np.float32)
        jobs: dict[str, Job] = {
            "auto": _scan(dim),
            "limit": functools.partial(_passes, jax.device_put(X), y[:INSTANCES]),
            "SGD": functools.partial(peers.sgd_pass, X, y, "square", *peers.SGD_PASS),
        }
        timings = report.race({name: lambda job=job: jax.block_until_ready(job()) for name, job in jobs.items()}, 7)  # type: ignore[misc]
        grid, one_pass, sgd = (1e9 * seconds / X.size for seconds, _ in timings.values())
        yield [dim, grid / INSTANCES, one_pass / INSTANCES, grid / one_pass, sgd, grid / sgd]


PARTS: dict[report.Part, str] = {
    compiling: "case|seconds|compiling, seconds",
    limit: "columns|auto|one pass|auto, in passes|SGD|the whole grid, in passes of SGD",
}

if __name__ == "__main__":
    report.main(PARTS, __doc__)
