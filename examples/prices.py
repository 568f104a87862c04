"""Day-ahead electricity prices by `ar`: each hour is a series, with a step for each day.

    python examples/prices.py NP.csv PJM.csv DE.csv

Each file is a market of the benchmark of Lago, Marcjasz, De Schutter and Weron (2021), with a row for each hour of
whole days. Its columns are the time, two day-ahead forecasts of load or wind, and the price, in that order.
"""

import sys
from pathlib import Path

import jax
import numpy as np

from saew_jax import ar

HOURS, LAGS, FIRST_DAYS, TEST_DAYS = 24, 14, 56, 728


def read(path: str | Path) -> np.ndarray:
    """(days, 24, 3), with the price last."""
    return np.loadtxt(path, delimiter=",", skiprows=1, usecols=(1, 2, 3)).reshape(-1, HOURS, 3)


def forecasts(market: np.ndarray) -> np.ndarray:
    """Of each day but the first, from the day before."""
    centre, spread = np.median(market[:FIRST_DAYS], (0, 1)), market[:FIRST_DAYS].std((0, 1))
    tamed = np.arcsinh((market - centre) / spread)  # prices spike
    # Known of tomorrow: each hour's own load and wind, the weekday, and all of today's prices.
    common = np.hstack([np.eye(7)[np.arange(len(market) - 1) % 7], tamed[:-1, :, 2]])
    known = np.dstack([tamed[1:, :, :2], common[:, None].repeat(HOURS, 1)])

    def one_day(state: ar.State, day: tuple[np.ndarray, np.ndarray]) -> tuple[ar.State, jax.Array]:
        state = ar.step(state, *day)
        return state, state.forecast[0]

    start = ar.init(ar.Params(series=HOURS, horizon=1, lags=LAGS, covariates=known.shape[-1]))
    return centre[2] + spread[2] * np.sinh(jax.lax.scan(one_day, start, (tamed[:-1, :, 2], known[:, None]))[1])


if __name__ == "__main__":
    for path in sys.argv[1:] or sys.exit(__doc__):
        prices = (market := read(path))[..., 2]
        ours, naive = (np.abs(each - prices[1:])[-TEST_DAYS:].mean() for each in (forecasts(market), prices[:-1]))
        print(f"{Path(path).stem}: MAE {ours:.3f}; repeating the day before, {naive:.3f}")
