"""Inference on the solver's objective, for one head: the fit to start from, and the way back to the data's units."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack

from saew_jax._arrays import Host
from saew_jax._bayes import backend, debiasing, effects
from saew_jax._bayes.debiasing import Debiased
from saew_jax._bayes.effects import Effects

from ..linear import Solution
from . import contrasts, kinks, newton, sandwich, selection
from .contrasts import Factor
from .local import Local
from .objective import Objective
from .separation import Separation
from .tableau import inverse_root


class Layout(NamedTuple):
    factors: Sequence[Factor] = ()
    redundant: Sequence[int] = ()  # columns that only give a shorter way to say what a factor does
    kept: Sequence[int] = ()


class Estimates(NamedTuple):
    """In the data's units, for each column. One that the rows say nothing of has 0 and infinity."""

    estimate: Host
    standard_error: Host
    freedom: Host  # of its Student's t
    is_open_below: Host  # whether the rows give no such bound
    is_open_above: Host

    @staticmethod
    def unknown(dim: int) -> "Estimates":
        return Estimates(np.zeros(dim), *np.full((2, dim), np.inf), *np.zeros((2, dim), bool))

    def placed(self, columns: Host, dim: int) -> "Estimates":
        whole = Estimates.unknown(dim)
        for values, own in zip(whole, self, strict=True):
            values[columns] = own
        return whole


class Influence(NamedTuple):
    """In the data's units. With g each row's derivative at `solution`, moved by its curvature to the `step`,

    estimate = anchor - W sum_i w_i g_i (x_i - centre) / sum_i w_i.
    """

    solution: Solution
    step: Host
    anchor: Host
    centre: Host
    W: Host
    size: int  # the number of coefficients that the residuals have lost


class Inferred(NamedTuple):
    columns: Host
    estimates: Estimates  # of those
    influence: Influence
    references: list[int]
    is_partial: bool  # whether the model has too many columns for all of them to be allowed for


def located(objective: Objective, theta: Host, level: float) -> Effects[Host]:
    """For each column."""
    found = Effects(np.zeros(theta.shape[1] - 1), np.full(theta.shape[1] - 1, -1))
    if objective.design.usable.any():
        local = Local.at(_smoothed(objective, theta), theta)
        own = effects.located(local.problem, local.searched(), level, backend.while_loop)
        found.inclusion[local.indices - 1], found.sets[local.indices - 1] = own
    return found


def inferred(objective: Objective, theta: Host, layout: Layout) -> Inferred:
    """Some column must be usable."""
    objective, design = _smoothed(objective, theta), objective.design
    first = Local.at(objective, theta)
    separation, factors = Separation.of(objective, first), list(contrasts.of(layout.factors, design, first))
    is_wanted = design.usable.copy()
    is_wanted[[1 + j for j in layout.redundant] + [each.reference for each in factors if each.is_whole]] = False
    plan = _Plan.of(objective, first, is_wanted, [each.levels for each in factors], layout.kept)
    pinned = separation.with_one_event(objective, first, plan.free | ~is_wanted)
    objective, theta = _refitted(objective, pinned, theta, _independent(first, plan.free))

    local = Local.at(objective, theta)
    slots = np.flatnonzero(is_wanted[local.indices])
    indices, is_inside = local.indices[slots], plan.inside[local.indices[slots]]
    columns, scale = indices - 1, design.scale[indices - 1]
    anchor, estimate, W, is_known = _debiased(local, slots, is_inside, scale)
    step, is_open = anchor - theta[0, indices] / scale, separation.is_open[:, indices]
    for factor in factors:
        own, reference = np.isin(indices, factor.levels), indices == factor.reference
        for values in estimate, anchor, W:
            values[own] -= values[reference].sum(0)
        is_known[own] &= is_known[reference].all() & is_inside[own].all()
        is_known[reference] = False
        is_open[:, own] |= separation.is_open[::-1, [factor.reference]]

    size = int(np.count_nonzero(is_inside)) + design.constraints.intercept
    errors = sandwich.errors(objective, theta, local, slots, W, size, plan.is_unpenalised)
    is_known &= np.isfinite(errors) & ~is_open.all(0)
    estimates = Estimates(
        estimate * is_known + 0.0, np.where(is_known, errors, np.inf), np.full(len(W), np.inf), *is_open
    )
    W *= is_known[:, None] / scale / np.average(local.curvatures, weights=objective.weights.total)
    solution = Solution(objective.models(theta)[0], objective.smoothing)
    influence = Influence(solution, step, anchor, design.centre[columns] + local.centre[slots] * scale, W, size)
    is_partial = not is_inside.all() and 2 * np.count_nonzero(first.problem.fit) > first.seen
    return Inferred(columns, estimates, influence, [each.reference - 1 for each in factors], bool(is_partial))


