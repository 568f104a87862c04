"""500 targets on one 10,000 x 500 table, each as in the paper's problem."""

import functools
import warnings
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
from sklearn.linear_model import MultiTaskLassoCV

import saew_jax

from . import report
from .glm import streamed
from .problems import Simulation

_TARGETS, _LOOPED = 500, 10
# The peers' penalties, as shares of the largest that leaves a coefficient. They bracket the best in hindsight.
_SHARES = np.geomspace(3e-2, 1e-3, 4)


def _table() -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    X = Simulation(rows=10_000).draw(3, np.float32)[0]
    thetas = np.array([Simulation(rows=1).draw(4 + k)[2] for k in range(_TARGETS)])
    noise = 0.1 * np.random.default_rng(0).normal(size=(len(X), _TARGETS))
    return X, (X @ thetas.T + noise).astype(np.float32), thetas


def _loop() -> tuple[float, Any]:
    """The time for all targets, from that for the first few."""
    X, Y, _ = _table()
    seconds, coefs = report.race({"": lambda: [saew_jax.fit(X, y).coef for y in Y.T[:_LOOPED]]}, 1)[""]
    return seconds * _TARGETS / _LOOPED, coefs


def _himalaya(X: np.ndarray, Y: np.ndarray) -> np.ndarray:
    """A lasso for each target, with a penalty of its own."""
    from himalaya.lasso import SparseGroupLassoCV

    penalties = _SHARES * np.abs(X.T @ Y).max() / len(X)
    return SparseGroupLassoCV(l1_regs=penalties, cv=3, solver_params={"progress_bar": False}).fit(X, Y).coef_.T


def _multi_task(X: np.ndarray, Y: np.ndarray) -> np.ndarray:
    """One support for all targets, which does not suit these."""
    penalties = 30 * _SHARES * np.linalg.norm(X.T @ Y, axis=1).max() / len(X)
    return MultiTaskLassoCV(alphas=penalties, cv=3).fit(X, Y).coef_


def targets() -> Iterator[list[Any]]:
    """The errors are those of the targets on which the loops are timed."""
    X, Y, thetas = _table()
    results = {"a loop of fit": _loop()}
    calls: dict[str, Callable[[], Any]] = {"fit(X, Y)": lambda: saew_jax.fit(X, Y).coef}
    for block in (10_000, 1000, 250):
        calls[f"glm, blocks of {block:,}"] = lambda block=block: streamed(X, Y, block, targets=_TARGETS).estimate  # type: ignore[misc]
    results |= report.race(calls, 3)
    for name, peer in ("himalaya", _himalaya), ("MultiTaskLassoCV", _multi_task):
        results[name] = report.timed(functools.partial(peer, X, Y))
    first = next(iter(results.values()))[0]
    for name, (seconds, coefs) in results.items():
        yield [name, seconds, first / seconds, f"{np.mean(list(map(report.error, coefs, thetas[:_LOOPED]))):.2f}"]


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    report.main({targets: "method|seconds|times as fast|error"}, __doc__)
