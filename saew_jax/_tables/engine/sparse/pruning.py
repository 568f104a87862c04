"""From the sparse learner's state to a model with exact zeros.

It takes weighted rows that stand for the whole stream. They show how the columns go together, so that those which stay
can make up for those which go.
"""

import itertools

import numpy as np

from saew_jax._arrays import Host
from saew_jax._losses import Loss
from saew_jax._losses.base import Smoothing
from saew_jax._losses.square import Square

from . import ridge, sweeps
from .page import Page
from .penalties import Penalties
from .state import Estimate, Past, State

# A model with e times the columns must have a deviance that is lower by this share: of the whole, or of what the
# columns gain if that is less. It is at least the second number, which pure noise seldom gains. No column that gains
# more than the third is dropped for that.
_PRICE, _LEAST_PRICE, _CLEAR_GAIN = 0.005, 4, 2
# Newton steps on the intercept: a few, unless `max_features` has taken much away.
_MOST_SHIFTS, _SETTLED = 50, 1e-4
# After this many, a model gives way to its baseline.
_MOST_HALVINGS = 20


def pruned(loss: Loss, state: State, penalties: Penalties, page: Page, baseline: float) -> Estimate:
    full = penalties.opened(state.estimate)
    allowed, made = _chosen(state, penalties), page.Z.times(full.theta) + full.intercept
    rounding = sweeps.smoothing(loss, full.gap)
    curvatures = loss.expansion(made, page.y, rounding).safe_curvature
    h = page.weights * (np.average(curvatures, weights=page.weights) if loss.has_kink else curvatures)
    new, made = _nearest(full, state.past, penalties, page._replace(y=made, weights=h), allowed)
    new, made = _tempered(loss, page, new, made, baseline * penalties.constraints.intercept)
    if not penalties.constraints.intercept:
        return new
    if loss.has_kink:
        return new._replace(intercept=new.intercept + _covering(loss, rounding, page, made, new.variance * allowed))
    return new._replace(intercept=new.intercept + _adding_up(loss, rounding, page, made))


def _chosen(state: State, penalties: Penalties) -> Host:
    """Whether each column gains enough deviance."""
    gains = state.estimate.theta**2 * state.past.precision / state.estimate.dispersion
    price = max(_PRICE * min(state.past.rows, gains.sum()), _LEAST_PRICE)
    gains[penalties.unshrunk] = np.inf
    ranked = np.sort(gains[gains != 0])[::-1]
    costs = np.minimum(price / np.arange(1, len(ranked) + 1), _CLEAR_GAIN) - ranked
    costs[: len(penalties.unshrunk)] = 0
    size = int(min(int(np.argmin(np.append(0, np.cumsum(costs)))), penalties.constraints.cap))
    chosen = gains > (least := ranked[size - 1] if size else np.inf)
    chosen[np.flatnonzero(gains == least)[: size - np.count_nonzero(chosen)]] = chosen[penalties.unshrunk] = True
    return chosen


def _nearest(full: Estimate, past: Past, penalties: Penalties, page: Page, allowed: Host) -> tuple[Estimate, Host]:
    """On those columns, with its predictions. The page has the full model's for targets, and curvatures for weights."""
    unseen, zeros = np.maximum(past.precision - page.squares.sums(page.weights), 0), np.zeros(len(allowed))
    new = full._replace(theta=full.theta * allowed)
    around = Past((unseen + 1 / new.prior_variance) * new.theta, unseen, zeros, zeros, 0, 0, 0)
    objective = ridge.Objective(Square(), Smoothing(1, 1), page, around, penalties.constraints)
    made = page.Z.times(new.theta) + new.intercept
    for _ in range(sweeps.MOST):
        new, made, _, fall, *_ = ridge.step(objective, new, made, page.weights * (made - page.y), page.weights, allowed)
        if fall <= sweeps.TOLERANCE * past.rows * full.dispersion / 2:
            break
    return new, made


def _tempered(loss: Loss, page: Page, old: Estimate, made: Host, baseline: float) -> tuple[Estimate, Host]:
    """Halved toward the baseline while that lowers the rows' loss, with its predictions.

    Rows that a page has fitted perfectly leave no curvature behind, so later pages may have turned them confidently
    wrong. A model of one page stays as it is.
    """
    losses = (page.weights @ loss.value(baseline + (made - baseline) / 2**k, page.y) for k in range(_MOST_HALVINGS))
    share = 2.0 ** -next((k for k, (now, then) in enumerate(itertools.pairwise(losses)) if then >= now), np.inf)
    new = old._replace(theta=share * old.theta, intercept=baseline + share * (old.intercept - baseline))
    return new, baseline + share * (made - baseline)


def _covering(loss: Loss, rounding: Smoothing, page: Page, made: Host, variance: Host) -> float:
    """The shift under which a quantile covers its share of new rows."""
    derivatives = loss.expansion(made, page.y, rounding).derivative
    return loss.best_shift(
        page.y - sweeps.left_out(page, made, derivatives, page.squares.times(variance)), page.weights
    )


def _adding_up(loss: Loss, rounding: Smoothing, page: Page, made: Host) -> float:
    """The shift under which the predicted events add up to those seen."""
    shift = 0.0
    for _ in range(_MOST_SHIFTS if np.ptp(page.y) else 0):  # with one class, there is none
        g, _, _, h = loss.expansion(made + shift, page.y, rounding)
        shift -= (step := (page.weights @ g) / (page.weights @ h))
        if loss.is_quadratic or abs(step) < _SETTLED:
            break
    return shift
