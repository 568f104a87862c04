"""Algorithm 3 as users call it."""

import functools
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax.numpy as jnp
import numpy as np

from .._algorithms import ball, losses
from .._algorithms.contract import check, check_size
from .._drivers import doubling
from .._tables.inputs import arrays
from .drivers import checked_data

_FORECASTS = 2**24  # held at once by `predict`
_LARGEST_FLOATS = 2**30  # in the estimates of one session


@dataclass(frozen=True, eq=False)
class Calibrated:
    """The result of `calibrate`.

    Attributes:
        predictions: Each row's, from the rows before it.
        grid_sizes: The number of points in each session's grid.

    >>> import numpy as np
    >>> from saew_jax import calibrate
    >>> result = calibrate(np.ones((3, 1)), np.ones(3), Y=1.0)
    >>> result.predictions.shape, result.grid_sizes
    ((3,), (2, 101))
    """

    predictions: np.ndarray
    grid_sizes: tuple[int, ...]
    _predictors: tuple[doubling.Predictor, ...]

    def predict(self, X: object, *, session: int = -1) -> np.ndarray:
        r"""The paper's :math:`\tilde f`: the averaged predictor of the last session that ended. It is not linear.

        Args:
            X: The rows to predict.
            session: The number of an earlier session, to use that one's.

        >>> import numpy as np
        >>> from saew_jax import calibrate
        >>> calibrate(np.ones((3, 1)), np.ones(3), Y=1.0).predict(np.ones((5, 1))).shape
        (5,)
        """
        if not -len(self._predictors) <= session < len(self._predictors):
            raise ValueError(f"session must be below {len(self._predictors)}, the number that ended, got {session}.")
        predictor, table = self._predictors[session], arrays.Matrix(X)
        arrays.require_width(table, predictor.thetas.shape[1])
        rows = table.whole()
        parts = np.array_split(rows, min(len(rows), 1 + len(rows) * len(predictor.weights) // _FORECASTS))
        return np.concatenate([doubling.predict(predictor, jnp.asarray(part)) for part in parts])


def calibrate(
    X: object,
    y: object,
    *,
    Y: float | None = None,
    delta: float = 0.05,
    grid: Callable[[int, float], Any] | None = None,
    subroutine: ball.Subroutine = ball.BOA,
    max_points: int = 200_000,
) -> Calibrated:
    """The paper's Algorithm 3, for the square loss. It is a reference that replays rows: for data, use `fit`.

    Args:
        X: The rows. No intercept is added.
        y: The targets.
        Y: A bound on the targets' size. Without it, each session uses the power of two that covers the earlier targets.
        delta: The probability of failure.
        grid: A function from the session j and Y to rows of (d0, alpha, U, B), in place of the paper's G_j.
        subroutine: What SAEW accelerates.
        max_points: The size of grid past which the call is refused before any work.

    >>> import numpy as np
    >>> from saew_jax import calibrate
    >>> X = np.random.default_rng(0).uniform(-1, 1, size=(31, 2))
    >>> result = calibrate(X, X[:, 0], grid=lambda j, Y: [(1, 4096.0, 1.0, 1.0), (0, 1.0, 1.0, 1.0)])
    >>> result.predict(X).shape
    (31,)
    """
    X, y = checked_data("X", X, y, jnp.result_type(float), losses.square)
    check("delta", delta, "strictly between 0 and 1")
    check_size("max_points", max_points)
    targets, dim = np.asarray(y), X.shape[1]
    if Y is not None:
        check("Y", Y)
        if (outside := np.abs(targets) > targets.dtype.type(Y)).any():
            at = outside.argmax()
            raise ValueError(f"y has {targets[at]:g} at row {at}, beyond Y={Y:g}. Raise Y, or leave it out.")
    ranges = [doubling.clipping_range(targets, j, Y) for j in range(len(y).bit_length())]
    if grid is None:
        points: doubling.Grid = functools.partial(doubling.full_grid, dim)
        sizes = [doubling.grid_size(dim, j, bound) for j, bound in enumerate(ranges)]
    else:
        points = functools.cache(lambda j, bound: _checked_points(grid(j, bound)))
        sizes = [len(points(j, bound)) for j, bound in enumerate(ranges)]
    limit = min(max_points, _LARGEST_FLOATS // dim)
    if max(sizes) > limit:
        remedy = "raise max_points" if limit == max_points else "fewer columns (their estimates fill the memory)"
        raise ValueError(
            f"The grid of session {np.argmax(sizes)} has {max(sizes):,} points, past the limit of {limit:,}. "
            f"Pass a thinner `grid` or fewer rows, or {remedy}. `saew_jax.fit` needs no grid."
        )
    predictions, predictors = doubling.run(X, y, Y, delta, points, subroutine)
    return Calibrated(np.asarray(predictions), tuple(sizes), tuple(predictors))


def _checked_points(points: Any) -> np.ndarray:
    points = arrays.as_array("grid", points)
    if points.ndim != 2 or points.shape[1] != 4 or not len(points):
        raise ValueError(f"grid must return rows of (d0, alpha, U, B), got shape {points.shape}.")
    check("grid's d0", points[:, 0], "a non-negative integer")
    check("grid's alpha, U and B", points[:, 1:])
    return points.astype(float)
