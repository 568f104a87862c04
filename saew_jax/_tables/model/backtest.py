"""`backtest`: what a live model would have said."""

from typing import Any, NamedTuple

import numpy as np

from ..engine.forecasting import Forecasts
from ..learning.chunks import Chunk
from ..learning.describing import Options
from .fitting import model_of
from .model import Model, contents


class Backtest(NamedTuple):
    """The result of `backtest`.

    Attributes:
        predictions: Each row's forecast.
        lower: The lower bound of its interval, or None without a `coverage`.
        upper: The upper one.
        model: After the last row.

    >>> from saew_jax import backtest
    >>> run = backtest([[0.0], [1.0], [2.0]], [5.0, 5.0, 5.0], coverage=0.9)
    >>> run.predictions.tolist(), run.upper[:2].tolist(), run.model.rows
    ([0.0, 5.0, 5.0], [inf, inf], 3)
    """

    predictions: np.ndarray
    lower: np.ndarray | None
    upper: np.ndarray | None
    model: Model


def backtest(X: object, y: object = None, **options: Any) -> Backtest:
    """Forecast each row from the rows before it, as a loop of `Model.forecast` and `Model.update` would.

    The first row has no model yet: its linear prediction is 0. The first two have infinite intervals. Leave a warm-up
    out of any score. With a `delay`, row t is forecast from the rows up to t - 1 - delay, and the warm-up is longer.

    Args:
        X: The rows in time order, as for `fit`.
        y: One target a row.
        **options: Any of `fit`'s. With `coverage`, the result has the bounds that `Model.interval` would have given.

    >>> import numpy as np
    >>> from saew_jax import backtest
    >>> rng = np.random.default_rng(0)
    >>> X = rng.normal(size=(1000, 5))
    >>> y = 2 * X[:, 3] + rng.normal(size=1000)
    >>> run = backtest(X, y, coverage=0.9)
    >>> np.mean((run.lower <= y) & (y <= run.upper)).round(1).item()
    0.9
    """
    parts: list[Forecasts] = []
    given = Chunk(X, y, *(options.pop(name, None) for name in Chunk._fields[2:]))
    model = model_of(given, Options(**options), parts.append)
    inside, (values, radii) = contents(model), map(np.concatenate, zip(*parts, strict=True))
    predictions = inside.presented(values, X)
    if options.get("coverage") is None:
        return Backtest(predictions, None, None, model)
    lower, upper = (inside.presented(each, X) for each in inside.description.config.bounds(values, radii))
    return Backtest(predictions, lower, upper, model)
