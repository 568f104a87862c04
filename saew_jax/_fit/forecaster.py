"""The model behind `forecast`: the final model of some rows ago, its *anchor*, and Newton steps since.

It follows from the rows alone, however they were cut into calls, and whether or not it was asked for on the way.
"""

import math
from typing import NamedTuple

import numpy as np

from .._arrays import Host
from .._losses import Loss
from .._losses.base import Smoothing
from . import final, stream
from .config import Config
from .experts import refit
from .experts.refit import tableau
from .linear import Linear, Units
from .result import Fitted
from .rows import Csr, Rows

# Anchors for each doubling of the rows, and for each half-life. A model that takes no steps needs more of them.
_ANCHORS, _ANCHORS_IF_FROZEN = (1, 2), (4, 4)
# A half-life brings them no closer than this many rows, since each costs a solve.
_CLOSEST = 128
# A step costs the cube of the columns in use. It takes this many rows, or one for every so many columns.
_STEP_ROWS, _COLUMNS_PER_ROW = 4, 16
# As a share of the diagonal. It keeps the Hessian invertible after a wild row.
_RIDGE = 1e-12


class Steps(NamedTuple):
    """What Newton's method needs."""

    hessian: Host  # of the loss so far, with the intercept first
    prior: float  # added to its diagonal: one row's worth
    curvature: float  # of a typical row, for a loss with a kink. Its own would be all or nothing.
    smoothing: Smoothing


class Head(NamedTuple):
    columns: Host  # in use
    centre: Host
    scale: Host
    theta: Host  # the prediction at the centre, then the slopes in units of the scale
    steps: Steps | None  # None if it is frozen until the next anchor

    def design(self, X: Host) -> Host:
        Z = np.ones((len(X), len(self.theta)))
        Z[:, 1:] = (X.take(self.columns, 1) - self.centre) / self.scale
        return Z

    def predict(self, X: Host | Csr) -> Host:
        """Without a matrix product, which would round a row differently in each size of batch."""
        if not isinstance(X, Csr):
            return np.sum(self.design(X) * self.theta, 1)
        slots = np.searchsorted(self.columns, X.indices)
        used = np.flatnonzero(slots < len(self.columns))
        used = used[self.columns[slots[used]] == X.indices[used]]
        terms = X.data[used] * self.theta[1 + slots[used]]
        return self.theta[0] + np.bincount(X.row_numbers[used], terms, len(X.indptr) - 1)


class Forecaster(NamedTuple):
    anchor: int  # in rows of the stream, as is the next
    rows: int  # learned
    heads: tuple[Head, ...]

    @property
    def step_rows(self) -> float:
        sizes = [len(head.columns) for head in self.heads if head.steps]
        return max(_STEP_ROWS, max(sizes) // _COLUMNS_PER_ROW) if sizes else math.inf

    def predict(self, X: Host | Csr) -> Host:
        """Linear predictions, (rows, heads)."""
        return np.column_stack([head.predict(X) for head in self.heads])


def takes_steps(config: Config) -> bool:
    """Those need the sample for a Hessian, and dense rows."""
    return config.refit and not config.sparse


def anchors(config: Config, learned: int, rows: int) -> tuple[int, int]:
    """The last anchor of `rows`, and the next within its page. That page follows `learned` rows, which are gone."""
    per_doubling, per_half_life = _ANCHORS if takes_steps(config) else _ANCHORS_IF_FROZEN
    most = min((rows - 1) / per_doubling, max((config.half_life or math.inf) / per_half_life, _CLOSEST))
    gap = 1 << int(math.log2(max(most, 1)))
    # One row past a round number, as the first row of a page is.
    last = (rows - 1) // gap * gap + 1
    return max(last, learned + 1), last + gap


def frozen(fitted: Fitted) -> Forecaster:
    zeros, ones = np.zeros(len(fitted.columns)), np.ones(len(fitted.columns))
    thetas = np.column_stack([fitted.intercepts, fitted.slopes])
    return Forecaster(fitted.rows, fitted.rows, tuple(Head(fitted.columns, zeros, ones, each, None) for each in thetas))


def stepping(config: Config, state: stream.Stream) -> Forecaster:
    """From refits that have just been solved."""
    held, units = state.sample.held(), stream.units(config, state, config.loss)
    sample = held.rows._replace(weights=held.weights(config, state.rows) * held.multiples)
    models = final.final_models(config, state, is_quick=True)
    found = Forecaster(state.rows, state.rows, tuple(_placed(each, units) for each in models))
    each = zip(config.losses, found.heads, _own(config, found, sample), stream.refits(state).states, strict=True)
    return found._replace(heads=tuple(_with_steps(*one, sample, state.row_weight) for one in each))


def _own(config: Config, forecaster: Forecaster, rows: Rows) -> Host:
    return config.loss.own_predictions(forecaster.predict(rows.X)).T


def _with_steps(loss: Loss, head: Head, predictions: Host, state: refit.State, sample: Rows, row_weight: float) -> Head:
    Z = head.design(sample.dense)
    curvatures = loss.derivatives(predictions, loss.own_target(sample.y), state.smoothing).curvature
    mean = float(np.average(curvatures, weights=sample.weights))
    hessian = Z.T * (sample.weights * (mean if loss.has_kink else curvatures)) @ Z
    prior = mean * (row_weight + state.dropped.unsampled_weight)
    return head._replace(steps=Steps(hessian, prior, mean, state.smoothing))


def _placed(model: Linear, units: Units) -> Head:
    columns = np.flatnonzero(model.slopes)
    centre, scale, slopes = units.columns.mean[columns], np.sqrt(units.columns.variance[columns]), model.slopes[columns]
    level = model.level + (centre - units.origin[columns]) @ slopes
    return Head(columns, centre, scale, np.append(level, slopes * scale), None)


def stepped(config: Config, old: Forecaster, rows: Rows) -> Forecaster:
    """The anchor's penalty stays as it was, since the steps see only the gradient of the new rows."""
    heads = (_step(*each, rows, config) for each in zip(config.losses, old.heads, _own(config, old, rows), strict=True))
    return Forecaster(old.anchor, old.rows + len(rows.y), tuple(heads))


@np.errstate(over="ignore", invalid="ignore")
def _step(loss: Loss, head: Head, predictions: Host, rows: Rows, config: Config) -> Head:
    assert head.steps
    Z, steps = head.design(rows.dense), head.steps
    found = loss.derivatives(predictions, loss.own_target(rows.y), steps.smoothing)
    curvatures = steps.curvature if loss.has_kink else found.safe_curvature
    hessian = config.decay(len(rows.y)) * steps.hessian + Z.T * (rows.weights * curvatures) @ Z
    damped = hessian + np.diag(steps.prior + _RIDGE * np.diagonal(hessian))
    theta = _newton(damped, (rows.weights * found.slope) @ Z, head.theta, config)
    if not np.isfinite(theta.sum() + hessian.trace()):
        return head  # the rows overflow in these units, and wait for the next anchor
    return head._replace(theta=theta, steps=steps._replace(hessian=hessian))


def _newton(hessian: Host, gradient: Host, old: Host, config: Config) -> Host:
    theta, moving = old.copy(), slice(0 if config.intercept else 1, None)
    hessian, gradient = hessian[moving, moving], gradient[moving]
    theta[moving] -= np.linalg.solve(hessian, gradient)
    if config.nonnegative and (theta[1:] < 0).any():
        bounded = np.arange(len(theta))[moving] > 0
        theta[moving] = tableau.lasso(hessian, gradient, old[moving], np.zeros(len(bounded)), bounded)
    return theta
