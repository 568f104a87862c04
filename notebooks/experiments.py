"""The simulations of the paper's Section 5. SAEW_QUICK=1 shrinks them to a smoke test."""

import dataclasses
import functools
import os
from statistics import NormalDist
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.stats import norm

import saew_jax
from saew_jax import auto, ball, bounds, losses, rda, saew

QUICK = os.environ.get("SAEW_QUICK") == "1"
DRAWS = 2 if QUICK else 30
GRID = [0.01, 1000.0] if QUICK else [10.0**k for k in range(-5, 4)]


@dataclasses.dataclass(frozen=True)
class Problem:
    """Standard Gaussian columns and Gaussian noise. With a `quantile`, a last column of ones is added."""

    dim: int
    rows: int
    d0: int = 5
    sigma: float = 0.1
    quantile: float | None = None

    @property
    def steps(self) -> int:
        return min(self.rows, 200) if QUICK else self.rows

    @property
    def loss(self) -> Any:
        return losses.square if self.quantile is None else losses.pinball(self.quantile)

    def draw(self, seed: Any) -> tuple[Array, Array, Array]:
        """X, y, and the minimiser of the risk."""
        keys = jax.random.split(jax.random.key(seed), 3)
        theta = jnp.pad(jax.random.normal(keys[0], (self.d0,)), (0, self.dim - self.d0))
        theta /= jnp.abs(theta).sum()
        X = jax.random.normal(keys[1], (self.steps, self.dim))
        y = X @ theta + self.sigma * jax.random.normal(keys[2], (self.steps,))
        if self.quantile is None:
            return X, y, theta
        intercept = self.sigma * NormalDist().inv_cdf(self.quantile)
        return jnp.column_stack([X, jnp.ones(self.steps)]), y, jnp.append(theta, intercept)

    def excess_risk(self, theta: Array, optimum: Array) -> Array:
        """In closed form: the residual of any theta is Gaussian."""
        if (level := self.quantile) is None:
            return jnp.sum((theta - optimum) ** 2)

        def risk(theta: Array) -> Array:
            mean, sd = -theta[-1], jnp.sqrt(self.sigma**2 + jnp.sum((theta - optimum)[:-1] ** 2))
            return mean * (level - norm.cdf(-mean / sd)) + sd * norm.pdf(mean / sd)

        return risk(theta) - risk(optimum)


class Result(NamedTuple):
    settings: dict[str, float]
    errors: np.ndarray  # (draws, steps): the squared l2 error of the estimate
    cumulative_risk: np.ndarray  # (draws, steps): of the iterates


def _method(name: str, problem: Problem, optimum: Array, **settings: Any) -> tuple[Any, Any]:
    """The module and its parameters. BOA and SAEW are told the optimum's norm and sparsity, as in the paper."""
    dim, U, d0 = len(optimum), jnp.abs(optimum).sum(), problem.d0 + (problem.quantile is not None)
    module, params = {
        "auto": (auto, auto.Params(dim)),
        "RDA": (rda, rda.Params(dim, gamma=1.0)),
        "BOA": (ball, ball.Params(dim, U)),
        "SAEW": (saew, saew.Params(dim, d0, alpha=1.0, U=U, B=1.0, delta=0.95)),
    }[name]
    return module, dataclasses.replace(params, **settings)  # type: ignore[type-var]


def tune(name: str, problem: Problem, draws: int, by_risk: bool) -> dict[str, float]:
    """The point of the paper's grid with the lowest final error or cumulative risk, on the first `draws` draws."""
    fields = {"RDA": ("gamma", "rho", "lam"), "BOA": (), "SAEW": ("alpha", "B"), "auto": ()}[name]
    if not fields:
        return {}

    @jax.jit
    def score(seed: Array) -> Array:
        X, y, optimum = problem.draw(seed)
        record = (lambda state: problem.excess_risk(state.iterate, optimum)) if by_risk else None
        grid = dict.fromkeys(fields, GRID)
        state, risks = saew_jax.sweep(*_method(name, problem, optimum), grid, X, y, loss=problem.loss, record=record)
        return jnp.log(jnp.sum(risks if by_risk else (state.estimate - optimum[None]) ** 2, axis=1))

    total = sum(score(seed) for seed in range(min(draws, DRAWS)))
    best = np.unravel_index(np.nanargmin(total), [len(GRID)] * len(fields))
    return {field: GRID[index] for field, index in zip(fields, best, strict=True)}


