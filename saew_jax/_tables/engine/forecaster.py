"""The model behind `forecast`: the solution of some rows ago, its *anchor*, kept current by Newton steps.

The other columns are watched, and the solver takes in one of the `violators` at once, at a new anchor.
All of it follows from the rows alone, however they were cut into calls, and whether or not it was asked for on the way.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from saew_jax._arrays import Host

from . import linear, violators
from .config import Config
from .linear import Linear, Solution
from .result import Fitted
from .rows import Csr, Rows
from .solver import newton
from .summary import Summary

# Anchors for each doubling of the rows, and for each half-life. A model that takes no steps needs more of them.
_ANCHORS, _ANCHORS_IF_FROZEN = (1, 2), (4, 4)
# A half-life brings them no closer than this many rows, since each costs a solve.
_CLOSEST = 128
# A step costs the cube of the columns in use. It takes this many rows, or one for every so many columns.
_STEP_ROWS, _COLUMNS_PER_ROW = 4, 16
# As a share of the diagonal. It keeps the Hessian invertible after an outlier.
_RIDGE = 1e-12


class Head(NamedTuple):
    columns: Host  # in use
    centre: Host
    scale: Host
    theta: Host  # the prediction at the centre, then the coefficients in units of the scale

    def design(self, X: Host) -> Host:
        Z = np.ones((len(X), len(self.theta)))
        Z[:, 1:] = (X.take(self.columns, 1) - self.centre) / self.scale
        return Z

    def predict(self, X: Host | Csr) -> Host:
        """Without a matrix product, which would round a row differently in each size of call."""
        if not isinstance(X, Csr):
            return np.sum(self.design(X) * self.theta, 1)
        slots = np.searchsorted(self.columns, X.indices)
        used = np.flatnonzero(slots < len(self.columns))
        used = used[self.columns[slots[used]] == X.indices[used]]
        terms = X.data[used] * self.theta[1 + slots[used]]
        return self.theta[0] + np.bincount(X.row_numbers[used], terms, len(X.indptr) - 1)


class Steps(NamedTuple):
    """What the steps need. Its arrays have a leading axis of heads."""

    start: int  # the rows at the anchor
    solutions: tuple[Solution, ...]  # of that
    hessians: tuple[Host, ...]  # of the loss so far, with the intercept first
    typical: Host  # a row's curvature
    prior: Host  # added to the diagonal: one row's worth
    watch: violators.Watch


class Forecaster(NamedTuple):
    anchor: int  # the last one that was scheduled, in rows of the stream, as is the next
    rows: int  # learned
    heads: tuple[Head, ...]
    steps: Steps | None  # None if it is frozen until the next anchor

    @property
    def step_rows(self) -> int:
        """The first steps are shorter, since a violator comes in on the evidence of a single row."""
        usual = max(_STEP_ROWS, *(len(head.columns) // _COLUMNS_PER_ROW for head in self.heads))
        return min(usual, max(self.rows - self.steps.start, 1)) if self.steps else usual

    def predict(self, X: Host | Csr) -> Host:
        """Linear predictions, (heads, rows)."""
        return np.array([head.predict(X) for head in self.heads])


def anchors(config: Config, learned: int, rows: int) -> tuple[int, int]:
    """The last anchor of `rows`, and the next within its page. That page follows `learned` rows, which are gone."""
    per_doubling, per_half_life = _ANCHORS if config.solves_in_stream else _ANCHORS_IF_FROZEN
    most = min((rows - 1) / per_doubling, max((config.half_life or math.inf) / per_half_life, _CLOSEST))
    gap = 1 << int(math.log2(max(most, 1)))
    # One row past a round number, as the first row of a page is.
    last = (rows - 1) // gap * gap + 1
    return max(last, learned + 1), last + gap


def frozen(fitted: Fitted) -> Forecaster:
    zeros, ones = np.zeros(len(fitted.columns)), np.ones(len(fitted.columns))
    heads = (Head(fitted.columns, zeros, ones, each) for each in np.column_stack([fitted.intercepts, fitted.coef]))
    return Forecaster(fitted.rows, fitted.rows, tuple(heads), None)


def anchored(config: Config, summary: Summary, solutions: Sequence[Solution], anchor: int) -> Forecaster:
    held, columns, heads = summary.sample.held(), summary.columns, list[Head]()
    for model, *_ in solutions:
        used = np.flatnonzero(model.coef)
        centre, scale, coef = columns.mean[used], columns.sd[used], model.coef[used]
        at_centre = model.intercept + (centre - summary.origin[used]) @ coef
        heads.append(Head(used, centre, scale, np.append(at_centre, coef * scale)))
    found, own = Forecaster(anchor, summary.rows, tuple(heads), None), held.weights(config, summary.rows)
    expansion, weights = linear.expansion(config, solutions, found.predict(held.rows.X), held.rows.y), own * held.ipw
    typical = np.average(expansion.curvature, 1, weights)
    curvatures = weights * _steady(config, expansion.curvature, typical)
    designs = (head.design(held.rows.dense) for head in heads)
    hessians = tuple(Z.T * each @ Z for Z, each in zip(designs, curvatures, strict=True))
    prior = typical * (summary.row_weight + np.array([each.unsampled_weight for each in summary.dropped]))
    noise = expansion.noise @ (weights * own / held.rows.counts)
    watch = violators.init(config, solutions, columns, noise, curvatures.sum(1))
    return found._replace(steps=Steps(summary.rows, tuple(solutions), hessians, typical, prior, watch))


def _steady(config: Config, curvatures: Host, typical: Host) -> Host:
    """At a kink, a row's own curvature would be all or nothing."""
    return typical[:, None] if config.loss.has_kink else curvatures


