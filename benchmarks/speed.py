"""Time on dense tables and small files, beside peers. The part `headline` draws docs/speed.png."""

import functools
import itertools
import subprocess
import sys
import tempfile
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from scipy.special import expit
from sklearn.linear_model import LassoCV, LogisticRegression

import saew_jax
from saew_jax import auto, ball, saew

from . import peers, report
from .glm import streamed
from .problems import Simulation
from .report import error

Rows = Iterator[list[Any]]
_PICTURE = Path(__file__).parent.parent / "docs" / "speed.png"
_TABLE = Simulation(102_400, 1000, 10, 0.3)
_CASES: dict[str, tuple[Simulation, dict[str, Any]]] = {
    "square": (_TABLE, {"loss": "square"}),
    "logistic": (_TABLE, {"loss": "logistic"}),
    "three quantiles": (_TABLE, {"loss": "quantile", "quantile": [0.1, 0.5, 0.9]}),
    "300 columns": (replace(_TABLE, dim=300), {"loss": "square"}),
    "AR(1) 0.97": (replace(_TABLE, rho=0.97), {"loss": "square"}),
    "1,000,000 x 20": (replace(_TABLE, rows=10**6, dim=20), {"loss": "square"}),
}
_WABBIT = {
    "Vowpal Wabbit": [f"-l {rate}" for rate in (0.1, 0.3, 1, 3)],
    "VW --ftrl": [f"--ftrl --ftrl_alpha {rate} --l1 {l1}" for rate in (0.003, 0.01, 0.03) for l1 in (300, 1000)],
    "VW --sgd": [f"--sgd -l {rate} --power_t 0.25 --l1 1e-6" for rate in (3e-4, 1e-3, 3e-3)],
}
_SCRIPT = """import pandas
from sklearn.linear_model import LassoCV
table = pandas.read_csv('small.csv')
y = table.pop('y')
LassoCV().fit(table, y)"""


def _draw(results: dict[str, tuple[float, float]], path: Path) -> None:
    figure = Figure(figsize=(6.4, 3.8), layout="constrained")
    ax = figure.subplots()
    for name, (seconds, value) in results.items():
        ax.plot(seconds, value, "o", color="tab:red" if name in ("fit", "glm") else "gray")
        below = name in ("VW --sgd", "VW --ftrl", "LassoCV")
        ax.annotate(name, (seconds, value), xytext=(6, -12 if below else 3), textcoords="offset points")
    ax.set(xscale="log", xlabel="seconds", ylabel=r"error, $\ln \|\theta - \theta^*\|_2^2$")
    ax.set_title("102,400 rows, 1,000 columns, 10 of which matter")
    ax.margins(x=0.25, y=0.12)
    figure.savefig(path, dpi=110)


def _best_sgd(
    rates: Sequence[float], penalties: Sequence[float], X: np.ndarray, y: np.ndarray, theta: np.ndarray
) -> tuple[float, float]:
    return min(itertools.product(rates, penalties), key=lambda pair: error(peers.sgd(*pair).fit(X, y).coef_, theta))


def headline() -> Rows:
    from ondil.estimators import OnlineLinearModel

    X, y, theta = _TABLE.draw(0, np.float32)
    # Each streaming peer is timed at one setting: its best, found beforehand.
    best = _best_sgd((3e-4, 1e-3, 3e-3), (1e-3, 3e-3), X, y, theta)
    calls = {"fit": lambda: saew_jax.fit(X, y).coef, "SGDRegressor": lambda: peers.sgd(*best).fit(X, y).coef_}
    timings = report.race(calls, 9)
    timings |= report.race({"glm": lambda: streamed(X, y, 2048).sparse_estimate.block_until_ready()}, 3)
    timings["abess"] = report.timed(lambda: peers.abess(X, y, largest=20)[0])
    columns = np.asfortranarray(X)
    timings |= report.race({"LassoCV": lambda: LassoCV().fit(columns, y).coef_}, 1)
    runs = [report.timed(lambda rate=rate: peers.river_pass(X, y, rate, 3e-3, 256)[0]) for rate in (3e-3, 1e-2, 3e-2)]  # type: ignore[misc]
    timings["river"] = min(runs, key=lambda run: error(run[1], theta))
    doubles = X.astype(float), y.astype(float)
    ondil = OnlineLinearModel(method="lasso", scale_inputs=False, fit_intercept=False)
    ondil.fit(doubles[0][:2000, :20], doubles[1][:2000])  # compiles
    timings["ondil"] = report.timed(lambda: ondil.fit(*doubles).coef_)
    for name, passes in peers.vowpal_wabbit(X, y, "square", _WABBIT).items():
        timings[name] = min(((seconds, model[0]) for seconds, model in passes), key=lambda run: error(run[1], theta))
    for method in ("path", "cv"):
        seconds, models = peers.adelie(X, y, "square", method)
        timings[f"adelie's {method}"] = seconds, min((coef for coef, _ in models), key=lambda coef: error(coef, theta))

    results = {name: (seconds, error(coef, theta)) for name, (seconds, coef) in timings.items()}
    _draw(results, _PICTURE)
    yield from ([name, seconds, seconds / results["fit"][0], value] for name, (seconds, value) in results.items())


