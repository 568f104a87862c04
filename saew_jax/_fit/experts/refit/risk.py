"""How a solution would do on new rows, from its predictions for rows left out one at a time.

One Newton step stands in for each refit (Rahnama Rad and Maleki, 2020). That allows for leverage and uneven noise.
"""

from typing import NamedTuple

import numpy as np

from ...._arrays import Host
from ...._losses.base import Derivatives, Smoothing
from ... import tables
from . import design, kinks, tableau
from .design import Columns
from .objective import Objective, past_a_handful, support

# A row with this much leverage holds a coefficient up if this share of its move goes through that one, as with a rare
# indicator. With the next leverage it does so anyway, and with the last no other row bears on it at all.
_SOME_LEVERAGE, _ALONE, _HIGH_LEVERAGE, _FULL_LEVERAGE = 0.2, 0.5, 0.9, 1 - 1e-6
# A wild prediction for one row left out says nothing of the noise: its slope counts as at most this many times its own.
_MOST_INFLATION = 2
# One step misses the columns that would come and go without a row. That flatters a model by about this much deviance
# times its columns squared over the rows.
_CROWDING = 0.5
# Noise below this share of the target's variance is rounding.
_EXACT = 1e-12
# Risks allow for this many observations that contradict the rest, so that ever surer predictions stop gaining.
_DOUBT = 0.5
# The deviance of a residual of two standard deviations. No smaller gain is a windfall.
_ORDINARY_GAIN = 4
# Of a slope that one row decides.
_LEAST_FREEDOM = 0.5
_TINY = 1e-300  # for a target that is constant


class Rated(NamedTuple):
    theta: Host
    smoothing: Smoothing
    predictions: Host
    slopes: Host
    left_out: Host  # each row's prediction, had one of its observations been left out
    beyond: float  # the part of the risk that the sample's rows do not show
    sampling: float  # the part of that which the draws cost
    noises: Host  # the variance that each row adds to the summed slopes
    noise: float  # of the summed slopes, and so of a useless column's gradient
    dispersion: float  # a useless column lowers the objective by half of this, and raises the risk as much
    root: Host  # of the inverse Hessian on the support

    @property
    def size(self) -> int:
        return len(self.root) - 1


def rate(objective: Objective, theta: Host) -> Rated:
    places = support(theta)
    Z = objective.design.columns(places)
    predictions = theta[places] @ Z
    found = objective.expansion(predictions)
    root = tableau.inverse_root(objective.hessian(found.curvature, places, Z))
    reach = design.squared_lengths(root, Z)  # x' inverse(H) x
    left_out = predictions + _shifts(objective.weights.single, found, reach, theta[places], root, Z)
    drawn, sampling = _sampling(objective, predictions, found, reach)
    noises, noise, curvature = _noises(objective, found, left_out, drawn)
    dispersion = max((noise + objective.summary.unsampled_noise) / curvature, _least_dispersion(objective))
    # Each coefficient also costs the part of the dispersion that no row of the sample shows.
    beyond = objective.beyond_sample(theta) + sampling + (dispersion - noise / curvature) * len(places)
    beyond += _CROWDING * dispersion / 2 * (len(places) - 1) ** 2 / _rows_that_bear(objective, found.curvature)
    return Rated(
        theta=theta,
        smoothing=objective.smoothing,
        predictions=predictions,
        slopes=found.slope,
        left_out=left_out,
        beyond=beyond,
        sampling=sampling,
        noises=noises,
        noise=dispersion * curvature,
        dispersion=dispersion,
        root=root,
    )


def _shifts(single: Host, found: Derivatives[Host], reach: Host, coefficients: Host, root: Host, Z: Columns) -> Host:
    """How each row's prediction would move without it. A coefficient that it holds up stops at zero."""
    leverage = single * found.curvature * reach
    shifts = single * found.slope * reach / np.maximum(1 - leverage, 1 - _FULL_LEVERAGE)
    rows = np.flatnonzero(leverage > _SOME_LEVERAGE)
    if len(coefficients) == 1 or not len(rows):
        return shifts
    values, each = tables.dense(Z[:, rows]), np.arange(len(rows))
    directions = root.T @ root @ values
    parts = abs(directions * values)
    most = 1 + parts[1:].argmax(0)  # the coefficient that each row bears on most
    alone = (parts[most, each] > _ALONE * reach[rows]) | (leverage[rows] > _HIGH_LEVERAGE)
    to_zero = -reach[rows] * coefficients[most] / np.where(directions[most, each] != 0, directions[most, each], np.inf)
    stops = (alone & (shifts[rows] * to_zero > to_zero**2)) | (leverage[rows] > _FULL_LEVERAGE)
    shifts[rows] = np.where(stops, to_zero, shifts[rows])
    return shifts


