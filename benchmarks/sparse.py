"""`fit` on sparse tables: real ones beside batch and streaming peers, and simulated ones as they grow."""

import functools
import itertools
import subprocess
import warnings
from collections.abc import Iterator
from typing import Any

import numpy as np
from scipy import sparse

import saew_jax

from . import peers, problems, report, sparse_kinds, sparse_peers
from .sparse_peers import Loss
from .sparse_tables import RAW_COUNTS, TABLES, Table
from .tasks import mean_loss

Rows = Iterator[list[Any]]
_PATIENCE = 30  # seconds
_WABBIT = {
    "Vowpal Wabbit": [f"-l {rate}" for rate in (0.03, 0.1, 0.3, 1, 3)],
    "Vowpal Wabbit, --ftrl": [
        f"--ftrl --ftrl_beta 1 --ftrl_alpha {rate} --l1 {l1}" for rate in (0.03, 0.1, 0.3, 1, 3) for l1 in (0.1, 1)
    ],
}

_HASHED = """from benchmarks.problems import hashed_seconds
found['s'] = hashed_seconds(*map(int, sys.argv[1:]))"""


def _contest(table: Table, loss: Loss) -> dict[str, tuple[float, peers.Linear]]:
    """Each method's time and model. The peers are tuned in hindsight, and timed at one setting."""
    X, y = table.X, table.y
    settings = [(rate, l1) for rate in (0.01, 0.03, 0.1, 0.3, 1, 3) for l1 in (1e-6, 1e-5, 1e-4)]
    best = min(settings, key=lambda setting: loss(*peers.sgd_pass(X, y, table.loss, *setting)))

    def ours() -> peers.Linear:
        model = saew_jax.fit(X, y, loss=table.loss)
        return model.coef, model.intercept

    found = report.race({"fit": ours, "SGD": lambda: peers.sgd_pass(X, y, table.loss, *best)}, 9)
    for name, runs in peers.vowpal_wabbit(X, y, table.loss, _WABBIT).items():
        found[name] = min(runs, key=lambda run: loss(*run[1]))
    try:
        seconds, path = peers.adelie(X, y, table.loss, "path", _PATIENCE)
    except subprocess.TimeoutExpired:
        print(f"adelie's path took over {_PATIENCE} s.")
        return found
    return found | {"adelie": (seconds, min(path, key=lambda model: loss(*model)))}


def _split(table: Table, train: np.ndarray, test: np.ndarray) -> tuple[Table, Loss]:
    X, y = table.X[test], table.y[test]
    training = table._replace(X=table.X[train], y=table.y[train])
    return training, lambda coef, intercept: mean_loss({"loss": table.loss}, X @ coef + intercept, y)


def real() -> Rows:
    for name, load in TABLES.items():
        table = load()
        table, loss = _split(table, *problems.split(len(table.y), 0))
        found = _contest(table, loss) | {"batch l1": (batch := sparse_peers.lasso(table, loss))}
        found["batch ridge"] = sparse_peers.ridge(table, loss)
        reading = report.race({"": functools.partial(table.X.dot, np.ones(table.X.shape[1]))}, 9)[""][0]
        print(f"{name}: {table.X.shape}, {table.X.nnz:,} non-zeros, loss {loss(*batch[1]):.4g} in batch;", end=" ")
        print(f"one product with a vector takes {reading / found['fit'][0]:.1%} of fit's time.")
        for method, (seconds, model) in found.items():
            size = np.count_nonzero(model[0]) / np.count_nonzero(batch[1][0])
            yield [name, method, f"{loss(*model) / loss(*batch[1]):.3f}", size, seconds, seconds / found["SGD"][0]]


def _beside_batch(table: Table) -> tuple[float, float]:
    """The held-out loss over the better of a ridge's and a lasso's, and the non-zeros over the lasso's."""
    table, loss = _split(table, *problems.split(len(table.y), 0))
    model, batch = saew_jax.fit(table.X, table.y, loss=table.loss), (sparse_peers.ridge, sparse_peers.lasso)
    ridge, lasso = (peer(table, loss).model for peer in batch)
    sizes = int(np.count_nonzero(model.coef)), max(int(np.count_nonzero(lasso[0])), 1)
    return loss(model.coef, model.intercept) / min(loss(*ridge), loss(*lasso)), sizes[0] / sizes[1]


def kinds() -> Rows:
    """20,000 x 3,000 for training. Each loss has the median of three draws."""
    for kind, share in itertools.product(sparse_kinds.KINDS, (0.02, 0.3)):
        ratios = [
            [_beside_batch(sparse_kinds.draw(kind, loss, share, seed, 25_000, 3000))[0] for seed in range(10, 13)]
            for loss in ("square", "logistic", "poisson")
        ]
        yield [kind, f"{share:.0%}", *(f"{each:.3f}" for each in (*np.median(ratios, 1), np.max(ratios)))]


def counts() -> Rows:
    tables = {
        f"simulated, a mean count near {mean:,}": functools.partial(
            sparse_kinds.draw, "raw counts", "poisson", 0.3, 10, 25_000, 3000, mean
        )
        for mean in (1000, 10**6)
    }
    for name, load in (RAW_COUNTS | tables).items():
        loss, size = _beside_batch(load())
        yield [name, f"{loss:.3f}", size]


def simulated() -> Rows:
    for d0, zipf in ((100, False), (2000, True)):
        X, y = problems.sparse_problem(220_000, 100_000, d0, 0, zipf)
        table, loss = _split(
            Table(sparse.csr_matrix(X, dtype=float), y, "square"), *np.split(np.arange(len(y)), [200_000])
        )
        found = _contest(table, loss)
        for method, (seconds, model) in found.items():
            case = f"d0 = {d0:,}, {'Zipf' if zipf else 'uniform'} columns"
            yield [case, method, loss(*model), np.count_nonzero(model[0]), seconds / found["SGD"][0]]


def growth() -> Rows:
    runs = {size: report.isolated(_HASHED, *size) for size in ((10**5, 2**22), (10**6, 2**22 // 10), (10**6, 2**22))}
    for (rows, dim), run in runs.items():
        yield [f"{rows:,}", f"{dim:,}", run["s"], runs[10**6, 2**22]["s"] / run["s"], run["GB"]]


PARTS: dict[report.Part, str] = {
    real: "table|method|loss / batch|non-zeros / batch|seconds|SGD passes",
    kinds: "values|columns that matter|square|logistic|Poisson|the worst draw",
    counts: "table|loss / the better batch fit's|non-zeros / the lasso's",
    simulated: "case|method|test MSE|non-zeros|SGD passes",
    growth: "rows|columns|seconds|the largest's time / this|GB",
}

if __name__ == "__main__":
    warnings.simplefilter("ignore")
    report.main(PARTS, __doc__)
