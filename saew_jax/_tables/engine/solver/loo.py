"""How a solution would do on new rows, by approximate leave-one-out: one Newton step stands in for each refit.

With g and h a row's derivative and curvature, v = z' H^-1 z and the leverage l = h v, its prediction without it is
higher by g v / (1 - l). That allows for leverage and uneven noise. Gains are in *deviance*: units in which a useless
column gains one, and then costs two.
"""

from typing import NamedTuple

import numpy as np

from saew_jax._arrays import Host
from saew_jax._losses.base import PSEUDO_OBSERVATIONS, Expansion, Smoothing

from .. import tables
from . import design, kinks, softmax, tableau
from .design import Columns
from .objective import Objective, trimmed_max

# A row with this much leverage holds a coefficient up if this share of its move goes through that one, as with a rare
# indicator. With the next leverage it does so anyway, and with the last no other row bears on it at all.
_SOME_LEVERAGE, _ALONE, _HIGH_LEVERAGE, _FULL_LEVERAGE = 0.2, 0.5, 0.9, 1 - 1e-6
# A far prediction for one row left out says nothing of the noise: its derivative counts at most this many times.
_MOST_INFLATION = 2
# One step misses the columns that would come and go without a row. That understates the risk by about this much
# deviance times the columns squared over the rows. With its ties and its ridge, a multinomial shows no such bias.
_CROWDING = 0.5
# Noise below this share of the target's variance is rounding.
EXACT = 1e-12
# The deviance of a residual of two standard deviations. No row with a smaller gain is influential.
_ORDINARY_GAIN = 4
# Of a coefficient that one row decides.
_LEAST_FREEDOM = 0.5
_TINY = 1e-300  # for a target that is constant


class Candidate(NamedTuple):
    theta: Host
    smoothing: Smoothing
    predictions: Host
    derivatives: Host
    left_out: Host  # each row's prediction, had one of its observations been left out
    unseen: float  # the part of the risk that the sample's rows do not show
    sampling: float  # the part of that which the draws cost
    noises: Host  # the variance that each row adds to the summed derivatives
    noise: float  # the variance of a useless column's gradient
    dispersion: float  # a useless column lowers the objective by half of this, and raises the risk as much
    roots: list[Host]  # of each head's inverse Hessian on its support

    @property
    def size(self) -> int:
        return sum(len(root) - 1 for root in self.roots)


def assessed(objective: Objective, theta: Host) -> Candidate:
    used, single = objective.used(theta), objective.weights.single
    predictions = theta[:, used.indices] @ used.Z
    found = objective.long_expansion(predictions)
    blocks = objective.blocks(found.curvature, used)
    roots = list(map(tableau.inverse_root, blocks))
    v = np.array([design.squared_lengths(root, used.of(head)[1]) for head, root in enumerate(roots)])
    if softmax.is_coupled(used):
        left_out = predictions + softmax.shifts(objective, found.derivative, used, blocks)
    else:
        left_out, g, h = predictions.copy(), single * found.derivative, single * found.curvature
        for head, root in enumerate(roots):
            indices, Z = used.of(head)
            left_out[head] += _shifts(g[head], h[head], v[head], theta[head, indices], root, Z)
    drawn, sampling = _sampling(objective, predictions, found, v)
    noises, noise, curvature = _noises(objective, found, left_out, drawn)
    dispersion = max((noise + objective.quadratic.unsampled_noise) / curvature, _least_dispersion(objective))
    sizes = np.array([len(root) for root in roots])
    # Each coefficient also costs the part of the dispersion that no row of the sample shows.
    unseen = objective.beyond_sample(theta) + sampling + (dispersion - noise / curvature) * sizes.sum()
    if not softmax.is_coupled(used):
        unseen += _CROWDING * dispersion / 2 * np.sum((sizes - 1) ** 2 / _rows_that_bear(objective, found.curvature))
    noise = dispersion * curvature / len(theta)
    return Candidate(
        theta,
        objective.smoothing,
        predictions,
        found.derivative,
        left_out,
        unseen,
        sampling,
        noises,
        noise,
        dispersion,
        roots,
    )


