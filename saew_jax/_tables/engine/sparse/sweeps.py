"""One sweep over a page: a Newton step under the present penalties, and what it shows of each column.

With h a row's weighted curvature, and V the coefficients' variances:

    v_i = sum_j x_ij^2 V_j                           the variance of a row's prediction
    c_j = sum_i x_ij^2 h_i / (1 + h_i v_i) + past    a row counts less while its columns are unsure
    m_j = theta_j - gradient_j / c_j                 the estimate without any penalty

m is read after the step. Before it, new rows' residuals hold effects that have not been fitted, which would count for
every column in the row.
"""

from typing import NamedTuple

import numpy as np

from saew_jax._arrays import Host
from saew_jax._losses import Loss
from saew_jax._losses.base import FIRST_SMOOTHING, MAX_STEP, Expansion, Smoothing
from saew_jax._losses.kinked import MEAN_GAP

from ..solver.objective import trimmed_max
from ..threads import entrywise
from . import ridge
from .page import Page
from .penalties import Penalties
from .state import Estimate, Past

# Sweeps end once one gains less than this share of the loss, or after so many.
TOLERANCE, MOST = 6e-3, 60
# In the dispersion and the gap, the past counts as up to this many rows: it was measured under a worse model.
_STEADYING_ROWS = 1000
# The bandwidth for a loss with a kink, in gaps. In the gap, a residual counts up to this many times the last one.
_BANDWIDTH, _FAR = 0.15, 4
# At least this share of a new row's error counts as noise. Where columns outnumber rows, all of it could pass for
# unfitted effects, and the penalties would fall without end.
_LEAST_NOISE = 0.3
# The share of a row's noise that comes from the model's variance, on a first page and after it. The squared residuals
# are the right measure of a batch fit, but they vanish where classes separate, and between pages that compounds.
_OF_VARIANCE_AT_FIRST, _OF_VARIANCE = 0.1, 0.5
# Noise below this share of the target's spread is rounding.
_EXACT = 1e-6


class Problem(NamedTuple):
    """What stays fixed while one head solves a page."""

    loss: Loss
    past: Past
    before: Estimate  # as the last page left it
    penalties: Penalties

    def revised(self, last: "Sweep", earlier: int) -> Estimate:
        return self.penalties.revised(last.estimate, last.past, last.m, 1 - self.past.rows / last.past.rows, earlier)


class Sweep(NamedTuple):
    estimate: Estimate
    past: Past  # with the page in it
    m: Host
    predictions: Host
    gain: float  # of the step on new rows, as a share of the loss of all rows


