"""The dense candidate: a ridge on all columns under the prior of `_bayes`, with a Newton step for each sweep."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from saew_jax._arrays import Host
from saew_jax._bayes import backend, prior, sweep
from saew_jax._bayes.forms import CrossProducts, Form, Rows

from .. import tables
from . import design as designs
from . import kinks, loo, newton, tableau
from .loo import Candidate
from .objective import Objective

# With more rows than this for each column, there is nothing to gain over the lasso.
_ROWS_PER_COLUMN = 20
# The narrowest slab is that of an effect of one standard error: many columns can share what none shows alone.
_NARROWEST = 1.0
# A sweep may take this many multiplications, which is a few seconds.
_MOST_PRODUCTS = 5e10
# It holds about six copies of each value of the table, and of the matrix that it factorises.
_BYTES = 48
# The smallest coefficients are dropped while together they are worth less than this much deviance, as one is in AIC,
# and this much for each degree of freedom. So many sizes of model are tried.
_NEGLIGIBLE, _NEGLIGIBLE_A_FREEDOM, _SIZES = 2.0, 0.01, 32


def applies(objective: Objective) -> bool:
    """It needs all rows and columns: a sample leaves directions unseen, and screening flatters its estimated risk."""
    design, rows = objective.design, objective.y.shape[1]
    fewer, more = sorted([rows, columns := int(design.usable.sum())])
    is_whole = columns == design.candidates and design.held.ipw.max() == 1 and not objective.quadratic.matrix.any()
    is_free = len(objective.y) == 1 and not design.constraints.nonnegative and columns <= design.constraints.cap
    is_smooth = not kinks.is_rounded_to_solve(objective.loss)  # narrowing the rounding takes a Hessian of all columns
    is_wide = objective.observations < _ROWS_PER_COLUMN * columns
    is_affordable = fewer**2 * more <= _MOST_PRODUCTS and _BYTES * fewer * (fewer + more) <= design.spare_bytes
    return bool(is_whole and is_free and is_smooth and is_wide and is_affordable and not design.is_sparse_only)


class Dense(NamedTuple):
    candidate: Candidate
    leverage: float  # its mean: the degrees of freedom over the rows
    has_settled: bool


class _Quadratic(NamedTuple):
    """The objective's expansion, over its `total` curvature, with the intercept solved for. The form is in `unit`s."""

    form: Form[Host]
    Z: Host  # (rows, columns), less the `centre`
    w: Host  # the rows' shares of the curvature
    centre: Host
    total: float
    level: float  # the best prediction at the centre

    @staticmethod
    def of(objective: Objective, columns: Host, predictions: Host, unit: float) -> "_Quadratic":
        found = objective.long_expansion(predictions)
        w, targets = (
            objective.weights.fitting * found.curvature[0],
            (predictions - found.derivative / found.curvature)[0],
        )
        w, total, has_intercept = w / w.sum(), w.sum(), objective.design.constraints.intercept
        centre, level = columns @ w * has_intercept, targets @ w if has_intercept else objective.baselines[0]
        Z, zeros = columns.T - centre, np.zeros(len(centre))
        form: Form[Host] = Rows(Z, w, (targets - level) / unit, zeros, zeros, np.einsum("i,ij,ij->j", w, Z, Z))
        if len(centre) <= len(w):
            form = CrossProducts(designs.gram(Z.T, w), form.b)
        return _Quadratic(form, Z, w, centre, total, level)

    def with_intercept(self, coef: Host) -> Host:
        return np.append(self.level - self.centre @ coef, coef)