def of_ridge(objective: Objective, theta: Host, v: Host, dispersion: float, selection: float) -> Candidate:
    """For one head, and a sample of all rows. Fitting its penalties to those rows adds `selection` to each v."""
    predictions, single = objective.design.predictions(theta), objective.weights.single
    found = objective.long_expansion(predictions)
    leverage = np.minimum(single * found.curvature * v, _FULL_LEVERAGE)
    left_out = predictions + single * found.derivative * (v + selection) / (1 - leverage)
    noises, noise, _ = _noises(objective, found, left_out, np.zeros(1))
    of_rows = predictions, found.derivative, left_out
    return Candidate(theta, objective.smoothing, *of_rows, 0.0, 0.0, noises, noise, dispersion, [])


def mixed(first: Candidate, second: Candidate, share: float) -> Candidate:
    """With that share of the second, as far as `risk` reads it. The rest is the larger part's."""
    names = "theta", "predictions", "left_out", "unseen"
    parts = {name: (1 - share) * getattr(first, name) + share * getattr(second, name) for name in names}
    return (second if share > 1 / 2 else first)._replace(**parts)


def _shifts(g: Host, h: Host, v: Host, coefficients: Host, root: Host, Z: Columns) -> Host:
    """How each row's prediction would move without it. A coefficient that it holds up stops at zero."""
    leverage = h * v
    shifts = g * v / np.maximum(1 - leverage, 1 - _FULL_LEVERAGE)
    rows = np.flatnonzero(leverage > _SOME_LEVERAGE)
    if len(coefficients) == 1 or not len(rows):
        return shifts
    values, each = tables.dense(Z[:, rows]), np.arange(len(rows))
    directions = root.T @ root @ values
    parts = abs(directions * values)
    most = 1 + parts[1:].argmax(0)  # the coefficient that each row bears on most
    alone = (parts[most, each] > _ALONE * v[rows]) | (leverage[rows] > _HIGH_LEVERAGE)
    to_zero = -v[rows] * coefficients[most] / np.where(directions[most, each] != 0, directions[most, each], np.inf)
    stops = (alone & (shifts[rows] * to_zero > to_zero**2)) | (leverage[rows] > _FULL_LEVERAGE)
    shifts[rows] = np.where(stops, to_zero, shifts[rows])
    return shifts


def _noises(objective: Objective, found: Expansion[Host], left_out: Host, drawn: Host) -> tuple[Host, float, float]:
    """The variance that each row adds to the summed derivatives, a steadier total of that, and the curvature."""
    weights, quadratic = objective.weights, objective.quadratic
    trimmed = weights.total * weights.trim
    squared = trimmed * weights.single * weights.trim
    derivatives = abs(objective.expansion(left_out).derivative)
    steady = np.minimum(derivatives, _MOST_INFLATION * abs(found.derivative))
    noise = max(np.sum(steady**2 @ squared), np.sum(found.variance @ squared)) + drawn.sum()
    # Rows that were summarised whole and that the sample stands for are already counted.
    unsampled = quadratic.unsampled_weight if objective.loss.is_quadratic else quadratic.matrix[0, 0]
    return squared * derivatives**2 + drawn, float(noise), float(np.sum(found.curvature @ trimmed) + unsampled)


def _rows_that_bear(objective: Objective, curvatures: Host) -> Host:
    """The effective number of observations in each head's Hessian."""
    weights, relative = objective.weights, curvatures / curvatures.max(1, keepdims=True)
    total = relative @ (weights.total * weights.trim)
    squared = relative**2 @ (weights.total * weights.single * weights.trim**2)
    return total**2 / squared + objective.quadratic.unsampled_weight


def _sampling(objective: Objective, predictions: Host, found: Expansion[Host], v: Host) -> tuple[Host, float]:
    """The variance that the draws add to each row's derivative, and the optimism that they give the objective.

    The fit has bent towards the rows that survived, so each is judged as if it stood for no others.
    """
    draws, own, c = objective.draws, objective.weights.own, objective.control
    if not (extra := own * (draws.ipw - 1)).any():
        return extra, 0.0

    freed = v / np.maximum(1 - extra * found.curvature * v, 1 - _HIGH_LEVERAGE)
    shift = (extra * found.derivative - c * own * draws.derivatives) * freed
    outside = draw_noises(objective, objective.expansion(predictions + shift).derivative)
    return outside, float(np.vdot(draw_noises(objective, found.derivative) + outside, freed) / 2)


