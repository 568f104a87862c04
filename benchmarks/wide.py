"""`fit` and `glm`, untuned, on tables with few rows for their columns."""

import argparse
import functools
import itertools
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from sklearn.linear_model import LassoCV

import saew_jax
from saew_jax import auto, glm

from . import peers, report
from .problems import Simulation
from .tasks import Task, folds, wide_tasks
from .trials import PERFECT, baseline_loss

Rows = Iterator[list[Any]]
_PEERS = {"square": (peers.lasso_cv, peers.ridge_cv), "logistic": (peers.logistic_cv, peers.logistic_ridge_cv)}
_LIMIT = 1.15


def _fit(task: Task) -> float:
    model = saew_jax.fit(task.X[task.train], task.y[task.train], **task.options)
    return task.loss(model.coef, model.intercept)


def _glm(task: Task) -> float:
    """The test rows get no weight, so that one program serves all folds."""
    rows, dim = task.X.shape
    is_learned = np.isin(np.arange(rows), task.train)
    state = glm.step(glm.init(glm.Params(dim, max_rows=rows, **task.options)), (task.X, task.y, is_learned))
    return task.loss(np.asarray(state.estimate, float), float(state.intercept))


def _ratios(tasks: list[Task]) -> list[float] | None:
    """Over the better peer's loss, unless the columns give the target away."""
    solvers = _PEERS[tasks[0].options["loss"]]
    peer = min(
        np.mean([each.loss(*solve(each.X[each.train], each.y[each.train])) for each in tasks]) for solve in solvers
    )
    if peer < PERFECT * np.mean(list(map(baseline_loss, tasks))):
        return None
    return [float(np.mean(list(map(solve, tasks))) / peer) for solve in (_fit, _glm)]


def _of_file(path: str) -> Task:
    with np.load(path) as table:
        return Task(
            Path(path).stem, {"loss": "square"}, table["X"].astype(float), table["y"].ravel(), *np.zeros((2, 0))
        )


def real(options: argparse.Namespace) -> Rows:
    tasks = itertools.chain(*map(wide_tasks, options.seeds), (folds(_of_file(path), 0) for path in options.table))
    results = [(each[0], ratios) for each in tasks if (ratios := _ratios(each))]
    for loss, (index, name) in itertools.product(_PEERS, enumerate(("fit", "glm"))):
        if chosen := [(ratios[index], task.name) for task, ratios in results if task.options["loss"] == loss]:
            own = np.array([ratio for ratio, _ in chosen])
            figures = f"{np.median(own):.3f}", np.sum(own > _LIMIT), f"{own.max():.2f}", max(chosen)[1]
            yield [loss, name, len(chosen), *figures]


_LARGE = """
import numpy as np, saew_jax
from benchmarks.problems import Simulation
from saew_jax import glm
X, y, theta = Simulation(rows=2000, dim=20_000, d0=20, rho=0.8).draw(0, np.float32)
start = time.perf_counter()
if sys.argv[1] == "glm":
    coef = np.asarray(glm.step(glm.init(glm.Params(20_000, max_rows=2000)), (X, y)).estimate)
else:
    coef = saew_jax.fit(X, y).coef
found["seconds"], gap = time.perf_counter() - start, coef - theta
from scipy.signal import lfilter
found["excess"] = float(2 * gap @ lfilter([1], [1, -0.8], gap) - gap @ gap)"""


def large(options: argparse.Namespace) -> Rows:
    results = {name: report.isolated(_LARGE, name) for name in ("fit", "glm")}
    for name, found in results.items():
        yield [name, found["excess"] / results["fit"]["excess"], found["seconds"], found["GB"]]


def outgrown(options: argparse.Namespace) -> Rows:
    """2,000 columns, of which `glm` holds 256 rows."""
    lengths, block = (256, 1024, 4096, 16_384), 128
    for name, case in {"10 effects": (10, 0.0), "10 effects, rho = 0.8": (10, 0.8), "300 effects": (300, 0.5)}.items():
        X, y, theta = Simulation(rows=lengths[-1], dim=2000, d0=case[0], rho=case[1], sigma=case[0] ** -0.5 / 3).draw(0)
        learners = {
            "glm, 256 rows": (glm, glm.Params(2000, max_rows=256), block),
            "glm, cross-products": (glm, glm.Params(2000), 256),
            "auto": (auto, auto.Params(2000), 1),
        }
        for learner, (module, params, size) in learners.items():
            state, errors = module.init(params), []
            for start in range(0, lengths[-1], lengths[0]):
                state = saew_jax.scan(module, state, X[start:][:256], y[start:][:256], block=size).state
                errors += [f"{report.error(state.estimate, theta):.2f}"] * (start + 256 in lengths)
            yield [name, learner, *errors]


def _levels(count: int) -> tuple[pd.DataFrame, np.ndarray]:
    rng = np.random.default_rng(0)
    x, shop = rng.normal(size=20_000), rng.integers(count, size=20_000)
    return pd.DataFrame({"x": x, "shop": pd.Categorical(shop)}), x + rng.normal(size=count)[shop] + rng.normal(
        size=20_000
    )


def time(options: argparse.Namespace) -> Rows:
    """Every column matters. The peer has 12 penalties and 3 folds."""
    tables = {f"{count} levels": _levels(count) for count in (50, 150, 300, 600, 1100)}
    for dim in (250, 500, 1000, 1100, 2000):
        tables[f"2,000 x {dim:,}"] = Simulation(dim=dim, d0=dim, rho=0.8, sigma=dim**-0.5).draw(0)[:2]
    tables |= {task.name: (task.X, task.y) for task in map(_of_file, options.table)}
    for name, (X, y) in tables.items():
        numbers = pd.get_dummies(X).to_numpy(float) if isinstance(X, pd.DataFrame) else X
        ours = report.timed(functools.partial(saew_jax.fit, X, y))[0]
        peer = report.timed(functools.partial(LassoCV(alphas=12, cv=3).fit, numbers, y))[0]
        yield [name, ours, ours / peer]


PARTS: dict[report.Part, str] = {
    real: f"loss|method|tasks|median|past {_LIMIT}|worst|the worst task",
    large: "2,000 x 20,000|excess error over fit's|seconds|GB",
    outgrown: "case|learner|256 rows|1,024|4,096|16,384",
    time: "table|seconds|over LassoCV's",
}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, nargs="*", default=[3], help="each draws two tasks from every table")
    parser.add_argument("--table", action="append", default=[], metavar="NPZ", help="a further table, with X and y")
    parts, options = report.chosen_parts(PARTS, parser)
    warnings.simplefilter("ignore")
    for part, header in parts.items():
        report.table(part.__name__, header, part(options))
