"""`aggregate` and its result."""

import contextlib
import functools
from collections.abc import Sequence
from dataclasses import dataclass, replace
from numbers import Integral
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from .. import _flax  # noqa: F401
from .._algorithms import losses
from .._algorithms.losses import Loss
from .._drivers.mixing import hindsight, loop, rules
from .._losses.quantile import Quantile
from .._tables.inputs import arrays
from .._warning import warn
from . import forecasts as reading
from . import mixture
from .drivers import checked_targets, require_loss


class _Triple(NamedTuple):
    predictions: Any
    weights: Any
    state: Any


class Aggregation(_Triple):
    """The result of `aggregate`.

    It prints its loss beside those of the uniform mean, the best expert and the best convex mix in hindsight.

    Attributes:
        predictions: Each row's mixture, from the targets before it.
        weights: Those behind each of them.
        state: After the last row, to go on from. It has `weights` and `skipped`. Under "boa" or "mlpoly", without a
            delay or a quantile, it is that module's `State`.

    >>> import numpy as np
    >>> from saew_jax import aggregate
    >>> result = aggregate([[1.0, 3.0], [2.0, 4.0]], [1.0, 2.0], rule="mlpoly")
    >>> result.predictions.tolist(), result.predict([[5.0, 9.0], [np.nan, 9.0]]).tolist()
    ([2.0, 2.0], [5.0, 9.0])
    >>> result
    Aggregation: mlpoly, 2 rows, 2 experts
      forecast          mean loss      RMSE
      this mixture            0.5  0.707107
      uniform mean              1         1
      best expert (x0)          0         0
      best convex mix           0         0
    Largest weights now: x0 1
    """

    # Not an item, so that the result unpacks into three. JAX's transformations leave it behind.
    _record: "Record | None" = None

    @property
    def names(self) -> tuple[str, ...] | None:
        """The experts' names if they came in a frame, in the order of `weights`."""
        return _series(self.state).learners.params.names

    def predict(self, forecasts: Any) -> Any:
        """Mix the rows that come next, whose targets are not known yet, into a NumPy array.

        Args:
            forecasts: Rows as for `aggregate`, or one row alone. Under a `delay`, start with the row after the last
                one learned: each of the first `delay` rows may use one more target than the row before it.

        >>> from saew_jax import aggregate
        >>> aggregate([[1.0, 3.0]], [1.0], rule="mlpoly").predict([5.0, 9.0]).item()
        5.0
        """
        state, is_one = _series(self.state), not arrays.is_frame(forecasts) and np.ndim(forecasts) == 1
        values = _read(arrays.one_row(forecasts) if is_one else forecasts, state).values
        is_traced = _is_traced(values, state)
        with contextlib.nullcontext() if is_traced else jax.enable_x64():
            predictions = state.shaped(loop.predict(state, jnp.asarray(values, float))[0])
        predictions = predictions if _is_traced(predictions) else np.asarray(predictions)  # type: ignore[assignment]
        return predictions[0] if is_one else predictions

    def __repr__(self) -> str:
        return super().__repr__() if self._record is None else mixture.summary(review(self))


@dataclass(frozen=True)
class Record:
    """The rows behind a result. They are compared with hindsight's choices when that is first asked for."""

    forecasts: np.ndarray
    y: np.ndarray
    predictions: np.ndarray
    losses: Sequence[Loss]
    is_square: bool

    @functools.cached_property
    def comparison(self) -> hindsight.Comparison:
        return hindsight.compared(self.predictions, self.forecasts, self.y, self.losses)

    def __getstate__(self) -> dict[str, object]:
        """A loss may be a lambda, which cannot be pickled."""
        return {"comparison": self.comparison, "is_square": self.is_square}


def review(result: Aggregation) -> mixture.Review:
    """For the summary and the plots."""
    if result._record is None:
        raise ValueError("This result was rebuilt or traced, and no longer holds its rows. Pass that of `aggregate`.")
    state, record = _series(result.state), result._record
    size, rule = state.learners.params.n_experts, str(rules.name_of(state.learners))
    now = np.asarray(state.weights).reshape(-1, size).mean(0)
    return mixture.Review(rule, expert_names(result), now, record.comparison, record.is_square)


def expert_names(result: Aggregation) -> tuple[str, ...]:
    return result.names or tuple(f"x{k}" for k in range(result.weights.shape[-1]))