def draw_noises(objective: Objective, g: Host) -> Host:
    """Unbiased estimates of the variance that the draws add to each row's derivative g."""
    draws, c = objective.draws, objective.control
    gaps = (draws.ipw - 1) * g**2 - 2 * c * g * draws.derivatives + c**2 * draws.squared_derivatives
    return objective.weights.own**2 * draws.ipw * np.maximum(gaps, 0)


def _least_dispersion(objective: Objective) -> float:
    return kinks.least_dispersion(objective) if objective.loss.has_kink else EXACT * objective.unit**2 + _TINY


def dispersion_at(objective: Objective, theta: Host) -> float:
    """From the residuals alone, which is enough for a tolerance."""
    predictions = objective.design.predictions(theta)
    _, noise, curvature = _noises(objective, objective.expansion(predictions), predictions, np.zeros(1))
    return max(noise / curvature, _least_dispersion(objective))


def strengths(objective: Objective, candidate: Candidate) -> Host:
    """The squared z-score of each chosen coefficient, under the sandwich estimate of its variance; or infinity.

    A coefficient that few rows bear on has a variance that is itself uncertain. So the score is read as Student's t,
    with their effective number for its degrees of freedom (Bell and McCaffrey, 2002). If the rows beyond a handful
    would give a higher score alone, that one counts.
    """
    used, weights, quadratic = objective.used(candidate.theta), objective.weights, objective.quadratic
    found, scores = objective.expansion(candidate.predictions), np.full(candidate.theta.shape, np.inf)
    variances = (weights.single * weights.trim) ** 2 * (found.variance if found.variance.any() else found.curvature)
    unsampled = candidate.dispersion * max(quadratic.unsampled_noise / candidate.noise, EXACT)
    observations = weights.total / weights.single
    for head, root in enumerate(candidate.roots):
        (indices, Z), inverse = used.of(head), root.T @ root
        influence = (inverse @ Z)[1:] ** 2
        sandwich = influence @ candidate.noises[head] + unsampled * np.diagonal(inverse)[1:]
        squared = candidate.theta[head, indices[1:]] ** 2 / sandwich
        influence *= variances[head]
        influence /= influence.max(1, keepdims=True) + _TINY
        rows = (influence @ observations) ** 2 / (influence**2 @ observations + _TINY) + quadratic.unsampled_weight
        freedom = np.maximum(rows - 1, _LEAST_FREEDOM)
        others = np.array([np.minimum(each, trimmed_max(each, observations)) @ observations for each in influence])
        without_few = squared * others / (influence @ observations + _TINY)
        scores[head, indices[1:]] = np.maximum(freedom * np.log1p(squared / freedom), without_few)
    return np.where(objective.design.kept, np.inf, scores)


def _row_risks(objective: Objective, candidate: Candidate) -> Host:
    """A row counts for itself under the true loss, and for the others under the smooth one, as their summary does."""
    lacking = PSEUDO_OBSERVATIONS - objective.loss.pseudo_observations
    softened = objective.with_pseudo_observations(lacking) if lacking else objective
    weights, smooth = objective.weights, softened.losses(candidate.left_out)
    if not kinks.is_rounded_to_solve(objective.loss):
        return weights.trim * weights.total * smooth
    true = objective.loss.value(candidate.left_out, objective.y)[0]
    return weights.trim * (weights.own * true + (weights.total - weights.own) * smooth)


def risk(objective: Objective, candidate: Candidate) -> float:
    """The estimated loss of as many new rows, up to a constant."""
    in_quadratic = objective.weights.total - objective.weights.fitting
    counted_twice = in_quadratic @ objective.losses(candidate.predictions) if in_quadratic.any() else 0
    return float(_row_risks(objective, candidate).sum() - counted_twice) + candidate.unseen


def excess(objective: Objective, candidate: Candidate, rival: Candidate) -> float:
    """Its risk over the rival's, in deviance."""
    return 2 * (risk(objective, candidate) - risk(objective, rival)) / min(candidate.dispersion, rival.dispersion)


def influential_gain(objective: Objective, candidate: Candidate, rival: Candidate) -> float:
    """The part of its lead over `rival`, in deviance, that it owes to a handful of observations."""
    observations = objective.weights.total / objective.weights.single
    unit = min(candidate.dispersion, rival.dispersion) / 2
    gains = (_row_risks(objective, rival) - _row_risks(objective, candidate)) / observations / unit
    return float(observations @ np.maximum(gains - max(trimmed_max(gains, observations), _ORDINARY_GAIN), 0))
