"""`fit` on a Dask cluster of worker processes on this machine: accuracy, speed, traffic and the driver's memory."""

import contextlib
import itertools
import os
import warnings
from collections.abc import Iterator, Sequence
from typing import Any

import dask
import dask.array as da
import numpy as np
from distributed import Client, get_task_stream
from distributed.protocol import serialize_bytes

import saew_jax
from saew_jax._tables.model.model import contents

from . import problems, report

Rows = Iterator[list[Any]]
LOSSES = "square", "quantile", "logistic", "poisson", "multinomial"
DRAWS = 8  # one column that is wrongly in a model moves its error by about 0.6
PARTITION_ROWS, WIDTH = 100_000, 200


@contextlib.contextmanager
def cluster(workers: int) -> Iterator[Client]:
    """Each worker is a process with one thread, on a core of its own where the system allows."""
    with Client(n_workers=workers, threads_per_worker=1, host="127.0.0.1", dashboard_address=None) as client:
        if hasattr(os, "sched_setaffinity"):
            for address, core in zip(client.nthreads(), itertools.cycle(sorted(os.sched_getaffinity(0)))):
                client.run(_pin, core, workers=[address])
        yield client


def _pin(core: int) -> None:
    for thread in os.listdir("/proc/self/task"):
        os.sched_setaffinity(int(thread), {core})


def partitioned(values: Any, sizes: Sequence[int]) -> da.Array:
    return da.from_array(values, (tuple(sizes), *values.shape[1:]), asarray=False, name=False)


def held_out(model: saew_jax.Model, X: Any, y: np.ndarray) -> float:
    inside = contents(model)
    return float(inside.description.config.row_losses(inside.linear_predictions(X), y).mean())


def _target(loss: str, signal: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """The slopes of `signal` are the true ones, or the first class's over the second's."""
    if loss == "multinomial":
        return (np.outer(signal, [0.5, -0.5, 0]) + rng.gumbel(size=(len(signal), 3))).argmax(1)
    if loss == "logistic":
        return 1.0 * (signal > rng.logistic(size=len(signal)))
    return rng.poisson(np.exp(signal)) if loss == "poisson" else signal + 0.5 * rng.normal(size=len(signal))


def _drawn(is_sparse: bool, loss: str, seed: int) -> tuple[Any, np.ndarray, np.ndarray]:
    rng, rows = np.random.default_rng(seed), 250_000
    X = problems.sparse_problem(rows, 5000, 1, seed)[0] if is_sparse else rng.standard_normal((rows, 150), np.float32)
    theta = np.zeros(X.shape[1])
    theta[:20] = rng.choice([-1, 1], 20) * rng.uniform(0.1, 0.4, 20) * (1 + is_sparse)
    return X, _target(loss, X @ theta, rng), theta


def accuracy() -> Rows:
    """One machine has the rows shuffled. Dask has them sorted by target, in 64 partitions from empty to a third."""
    sizes = np.diff(np.r_[0, 0, np.sort(np.random.default_rng(0).integers(0, 135_000, 62)), 200_000]).tolist()
    with cluster(2):
        for is_sparse, loss in itertools.product((False, True), LOSSES):
            found = []
            for seed in range(DRAWS):
                X, y, theta = _drawn(is_sparse, loss, seed)
                order, test = np.argsort(y[:200_000], kind="stable"), (X[200_000:], y[200_000:])
                tables = (partitioned(X[order], sizes), y[order]), (X[:200_000], y[:200_000])
                ours, one = models = [saew_jax.fit(*table, loss=loss) for table in tables]
                errors = [report.error(m.coef[0] - m.coef[1] if m.coef.ndim > 1 else m.coef, theta) for m in models]
                found.append([held_out(ours, *test) / held_out(one, *test), errors[0] - errors[1]])
            ratio, error = np.mean(found, 0)
            yield ["sparse" if is_sparse else "dense", loss, f"{ratio:.4f}", f"{error:+.2f}"]


def _partition(number: int) -> np.ndarray:
    rng = np.random.default_rng(number)
    values = rng.standard_normal((PARTITION_ROWS, WIDTH + 1), np.float32)
    values[:, -1] = _target("logistic", values[:, :10].sum(1) / 3, rng)
    return values


def job(partitions: int) -> saew_jax.Model:
    """Each worker draws its own rows, which stands in for reading them."""
    shape = PARTITION_ROWS, WIDTH + 1
    values = da.concatenate(
        [da.from_delayed(dask.delayed(_partition)(k), shape, np.float32) for k in range(partitions)]
    )
    return saew_jax.fit(values[:, :-1], values[:, -1], loss="logistic")


def speed() -> Rows:
    partitions, before = 100, None
    for workers in (1, 2):
        with cluster(workers) as client:
            job(2 * workers)
            with get_task_stream(client) as stream:
                seconds = report.timed(lambda: job(partitions))[0]
        spans = [(each["start"], each["stop"]) for task in stream.data for each in task["startstops"]]
        before = before or seconds
        work = sum(stop - start for start, stop in spans) / partitions
        yield [workers, seconds, seconds / before, work, seconds - _covered(spans)]


def _covered(spans: list[tuple[float, float]]) -> float:
    """The time in which any worker was busy."""
    starts, stops = np.array(sorted(spans)).T
    reached = np.maximum.accumulate(stops)
    return float(np.sum(reached - np.maximum(starts, np.append(0, reached[:-1]))))


def traffic() -> Rows:
    """Serialised as `distributed` would send them, on the local scheduler."""
    from dask.callbacks import Callback

    from saew_jax._tables.cluster.tasks import Part

    sizes: dict[str, list[int]] = {}

    def measure(key: Any, result: Any, *_: Any) -> None:
        if isinstance(result, Part):
            sizes.setdefault(dask.utils.key_split(key), []).append(len(serialize_bytes(result)))

    with Callback(posttask=measure):
        job(100)
    for name, each in sizes.items():
        yield [name, len(each), float(np.median(each)) / 1e6, max(each) / 1e6, sum(each) / 100 / 1e6]


_DRIVER = """from benchmarks.cluster import cluster, job
with cluster(2):
    job(int(sys.argv[1]))"""


def memory() -> Rows:
    """The scheduler runs in the driver's process."""
    small, large = (report.isolated(_DRIVER, partitions)["GB"] for partitions in (20, 200))
    yield [small, large, large / small]


PARTS: dict[report.Part, str] = {
    accuracy: "Table|Loss|Held-out loss / one machine's|Error, less one machine's",
    speed: "Workers|Seconds|Ratio|Worker's seconds a partition|Serial seconds",
    traffic: "Task|Results|Median, MB|Largest, MB|MB a partition",
    memory: "GB at 20 partitions|At 200|Ratio",
}

if __name__ == "__main__":
    warnings.simplefilter("ignore")
    from benchmarks import cluster as importable  # which workers can find, unlike __main__

    report.main(importable.PARTS, __doc__)
