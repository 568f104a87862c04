"""Algorithm 3 as printed: doubling sessions, a grid of SAEW runs in each, and BOA over their clipped forecasts."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._algorithms import ball, boa, losses, saew
from .._algorithms.sums import matmul
from . import grid as grids

Grid = Callable[[int, float], np.ndarray]  # (session, Y) -> rows of (d0, alpha, U, B)
_CHUNK_FLOATS = 2**17  # instances times dimension, in one sweep


class Predictor(NamedTuple):
    """f bar: a mixture of clipped linear forecasts."""

    thetas: Array  # (experts, dim)
    weights: Array  # (experts,)
    Y: float


def predict(predictor: Predictor, X: Array) -> Array:
    forecasts = jnp.clip(matmul(X, predictor.thetas.T), -predictor.Y, predictor.Y)
    return matmul(forecasts, predictor.weights)


def _spans(dim: int, j: int, Y: float) -> tuple[range, list[tuple[int, int, range]]]:
    """The exponents of U; and for each d0 > 0 and exponent of B, the exponents of alpha."""
    scales = range(-2 * j, 2 * j + math.ceil(2 * math.log2(Y)) + 1)
    return scales, [
        (2**k, b, range(-2 * j + math.ceil(b + k - 2 * math.log2(Y)), j + k + 1))
        for k in range((dim - 1).bit_length() + 1)
        for b in scales
    ]


def grid_size(dim: int, j: int, Y: float) -> int:
    scales, spans = _spans(dim, j, Y)
    return 1 + len(scales) * sum(len(alphas) for _, _, alphas in spans)


def full_grid(dim: int, j: int, Y: float) -> np.ndarray:
    """G_j. Every point with d0 = 0 is the zero predictor, and one of them stands for all."""
    scales, spans = _spans(dim, j, Y)
    points = [(d0, 2.0**a, 2.0**u, 2.0**b) for d0, b, alphas in spans for a in alphas for u in scales]
    return np.array([(0, 1.0, 1.0, 1.0), *points])


def representatives(points: np.ndarray, dim: int, steps: int, subroutine: ball.Subroutine) -> np.ndarray:
    """For each point, the index of the first one whose estimate after `steps` steps is the same on any data.

    Err >= b' B > (b + 1/2) B, so the first session cannot end while 16 d0 (b + 1/2) B >= alpha U steps. Until it
    does, d0 and alpha only scale epsilon, and the estimate depends on U and B alone.
    """
    d0, alpha, U, B = points.T
    unaccelerated = 16 * d0 * (subroutine.constants(dim)[1] + 0.5) * B >= alpha * U * steps
    keys = points.copy()
    keys[unaccelerated, :2] = -1
    _, first, kind = np.unique(keys, axis=0, return_index=True, return_inverse=True)
    return first[kind]


def estimates(points: np.ndarray, X: Array, y: Array, delta: float, subroutine: ball.Subroutine) -> Array:
    """Theta tilde of each point after the given rows. It is zero before any, and wherever d0 = 0."""
    dim = X.shape[1]
    thetas = np.zeros((len(points), dim), X.dtype)
    live = np.flatnonzero((points[:, 0] > 0) & (len(y) > 0))
    size = min(max(_CHUNK_FLOATS // dim, 1), 4096, 1 << max(len(live) - 1, 0).bit_length())
    for start in range(0, len(live), size):
        chunk = live[start : start + size]
        d0, alpha, U, B = np.pad(points[chunk], [(0, size - len(chunk)), (0, 0)], mode="edge").T
        params = saew.Params(dim, d0, alpha, U, B, np.full(size, delta), subroutine)
        state = grids.sweep(saew.init, saew.step, params, X, y, loss=losses.square).state
        thetas[chunk] = np.asarray(state.estimate)[: len(chunk)]
    return jnp.asarray(thetas)


@jax.jit
def mix(thetas: Array, owners: Array, X: Array, y: Array, Y: float) -> tuple[Array, Array]:
    """BOA over experts of which the k-th is `thetas[owners[k]]`: its predictions, and the mean weights of `thetas`."""
    start = boa.init(boa.Params(len(owners)))

    def row(carry: tuple[boa.State, Array], data: tuple[Array, Array]) -> tuple[Any, Array]:
        state, weights = carry
        forecasts = jnp.clip(matmul(thetas, data[0]), -Y, Y)[owners]
        prediction = jnp.sum(state.weights * forecasts)
        grad = 2 * (prediction - data[1]) * (forecasts - prediction)
        return (boa.step(state, grad), weights + state.weights), prediction

    (_, weights), predictions = lax.scan(row, (start, jnp.zeros_like(start.weights)), (X, y))
    return predictions, jax.ops.segment_sum(weights, owners, len(thetas)) / weights.sum()


def clipping_range(y: np.ndarray, j: int, Y: float | None) -> float:
    """The given Y, or else the power of two that covers the targets before session j."""
    if Y is not None:
        return Y
    largest = float(np.abs(y[: 2**j - 1]).max(initial=0))
    return 2.0 ** math.ceil(math.log2(largest)) if largest else 1.0


def run(
    X: Array, y: Array, Y: float | None, delta: float, grid: Grid, subroutine: ball.Subroutine
) -> tuple[Array, list[Predictor]]:
    """The predictions f hat, and f bar for each session that ended. Row t of the paper is X[t - 1]."""
    predictions, predictors = [], []
    for j in range(len(y).bit_length()):
        first, stop = 2**j - 1, 2 ** (j + 1) - 1
        bound = clipping_range(np.asarray(y), j, Y)
        points = grid(j, bound)
        distinct, owners = np.unique(representatives(points, X.shape[1], first, subroutine), return_inverse=True)
        thetas = estimates(points[distinct], X[:first], y[:first], delta / (2 * (j + 1) ** 2), subroutine)
        made, weights = mix(thetas, owners, X[first:stop], y[first:stop], bound)
        predictions.append(made)
        if stop <= len(y):
            predictors.append(Predictor(thetas, weights, bound))
    return jnp.concatenate(predictions), predictors
