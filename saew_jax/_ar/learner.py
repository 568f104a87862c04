"""`ar`'s settings, state and step."""

from dataclasses import replace
from numbers import Real
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike, DTypeLike

from .. import _intervals as intervals
from .._algorithms import quick
from .._algorithms.contract import beside, check_size, float_type, on_device, pytree, require_state, static, unshared
from .._algorithms.control import varying_like
from .._algorithms.sums import ratio
from .._glm.rows import numbers
from . import members, mixture
from .history import History, pushed

# 4 GiB in float32, and a step needs several copies.
_MOST_NUMBERS = 2**30


@pytree
class Params:
    """Nothing in them is tuned, and none can be traced. The state grows with `series` * (`lags` + `horizon`)^2.

    Args:
        series: How many are forecast together. They may be in any units.
        horizon: The number of steps ahead.
        lags: The number of past values that a forecast uses. Give it two or three seasons, if there are any.
        coverage: The share of values that the intervals are to hold, at each step ahead.
        covariates: The number of quantities that are known `horizon` steps in advance. Each costs as much as
            2 * `horizon` lags.
        dtype: The state's float type: float32, or float64 in JAX's 64-bit mode.

    >>> from saew_jax import ar
    >>> ar.init(ar.Params(series=3, horizon=2, lags=8)).forecast.shape
    (2, 3)
    """

    series: int = static()
    horizon: int = static()
    lags: int = static()
    coverage: float = static(default=0.9)
    covariates: int = static(default=0)
    dtype: DTypeLike | None = static(default=None)


class Issued(NamedTuple):
    """One step's forecasts, (horizon, series)."""

    changes: Array  # with a last axis of members
    mixed: Array  # the mixture of those
    forecast: Array
    radius: Array


@pytree
class State:
    """The forecasts for the steps after the last value. Each array is (horizon, series), in the series' own units.

    Attributes:
        params: Those of `init`.
        forecast: The mean. It is zero until the series has had a value.
        lower: The lower bound of its interval. Until a forecast that far ahead has met its target, the interval is
            merely wide: the series' largest size so far, to either side.
        upper: The upper one.

    >>> from saew_jax import ar
    >>> state = ar.init(ar.Params(series=1, horizon=2, lags=8))
    >>> state.lower.shape, state.upper.shape
    ((2, 1), (2, 1))
    """

    params: Params
    history: History
    ahead: Array | None  # (horizon, series, covariates), as last given
    members: members.Members
    mixtures: mixture.Mixture  # with leading axes of steps ahead and of series
    tracker: intervals.Tracker[Array]
    issued: Issued  # a queue of the last `horizon`

    @property
    def forecast(self) -> Array:
        return self.issued.forecast[..., 0, :, :]

    @property
    def lower(self) -> Array:
        return self.forecast - self.issued.radius[..., 0, :, :]

    @property
    def upper(self) -> Array:
        return self.forecast + self.issued.radius[..., 0, :, :]


def init(params: Params) -> State:
    """The state before the first value.

    Args:
        params: The settings.

    >>> from saew_jax import ar
    >>> ar.init(ar.Params(series=2, horizon=1, lags=4)).forecast.tolist()
    [[0.0, 0.0]]
    """
    for name in "series", "horizon", "lags":
        check_size(name, getattr(params, name))
    if params.covariates != 0:
        check_size("covariates", params.covariates)
    if not (isinstance(params.coverage, Real) and 0 < params.coverage < 1):
        raise ValueError(f"coverage must be strictly between 0 and 1, such as 0.9, got {params.coverage!r}.")
    dtype, sizes = float_type(params.dtype), (params.series, params.horizon, params.lags, params.covariates)
    shape, count = (params.horizon, params.series), members.count(params.series)

    def state() -> State:
        zeros, queue = jnp.zeros(shape, dtype), jnp.zeros((params.horizon, *shape), dtype)
        return State(
            replace(params, coverage=float(params.coverage)),
            History.zeros(*sizes, dtype),
            jnp.full((*shape, params.covariates), jnp.nan, dtype) if params.covariates else None,
            members.init(*sizes, dtype),
            jax.vmap(jax.vmap(lambda _: mixture.init(count, dtype)))(zeros),
            intervals.init(zeros, float(params.coverage)),
            Issued(jnp.zeros((*queue.shape, count), dtype), queue, queue, queue),
        )

    if (size := sum(leaf.size for leaf in jax.tree.leaves(jax.eval_shape(state)))) > _MOST_NUMBERS:
        raise ValueError(
            f"The state would take {size * dtype.itemsize / 2**30:,.1f} GiB. "
            "Use fewer series at a time, a shorter horizon, or fewer lags or covariates."
        )
    return unshared(jax.jit(state)())


