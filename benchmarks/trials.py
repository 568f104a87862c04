"""The scoreboard's trials. Each fits one model with a solver, and gives the seconds that took and a figure."""

import functools
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy.special import expit

import saew_jax

from . import models, problems, report, sparse_tables
from .orders import Ordered
from .problems import SIMULATIONS, Simulation
from .tasks import LOSSES, Task, mean_loss, ordinary_tasks, wide_tasks

# A model is as good as perfect at this share of the baseline's loss. Below it, a ratio would compare rounding errors.
PERFECT = 0.01
WIDE = 1000
_WARM_UP = 100  # the rows of a backtest that are not scored
# Takes the arguments of `fit`, and gives a model with its `coef` and `intercept`.
Solver = Callable[..., Any]


@dataclass(frozen=True)
class Trial:
    section: str
    name: str
    run: Callable[[Solver], tuple[float, float]]
    is_error: bool = False  # the figure is ln |coef - theta|^2, and otherwise a held-out loss
    is_wide: bool = False  # a dense table past `WIDE` columns


def simulations(seed: int) -> Iterator[Trial]:
    for name, simulation in SIMULATIONS.items():
        is_wide = simulation.dim > WIDE
        run = functools.partial(_simulated, simulation, range(100 * seed, 100 * seed + (2 if is_wide else 6)))
        yield Trial("simulations", name, run, is_error=True, is_wide=is_wide)


def _simulated(simulation: Simulation, draws: range, solver: Solver) -> tuple[float, float]:
    results = []
    for X, y, theta in map(simulation.draw, draws):
        seconds, model = report.timed(functools.partial(solver, X, y))
        results.append((seconds, report.error(model.coef, theta)))
    return tuple(np.mean(results, 0))


def real(seed: int, count: int = 80) -> Iterator[Trial]:
    """Tasks that nobody chose, the four losses in turn. A third of them come again, sorted by their target."""
    for index, task in enumerate(ordinary_tasks(count, seed, (*LOSSES, "poisson"))):
        yield Trial(f"real, {task.options['loss']}", task.name, functools.partial(_held_out, task, task.shuffled))
        if index % 3 == 0:
            rows = task.train[np.argsort(task.y[task.train], kind="stable")]
            yield Trial("real, sorted", task.name, functools.partial(_held_out, task, rows))


def _held_out(task: Task, rows: np.ndarray, solver: Solver) -> tuple[float, float]:
    seconds, model = report.timed(functools.partial(solver, task.X[rows], task.y[rows], **task.options))
    loss = mean_loss(task.options, task.X[task.test] @ model.coef.T + model.intercept, task.y[task.test])
    return seconds, max(loss, PERFECT * baseline_loss(task))


def wide(seed: int) -> Iterator[Trial]:
    """Real tables with few rows for their columns."""
    for tasks in wide_tasks(seed):
        section, is_wide = f"wide, {tasks[0].options['loss']}", tasks[0].X.shape[1] > WIDE
        yield Trial(section, tasks[0].name, functools.partial(cross_validated, tasks), is_wide=is_wide)


def cross_validated(folds: list[Task], solver: Solver) -> tuple[float, float]:
    return tuple(np.mean([_held_out(task, task.train, solver) for task in folds], 0))


def baseline_loss(task: Task) -> float:
    y, loss = task.y[task.train], task.options["loss"]
    constants: dict[str, Callable[[], Any]] = {
        "square": y.mean,
        "quantile": lambda: np.quantile(y, task.options["quantile"]),
        "logistic": lambda: np.log(y.mean() / (1 - y.mean())),
        "poisson": lambda: np.log(y.mean()),
        "multinomial": lambda: np.log(np.bincount(y.astype(int))),
    }
    constant = constants[loss]()
    return mean_loss(task.options, np.broadcast_to(constant, (len(y), *np.shape(constant))), y)


def streams(seed: int) -> Iterator[Trial]:
    """Longer than the sample, shuffled and sorted."""
    chosen: tuple[dict[str, Any], ...] = {"loss": "square"}, {"loss": "logistic"}, {"loss": "quantile", "quantile": 0.9}
    for rows, dim, d0 in (200_000, 50, 10), (60_000, 500, 30), (40_000, 2000, 10):
        for options in chosen:
            problem = Ordered.draw(rows, dim, d0, options, seed)
            for order in ("shuffled", "target", "group"):
                section = "streams, " + ("shuffled" if order == "shuffled" else "sorted")
                name = f"{rows:,} x {dim:,}, {options['loss']}, {order}"
                yield Trial(section, name, functools.partial(_streamed, problem, order), is_wide=dim > WIDE)


def _streamed(problem: Ordered, order: str, solver: Solver) -> tuple[float, float]:
    X, y = map(np.concatenate, zip(*problem.chunks(order), strict=True))
    seconds, model = report.timed(functools.partial(solver, X, y, **problem.options))
    return seconds, problem.loss(model.coef, model.intercept)


def classes(seed: int) -> Iterator[Trial]:
    for name, columns in models.CLASSES.items():
        X, y = models.frame(name, columns)
        yield _split("classes", name, models.encoder().fit_transform(X), y.factorize()[0], "multinomial", seed)
    rng = np.random.default_rng(seed)
    for count, dim, rows in (5, 300, 3000), (20, 40, 4000):
        labels = rng.integers(count, size=rows)
        centres = rng.normal(size=(count, dim)) * (np.arange(dim) < 40) / 2
        table = centres[labels] + rng.normal(size=(rows, dim))
        yield _split("classes", f"{count} Gaussian classes, {dim} columns", table, labels, "multinomial", seed)


def sparse(seed: int) -> Iterator[Trial]:
    for name, load in sparse_tables.TABLES.items():
        yield _split("sparse", name, *load(), seed)
    for d0, is_zipf in (10, False), (1000, True):
        X, y = problems.sparse_problem(50_000, 100_000, d0, seed, is_zipf)
        events = np.random.default_rng(seed).random(len(y)) < expit(y)
        for loss, target in ("square", y), ("logistic", 1.0 * events):
            yield _split("sparse", f"{d0:,} of 100,000 columns, {loss}", X, target, loss, seed)


def _split(section: str, name: str, X: Any, y: np.ndarray, loss: str, seed: int) -> Trial:
    task = Task(name, {"loss": loss}, X, y, *problems.split(len(y), seed))
    return Trial(section, name, functools.partial(_held_out, task, task.train))


def backtests(seed: int) -> Iterator[Trial]:
    series = {name: problems.table(name) for name in ("Chicago", "wagepan", "ames")}
    X, y, _ = (before := Simulation(rows=3000, dim=20, sigma=0.5)).draw(seed)
    series["steady"], is_on = (X, y), np.arange(len(y)) >= 0.7 * len(y)
    series["an indicator switches on"] = np.column_stack([X, is_on]), y + 5 * is_on
    series["wide"] = replace(before, dim=500).draw(seed)[:2]
    for name, (X, y) in series.items():
        yield Trial("backtests", name, functools.partial(_backtest, X, y))


def _backtest(X: np.ndarray, y: np.ndarray, solver: Solver) -> tuple[float, float]:
    """It has no other solver."""
    seconds, run = report.timed(functools.partial(saew_jax.backtest, X, y))
    return seconds, float(np.mean((run.predictions - y)[_WARM_UP:] ** 2))


GROUPS: dict[str, Callable[[int], Iterator[Trial]]] = {
    group.__name__: group for group in (simulations, real, wide, streams, classes, sparse, backtests)
}
