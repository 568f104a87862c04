"""The sparse learner's work on a page, and its model."""

from collections.abc import Iterator, Sequence

import numpy as np

from saew_jax._arrays import Host
from saew_jax._bayes.prior import Shares
from saew_jax._losses import Loss

from .. import linear
from ..config import Config
from ..linear import Solution, Units
from ..rows import Rows
from . import sweeps
from .active import Active
from .page import Page, Products
from .penalties import Penalties, prior_variance_for
from .pruning import pruned
from .state import Estimate, Past, State
from .sweeps import Problem, Sweep

# The forecasts wait for a page that is halved so often, and for so many rows. A sweep on fewer tells little.
_HALVINGS, _FEWEST = 3, 16


def learn(config: Config, old: Sequence[State], rows: Rows, units: Sequence[Units]) -> tuple[tuple[State, ...], Host]:
    """From a page. Also gives the forecasts, (heads, rows)."""
    decay, learned, states, forecasts = float(config.decay(len(rows.y))), old[0].basis.rows, [], []
    basis = old[0].basis.widened(rows.X, units[0].columns, config.constraints, is_first=not learned)
    active = Active.of(rows.X, basis)

    def solved(state: State, own: Units, loss: Loss, page: Page) -> tuple[Past, Estimate, Host]:
        penalties = Penalties.of(basis, config.constraints, loss, own.unit, active.columns)
        problem = Problem(loss, *active.taken(state, decay), penalties)
        if not page.weights.any():
            return problem.past, problem.before, page.Z.times(problem.before.theta) + problem.before.intercept
        start = problem.before if state.past.rows else _first(problem, page, own.baseline)
        last, made = _swept(problem, page, start)
        return last.past, last.estimate, made

    for state, own, head in zip(old, units, _heads(config, active.products(rows.X, basis), rows, units), strict=True):
        past, estimate, made = solved(state, own, *head)
        states.append(State(basis, *active.restored(state, past, estimate, decay, config.constraints)))
        forecasts.append(made)
    return tuple(states), np.stack(forecasts)


def finished(config: Config, old: Sequence[State], rows: Rows, units: Sequence[Units]) -> tuple[State, ...]:
    """Pruned, on rows that stand for the whole stream. These states are only fit to be read."""
    basis, states = old[0].basis, []
    Z = Active(np.ones(config.dim, bool), np.arange(config.dim)).products(rows.X, basis)
    for state, own, (loss, page) in zip(old, units, _heads(config, Z, rows, units), strict=True):
        penalties = Penalties.of(basis, config.constraints, loss, own.unit)
        estimate = pruned(loss, state, penalties, page, own.baseline) if page.weights.any() else state.estimate
        states.append(state._replace(estimate=estimate))
    return tuple(states)


def _heads(config: Config, Z: Products, rows: Rows, units: Sequence[Units]) -> Iterator[tuple[Loss, Page]]:
    page = Page(Z, Z.squared(), rows.y, rows.weights, rows.counts)
    for loss, own in zip(config.losses, units, strict=True):
        y = loss.winsorised(loss.own_target(rows.y), own.baseline, own.unit)
        yield loss, page._replace(y=y, weights=loss.own_weights(rows.y, rows.weights))


def _first(problem: Problem, page: Page, baseline: float) -> Estimate:
    """The best constant, with the noise that it leaves."""
    loss, unit = problem.loss, problem.penalties.unit
    found = loss.expansion(np.full(len(page.y), baseline), page.y, sweeps.smoothing(loss, unit))
    noise = (page.weights**2 / page.counts) @ found.noise or page.weights @ page.weights
    dispersion = noise / (page.weights @ found.safe_curvature)
    return problem.before._replace(intercept=baseline, dispersion=dispersion, gap=unit)


def _swept(problem: Problem, page: Page, estimate: Estimate) -> tuple[Sweep, Host]:
    """Until it settles. Also gives each row's forecast from the rows before it, which get a sweep as they double."""
    made, before, start = np.empty(count := len(page.y)), problem.past.rows, 0
    for stop in (int((before + count) / 2**k - before) for k in range(_HALVINGS, 0, -1)):
        if stop >= max(count >> _HALVINGS, _FEWEST):
            part = page.head(stop)
            predictions = part.Z.times(estimate.theta) + estimate.intercept
            made[start:stop], start = predictions[start:], stop
            if part.weights.any():
                estimate = problem.revised(sweeps.sweep(problem, part, estimate, predictions), 0)
    predictions = page.Z.times(estimate.theta) + estimate.intercept
    made[start:], last = predictions[start:], sweeps.sweep(problem, page, estimate, predictions)
    for earlier in range(sweeps.MOST):
        estimate, predictions = problem.revised(last, earlier), last.predictions
        del last  # whose vectors would add to the next sweep's peak of memory
        last = sweeps.sweep(problem, page, estimate, predictions)
        if last.gain < sweeps.TOLERANCE:
            break
    return last, made


def draft(config: Config, state: State, units: Units, is_final: bool) -> Solution:
    """It is sparse only once the state is `finished`."""
    model = state.basis.model(state.estimate.intercept, state.estimate.theta, units.origin)
    if is_final:  # whitening can bring in more columns than `max_features` allows
        model = linear.cut(units, [model], config.constraints)[0]
    return Solution(model, sweeps.smoothing(config.loss, state.estimate.gap))


def placed(old: Estimate, past: Past, theta: Host) -> Estimate:
    """At coefficients that were found elsewhere, with the penalties under which the `past` gives those."""
    seen, prior_variance = np.flatnonzero(past.precision > 0), np.zeros(len(theta))
    c, evidence = past.precision[seen], past.evidence[seen]
    kept = theta[seen] * c / np.where(evidence != 0, evidence, np.inf)
    prior_variance[seen] = prior_variance_for(Shares(kept, 1 - kept), c, c.max(initial=0) or 1)
    intercept = past.at_means - past.means @ theta
    return old._replace(theta=theta, prior_variance=prior_variance, intercept=intercept).at_precision(past.precision)