def learners() -> Rows:
    """The paper's problem, ten times as long. SGD, and SAEW's `alpha` and `B`, are tuned in hindsight."""
    X, y, theta = Simulation(rows=20_480).draw(0, np.float32)
    best = _best_sgd((3e-4, 1e-3, 3e-3, 1e-2), (1e-4, 1e-3, 3e-3), X, y, theta)
    params = saew.Params(500, d0=5, alpha=1.0, U=1.0, B=1.0, subroutine=ball.FOCUSED)
    grid = saew_jax.sweep(saew, params, {"alpha": [10.0, 30.0, 100.0, 300.0], "B": [0.1, 1.0, 10.0]}, X, y).state
    tuned = int(np.argmin([error(each, theta) for each in grid.sparse_estimate]))
    params = replace(params, alpha=grid.params.alpha[tuned], B=grid.params.B[tuned])
    calls: dict[str, Callable[[], Any]] = {
        "a pass": lambda: peers.sgd_pass(X, y, "square", *peers.SGD_PASS)[0],
        "SGDRegressor": lambda: peers.sgd(*best).fit(X, y).coef_,
        "saew": lambda: np.asarray(saew_jax.scan(saew, saew.init(params), X, y).state.sparse_estimate),
        "auto": lambda: np.asarray(saew_jax.scan(auto, auto.init(auto.Params(500)), X, y).state.sparse_estimate),
        "glm": lambda: np.asarray(streamed(X, y, 2048).sparse_estimate),
        "fit": lambda: saew_jax.fit(X, y).coef,
    }
    timings = report.race(calls, 7)
    yield from ([name, time / timings["a pass"][0], error(coef, theta)] for name, (time, coef) in timings.items())


def dense() -> Rows:
    """Times in passes of SGD. The machine's limit is one product of the table with a vector."""
    for name, (simulation, options) in _CASES.items():
        (X, y, theta), loss = simulation.draw(0, np.float32), options["loss"]
        if loss == "logistic":
            y = (np.random.default_rng(0).random(len(y)) < expit(X @ (5 * theta).astype(X.dtype))).astype(X.dtype)
        calls: dict[str, Callable[[], Any]] = {
            "fit": functools.partial(saew_jax.fit, X, y, **options),
            "SGD": functools.partial(peers.sgd_pass, X, y, loss, *peers.SGD_PASS),
        }
        ours, sgd = (seconds for seconds, _ in report.race(calls, 7).values())
        limit = report.race({"": functools.partial(X.dot, X[0])}, 5)[""][0]
        path = "" if loss == "quantile" else peers.adelie(X, y, loss, "path")[0] / sgd
        liblinear = LogisticRegression(C=0.003, l1_ratio=1, solver="liblinear", tol=1e-3)
        batch = report.timed(functools.partial(liblinear.fit, X, y))[0] / sgd if loss == "logistic" else ""
        yield [name, sgd, ours / sgd, path, batch, f"{limit / ours:.1%}"]


def small() -> Rows:
    """Whole processes, on a CSV of 1,000 rows and 20 columns."""
    X, y, _ = Simulation(1000, 20).draw(0)
    program = str(Path(sys.executable).with_name("saew"))
    commands = {
        "pandas and LassoCV": [sys.executable, "-c", _SCRIPT],
        "saew fit": [program, "fit", "small.csv", "--target", "y", "--out", "model"],
        "saew predict": [program, "predict", "model", "small.csv"],
    }
    with tempfile.TemporaryDirectory() as folder:
        pd.DataFrame(X).add_prefix("x").assign(y=y).to_csv(f"{folder}/small.csv", index=False)
        run = functools.partial(subprocess.run, cwd=folder, check=True, capture_output=True)
        timings = report.race({name: functools.partial(run, command) for name, command in commands.items()}, 5)
    yield from ([name, seconds, seconds / timings["pandas and LassoCV"][0]] for name, (seconds, _) in timings.items())


PARTS: dict[report.Part, str] = {
    headline: "method|seconds|/ fit|error",
    learners: "learner|SGD passes|error",
    dense: "case|SGD, seconds|fit|adelie's path|liblinear|share of the limit",
    small: "process|seconds|ratio",
}

if __name__ == "__main__":
    report.main(PARTS, __doc__)
