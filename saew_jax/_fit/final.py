"""From BOA's mixture to one sparse linear model."""

from typing import NamedTuple

import jax
import numpy as np

from . import ensemble, paths, refit, stream, working_set
from .config import Config
from .ensemble import INSTANCES


class Verdict(NamedTuple):
    intercept: float
    coef: np.ndarray
    experts: tuple[tuple[str, float], ...]  # by falling weight
    baseline: float


def conclude(config: Config, state: stream.Stream, index: int) -> Verdict:
    """The model of one head, after the last page.

    BOA only knows who predicted the latest rows best, and on sorted rows that is whoever chases the trend.
    So its mixture replaces the refit only if BOA prefers other experts, and the statistics of the whole
    stream agree.
    """
    head, columns = jax.device_get((state.heads[index], state.columns))
    context = stream.context(config, state._replace(columns=columns), config.quantiles[index])
    weights = np.asarray(head.ensemble.mixer.weights, float)
    model = head.experts[0]
    if not config.refit or weights[INSTANCES] < 0.5:
        mixture = _mixture(head, weights, context)
        if not config.refit or _excess_risk(mixture, head.refit, context) < 0:
            model = mixture
    ranked = sorted(zip(expert_names(config.dim), weights.tolist(), strict=True), key=lambda e: -e[1])
    intercept = model[0] - np.sum(model[1:] * state.origin)
    return Verdict(float(intercept), model[1:] + 0.0, tuple(e for e in ranked if e[1] > 0), context.baseline)


def expert_names(dim: int) -> list[str]:
    grid = ensemble.grid_params(dim)
    points = zip(*map(np.asarray, (grid.d0, grid.alpha, grid.U, grid.B)), strict=True)
    names = (f"saew(d0={d0:g}, alpha={alpha:.3g}, U={U:g}, B={B:g})" for d0, alpha, U, B in points)
    return [*names, *stream.FURTHER_EXPERTS]


def _mixture(head: stream.Head, weights: np.ndarray, context: refit.Context) -> np.ndarray:
    """BOA's favourites, mixed, then cut to their mean number of columns: the intercept at the origin, the slopes."""
    columns, centers = context.columns, np.asarray(head.ensemble.grid.center, float)
    sd, shift = np.sqrt(columns.variance), columns.mean - context.origin
    slopes = centers[:, :-1] * (context.spread * columns.varies / np.where(columns.varies, sd, 1))
    at_mean = context.baseline + context.spread * centers[:, -1]
    slopes = np.vstack([slopes, head.experts[:, 1:]])
    at_mean = np.append(at_mean, head.experts[:, 0] + head.experts[:, 1:] @ shift)
    weights = np.maximum(weights - 0.1 * weights.max(), 0)
    weights /= weights.sum()
    size = int(np.ceil(weights @ np.count_nonzero(slopes, axis=1) - 1e-6))
    size = min(size, context.config.cap)
    mixed = weights @ slopes
    mixed[np.argsort(-np.abs(mixed) * sd, kind="stable")[size:]] = 0
    return np.append(weights @ at_mean - mixed @ shift, mixed)


def _excess_risk(model: np.ndarray, state: refit.Refit, context: refit.Context) -> float:
    """Akaike's criterion of `model`, less the refit's. Columns outside the working set count as independent."""
    outside = model[1:].copy()
    outside[state.work.columns] = 0
    intercept = model[0] - context.y_origin + outside @ (context.columns.mean - context.origin)
    thetas = np.stack([np.append(intercept, model[1 + state.work.columns]), state.theta])
    theirs, ours = paths.objective(state.work.past.matrix, thetas)
    # In standard errors.
    steps = outside * np.sqrt(context.columns.variance * state.work.past.curvature / state.dispersion)
    gain = steps @ (2 * working_set.z_scores(state.scores) - steps)
    added = max(int(np.count_nonzero(model[1:])) - len(state.in_use), 0)
    # The margin covers what the search for a good mixture gains by chance.
    return float(theirs - ours + state.dispersion * (2 * added + 10 + 5 * np.sqrt(added) - gain))