def _debiased(local: Local, slots: Host, is_inside: Host, scale: Host) -> Debiased[Host]:
    """Of those columns, in the data's units. W takes a gradient in the design's, over the total curvature."""
    problem, sd, rows = local.problem, local.sd[slots], np.asarray(local.seen)
    quadratic = problem.form.rows_of_G(slots)[:, slots], problem.b[slots], problem.fit[slots]
    theta, estimate, W, is_known = debiasing.debiased(*quadratic, is_inside, rows, inverse_root, backend.while_loop)
    units = 1 / (sd * scale)
    return Debiased(theta * local.unit * units, estimate * local.unit * units, W * units[:, None] / sd, is_known)


class _Plan(NamedTuple):
    """For each index."""

    inside: Host
    free: Host  # in the fit that gives the residuals, and from which the estimates are one Newton step
    is_unpenalised: bool  # whether that has all columns

    @staticmethod
    def of(objective: Objective, local: Local, is_wanted: Host, factors: list[Host], kept: Sequence[int]) -> "_Plan":
        loss, columns, is_whole = objective.loss, is_wanted.sum(), objective.draws.ipw.max() == 1
        is_enough = debiasing.has_rows_enough(local.seen, columns, is_whole)
        # A count or a class tells at most one row's worth, and a rare event far less.
        rows = local.seen if loss.in_target_units else min(local.seen, float(local.problem.h))
        if debiasing.has_rows_enough(rows, columns, is_whole and loss.is_quadratic):
            return _Plan(is_wanted, is_wanted, True)
        free = np.zeros(len(is_wanted), bool)
        # A large effect on a count or a class leaves its rows little curvature, and shows better from a constant.
        for each in [local] if loss.in_target_units else [local, Local.at(objective, objective.constant())]:
            free[each.indices] |= each.searched().selection.chosen
        free[[1 + column for column in kept]] = True
        for levels in sorted(factors, key=len):
            free[levels] |= 2 * (free.sum() + len(levels)) <= local.seen
        return _Plan(is_wanted if is_enough else free & is_wanted, free & is_wanted, False)


def _smoothed(objective: Objective, theta: Host) -> Objective:
    return kinks.smoothed(objective, objective.design.predictions(theta), int(np.count_nonzero(theta)))


def _independent(local: Local, free: Host) -> Host:
    """As many of those as do not determine each other, with the intercept."""
    slots, found = np.flatnonzero(free[local.indices]), np.arange(len(free)) == 0
    if len(slots):
        G = local.problem.form.rows_of_G(slots)[:, slots]
        _, order, rank, _ = lapack.dpstrf(G, tol=debiasing.ridge(G))
        found[local.indices[slots[order[:rank] - 1]]] = True
    return found


def _refitted(objective: Objective, pinned: Objective, theta: Host, free: Host) -> tuple[Objective, Host]:
    """`pinned` has the targets to fit."""
    try:
        [solution] = selection.refit(pinned, theta * free, free[None])
    except newton.UnboundedError:
        [solution] = selection.refit(pinned.without_control(), theta * free, free[None])
    return replace(objective, smoothing=solution.smoothing), objective.theta([solution.model])