@np.errstate(over="ignore", invalid="ignore", divide="ignore")
def advanced(config: Config, old: Forecaster, rows: Rows) -> tuple[Forecaster, Host | None]:
    """After one step on these rows, and with any violator that they show, marked in (heads, dim).

    The step ends early at a row that surprises. Otherwise it waits until it has all its rows. The anchor's penalty
    stays as it was, since a step sees only the new rows' gradient. The first value of a late target calls for a solve.
    """
    steps = old.steps
    assert steps
    found = linear.expansion(config, steps.solutions, old.predict(rows.X), rows.y)
    g, h = rows.weights * found.derivative, rows.weights * _steady(config, found.safe_curvature, steps.typical)
    if (starts := ~np.isnan(rows.y.T) & (steps.typical == 0)[:, None]).any():
        return old._replace(rows=old.rows + int(starts.any(0).argmax()) + 1), np.zeros_like(steps.watch.is_open)
    surprises = violators.surprises(steps.watch, g, h)
    count = int(surprises.argmax()) + 1 if surprises.any() else old.step_rows
    if len(rows.y) < count:
        return old, None
    rows, decay = rows.head(count), float(config.decay(count))
    g, h, noises = (np.ascontiguousarray(each[:, :count]) for each in (g, h, found.noise))
    watch = violators.update(steps.watch, rows.dense, g, h, noises * rows.weights**2 / rows.counts, decay)
    if (violator := violators.worst(config, watch)) is not None:
        return old._replace(rows=old.rows + count), violator
    heads, hessians = list(old.heads), list(steps.hessians)
    for k, head in enumerate(old.heads):
        Z = head.design(rows.dense)
        hessian, gradient = decay * hessians[k] + Z.T * h[k] @ Z, g[k] @ Z
        if steps.typical[k] and np.isfinite(hessian.trace() + gradient.sum()):  # or else they wait for the next anchor
            damped = hessian + np.diag(steps.prior[k] + _RIDGE * np.diagonal(hessian))
            heads[k], hessians[k] = head._replace(theta=_stepped(config, damped, gradient, head.theta)), hessian
    steps = steps._replace(hessians=tuple(hessians), watch=watch)
    return Forecaster(old.anchor, old.rows + count, tuple(heads), steps), None


def _stepped(config: Config, hessian: Host, gradient: Host, old: Host) -> Host:
    theta, free = old.copy(), slice(int(not config.constraints.intercept), None)
    bounded = config.constraints.bounded(np.arange(len(old)))[free]
    if len(bounded):
        theta[free] += newton.direction(hessian[free, free], gradient[free], old[free], np.zeros(len(bounded)), bounded)
    return theta


def solutions(forecaster: Forecaster, origin: Host) -> list[Solution]:
    """As they stand."""
    assert forecaster.steps
    found = []
    for (columns, centre, scale, theta), solution in zip(forecaster.heads, forecaster.steps.solutions, strict=True):
        coef = np.zeros(len(origin))
        coef[columns] = theta[1:] / scale
        found.append(solution._replace(model=Linear(theta[0] + (origin[columns] - centre) @ coef[columns], coef)))
    return found