def step(state: State, y: ArrayLike, covariates: ArrayLike | None = None) -> State:
    """Take the next value of each series, learn from the forecasts that it settles, and forecast anew.

    Args:
        state: From `init` or the last `step`.
        y: (series,), raw. A NaN or an infinity is a gap in that series alone.
        covariates: Their values at the `horizon` steps after y, as they are known now: (horizon, covariates), or
            (horizon, series, covariates) if each series has its own. A gap counts as no change.

    >>> import jax, numpy as np
    >>> from saew_jax import ar
    >>> values = np.tile([10.0, 12.0, 17.0], 100)[:, None]
    >>> state = ar.init(ar.Params(series=1, horizon=4, lags=6))
    >>> state, _ = jax.lax.scan(lambda state, y: (ar.step(state, y), None), state, values)
    >>> state.forecast[:, 0].round().tolist()
    [10.0, 12.0, 17.0, 10.0]
    """
    require_state(state, __name__)
    if state.members.filled.ndim:
        raise ValueError("state holds several states. To step them at once, use `jax.vmap`.")
    params, dtype = state.params, state.tracker.scales.dtype
    values, ahead = numbers("y", y, dtype), None if covariates is None else numbers("covariates", covariates, dtype)
    if values.shape != (params.series,) and (values.shape or params.series > 1):
        raise ValueError(f"y must hold one value of each series, in shape ({params.series},), got {values.shape}.")
    shapes = (params.horizon, params.covariates), (params.horizon, params.series, params.covariates)
    if (got := getattr(ahead, "shape", None)) not in (shapes if params.covariates else [None]):
        wanted = "have shape {} or {}".format(*shapes) if params.covariates else "be declared in `Params`"
        raise ValueError(f"covariates must {wanted}, got {got}.")
    data = beside(state, jax.tree.map(on_device, (values.reshape(-1), ahead)))
    return (_advance_alone if quick.is_top_level(state, data) else _advance)(state, *data)


def _stepped(state: State, y: Array, ahead: Array | None) -> State:
    state = varying_like(state, *jax.tree.leaves((y, ahead)))
    horizon = state.params.horizon
    if ahead is not None and state.ahead is not None:
        ahead = jnp.broadcast_to(ahead.reshape(horizon, -1, ahead.shape[-1]), state.ahead.shape)
    expected = mixture.trust(state.mixtures)[0] * state.issued.mixed[0, 0]
    history = state.history.extended(y, expected, None if state.ahead is None else state.ahead[0])
    path = history.path(state.params.lags + horizon)
    grid, changes = members.step(state.members, history, path, ahead)
    changes = jnp.moveaxis(changes, 0, -1)

    # The forecast for step h that y settles was issued h steps ago, if its series had begun.
    settled = jax.tree.map(lambda queue: queue[np.arange(horizon), np.arange(horizon)], state.issued)
    delays, ages, unit = jnp.arange(horizon, dtype=y.dtype), history.ages.astype(y.dtype), grid.trend.reach[None]
    counts = history.is_known[:1] & (ages[None] > delays[:, None] + 1)
    change, target = (jnp.where(counts, each, jnp.nan) for each in (ratio(-path[1 : horizon + 1], unit), y[None]))
    issued = ratio(settled.changes, unit[..., None]), ratio(settled.mixed, unit)
    mixtures = mixture.step_each(state.mixtures, *issued, change, delays, ages)
    band = settled.forecast, settled.radius, jnp.ones_like(target)
    tracker = intervals.learn(state.tracker, *band, target, state.params.coverage, delays[:, None])

    mixed = mixture.mixed_each(mixtures.weights, changes)
    forecast = history.values[:1] + mixture.trust(mixtures) * mixed
    radius = jnp.where(jnp.isfinite(tracker.radii), tracker.radii, jnp.abs(history.values).max(0, keepdims=True))
    queue = pushed(state.issued, Issued(changes, mixed, forecast, radius))
    return State(state.params, history, ahead, grid, mixtures, tracker, queue)


_advance, _advance_alone = jax.jit(_stepped), quick.jit(_stepped, is_small=True)
