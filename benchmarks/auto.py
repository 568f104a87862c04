"""`auto`, untuned and row by row, beside peers that are cross-validated or tuned in hindsight."""

import argparse
import dataclasses
import functools
import itertools
from collections.abc import Iterator
from statistics import NormalDist
from typing import Any

import numpy as np
import optax
from scipy.linalg import toeplitz
from sklearn.linear_model import SGDRegressor

import saew_jax
from saew_jax import auto, ball, glm, losses

from . import peers, report
from .problems import SIMULATIONS
from .report import error

Rows = Iterator[list[Any]]
QUANTILE = 0.8
HUBER_DELTA = 0.15  # about 1.35 times the noise's scale, the usual choice
PAPER = SIMULATIONS["paper"]


def _run(X: np.ndarray, y: np.ndarray, settings: dict[str, Any] | None = None, **options: Any) -> auto.State:
    return saew_jax.scan(auto, auto.init(auto.Params(X.shape[1], **settings or {})), X, y, **options).state


def _errors(X: np.ndarray, y: np.ndarray, theta: np.ndarray, unit: float = 1.0, **options: Any) -> list[float]:
    state = _run(X, unit * y, **options)
    return [error(estimate / unit, theta) for estimate in (state.estimate, state.sparse_estimate)]


def _means(results: list[list[float]]) -> list[str]:
    return [f"{value:.2f}" for value in np.mean(results, 0)]


def square(draws: int) -> Rows:
    for name in ("paper", "AR(1) 0.5", "AR(1) 0.9", "d0 = 20, sigma = 0.3", "T = 300, d = 1,000"):
        problems = map(SIMULATIONS[name].draw, range(draws))
        yield [name, *_means([[*_errors(X, y, t), error(peers.lasso_cv(X, y)[0], t)] for X, y, t in problems])]


def columns(draws: int) -> Rows:
    """`auto` on other columns: decorrelated by their true covariance, or focused by `glm` on a quarter of the rows."""
    for name in ("paper", "AR(1) 0.9", "d0 = 20, sigma = 0.3"):
        simulation, results = SIMULATIONS[name], []
        values, vectors = np.linalg.eigh(toeplitz(simulation.rho ** np.arange(simulation.dim)))
        whitening, first = (vectors / np.sqrt(values)) @ vectors.T, simulation.rows // 4
        for X, y, theta in map(simulation.draw, range(draws)):
            early = glm.step(glm.init(glm.Params(simulation.dim)), (X[:first], y[:first]))
            focus = np.sqrt(early.inclusion.clip(1e-4))
            estimates = (
                whitening @ np.asarray(_run(X @ whitening, y).estimate),
                focus * _run(X[first:] * focus, y[first:], {"rescale": False}).estimate,
                glm.step(early, (X[first:], y[first:])).estimate,
            )
            results.append([error(estimate, theta) for estimate in estimates])
        yield [name, *_means(results)]


def variants(draws: int) -> Rows:
    cases: dict[str, dict[str, Any]] = {f"y times {unit:g}": {"unit": unit} for unit in (1e-5, 1e-3, 0.1, 100, 1e5)}
    cases |= {
        "blocks of 128 rows": {"block": 128},
        "the same, rescale=False": {"block": 128, "settings": {"rescale": False}},
    }
    cases |= {"blocks of 16 rows": {"block": 16}, "ball.EG as the subroutine": {"settings": {"subroutine": ball.EG}}}
    for factor in (1e-6, 1e6):
        cases[f"loss times {factor:g}"] = {"loss": lambda p, y, factor=factor: factor * losses.square(p, y)}
    for name, options in cases.items():
        yield [name, *_means([_errors(*PAPER.draw(seed), **options) for seed in range(draws)])]


def units(draws: int) -> Rows:
    """Each column is times a unit from 0.01 to 100, or not. A fifth of them, with two that matter, may be odd."""
    for kind in "none", "zero in the first third of the rows", "non-zero in 3% of the rows":
        results = []
        for seed in range(draws):
            (X, y, theta), rng = PAPER.draw(seed), np.random.default_rng(seed)
            odd, Z = np.r_[np.flatnonzero(theta)[:2], 0 : PAPER.dim : 5], X.copy()
            Z[: len(y) // 3, odd] *= "third" not in kind
            Z[:, odd] *= (rng.random((len(y), len(odd))) < 0.03) / 0.03**0.5 if "%" in kind else 1
            cases = itertools.product((True, False), (1, 10 ** rng.uniform(-2, 2, PAPER.dim)))
            found = (
                unit * np.array(_run(Z * unit, y + (Z - X) @ theta, {"rescale": on}).estimate) for on, unit in cases
            )
            results.append([error(estimate, theta) for estimate in found])
        yield [kind, *_means(results)]


def quantile(draws: int) -> Rows:
    results = []
    for X, y, theta in map(PAPER.draw, range(draws)):
        optimum = np.append(theta, PAPER.sigma * NormalDist().inv_cdf(QUANTILE))
        results.append(_errors(np.column_stack([X, np.ones(len(y))]), y, optimum, loss=losses.pinball(QUANTILE)))
    yield ["paper", *_means(results)]


def huber(draws: int) -> Rows:
    loss, ours, theirs = functools.partial(optax.huber_loss, delta=HUBER_DELTA), [], []
    settings = [(rate, l1) for rate in (0.003, 0.01, 0.03, 0.1) for l1 in (1e-3, 3e-3, 6e-3, 1e-2, 2e-2)]
    sgd = functools.partial(
        SGDRegressor,
        "huber",
        epsilon=HUBER_DELTA,
        penalty="l1",
        fit_intercept=False,
        max_iter=1,
        tol=None,
        shuffle=False,
    )
    for X, y, theta in map(dataclasses.replace(PAPER, student=True).draw, range(draws)):
        ours.append(_errors(X, y, theta, loss=loss))
        theirs.append([error(sgd(eta0=rate, alpha=l1).fit(X, y).coef_, theta) for rate, l1 in settings])
    best = np.mean(theirs, 0).argmin()
    yield ["Student-t(3)", *_means(ours), _means(theirs)[best], settings[best]]


PARTS: dict[report.Part, str] = {
    square: "case|estimate|sparse_estimate|LassoCV",
    columns: "case|decorrelated|focused|glm alone",
    variants: "the paper's problem|estimate|sparse_estimate",
    units: "odd columns|standard|any units|standard, rescale=False|any units, rescale=False",
    quantile: "0.8-quantile|estimate|sparse_estimate",
    huber: "Huber loss|estimate|sparse_estimate|SGD|its rate and l1",
}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--draws", type=int, default=20)
    parts, options = report.chosen_parts(PARTS, parser)
    for part, header in parts.items():
        report.table(part.__name__, header, part(options.draws))
