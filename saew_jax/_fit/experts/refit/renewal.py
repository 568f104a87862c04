"""The refit: a sparse solve on the statistics of a working set, renewed at geometric times."""

from dataclasses import replace
from typing import Any, NamedTuple

import jax
import numpy as np

from . import scaling, selection, surrogate, working_set
from .config import Config
from .pages import Page
from .surrogate import Quadratic, Scores, View

_ROUNDS = 16
_LEAST_ROWS = 200  # for a page to speak for the spread of the residuals


class Refit(NamedTuple):
    work: working_set.WorkingSet
    theta: np.ndarray  # the intercept at the origin, then one slope per column of the working set
    dispersion: Any
    bandwidth: Any
    reach: Any
    scores: Scores

    @property
    def in_use(self) -> np.ndarray:
        return self.work.columns[self.theta[1:] != 0]


class Context(NamedTuple):
    """What the refit reads of the rest of the stream."""

    config: Config
    quantile: float
    origin: np.ndarray
    y_origin: float
    columns: scaling.Columns
    earlier: scaling.Columns  # before the page in hand
    baseline: float
    spread: float


def init(dim: int, size: int) -> Refit:
    zero, one = np.float64(0), np.float64(1)
    work = working_set.empty(np.arange(size))
    return Refit(work, np.zeros(size + 1), zero, one, 4 * one, Scores(np.zeros(dim), zero))


def age(state: Refit, decay: float) -> Refit:
    past, scores = surrogate.aged(state.work.past, state.scores, decay)
    return state._replace(work=state.work._replace(past=past, unseen=state.work.unseen * decay), scores=scores)


def absorb(state: Refit, page: Page, context: Context) -> Refit:
    """Fold a page into the statistics for good."""
    work, scores, view = state.work, state.scores, view_of(state, context)
    if len(work.columns) < context.config.dim:
        past, scores = surrogate.absorb(work.past, scores, page, view, state.theta, context.config.loss)
    else:
        past = _expand(state, page, context, lasting=True)
    return state._replace(work=work._replace(past=past), scores=scores)


def renew(state: Refit, page: Page, context: Context, closed: bool, hurried: bool) -> Refit:
    """Solve on the past and the page in hand, which is not yet absorbed.

    Each round may change the working set (unless it is `closed`) and expands the page around the last
    solution, until that moves by less than its own noise.
    """
    columns, earlier, state = jax.device_get((context.columns, context.earlier, state))
    config, context = context.config, context._replace(columns=columns, earlier=earlier)
    start = state = _prepared(state, page, context)
    size, in_use, fresh = len(state.work.columns), state.in_use, start.work.past.weight == 0
    # Around an overconfident subset, the log loss is too flat to show a better model. So the lasso settles
    # first, and the blend is decided once, from there.
    share, decided = (1.0, False) if config.loss == "logistic" else (None, True)
    for turn in range(2 if hurried else _ROUNDS):
        screening = not closed and len(state.work.columns) < config.dim
        if config.loss == "quantile":
            state = _smoothed(state, page, _residuals(state, page, context), context)
        if screening:
            z = working_set.z_scores(_scores(state, page, context))
            state = _moved(start, state, working_set.screen(z, in_use, size), page, context)
        if fresh and turn < 2 and config.loss == "quantile":
            state = _warm_started(state, page, context)
        found, total = _solve(state, page, context)
        theta = found.blend(found.share if share is None else share, config.cap)
        step = theta - state.theta
        state = state._replace(theta=theta, dispersion=np.float64(found.dispersion))
        before, in_use = in_use, np.union1d(state.in_use, state.work.columns[found.subset[1:] != 0])
        settled = np.einsum("i,ij,j", step, total.matrix[:-1, :-1], step) <= 0.1 * (1 + len(in_use)) * found.dispersion
        # Exact statistics need another round only to screen against new residuals.
        settled |= config.loss == "square" and np.array_equal(before, in_use)
        needed = np.count_nonzero((found.lasso if found.share > 0.5 else found.subset)[1:])
        crowded = needed > 0.4 * size and (settled or turn >= 2)
        can_widen = screening and not hurried and size < config.largest_working_set
        if can_widen and (crowded or (fresh and _misleads_screening(page, total, columns))):
            size = config.largest_working_set
        elif not decided and (settled or turn >= _ROUNDS - 5):
            share, decided = found.share, True
            if share == 1:
                break
        elif settled or (config.loss == "square" and (not screening or turn >= 5)):
            break
    return state


def view_of(state: Refit, context: Context) -> View:
    numbers = np.array([context.y_origin, context.quantile, state.bandwidth, state.reach])
    return View(state.work.columns, context.origin, *numbers)


def _expand(state: Refit, page: Page, context: Context, lasting: bool = False) -> Quadratic:
    view = view_of(state, context)
    return surrogate.expand(state.work.past, page, view, state.theta, np.bool_(lasting), context.config.loss)


def _residuals(state: Refit, page: Page, context: Context) -> np.ndarray:
    return np.asarray(surrogate.residuals(page, view_of(state, context), state.theta))


