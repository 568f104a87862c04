"""`glm`, untuned and streamed in blocks under one jit, beside cross-validated batch fits."""

import argparse
import dataclasses
import functools
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import jax
import numpy as np
from sklearn.linear_model import Lasso, LassoLarsIC

import saew_jax
from examples import prices as example
from saew_jax import glm

from . import lear, peers, report
from .problems import SIMULATIONS, Simulation
from .report import error
from .tasks import LOSSES, Task, ordinary_tasks

Rows = Iterator[list[Any]]
BLOCK = 128
CASES = {name: SIMULATIONS[name] for name in ("paper", "AR(1) 0.9", "d0 = 20, sigma = 0.3", "T = 300, d = 1,000")}
CASES["60 weak effects"] = Simulation(d0=60, sigma=0.2, rho=0.7)
# Tables are filled up to these widths with constant columns, so that a few programs serve them all.
_WIDTHS = 16, 64, 256
# The quantile peer's linear programs are too slow past this many training rows, so all methods get no more.
_MOST_ROWS = 9000


def streamed(X: np.ndarray, y: np.ndarray, block: int = BLOCK, **options: Any) -> glm.State:
    start = glm.init(glm.Params(X.shape[1], **options))
    return jax.block_until_ready(saew_jax.scan(glm, start, X, y, block=block).state)


def simulated(options: argparse.Namespace) -> Rows:
    for name, case in CASES.items():
        results = []
        for X, y, theta in map(case.draw, range(options.draws)):
            state = streamed(X, y)
            coefs = state.estimate, state.sparse_estimate, saew_jax.fit(X, y).coef, peers.lasso_cv(X, y)[0]
            results.append([*(error(coef, theta) for coef in coefs), float(np.count_nonzero(coefs[1]))])
        yield [name, *(f"{value:.2f}" for value in np.mean(results, 0))]


def intervals(options: argparse.Namespace) -> Rows:
    designs = {
        "AR(1) 0.5": SIMULATIONS["AR(1) 0.5"],
        **{name: CASES[name] for name in ("AR(1) 0.9", "60 weak effects")},
    }
    for name, case, is_uneven in (
        *((*each, False) for each in designs.items()),
        ("uneven", designs["AR(1) 0.5"], True),
    ):
        covered, matters, included = [], [], []
        for X, y, theta in map(case.draw, range(3 * options.draws)):
            state = streamed(X, X @ theta + (y - X @ theta) * (X[:, theta.nonzero()[0][0]] if is_uneven else 1))
            covered.append(np.abs(state.debiased - theta) < 1.96 * state.standard_error)
            matters.append(theta != 0)
            included.append(state.inclusion > 0.9)
        hit, real = np.array(covered), np.array(matters)
        yield [name, *(f"{v:.3f}" for v in (hit[real].mean(), hit[~real].mean(), np.mean(~real[np.array(included)])))]


def _test_losses(task: Task, order: np.ndarray) -> list[float]:
    """Of the dense and the sparse model."""
    dim = task.X.shape[1]
    width = next((width for width in _WIDTHS if width >= dim), dim)
    state = streamed(np.pad(task.X[order], ((0, 0), (0, width - dim))), task.y[order], **task.options)
    models = (state.estimate, state.intercept), (state.sparse_estimate, state.sparse_intercept)
    return [task.loss(np.asarray(coef[:dim], float), float(intercept)) for coef, intercept in models]


def real(options: argparse.Namespace) -> Rows:
    for loss in (*LOSSES, "poisson"):
        results = []
        for task in ordinary_tasks(options.tasks, options.seed, [loss]):
            task = dataclasses.replace(task, train=np.sort(task.shuffled[:_MOST_ROWS]))
            if peer := peers.batch_loss(task):
                by_target = task.shuffled[np.argsort(task.y[task.shuffled], kind="stable")]
                sorted_losses = (_test_losses(task, order)[0] for order in (task.train, by_target))
                results.append(np.array([*_test_losses(task, task.shuffled), *sorted_losses]) / peer)
        for name, ratios in zip(("shuffled", "sparse", "file order", "by target"), np.transpose(results), strict=True):
            shares = f"{np.median(ratios):.3f}", f"{np.mean(ratios <= 1.05):.0%}"
            yield [loss, len(ratios), name, *shares, np.sum(~(ratios <= 1.5)), f"{ratios.max():.2f}"]


def series(options: argparse.Namespace) -> Rows:
    X, y, thetas = map(np.array, zip(*map(Simulation(rows=512, dim=50).draw, range(200)), strict=True))
    one = jax.jit(lambda X, y: saew_jax.scan(glm, glm.init(glm.Params(50)), X, y, block=BLOCK).state.estimate)
    each = jax.jit(jax.vmap(one))
    calls = {
        "vmap": lambda: np.asarray(each(X, y)),
        "a loop": lambda: np.array(list(map(one, X, y))),
        "a loop of LassoCV": lambda: np.array([coef for coef, _ in map(peers.lasso_cv, X, y)]),
    }
    results = report.race(calls, 1)
    for name, (seconds, coefs) in results.items():
        gap = float(np.abs(coefs - results["vmap"][1]).max())
        yield [name, seconds, seconds / results["vmap"][0], f"{np.mean(list(map(error, coefs, thetas))):.2f}", gap]


