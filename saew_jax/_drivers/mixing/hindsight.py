"""What a mixture is compared with. On a row where an expert sleeps, the mean of the others stands in for it."""

import functools
from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from saew_jax._algorithms.losses import Loss

# Of the search for the best convex mix, whose loss is printed to six digits.
_SEARCH = {"maxiter": 2000, "maxcor": 30, "ftol": 1e-12, "gtol": 1e-10}


class Comparison(NamedTuple):
    """Each row's loss, as a mean over the heads."""

    mixture: np.ndarray
    uniform: np.ndarray
    best_expert: np.ndarray
    best_convex: np.ndarray
    best_experts: tuple[int, ...]  # for each head


def compared(predictions: np.ndarray, forecasts: np.ndarray, y: np.ndarray, losses: Sequence[Loss]) -> Comparison:
    """For predictions of (rows, heads) and forecasts of (rows, heads, experts)."""
    with jax.enable_x64():
        heads = [_of_head(predictions[:, k], forecasts[:, k], y, loss) for k, loss in enumerate(losses)]
    mixture, uniform, best_expert, best_convex = np.mean([head[:-1] for head in heads], 0)
    return Comparison(mixture, uniform, best_expert, best_convex, tuple(head.best_experts[0] for head in heads))


def _of_head(predictions: np.ndarray, forecasts: np.ndarray, y: np.ndarray, loss: Loss) -> Comparison:
    def row_losses(predictions: np.ndarray) -> np.ndarray:
        return np.asarray(loss(jnp.asarray(predictions, float), jnp.asarray(y, float)))

    uniform = np.nanmean(forecasts, 1)
    filled = np.where(np.isnan(forecasts), uniform[:, None], forecasts)
    best = int(np.argmin(np.nan_to_num([row_losses(expert).mean() for expert in filled.T], nan=np.inf)))
    rivals = predictions, uniform, filled[:, best], _best_convex(filled, best, y, loss)
    mixture, of_uniform, of_best, of_convex = map(row_losses, rivals)
    return Comparison(mixture, of_uniform, of_best, of_convex, (best,))


def _best_convex(forecasts: np.ndarray, best: int, y: np.ndarray, loss: Loss) -> np.ndarray:
    """Its predictions. The search starts from the best expert, and moves less along those that are far from it."""
    from scipy import optimize  # which only a summary needs

    base, gaps = forecasts[:, best], forecasts - forecasts[:, best, None]
    distances = abs(gaps).mean(0)
    nearest = distances.min(where=distances > 0, initial=np.inf)
    scales, start = (
        np.divide(nearest, distances, np.ones(len(distances)), where=distances > 0),
        np.zeros(len(distances)),
    )
    start[best], data = 1, (*map(jnp.asarray, (scales, base, gaps, y)), loss)
    unit = abs(float(_mean_loss(start, *data)[0])) or 1

    def objective(amounts: np.ndarray) -> tuple[float, np.ndarray]:
        value, gradient = _mean_loss(amounts, *data)
        return float(value) / unit, np.asarray(gradient) / unit

    found = optimize.minimize(objective, start, jac=True, bounds=optimize.Bounds(0), options=_SEARCH).x * scales
    return base + gaps @ found / found.sum()


@functools.partial(jax.jit, static_argnums=5)
@jax.value_and_grad
def _mean_loss(amounts: Array, scales: Array, base: Array, gaps: Array, y: Array, loss: Loss) -> Array:
    weights = amounts * scales
    return loss(base + gaps @ weights / weights.sum(), y).mean()