def _scores(state: Refit, page: Page, context: Context) -> Scores:
    return surrogate.correlate(state.scores, page, view_of(state, context), state.theta, context.config.loss)


def _misleads_screening(first: Page, total: Quadratic, columns: scaling.Columns) -> bool:
    """Screening goes wrong on rows sorted by target, on columns that stir late, and on collinear ones."""
    rows = np.count_nonzero(first.weights)
    if rows == len(first.y) and (scaling.is_sorted(first.y) or columns.varies.mean() < 0.95):
        return True
    return bool(rows > 4 * len(total.matrix)) and working_set.collinear(total)


def _prepared(state: Refit, page: Page, context: Context) -> Refit:
    past = state.work.past
    if past.weight == 0 and not len(state.in_use):
        return state._replace(theta=np.append(context.baseline - context.y_origin, state.theta[1:]))
    if past.weight == 0 or context.config.loss != "quantile" or np.count_nonzero(page.weights) < _LEAST_ROWS:
        return state
    # Rows that were fitted far more closely than today's (a target constant at first) would pin the model.
    alone = _smoothed(state, page, _residuals(state, page, context), context)
    recent = jax.device_get(_expand(alone._replace(work=working_set.empty(state.work.columns)), page, context))
    factor = (recent.curvature / recent.weight) / (past.curvature / past.weight)
    if factor > 0.25:
        return state
    past = past._replace(matrix=past.matrix * factor, curvature=past.curvature * factor)
    return state._replace(work=state.work._replace(past=past))


def _moved(start: Refit, state: Refit, columns: np.ndarray, page: Page, context: Context) -> Refit:
    """The statistics of `start` and the solution of `state`, on other columns."""
    slopes = working_set.carried(state.theta[1:], state.work.columns, columns, 0.0)
    state = state._replace(work=working_set.empty(columns), theta=np.append(state.theta[0], slopes))
    if start.work.past.weight == 0:
        return state
    recent = jax.device_get(_expand(state, page, context))
    means, variances = (context.earlier.mean - context.origin)[columns], context.earlier.variance[columns]
    return state._replace(work=working_set.move(start.work, columns, start.in_use, recent, means, variances))


def _smoothed(state: Refit, page: Page, residuals: np.ndarray, context: Context) -> Refit:
    """Fit the smoothing of the pinball loss to the residuals, and narrow it as rows come.

    Smoothing pushes a quantile outward, and overfitting pulls it inward. At this width they nearly cancel.
    """
    past, weights = state.work.past, page.weights
    if past.weight > 0 and np.count_nonzero(weights) < _LEAST_ROWS:
        return state
    lowest, low, high, highest = scaling.weighted_quantile(residuals, weights, np.array([0.04, 0.16, 0.84, 0.96]))
    # The wider range serves where most residuals are tied.
    scale = (
        max((high - low) / 2, (highest - lowest) / 20, 1e-7 * context.spread) or 1e-9 * abs(context.y_origin) or 1e-30
    )
    rows = (past.weight + weights.sum()) ** 2 / (past.squared_weight + np.sum(weights**2))
    narrowing = min((len(state.in_use) + np.log(rows + 1)) / rows, 1) ** 0.3
    return state._replace(bandwidth=np.float64(scale * narrowing / 2), reach=np.float64(4 * scale))


def _warm_started(state: Refit, page: Page, context: Context) -> Refit:
    """Least squares, if its pinball loss is lower. Steps on the pinball loss are short, and this one is not."""
    squares = context._replace(config=replace(context.config, loss="square"))
    found = _solve(state, page, squares)[0]
    rivals = []
    for theta in (state.theta, found.blend(found.share, context.config.cap)):
        residuals = _residuals(state._replace(theta=theta), page, context)
        shift = scaling.weighted_quantile(residuals, page.weights, context.quantile)
        residuals = residuals - shift
        loss = np.sum(page.weights * residuals * (context.quantile - (residuals < 0)))
        rivals.append((loss, np.append(theta[0] + shift, theta[1:]), residuals))
    _, theta, residuals = min(rivals, key=lambda rival: rival[0])
    return _smoothed(state._replace(theta=theta), page, residuals, context)


def _solve(state: Refit, page: Page, context: Context) -> tuple[selection.Candidates, Quadratic]:
    config, work = context.config, state.work
    total = jax.device_get(_expand(state, page, context))

    def rate(thetas: np.ndarray) -> np.ndarray:
        return np.asarray(surrogate.rate(work.past, page, view_of(state, context), thetas, config.loss))

    variance = (context.columns.variance * context.columns.varies)[work.columns]
    sd = np.sqrt(variance * np.maximum(1 - work.unseen / total.weight, 0))
    # Half of a screened set stays free for newcomers.
    largest = min(config.dim if len(sd) == config.dim else len(sd) // 2, config.cap)
    dim = max(int(context.columns.varies.sum()), 1)
    return selection.solve(total, sd, dim, largest, config.loss, None if config.loss == "square" else rate), total
