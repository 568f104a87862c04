"""Standard errors from the sample's rows, which allow for uneven noise, for weights and for the draws."""

import numpy as np
from scipy import special

from saew_jax._arrays import Host

from .. import tables
from . import loo
from .local import Local
from .objective import Objective

# The variance under even noise counts as this many rows beside the sandwich. A rare column may have seen no event.
_EVEN_ROWS = 3
# An error is widened so that the normal interval at this level is Student's.
_LEVEL = 0.95


def errors(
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
    dispersion, observations = noises.sum() / even.sum(), weights.own / weights.single
    noises /= dispersion or 1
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
    # One that is low by chance would make a false discovery, so it is raised by up to its own standard error.
    variance = np.clip(plain, variance, variance * (1 + np.sqrt(2 / (rows + _EVEN_ROWS))))
    freedom, tail = np.minimum(rows + _EVEN_ROWS, max(local.seen - size, 1)), (1 + _LEVEL) / 2
    # W is fitted to the sample, so the rows outside it have longer residuals.
    unsampled = 1 - weights.own.sum() / weights.fitting.sum()
    variance *= 1 + unsampled * (max(1 - size / local.seen, 1 / 2) ** -2 - 1)
    return np.sqrt(variance * dispersion) * lengths / local.total * special.stdtrit(freedom, tail) / special.ndtri(tail)