def fitted(objective: Objective, near: Candidate) -> Dense:
    """`near` gives the first expansion, the first residuals and the smoothing."""
    objective, design, rows = replace(objective, smoothing=near.smoothing), objective.design, objective.observations
    indices, held, _ = design.working_set(np.append(True, design.usable[1:])[None])
    Z, theta, is_kept = tables.dense(held), near.theta.copy(), design.kept[indices[1:]]
    unit = objective.unit or 1.0
    quadratic = _Quadratic.of(objective, Z[1:], near.predictions, unit)
    of_nothing = loo.dispersion_at(objective, objective.constant())
    tau, nu = np.full(len(is_kept), sweep.first_penalty(len(is_kept), rows)), np.zeros(len(is_kept))
    weights, is_linear = prior.pseudo_counts(np.zeros(1 + sweep.SLABS)) / 2, objective.loss.is_quadratic
    for sweeps in range(sweep.MOST):
        form, tau = quadratic.form, np.where(is_kept, quadratic.form.least_penalty, tau)
        solved = form.solved(tau, nu, tableau.inverse_root, ())
        promised = _step(objective, quadratic, theta, indices, Z, unit * solved.mean, tau)
        freedom, found = solved.shares.kept.sum(), objective.expansion(theta[:, indices] @ Z)
        dispersion = np.asarray(loo.dispersion_at(objective, theta))
        if not found.variance.any():
            dispersion = sweep.noise(dispersion, of_nothing, rows, freedom)
        kappa = _sandwich_factors(objective, quadratic, found.derivative if sweeps else near.derivatives)
        h, units = quadratic.total * unit**2 / dispersion, 1.0 * ~is_kept
        new = sweep.revised(
            solved, weights, h, _NARROWEST, kappa, units, sweeps, form.least_penalty, backend.while_loop
        )
        has_settled = new.mismatches[~is_kept].max(initial=0) < sweep.TOLERANCE and (is_linear or promised < dispersion)
        if has_settled:
            break
        tau, nu, weights = new.tau, new.nu, new.weights
        quadratic = quadratic if is_linear else _Quadratic.of(objective, Z[1:], theta[:, indices] @ Z, unit)
    terms, selection = quadratic.form.times_sigma(quadratic.Z, tau, tableau.inverse_root), new.selection.sum()
    terms *= quadratic.Z
    v, error = design.constraints.intercept + terms.sum(1), float(dispersion) / quadratic.total  # of a lone coefficient
    candidate = loo.of_ridge(objective, theta, v / quadratic.total, float(dispersion), selection / quadratic.total)
    # Now each column's term in each row's prediction, had that row been left out.
    terms *= ((candidate.left_out - candidate.predictions)[0] / (v + selection))[:, None]
    terms += quadratic.Z * (coef := theta[0, indices[1:]])
    allowance = error * (_NEGLIGIBLE + _NEGLIGIBLE_A_FREEDOM * freedom)
    final = coef * ~_negligible(quadratic, coef, terms, is_kept, allowance)
    final *= np.where(is_kept, 1, objective.loss.moderation(sweep.unseen_variance(error, freedom, len(coef) / rows)))
    theta[0, indices] = np.append(theta[0, 0] + quadratic.centre @ (coef - final), final)
    return Dense(candidate._replace(theta=theta), min(freedom / rows, 1), bool(has_settled))


def _step(
    objective: Objective, quadratic: _Quadratic, theta: Host, indices: Host, Z: Host, aim: Host, tau: Host
) -> float:
    """Move `theta` towards the ridge's solution, by a line search. Gives the fall that the whole step promised."""
    old, penalties = theta[0, indices], quadratic.total * tau
    step = quadratic.with_intercept(aim) - old
    if objective.loss.is_quadratic:
        theta[0, indices] += step
        return 0.0
    predictions, change = old @ Z, step @ Z

    def value_at(length: float) -> float:
        losses = objective.losses((predictions + length * change)[None])
        return float(objective.weights.fitting @ losses + penalties @ (old + length * step)[1:] ** 2 / 2)

    derivatives = objective.weights.fitting * objective.expansion(predictions[None]).derivative[0]
    promised = float(-derivatives @ change - (penalties * old[1:]) @ step[1:])
    theta[0, indices] += newton.searched(value_at, value_at(0), promised, is_last=False)[0] * step
    return promised


def _sandwich_factors(objective: Objective, quadratic: _Quadratic, derivatives: Host) -> Host:
    noises = objective.weights.total * objective.weights.single * derivatives[0] ** 2
    own, even = np.einsum("i,ij,ij->j", noises, quadratic.Z, quadratic.Z), noises.sum() * quadratic.form.diagonal
    return np.divide(own, even, out=np.ones(len(own)), where=even > 0)


def _negligible(quadratic: _Quadratic, coef: Host, terms: Host, is_kept: Host, allowance: float) -> Host:
    """Whether each coefficient is among the smallest, whose joint part in the predictions has a smaller mean square.

    That is measured on the rows, and by their `terms` when left out, and the lower one counts. The first is too high
    where the ridge has fitted the noise, and the second where the rows themselves made those coefficients small.
    """
    sizes = np.where(is_kept, np.inf, abs(coef))
    is_dropped = sizes < np.sort(sizes)[-np.unique(np.geomspace(1, len(coef), _SIZES).round().astype(int))][:, None]
    parts = np.array([is_dropped * coef @ quadratic.Z.T, is_dropped @ terms.T])
    return is_dropped[np.argmax((parts**2 @ quadratic.w).min(0) <= allowance)]
