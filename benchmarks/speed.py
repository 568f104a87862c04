"""Time beside peers: the default fit, the row-by-row sweep, and a first fit. It draws docs/speed.png."""

import argparse
import tempfile
import types
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from matplotlib.figure import Figure

import saew_jax
from saew_jax import saew
from saew_jax._algorithms import saew as internals

from . import peers, report
from .problems import Simulation
from .report import error


def _draw(results: dict[str, tuple[float, float]], path: Path) -> None:
    figure = Figure(figsize=(6.4, 3.8), layout="constrained")
    ax = figure.subplots()
    for name, (seconds, value) in results.items():
        ax.plot(seconds, value, "o", color="tab:red" if name == "fit" else "gray")
        ax.annotate(
            name, (seconds, value), xytext=(6, -12 if name == "SGDRegressor" else 3), textcoords="offset points"
        )
    ax.set(xscale="log", xlabel="seconds", ylabel=r"error, $\ln \|\theta - \theta^*\|_2^2$")
    ax.set_title("102,400 rows, 1,000 columns, 10 of which matter")
    ax.margins(x=0.25, y=0.12)
    figure.savefig(path, dpi=110)


def headline(picture: Path) -> Iterator[list[Any]]:
    from ondil.estimators import OnlineLinearModel
    from sklearn.linear_model import LassoCV

    X, y, theta = Simulation(102_400, 1000, 10, 0.3).draw(0, np.float32)
    # Each streaming peer is timed at one setting: its best, found beforehand.
    settings = [(rate, penalty) for rate in (3e-4, 1e-3, 3e-3) for penalty in (1e-3, 3e-3)]
    best = min(settings, key=lambda setting: error(peers.sgd(*setting).fit(X, y).coef_, theta))
    calls = {"fit": lambda: saew_jax.fit(X, y).coef, "SGDRegressor": lambda: peers.sgd(*best).fit(X, y).coef_}
    timings = report.race(calls, 9)
    columns = np.asfortranarray(X)
    timings |= report.race({"LassoCV": lambda: LassoCV().fit(columns, y).coef_}, 1)
    runs = [report.timed(lambda rate=rate: peers.river_pass(X, y, rate, 3e-3, 256)[0]) for rate in (3e-3, 1e-2, 3e-2)]  # type: ignore[misc]
    timings["river"] = min(runs, key=lambda run: error(run[1], theta))
    doubles = X.astype(float), y.astype(float)
    ondil = OnlineLinearModel(method="lasso", scale_inputs=False, fit_intercept=False)
    ondil.fit(doubles[0][:2000, :20], doubles[1][:2000])  # compiles
    timings["ondil"] = report.timed(lambda: ondil.fit(*doubles).coef_)
    with tempfile.TemporaryDirectory() as folder:
        runs = peers.vowpal_wabbit(
            X, y, Path(folder), [f"--sgd -l {rate} --power_t 0.25 --l1 1e-6" for rate in (3e-4, 1e-3, 3e-3)]
        )
    timings["Vowpal Wabbit"] = min(runs, key=lambda run: error(run[1], theta))

    results = {name: (seconds, error(coef, theta)) for name, (seconds, coef) in timings.items()}
    _draw(results, picture)
    yield from ([name, seconds, seconds / results["fit"][0], value] for name, (seconds, value) in results.items())
    spare = np.empty_like(X)
    limit = report.race({"": lambda: np.copyto(spare, X)}, 5)[""][0]
    print(f"\nOne copy of the table takes {limit:.3f} s, which is {limit / results['fit'][0]:.0%} of fit's time.")


def _step_by_select(state: saew.State, grad: jax.Array) -> saew.State:
    """SAEW as one would first write it: sort at every step, and keep the result if a session ends."""
    state = internals.learn(state, grad)
    order = jnp.argsort(-jnp.abs(state.average))
    kept = jnp.where(jnp.arange(len(order)) < state.params.d0, state.average[order], 0)
    return internals.restart_if_over(state, jnp.zeros_like(kept).at[order].set(kept))


def sweep() -> Iterator[list[Any]]:
    X, y, _ = Simulation().draw(0, np.float32)
    grid = {"alpha": np.geomspace(10, 3000, 8), "B": np.geomspace(1e-3, 10, 8)}

    def run(algorithm: Any) -> np.ndarray:
        return np.asarray(saew_jax.sweep(algorithm, saew.Params(500, 5, 1.0, 1.0, 1.0), grid, X, y).state.estimate)

    plain = types.SimpleNamespace(init=saew.init, step=_step_by_select)
    (ours, a), (theirs, b) = report.race({"ours": lambda: run(saew), "plain": lambda: run(plain)}, 2).values()
    yield [ours, theirs, theirs / ours, float(np.abs(a - b).max())]


def first_fit() -> Iterator[list[Any]]:
    data = "import numpy as np; X = np.random.default_rng(0).normal(size=(5000, 50)); y = X[:, 0] + X[::-1, 1]\n"
    ours = """import saew_jax, jax
found['compiling'] = 0.0
def count(event, seconds, **_): found['compiling'] += seconds * ('backend_compile' in event)
jax.monitoring.register_event_duration_secs_listener(count)
saew_jax.fit(X, y).coef"""
    theirs = "from sklearn.linear_model import LassoCV; LassoCV().fit(X, y)"
    timings = report.race({code: lambda code=code: report.isolated(data + code) for code in (ours, theirs)}, 5)  # type: ignore[misc]
    yield [timings[ours][0], timings[ours][1]["compiling"], timings[theirs][0], timings[ours][0] / timings[theirs][0]]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--picture", type=Path, default=Path(__file__).parent.parent / "docs" / "speed.png")
    report.table("102,400 x 1,000", ["method", "seconds", "/ fit", "error"], headline(parser.parse_args().picture))
    report.table("64 instances, row by row", ["sweep, s", "by select, s", "ratio", "largest difference"], sweep())
    report.table("A first fit", ["process, s", "of which XLA compiles", "LassoCV's process, s", "ratio"], first_fit())
