"""The pure core on an accelerator, beside the same calls on that machine's CPU. The rows are on the device already."""

import functools
import multiprocessing
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor
from types import ModuleType

import jax
import numpy as np

import saew_jax
from saew_jax import auto, glm, saew

from . import report
from .problems import Simulation

Job = Callable[[], jax.Array]


def _scan(module: ModuleType, rows: int, dim: int, block: int, loss: str | None = None) -> Job:
    X, y, _ = Simulation(rows, dim).draw(0, np.float32)
    X, y = jax.device_put((X, (y > 0).astype(np.float32) if loss else y))
    start = module.init(module.Params(dim, *([loss] if loss else [])))
    return lambda: saew_jax.scan(module, start, X, y, block=block).state.estimate


def _series(count: int) -> Job:
    X, y, _ = map(np.array, zip(*(Simulation(512, 50).draw(seed, np.float32) for seed in range(count)), strict=True))
    each = jax.jit(jax.vmap(lambda X, y: saew_jax.scan(glm, glm.init(glm.Params(50)), X, y, block=128).state.estimate))
    return functools.partial(each, *jax.device_put((X, y)))


def _sweep() -> Job:
    X, y = jax.device_put(Simulation(2000, 600).draw(0, np.float32)[:2])
    grid = {name: np.geomspace(low, 16 * low, 6) for name, low in (("alpha", 10), ("U", 1), ("B", 0.5))}
    return lambda: saew_jax.sweep(saew, saew.Params(600, 5, 1.0, 1.0, 1.0), grid, X, y).state.estimate


CASES: dict[str, Callable[[], Job]] = {
    "glm, 102,400 x 1,000, blocks of 8,192": functools.partial(_scan, glm, 102_400, 1000, 8192),
    "the same, logistic": functools.partial(_scan, glm, 102_400, 1000, 8192, "logistic"),
    "glm, 20,480 x 50, blocks of 128": functools.partial(_scan, glm, 20_480, 50, 128),
    "vmap(glm), 500 series of 512 x 50": functools.partial(_series, 500),
    "auto, 2,000 x 50": functools.partial(_scan, auto, 2000, 50, 1),
    "auto, 2,000 x 20,000": functools.partial(_scan, auto, 2000, 20_000, 1),
    "sweep(saew), 216 settings, 2,000 x 600": _sweep,
}


def _measure(name: str) -> tuple[float, float, np.ndarray]:
    """The seconds of the first call, those of a warm one, and the estimate."""
    job = CASES[name]()
    (first, _), *warm = (report.timed(lambda: np.asarray(job())) for _ in range(3))
    return first, min(seconds for seconds, _ in warm), warm[-1][1]


def devices() -> Iterator[list[object]]:
    """The gap is the median, over the estimates, of their relative distance from the CPU's."""
    print(f"{jax.devices()[0].device_kind}, {multiprocessing.cpu_count()} cores, JAX {jax.__version__}")
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn"), _use_cpu) as cpu:
        for name in CASES:
            first, warm, estimate = _measure(name)
            cpu_first, cpu_warm, expected = cpu.submit(_measure, name).result()
            gaps = np.linalg.norm(estimate - expected, axis=-1) / np.linalg.norm(expected, axis=-1).clip(1e-30)
            yield [name, warm, cpu_warm / warm, first - warm, cpu_first - cpu_warm, float(np.median(gaps))]


def _use_cpu() -> None:
    jax.config.update("jax_platforms", "cpu")


if __name__ == "__main__":
    report.main({devices: "case|seconds|times as fast as the CPU|compiling, seconds|on the CPU|gap"}, __doc__)