def sweep(problem: Problem, page: Page, old: Estimate, predictions: Host) -> Sweep:
    loss, past, before, penalties = problem
    old, rows = penalties.opened(old), len(page.y)
    share, v = rows / (rows + min(past.rows, _STEADYING_ROWS)), page.squares.times(old.variance)
    found = loss.expansion(predictions, page.y, smoothing(loss, old.gap))
    if loss.has_kink:
        residuals = page.y - (as_new := left_out(page, predictions, found.derivative, v))
        gaps = abs(residuals - loss.best_shift(residuals, page.weights))
        latest = np.average(np.minimum(gaps, _FAR * old.gap), weights=page.weights)
        old = old._replace(gap=np.maximum(share * latest + (1 - share) * before.gap, _EXACT * penalties.unit))
        found = _evened(loss, page, predictions, as_new, old.gap)
    # Under its true curvature, a row that is far off would pull on its columns without limit once it is past.
    h = page.weights * found.safe_curvature
    sureness, rounding = 1 / (1 + h * v), smoothing(loss, old.gap)
    c = page.squares.sums(h * sureness, past.precision)
    objective = ridge.Objective(loss, rounding, page, past, penalties.constraints)
    stepping = h if loss.is_quadratic else h / _steps_away(loss, page, predictions, rounding)
    step = ridge.step(objective, old.at_precision(c), predictions, page.weights * found.derivative, stepping, c > 0)

    noises = row_noises(step.derivatives, page.weights**2 * found.variance * sureness, not past.rows) / page.counts
    # A handful of large residuals are as likely to be effects that are still shrunk, which must not pass for noise.
    # The page has only its share of that handful.
    loudest = trimmed_max(noises / page.counts, page.counts) * (1 + past.rows / rows)
    noises = np.minimum(noises, page.counts * loudest)
    latest = noises.sum() / (h @ sureness) * max(_LEAST_NOISE / sureness.mean(), 1)
    # It is at least that of all rows so far: after a quiet page, earlier noise would pass for effects.
    curvature = past.curvature + h.sum()
    dispersion = max(each * latest + (1 - each) * before.dispersion for each in (share, h.sum() / curvature))
    least = (_EXACT * penalties.unit) ** 2 * h.sum() / page.counts.sum()
    m, evidence, prior_variance = entrywise(_read, c, step.aim, step.pull, *step.estimate[:3])
    new = step.estimate._replace(dispersion=np.maximum(dispersion, least), prior_variance=prior_variance)
    noise = page.squares.sums(noises, past.noise)
    at_means = new.intercept + step.means @ new.theta
    learned = Past(evidence, c, noise, step.means, at_means, curvature, past.rows + rows)
    # Outliers swell the loss, and an outlier that is not fitted yet swells the dispersion.
    whole = max(min(step.loss, rows * new.dispersion / 2), least) * learned.rows / rows
    # A new row's prediction moves further than a fitted one's: the more so, the more its columns rest on it alone.
    moves = h * (step.predictions - predictions) ** 2
    further = np.sum(moves / (sureness * sureness)) / moves.sum() if moves.any() else 1
    return Sweep(new, learned, m, step.predictions, step.fall * further / whole)


def _steps_away(loss: Loss, page: Page, predictions: Host, rounding: Smoothing) -> Host:
    """How many of the longest steps would take each row's loss to zero, along its tangent. It is at least one.

    A row with wild values can be thousands away. Its curvature is divided by this, so that it comes back at once.
    Otherwise each step would bring it a little nearer, and the conjugate gradients would move nothing else.
    """
    falls = rounding.max_step * abs(loss.derivative(predictions, page.y))
    return np.maximum(loss.value(predictions, page.y) / np.where(falls > 0, falls, np.inf), 1)


def _read(c: Host, aim: Host, pull: Host, theta: Host, variance: Host, prior: Host) -> tuple[Host, Host, Host]:
    """m, the evidence, and the prior variance: a column that has not occurred is opened anew, at its own scale."""
    m = aim + (pull + aim / prior) / np.where(c > 0, c, np.inf)
    # At the minimum this is c m. Short of it, columns that go together would each keep the same residual in their m.
    return m, np.divide(theta, variance, out=c * m, where=theta != 0), prior * (c > 0)


def left_out(page: Page, predictions: Host, derivatives: Host, v: Host) -> Host:
    """Each row's prediction, had one of its observations not been learned."""
    return predictions + page.weights / page.counts * derivatives * v


def smoothing(loss: Loss, gap: float) -> Smoothing:
    if not loss.has_kink:
        return FIRST_SMOOTHING
    return Smoothing(np.float64((loss.threshold / MEAN_GAP or _BANDWIDTH) * gap), np.float64(MAX_STEP * gap))


def row_noises(derivatives: Host, variances: Host, is_first_page: bool = False) -> Host:
    """The squared derivatives, mixed with their variances where the loss knows those."""
    share = _OF_VARIANCE_AT_FIRST if is_first_page else _OF_VARIANCE
    return derivatives**2 + share * (variances - derivatives**2) if variances.any() else derivatives**2


def _evened(loss: Loss, page: Page, predictions: Host, as_new: Host, gap: float) -> Expansion[Host]:
    """With the mean curvature of new rows: the few at the kink would give a rare column all of its own, or none."""
    found, at_new_rows = (loss.expansion(each, page.y, smoothing(loss, gap)) for each in (predictions, as_new))
    mean = np.full(len(page.y), np.average(at_new_rows.curvature, weights=page.weights))
    return found._replace(curvature=mean, safe_curvature=mean)
