"""Day-ahead electricity prices on LEAR's columns: 24 models, their variants and a mixture, in one scan."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

import saew_jax
from examples.prices import TEST_DAYS
from saew_jax import glm

# The columns of LEAR, the benchmark's reference: the days that prices and forecasts are taken from, then the weekday.
PRICE_LAGS, FORECAST_LAGS = (1, 2, 3, 7), (0, 1, 7)
# In days: each member's half-life, and the window that scales its columns. The first window is LEAR's longest.
MEMBERS = (1000, 1456), (1000, 14), (300, 364), (100, 56)
States = tuple[glm.State, object]


class Days(NamedTuple):
    """Each day as one member sees it: a price is centre + spread * sinh(y)."""

    X: np.ndarray  # (days, 247)
    y: np.ndarray  # (days, 24)
    centre: np.ndarray  # (days, 1)
    spread: np.ndarray  # (days, 1)


def scaled(market: np.ndarray, window: int) -> Days:
    """Every day that has a week before it, as asinh((value - median) / (MAD / 0.6745)) over the days before it."""
    days = np.arange(max(PRICE_LAGS), len(market))
    centres, spreads = np.zeros((2, len(days), 1, 3))
    for k, day in enumerate(days):
        past = market[max(0, day - window) : day].reshape(-1, 3)
        centres[k] = np.median(past, 0)
        spreads[k] = np.median(np.abs(past - centres[k]), 0) / 0.6745

    def lagged(lag: int) -> np.ndarray:
        return np.arcsinh((market[days - lag] - centres) / spreads)

    columns = [lagged(lag)[..., 2] for lag in PRICE_LAGS]
    columns += [lagged(lag)[..., series] for series in (0, 1) for lag in FORECAST_LAGS]
    return Days(np.hstack([*columns, np.eye(7)[days % 7]]), lagged(0)[..., 2], centres[..., 2], spreads[..., 2])


@jax.jit
def backtest(half_lives: Array, days: Days, prices: Array) -> tuple[Array, Array]:
    """Each member's forecasts, (days, members, hours), and their mixture. `days` has an axis of members second."""
    dim, hours = days.X.shape[-1], prices.shape[-1]
    models = jax.vmap(lambda half_life: glm.init(glm.Params(dim, targets=hours, half_life=half_life)))(half_lives)
    # A mixture for each hour, under the absolute error. A row on which all members agree only opens its state.
    mix = jax.vmap(functools.partial(saew_jax.aggregate, rule="adaptive", quantile=0.5))
    mixers = mix(jnp.zeros((hours, 1, len(half_lives))), jnp.zeros((hours, 1))).state

    def one_day(states: States, today: tuple[Days, Array]) -> tuple[States, tuple[Array, Array]]:
        (models, mixers), (day, price) = states, today
        forecasts = day.centre + day.spread * jnp.sinh(jax.vmap(glm.State.predict)(models, day.X))
        mixture, _, mixers = mix(forecasts.T[:, None], price[:, None], state=mixers)  # predicts, then learns
        return (jax.vmap(glm.step)(models, (day.X, day.y)), mixers), (forecasts, mixture[:, 0])

    return jax.lax.scan(one_day, (models, mixers), (days, prices))[1]


def errors(market: np.ndarray, members: tuple[tuple[int, int], ...] = MEMBERS) -> list[float]:
    """The mean absolute error over the test days, of each member and then of the mixture."""
    days = jax.tree.map(lambda *each: np.stack(each, 1), *(scaled(market, window) for _, window in members))
    prices = market[max(PRICE_LAGS) :, :, 2]
    forecasts, mixture = backtest(np.array([half_life for half_life, _ in members], float), days, prices)
    return [float(np.abs(each - prices)[-TEST_DAYS:].mean()) for each in (*forecasts.swapaxes(0, 1), mixture)]
