"""Fits whose results are pinned in fixtures/pinned.json, so that a change of structure can show that it changes none.

After a deliberate change of method, run this file to pin them anew, and read the diff.
"""

import json
from pathlib import Path

import numpy as np
from support import NARROW, WIDE, task

import saew_jax
from benchmarks import problems

PATH = Path(__file__).parent / "fixtures" / "pinned.json"
LOSSES = ("square", "quantile", "logistic")


def dense(loss, rows, dim, **options):
    X, y, chosen = task(loss, rows, dim)
    return X, y, chosen | options


def sparse(loss):
    X, y = problems.sparse_problem(9000, 3000, 10, seed=0)
    return X, (y > 0.3).astype(float) if loss == "logistic" else y, {"loss": loss}


def crowded():
    X, y, _ = problems.Simulation(rows=3000, dim=WIDE, d0=60, sigma=0.05).draw(0)
    return X, y, {}


CASES = {
    **{f"{loss}, narrow": lambda loss=loss: dense(loss, 9000, NARROW) for loss in LOSSES},
    **{f"{loss}, wide": lambda loss=loss: dense(loss, 5000, WIDE) for loss in LOSSES},
    **{f"{loss}, sparse": lambda loss=loss: sparse(loss) for loss in LOSSES},
    "quantiles, one page": lambda: dense("quantile", 700, NARROW, quantile=[0.9, 0.2]),
    "weights and a cap": lambda: dense("square", 5000, NARROW, sample_weight=1 + np.arange(5000) % 3, max_features=2),
    "half-life": lambda: dense("logistic", 13_000, NARROW, half_life=1000),
    "a short last page": lambda: dense("square", 9300, WIDE),
    "crowded": crowded,
    "grid alone": lambda: dense("square", 5000, NARROW, refit=False),
}


def result(name):
    X, y, options = CASES[name]()
    model = saew_jax.fit(X, y, **options)
    coef = np.ravel(model.coef)
    numbers = {
        "support": np.flatnonzero(coef),
        "slopes": coef[coef != 0],
        "intercept": model.intercept,
        "baseline_loss": model.baseline_loss,
        "progressive_loss": model.progressive_loss,
    }
    return {key: [float(f"{value:.10g}") for value in np.ravel(values)] for key, values in numbers.items()}


if __name__ == "__main__":
    lines = (f"{json.dumps(name)}: {json.dumps(result(name))}" for name in CASES)
    PATH.write_text("{\n" + ",\n".join(lines) + "\n}\n")
