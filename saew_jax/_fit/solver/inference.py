"""`_inference` on the solver's objective, for one head: factors as contrasts, and a sandwich from the sample's rows."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import special
from scipy.linalg import lapack

from ..._arrays import Host
from ..._bayes import backend
from ..._inference import debiasing, effects
from ..._inference.effects import Effects
from .. import tables
from ..linear import Solution
from . import kinks, loo, newton, selection, tableau
from .local import Local
from .objective import Objective
from .separation import Separation

# The variance under even noise counts as this many rows beside the sandwich. A rare column may have seen no event.
_EVEN_ROWS = 3
# An error is widened so that the normal interval at this level is Student's.
_LEVEL = 0.95


class Factor(NamedTuple):
    """Indicators, of which the first that has rows is the reference."""

    columns: Sequence[int]
    is_nested: bool = False  # whether other columns add up to their sum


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
    separation, factors = Separation.of(objective, first), _factors(objective, first, layout)
    is_wanted = design.usable.copy()
    is_wanted[[1 + column for column in layout.redundant] + [each[0] for each, is_whole in factors if is_whole]] = False
    plan = _Plan.of(objective, first, is_wanted, [each for each, _ in factors], layout.kept)
    pinned = separation.with_one_event(objective, first, plan.free | ~is_wanted)
    objective, theta = _refitted(objective, pinned, theta, _independent(first, plan.free))
    local = Local.at(objective, theta)
    slots = np.flatnonzero(is_wanted[local.indices])
    indices, problem = local.indices[slots], local.problem
    G, is_inside = problem.form.rows_of_G(slots)[:, slots], plan.inside[indices]
    rows = np.asarray(max(local.seen, 1 + is_inside.sum()), float)
    found = debiasing.debiased(
        G, problem.b[slots], problem.fit[slots], is_inside, rows, tableau.inverse_root, backend.while_loop
    )
    sd = local.sd[slots] * design.scale[indices - 1]
    estimate, anchor, step = (each * local.unit / sd for each in (found.estimate, found.theta, problem.fit[slots]))
    step, W, is_known = anchor - step, found.W / sd[:, None] / local.sd[slots], found.is_known
    is_open = np.array([separation.sides[indices] == side for side in (-1, 1)])
    for levels, _ in factors:
        own, reference = np.isin(indices, levels), indices == levels[0]
        for values in estimate, anchor, W:
            values[own] -= values[reference].sum(0)
        is_known[own] &= is_known[reference].all() & is_inside[own].all()
        is_known[reference] = False
        is_open[:, own] |= (separation.sides[levels[0]] == np.array([1, -1]))[:, None]
    size = int(np.count_nonzero(is_inside)) + design.constraints.intercept
    errors = _errors(objective, theta, local, slots, W, size, plan.is_unpenalised)
    is_known &= np.isfinite(errors)
    estimates = Estimates(
        np.where(is_known, estimate, 0), np.where(is_known, errors, np.inf), np.full(len(W), np.inf), *is_open
    )
    columns, scale = indices - 1, design.scale[indices - 1]
    W *= is_known[:, None] / scale / np.average(local.curvatures, weights=objective.weights.total)
    solution = Solution(objective.models(theta)[0], objective.smoothing)
    influence = Influence(
        solution, step, anchor * is_known, design.centre[columns] + local.centre[slots] * scale, W, size
    )
    references = [int(levels[0]) - 1 for levels, _ in factors]
    is_partial = not plan.inside[indices].all() and 2 * np.count_nonzero(first.problem.fit) > first.seen
    return Inferred(columns, estimates, influence, references, bool(is_partial))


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
        free[local.indices] = local.searched().selection.chosen
        free[[1 + column for column in kept]] = True
        for levels in sorted(factors, key=len):
            free[levels] |= 2 * (free.sum() + len(levels)) <= local.seen
        return _Plan(is_wanted if is_enough else free & is_wanted, free & is_wanted, False)


def _smoothed(objective: Objective, theta: Host) -> Objective:
    return kinks.smoothed(objective, objective.design.predictions(theta), int(np.count_nonzero(theta)))


def _factors(objective: Objective, local: Local, layout: Layout) -> list[tuple[Host, bool]]:
    """The indices of each one's levels, and whether their sum is no column of its own, as it is with unlisted levels.

    Without an intercept, the first whole factor takes its place, and needs no reference.
    """
    design, found, has_constant = objective.design, [], objective.design.constraints.intercept
    for factor in layout.factors:
        levels = np.array([1 + column for column in factor.columns if design.usable[1 + column]], int)
        sums = design.scale[levels - 1] @ local.Z[1 + np.searchsorted(local.indices, levels)]
        is_whole = factor.is_nested or np.allclose(sums + design.centre[levels - 1].sum(), 1)
        if len(levels) > 1 and has_constant:
            found.append((levels, is_whole))
        has_constant |= is_whole
    return found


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


def _errors(
    objective: Objective, theta: Host, local: Local, slots: Host, W: Host, size: int, is_unpenalised: bool
) -> Host:
    """Of W times the gradient at those columns, over the total curvature. `size` coefficients are fitted.

    A row's derivative is taken as if it had been left out (HC3), which also makes up for the choice of columns. Where
    none was made, its square is multiplied by 1 - leverage, which is unbiased (HC2).
    """
    weights, fitted = objective.weights, loo.assessed(objective, theta)
    left_out = objective.expansion(fitted.left_out).derivative[0]
    # The heaviest rows, which may not decide between models, count in full here.
    noises = fitted.noises[0] + (1 - weights.trim**2) * weights.total * weights.single * left_out**2
    if is_unpenalised:
        noises *= np.divide(fitted.derivatives[0], left_out, out=np.ones(len(noises)), where=left_out != 0).clip(0, 1)
    even = weights.total * weights.single * local.curvatures
    dispersion = max(noises.sum() / even.sum(), loo.EXACT * objective.unit**2)
    even, observations = even * dispersion, weights.own / weights.single
    # The kurtosis of a row's derivative, less one: as the rows show it, and as a rare event implies.
    shown = max(np.sum(noises**2 / np.where(even > 0, even, np.inf)) / (noises.sum() or 1) - 1, 2)
    implied = 2 + (not objective.loss.in_target_units) * dispersion / local.curvatures
    terms, sums = (even**2 / observations * each / 2 for each in (shown, implied)), np.zeros((4, len(W)))
    of_squares, lengths = np.column_stack(list(terms)), np.maximum(abs(W).max(1, initial=0), np.finfo(float).tiny)
    W = W / lengths[:, None]
    for block in tables.blocks(len(even), int(np.sqrt(len(W) + 1))):
        influence = (W @ local.Z[:, block][1 + slots] - (W @ local.centre[slots])[:, None]) ** 2
        sums[:2] += (influence @ np.column_stack([noises[block], even[block]])).T
        sums[2:] += (influence**2 @ of_squares[block]).T
    sandwich, plain, squares = sums[0], sums[1], sums[2:].max(0)
    # The effective rows behind each sandwich: few if few bear on the column, or if the derivatives have a long tail.
    rows = plain**2 / np.where(squares > 0, squares, np.inf)
    variance = (rows * sandwich + _EVEN_ROWS * plain) / (rows + _EVEN_ROWS)
    freedom, tail = np.minimum(rows + _EVEN_ROWS, max(local.seen - size, 1)), (1 + _LEVEL) / 2
    # W is fitted to the sample, so the rows outside it have longer residuals.
    unsampled = 1 - weights.own.sum() / weights.fitting.sum()
    variance *= 1 + unsampled * (max(1 - size / local.seen, 1 / 2) ** -2 - 1)
    return np.sqrt(variance) * lengths / local.total * special.stdtrit(freedom, tail) / special.ndtri(tail)