def aggregate(
    forecasts: object,
    y: object,
    *,
    loss: Loss = losses.square,
    state: Any = None,
    rule: str | None = None,
    delay: int | None = None,
    quantile: float | Sequence[float] | None = None,
) -> Aggregation:
    r"""Mix the experts' forecasts, predicting each row before learning from it.

    The forecasts :math:`f` of a row give the prediction :math:`p = \langle w, f \rangle`. The rule then moves the
    weights :math:`w` on the gradient :math:`\ell'(p, y) \, f`.

    Args:
        forecasts: An array or a frame with a column for each expert. NaN means that the expert sleeps. With a list of
            quantiles, it may also be an array of (rows, quantiles, experts).
        y: One target a row.
        loss: A convex function of (prediction, y).
        state: That of an earlier result, to go on from it with the same rule, delay and quantiles. Or one from
            `boa.init` or `mlpoly.init`, to set a prior.
        rule: "boa" (the default), "mlpoly", or "adaptive", which forgets as fast as the experts take turns.
        delay: By how many rows each target comes late. At 0, the default, a row uses the targets of all before it.
            With a delay, the weights leave the plain mean only as far as that has paid on late targets.
        quantile: A level, or a list of levels, to mix under the pinball loss. The predictions never cross.

    >>> import numpy as np
    >>> from saew_jax import aggregate
    >>> result = aggregate([[1.0, 5.0], [1.0, 5.0], [np.nan, 5.0]], [1.0, 1.0, 1.0])
    >>> result.predictions[0].item(), bool(result.predictions[1] < 3), result.predictions[2].item()
    (3.0, True, 5.0)
    """
    require_loss(loss)
    start, values = _started(forecasts, state, rule, _checked_delay(delay), _checked_levels(quantile))
    if start.quantile is not None and loss is not losses.square:
        raise ValueError("loss cannot go with quantile, which sets the pinball loss. Pass one of them.")
    y, dtype = checked_targets(arrays.aligned(forecasts, "y", y), len(values)), start.first.weights.dtype
    is_wide = not _is_traced(values, y, start) and dtype == np.float32 and reading.need_float64(values, y)
    with jax.enable_x64() if is_wide else contextlib.nullcontext():
        made, weights, end = loop.run(start, *(jnp.asarray(a, float if is_wide else dtype) for a in (values, y)), loss)
        predictions = end.shaped(made)
    is_plain = not end.delay and end.quantile is None
    if _is_traced(predictions):
        return Aggregation(predictions, end.shaped(weights), end.first if is_plain else end)
    _warn_if_skipped(int(end.skipped - start.skipped))
    # Outside its 64-bit mode, JAX would round these at their first use.
    predictions = np.asarray(predictions) if is_wide else predictions  # type: ignore[assignment]
    result = Aggregation(predictions, end.shaped(weights), end.first if is_plain else end)
    is_square = end.quantile is None and loss is losses.square
    result._record = Record(np.array(values, float), y.copy(), np.asarray(made), end.head_losses(loss), is_square)
    return result


def _started(
    forecasts: object, state: Any, rule: str | None, delay: int | None, quantile: float | tuple[float, ...] | None
) -> tuple[loop.State, Any]:
    """The state to start from, and the forecasts in its order."""
    if rule is not None and (not isinstance(rule, str) or rule not in rules.RULES):
        raise ValueError(f"rule must be one of {', '.join(map(repr, rules.RULES))}, got {rule!r}.")
    if state is None:
        state = rules.RULES[rule or "boa"].init(reading.count_experts(forecasts))
    start = _series(state, delay or 0, quantile)
    settled = {"rule": rules.name_of(start.learners), "delay": start.delay, "quantile": start.quantile}
    for (name, its), asked in zip(settled.items(), (rule, delay, quantile), strict=True):
        if asked is not None and asked != its:
            raise ValueError(f"{name}={asked!r} differs from that of state, {its!r}. Leave it out, or start afresh.")
    values, names = _read(forecasts, start)
    params = replace(start.learners.params, names=names)
    return replace(start, learners=replace(start.learners, params=params)), values  # type: ignore[arg-type]


def _series(state: Any, delay: int = 0, quantile: float | tuple[float, ...] | None = None) -> loop.State:
    if isinstance(state, loop.State):
        return loop.guarded(state)
    if rules.name_of(state) is None:
        raise ValueError(f"state must be an earlier result's, or BOA's or ML-Poly's, got {type(state).__name__}.")
    return loop.init(state, delay, quantile)


def _read(forecasts: object, state: loop.State) -> reading.Forecasts:
    params = state.first.params
    found = reading.read(forecasts, state.heads, params.names)
    reading.require_experts(found.values, params.n_experts, params.prior)
    return found


def _checked_delay(delay: object) -> int | None:
    if delay is None:
        return None
    if isinstance(delay, bool) or not isinstance(delay, Integral) or int(delay) < 0:
        raise ValueError(f"delay must be a non-negative whole number of rows, got {delay!r}.")
    return int(delay)


def _checked_levels(quantile: object) -> float | tuple[float, ...] | None:
    if quantile is None:
        return None
    levels = tuple(head.tau for head in Quantile().heads(quantile))
    return levels if np.ndim(np.asarray(quantile)) else levels[0]


def _is_traced(*trees: object) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(trees))


def _warn_if_skipped(count: int) -> None:
    if count:
        warn(
            f"Learning was skipped {count} time(s), on rows where the loss's gradient is not finite in the state's "
            "float type. Rescale the forecasts and y, or check the loss."
        )
