"""The refit's state, and its statistics with the page in hand."""

from typing import NamedTuple

import jax
import numpy as np

from ...arrays import Device, Host, Side
from ...config import Config
from ...linear import Units
from ...losses import Loss
from ...losses.base import Smoothing
from ...pages import Page
from .. import surrogate
from ..protocol import Context
from ..surrogate import Quadratic, Scores, View
from . import selection, working_set

# Four units of log-odds take a probability from 0.5 to 0.98. A loss with a kink fits both numbers to its residuals.
_FIRST_SMOOTHING = Smoothing(bandwidth=np.float64(1), max_step=np.float64(4))
# This share of a screened working set stays free for newcomers.
_FREE_SHARE = 0.5


class State(NamedTuple):
    work: working_set.WorkingSet
    theta: Host  # the intercept at the origin, then one slope for each column of the working set
    dispersion: float
    smoothing: Smoothing
    scores: Scores

    @staticmethod
    def blank(dim: int, size: int) -> "State":
        scores = jax.device_put(Scores(np.zeros(dim), np.zeros(())))  # type: ignore[arg-type]
        return State(working_set.empty(np.arange(size)), np.zeros(size + 1), np.float64(0), _FIRST_SMOOTHING, scores)

    @property
    def in_use(self) -> Host:
        return self.work.columns[self.theta[1:] != 0]

    @property
    def has_past(self) -> bool:
        return float(self.work.past.weight) > 0

    def overflows(self, config: Config) -> bool:
        """Whether the working set is as large as it gets, and still leaves columns out."""
        return config.largest_working_set == len(self.work.columns) < config.dim

    def view(self, units: Units[Side], loss: Loss) -> View:
        return View(self.work.columns, units.origin, units.y_origin, loss, self.smoothing)


def expanded(state: State, page: Page, context: Context, lasting: bool = False) -> Quadratic[Device]:
    view = state.view(context.after, context.loss)
    return surrogate.expand(state.work.past, page, view, state.theta, np.bool_(lasting))


def residuals(state: State, page: Page, context: Context) -> Host:
    return np.asarray(surrogate.residuals(page, state.view(context.after, context.loss), state.theta))


def solve(state: State, page: Page, context: Context) -> tuple[selection.Candidates, Quadratic[Host]]:
    """The candidate models on the past and the page, and those statistics."""
    config, work, columns = context.config, state.work, context.after.columns.on_host()
    total = expanded(state, page, context).on_host()

    def deviances(thetas: Host) -> Host:
        return np.asarray(surrogate.deviances(work.past, page, state.view(context.after, context.loss), thetas))

    variance = (columns.variance * columns.varies)[work.columns]
    sd = np.sqrt(variance * np.maximum(1 - work.unseen / total.weight, 0))
    largest = min(config.dim if len(sd) == config.dim else int(len(sd) * (1 - _FREE_SHARE)), config.cap)
    return selection.solve(total, sd, max(int(columns.varies.sum()), 1), largest, context.loss, deviances), total
