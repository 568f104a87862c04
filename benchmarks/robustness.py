"""`fit` on tasks that nobody chose, and on sorted rows."""

import argparse
import warnings
from collections.abc import Iterator
from typing import Any

import numpy as np

import saew_jax

from . import peers, report
from .orders import ORDERS, Ordered
from .tasks import LOSSES, Task, tasks

Rows = Iterator[list[Any]]
# (rows, columns, Gaussian columns that matter)
_SIZES = (1_000_000, 50, 10), (200_000, 500, 100), (1_000_000, 2000, 10)
_OPTIONS: tuple[dict[str, Any], ...] = {"loss": "square"}, {"loss": "logistic"}, {"loss": "quantile", "quantile": 0.9}


def _measured(task: Task, peer: float) -> list[tuple[float, float]]:
    """Shuffled and in file order: the test loss over the peer's, and the progressive loss over the baseline's."""
    models = (saew_jax.fit(task.X[rows], task.y[rows], **task.options) for rows in (task.shuffled, task.train))
    return [(task.loss(m.coef, m.intercept) / peer, m.progressive_loss / m.baseline_loss) for m in models]


def real(options: argparse.Namespace) -> Rows:
    results: dict[str, list[Any]] = {name: [] for name in (*LOSSES, "past 1,000 columns", "all")}
    for task in tasks(options.tasks, options.seed):
        if peer := peers.batch_loss(task):
            measured = _measured(task, peer)
            for name in (task.options["loss"], "all", *["past 1,000 columns"] * (task.X.shape[1] > 1000)):
                results[name].append(measured)
    for name, values in results.items():
        for order, (ratios, online) in zip(("shuffled", "file"), np.transpose(values, (1, 2, 0)), strict=True):
            median, worst, worst_online = (f"{value:.3f}" for value in (np.median(ratios), ratios.max(), online.max()))
            yield [name, len(ratios), order, median, f"{np.mean(ratios <= 1.05):.0%}", worst, worst_online]


def orders(options: argparse.Namespace) -> Rows:
    for rows, dim, d0 in _SIZES:
        for chosen in _OPTIONS:
            problem = Ordered.draw(rows, dim, d0, chosen, options.seed)
            with warnings.catch_warnings(record=True) as caught:
                warnings.simplefilter("always")
                models = [saew_jax.fit(problem.chunks(name), **chosen) for name in ("shuffled", *ORDERS)]
            shuffled, *others = (problem.loss(model.coef, model.intercept) for model in models)
            yield [f"{rows:,} x {dim:,}", chosen["loss"], *(f"{loss / shuffled:.3f}" for loss in others), len(caught)]


PARTS: dict[report.Part, str] = {
    real: "tasks|number|order|median|within 1.05|worst|progressive / baseline, worst",
    orders: "|".join(["size", "loss", *ORDERS, "warnings"]),
}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--tasks", type=int, default=150)
    parser.add_argument("--seed", type=int, default=0)
    parts, options = report.chosen_parts(PARTS, parser)
    for part, header in parts.items():
        report.table(part.__name__, header, part(options))