_STREAM = """
import jax, numpy as np
from saew_jax import glm
rng = np.random.default_rng(0)
def run(state, blocks):
    for _ in range(blocks):
        X = rng.standard_normal((1000, 500), np.float32)
        y = X[:, 0] + rng.standard_normal(1000, np.float32) > 0
        start = time.perf_counter()
        state = jax.block_until_ready(glm.step(state, (X, y)))
        yield time.perf_counter() - start
start = glm.init(glm.Params(500, sys.argv[1]))
sum(run(start, 1))
found["seconds"] = sum(run(start, int(sys.argv[2])))"""


def scale(options: argparse.Namespace) -> Rows:
    for loss in ("square", "logistic"):
        short, long = (report.isolated(_STREAM, loss, blocks) for blocks in (50, 500))
        yield [loss, long["seconds"], long["seconds"] / short["seconds"], long["GB"], long["GB"] / short["GB"]]


def speed(options: argparse.Namespace) -> Rows:
    for dim, d0 in ((50, 5), (500, 5), (500, 300)):
        X, y, _ = Simulation(rows=20_480, dim=dim, d0=d0).draw(0, np.float32)
        calls: dict[str, Any] = {"sgd": functools.partial(peers.sgd_pass, X, y, "square", *peers.SGD_PASS)}
        calls |= {str(block): functools.partial(streamed, X, y, block) for block in (BLOCK, 2048)}
        calls["logistic"] = functools.partial(streamed, X, y > 0, 2048, loss="logistic")
        sgd, *ours = (seconds for seconds, _ in report.race(calls, 5).values())
        yield [dim, d0, sgd, *(seconds / sgd for seconds in ours)]


@jax.jit
def _recursive_ridge(X: jax.Array, y: jax.Array) -> jax.Array:
    def step(carry: tuple[jax.Array, jax.Array], row: tuple[jax.Array, jax.Array]) -> tuple[Any, None]:
        (inverse, theta), (x, target) = carry, row
        gain = (image := inverse @ x) / (1 + x @ image)
        return (inverse - jax.numpy.outer(gain, image), theta + gain * (target - x @ theta)), None

    return jax.lax.scan(step, (jax.numpy.eye(X.shape[1]), 0 * X[0]), (X, y))[0][1]


def limits(options: argparse.Namespace) -> Rows:
    """Beside the least that the same steps could cost."""
    for case, block, name, peer in (
        (Simulation(5000, 100), 1, "a recursive ridge", _recursive_ridge),
        (Simulation(5000, 100, 30, 0.3, 0.9), 1, "a recursive ridge", _recursive_ridge),
        (Simulation(102_400, 1000, 10, 0.3), 2048, "X' X", jax.jit(lambda X, y: X.T @ X)),
    ):
        X, y = jax.device_put(case.draw(0, np.float32)[:2])
        calls: dict[str, Any] = {"glm": functools.partial(streamed, X, y, block)}
        calls[name] = lambda X=X, y=y, peer=peer: peer(X, y).block_until_ready()
        ours, theirs = (seconds for seconds, _ in report.race(calls, 5).values())
        yield [case.dim, case.d0, block, 1e6 * ours / case.rows, name, ours / theirs]


def _lear(X: np.ndarray, Y: np.ndarray) -> None:
    """One day's refit: for each hour, a Lasso at the penalty that AIC picks on the LARS path."""
    for y in Y.T:
        Lasso(LassoLarsIC("aic", max_iter=2500).fit(X, y).alpha_, max_iter=2500).fit(X, y)


def prices(options: argparse.Namespace) -> Rows:
    """The times include compiling and preparing the columns. LEAR's is from its first and last refit."""
    for path in options.prices:
        market = example.read(path)
        seconds, errors = report.timed(functools.partial(lear.errors, market))
        window = lear.MEMBERS[0][1]
        days = lear.scaled(market, window)
        ends = len(days.X) - example.TEST_DAYS, len(days.X) - 1
        refits = [functools.partial(_lear, days.X[:end][-window:], days.y[:end][-window:]) for end in ends]
        theirs = example.TEST_DAYS * float(np.mean([report.timed(refit)[0] for refit in refits]))
        yield [Path(path).stem, *(f"{each:.3f}" for each in errors), round(seconds), round(theirs), theirs / seconds]


PARTS: dict[report.Part, str] = {
    simulated: "case|estimate|sparse_estimate|fit|LassoCV|non-zeros",
    intervals: "design|effects covered|zeros covered|false among inclusion > 0.9",
    real: "loss|tasks|rows|median|within 1.05|past 1.5|worst",
    series: "200 series|seconds|ratio|error|largest gap from vmap",
    scale: "500,000 x 500|seconds|over a tenth's|GB|over a tenth's",
    speed: f"columns|that matter|SGD, seconds|blocks of {BLOCK}|of 2,048|logistic, of 2,048",
    limits: "columns|that matter|block|microseconds a row|peer|time over the peer's",
    prices: "|".join(["market", *map(str, lear.MEMBERS), "mixed", "seconds", "LEAR's", "ratio"]),
}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--draws", type=int, default=20)
    parser.add_argument("--tasks", type=int, default=50, help="for each loss")
    parser.add_argument("--seed", type=int, default=3)
    parser.add_argument("--prices", action="append", default=[], metavar="CSV", help="a market's prices")
    parts, options = report.chosen_parts(PARTS, parser)
    warnings.simplefilter("ignore")
    for part, header in parts.items():
        report.table(part.__name__, header, part(options))