def _noises(objective: Objective, found: Derivatives[Host], left_out: Host, drawn: Host) -> tuple[Host, float, float]:
    """The variance that each row adds to the summed slopes, a steadier estimate of their total, and the curvature."""
    weights, summary = objective.weights, objective.summary
    heeded = weights.standing * weights.heeded
    squared = heeded * weights.single * weights.heeded
    slopes = abs(objective.derivatives(left_out).slope)
    steady = np.minimum(slopes, _MOST_INFLATION * abs(found.slope))
    noise = max(squared @ steady**2, squared @ found.variance) + drawn.sum()
    # Rows that were summarised whole and that the sample stands for are already counted.
    unsampled = summary.unsampled_weight if objective.loss.is_quadratic else summary.matrix[0, 0]
    return squared * slopes**2 + drawn, float(noise), float(heeded @ found.curvature + unsampled)


def _rows_that_bear(objective: Objective, curvatures: Host) -> float:
    """The effective number of observations in the Hessian."""
    weights, relative = objective.weights, curvatures / curvatures.max()
    total = (weights.standing * weights.heeded) @ relative
    squared = (weights.standing * weights.single * weights.heeded**2) @ relative**2
    return float(total**2 / squared + objective.summary.unsampled_weight)


def _sampling(objective: Objective, predictions: Host, found: Derivatives[Host], reach: Host) -> tuple[Host, float]:
    """The variance that the draws add to each row's slope, and by how much they flatter the objective.

    The fit has bent towards the rows that survived, so each is judged as if it stood for no others.
    """
    draws, extra = objective.draws, objective.weights.own * (objective.draws.multiples - 1)
    if not extra.any():
        return extra, 0.0
    freed = reach / np.maximum(1 - extra * found.curvature * reach, 1 - _HIGH_LEVERAGE)
    shift = (extra * found.slope - objective.trust * objective.weights.own * draws.slopes) * freed
    inside, outside = map(objective.sampling_noise, (found.slope, objective.derivatives(predictions + shift).slope))
    return outside, float((inside + outside) @ freed / 2)


def _least_dispersion(objective: Objective) -> float:
    if objective.loss.has_kink:
        return kinks.least_dispersion(objective)
    return _EXACT * objective.units.unit**2 + _TINY


def strengths(objective: Objective, rated: Rated) -> Host:
    """The squared z-score of each slope in use, under the sandwich estimate of its variance.

    A slope that few rows bear on has a variance that is itself uncertain. So the score is read as Student's t, with
    their effective number for its degrees of freedom (Bell and McCaffrey, 2002). If the rows beyond a handful would
    give a higher score alone, that one counts. A kept column's is infinite.
    """
    places, weights, summary = support(rated.theta), objective.weights, objective.summary
    inverse = rated.root.T @ rated.root
    influence = (inverse @ objective.design.columns(places))[1:] ** 2
    unsampled = rated.dispersion * max(summary.unsampled_noise / rated.noise, _EXACT) * np.diagonal(inverse)[1:]
    squared = rated.theta[places[1:]] ** 2 / (influence @ rated.noises + unsampled)
    found = objective.derivatives(rated.predictions)
    influence *= (weights.single * weights.heeded) ** 2 * (found.variance if found.variance.any() else found.curvature)
    influence /= influence.max(1, keepdims=True) + _TINY
    observations = weights.standing / weights.single
    rows = (influence @ observations) ** 2 / (influence**2 @ observations + _TINY) + summary.unsampled_weight
    freedom = np.maximum(rows - 1, _LEAST_FREEDOM)
    others = np.array([np.minimum(each, past_a_handful(each, observations)) @ observations for each in influence])
    scores = np.maximum(freedom * np.log1p(squared / freedom), squared * others / (influence @ observations + _TINY))
    return np.where(np.isin(places[1:], objective.design.kept), np.inf, scores)


def _row_risks(objective: Objective, rated: Rated) -> Host:
    """A row counts for itself under the true loss, and for the others under the smooth one, as their summary does."""
    weights = objective.weights
    y = objective.softened(_DOUBT)
    smooth = objective.loss.smooth_value(rated.left_out, y, objective.smoothing)
    if not objective.loss.has_kink:
        return weights.heeded * weights.standing * smooth
    true = objective.loss.value(rated.left_out, objective.y)
    return weights.heeded * (weights.own * true + (weights.standing - weights.own) * smooth)


def risk(objective: Objective, rated: Rated) -> float:
    """The estimated loss of as many new rows, up to a constant."""
    counted_twice = (objective.weights.standing - objective.weights.fitting) @ objective.losses(rated.predictions)
    return float(_row_risks(objective, rated).sum() - counted_twice) + rated.beyond


def excess(objective: Objective, rated: Rated, rival: Rated) -> float:
    """Its risk over the rival's in *deviance*: units in which a useless column gains one, and then costs two."""
    return 2 * (risk(objective, rated) - risk(objective, rival)) / min(rated.dispersion, rival.dispersion)


def windfall(objective: Objective, rated: Rated, rival: Rated) -> float:
    """The part of its lead over `rival`, in deviance, that it owes to a handful of observations."""
    weights = objective.weights
    observations = weights.standing / weights.single
    unit = min(rated.dispersion, rival.dispersion) / 2
    gains = (_row_risks(objective, rival) - _row_risks(objective, rated)) / observations / unit
    return float(observations @ np.maximum(gains - max(past_a_handful(gains, observations), _ORDINARY_GAIN), 0))
