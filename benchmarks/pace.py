"""Time beside the latest release's, in two processes that take turns. Like the scoreboard, it checks a change."""

import functools
from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np

import saew_jax
from saew_jax import glm

from . import grid, problems, release, report, sparse_tables
from .problems import Simulation

Rows = Iterator[list[Any]]


def _sparse(name: str) -> grid.Job:
    table = sparse_tables.TABLES[name]()
    train = problems.split(len(table.y), 0)[0]
    X, y = table.X[train], table.y[train]
    return lambda: saew_jax.fit(X, y, loss=table.loss).coef


def _glm(simulation: Simulation, block: int) -> grid.Job:
    (X, y, _), state = simulation.draw(0, np.float32), glm.init(glm.Params(simulation.dim))
    return lambda: saew_jax.scan(glm, state, X, y, block=block)


CASES: dict[str, Callable[[], grid.Job]] = {
    **{f"fit, {name}": functools.partial(_sparse, name) for name in sparse_tables.TABLES},
    "glm, single rows, 5 of 100 columns": functools.partial(_glm, Simulation(5000, 100), 1),
    "glm, single rows, 30 of 100 correlated": functools.partial(_glm, Simulation(5000, 100, 30, 0.3, 0.9), 1),
    "glm, blocks of 2,048 x 1,000": functools.partial(_glm, Simulation(102_400, 1000, 10, 0.3), 2048),
    **grid.CASES,
}


@functools.lru_cache(1)
def _job(name: str) -> grid.Job:
    return CASES[name]()


def _seconds(name: str) -> float:
    job = _job(name)
    return report.timed(lambda: jax.block_until_ready(job()))[0]


def warm() -> Rows:
    with release.process(release.LATEST) as old, release.process(None) as new:
        for name in CASES:
            theirs, ours = np.median([[call(_seconds, name) for call in (old, new)] for _ in range(8)][1:], 0)
            yield [name, ours, ours / theirs]


def hashed() -> Rows:
    """A million rows, each time in new processes."""
    for dim in 2**21, 2**22:
        found = []
        for commit in release.LATEST, None:
            with release.process(commit) as call:
                found.append((call(problems.hashed_seconds, 10**6, dim), call(report.peak)))
        yield [f"{dim:,}", *found[1], *np.divide(found[1], found[0]).tolist()]


PARTS: dict[report.Part, str] = {
    warm: "case|seconds|over the release's",
    hashed: "columns|seconds|GB|time over the release's|memory over the release's",
}

if __name__ == "__main__":
    release.share_accelerator()
    report.main(PARTS, __doc__)