def _trace(name: str, problem: Problem, settings: dict[str, float], seed: Array) -> tuple[Array, Array]:
    X, y, optimum = problem.draw(seed)
    module, params = _method(name, problem, optimum, **settings)
    start = module.init(params)

    def record(state: Any) -> tuple[Array, Array]:
        played = state.estimate if name == "auto" else state.iterate  # auto predicts with its mixture
        return jnp.sum((state.estimate - optimum) ** 2), problem.excess_risk(played, optimum)

    errors, risks = saew_jax.scan(module, start, X, y, loss=problem.loss, record=record).trace
    return errors, jnp.append(record(start)[1], risks[:-1])


def compare(
    problem: Problem, tuning_draws: int = DRAWS, by_risk: bool = False, with_auto: bool = False
) -> dict[str, Result]:
    results = {}
    for name in ("RDA", "BOA", "SAEW", "auto")[: 3 + with_auto]:
        settings = tune(name, problem, tuning_draws, by_risk)
        run = jax.jit(functools.partial(_trace, name, problem, settings))
        errors, risks = np.array([run(seed) for seed in range(DRAWS)], float).swapaxes(0, 1)
        results[name] = Result(settings, errors, risks.cumsum(1))
    return results


def sessions(problem: Problem, settings: dict[str, float]) -> dict[str, Any]:
    """One run's sessions, l2 bound and l2 error, with acceleration and without."""
    X, y, optimum = problem.draw(0)

    def record(state: saew.State) -> tuple[Array, ...]:
        return state.session, bounds.l2_error(state), jnp.linalg.norm(state.average - optimum)

    runs = {}
    # With a tiny alpha no session ends, which is plain BOA. Its bound is then scaled back to the real alpha.
    for name, factor in (("SAEW", 1.0), ("BOA", 1e-12)):
        _, params = _method("SAEW", problem, optimum, alpha=settings["alpha"] * factor, B=settings["B"])
        session, bound, error = saew_jax.scan(saew, saew.init(params), X, y, loss=problem.loss, record=record).trace
        runs[name] = np.asarray(session), np.asarray(bound) * factor**0.5, np.asarray(error)
    return runs


def batch_errors(problem: Problem) -> dict[str, float]:
    """The mean log squared error of `LassoCV` and of `fit`, on the same draws."""
    from sklearn.linear_model import LassoCV

    errors = []
    for seed in range(DRAWS):
        X, y, optimum = (np.asarray(part, float) for part in problem.draw(seed))
        errors.append([np.sum((coef - optimum) ** 2) for coef in (LassoCV().fit(X, y).coef_, saew_jax.fit(X, y).coef)])
    return dict(zip(("LassoCV", "fit"), np.log(errors).mean(0).round(2).tolist(), strict=True))


def summary(results: dict[str, Result]) -> str:
    """Final errors, and the log-log slopes of the error and of the cumulative risk over the last decade."""
    lines = [f"{'':5} {'error':>7} {'slope':>7} {'cumulative':>11} {'slope':>7}  settings"]
    for name, (settings, errors, risk) in results.items():
        curves = np.log(errors).mean(0), np.log(risk.mean(0))
        slopes = [(curve[-1] - curve[len(curve) // 10 - 1]) / np.log(10) for curve in curves]
        lines.append(
            f"{name:5} {curves[0][-1]:7.2f} {slopes[0]:7.2f} {risk.mean(0)[-1]:11.1f} {slopes[1]:7.2f}  {settings}"
        )
    return "\n".join(lines)


def acceleration(results: dict[str, Result]) -> str:
    """When SAEW's mean error parts from BOA's, and when it passes it for good."""
    ours, plain = (np.log(results[name].errors).mean(0) for name in ("SAEW", "BOA"))
    parts = np.argmax(np.abs(ours - plain) > 0.1) + 1
    passes = np.flatnonzero(ours >= plain).max(initial=0) + 1
    return (
        f"SAEW's error is within 0.1 of BOA's until ln t = {np.log(parts):.1f}, and below it from {np.log(passes):.1f}."
    )


def calibration(problem: Problem, grid: Any) -> tuple[saew_jax.Calibrated, np.ndarray]:
    """Algorithm 3 on one draw, and the excess risk of each session's predictor.

    Clipped mixtures have no closed form, so this risk is a mean over 20,000 fresh rows.
    """
    X, y, optimum = problem.draw(0)
    rows = min(len(y), 15) if QUICK else len(y)
    result = saew_jax.calibrate(X[:rows], y[:rows], grid=grid)
    fresh = np.random.default_rng(0).normal(size=(20_000, problem.dim))
    ended = range((rows + 1).bit_length() - 1)
    return result, np.array([np.mean((result.predict(fresh, session=j) - fresh @ optimum) ** 2) for j in ended])
