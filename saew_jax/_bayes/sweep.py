"""The second half of a sweep on one of the `forms`: from a solved ridge to its next penalties.

The likelihood is exp(-h (theta' G theta / 2 - b' theta)). Penalties are in the units of G, so they give the same mean
whatever the next estimate of the noise is.
"""

from typing import Generic, NamedTuple

from .._arrays import Side
from . import prior
from .backend import Loop
from .forms import Solved, epsilon
from .prior import RANGE, Table

# Sweeps have settled once none would move a coefficient by a third of its standard error. There are at most so many.
TOLERANCE, MOST = 0.1, 30
# The prior has so many slabs, and the widest has the variance of an effect of ten units.
SLABS, WIDEST = 8, 100.0
# The narrowest slab that can be told from the spike is that of an effect of two standard errors.
DISTINCT = 4.0
# The share of its revision that a penalty takes: all move at once, so correlated ones overshoot together. After this
# many sweeps it falls like 1 / sweeps (Robbins and Monro, 1951), which averages out a cycle between a dense prior and
# a sparse one.
_DAMPING, _FULL_SWEEPS = 0.6, 6


class Revision(NamedTuple, Generic[Side]):
    tau: Side
    nu: Side  # it centres on the aim what had to be added to a penalty to outweigh rounding
    weights: Side  # pi
    aim: Side  # the mean that each new penalty is to give
    selection: Side  # the degrees of freedom that choosing the penalties adds: d(k m) / dm - k
    mismatches: Side  # how far each mean is from its prior's wish: squared, in standard errors, and damped


def first_penalty(columns: Side | float, rows: Side | float) -> Side | float:
    """A ridge under which the columns explain as much as the noise."""
    return columns / rows


def slab_ratios(narrowest: float, h: Side) -> Side:
    """Each v_k over the widest. The narrowest slab has the variance `narrowest` / h, or one if that is less."""
    return prior.variance_ratios(h.__array_namespace__().minimum(narrowest / h, 1) / WIDEST, SLABS)


def fading(sweeps: Side) -> Side:
    """The factor on the damping, after so many sweeps."""
    return sweeps.__array_namespace__().minimum(_FULL_SWEEPS / (sweeps + 1), 1)


def largest_penalty(like: Side) -> float:
    """Over c. Beside a larger one, the next cavity would be lost in rounding."""
    return epsilon(like) ** -0.5


def unseen_variance(error: Side | float, freedom: Side, columns_a_row: Side | float) -> Side:
    """Of a new row's linear prediction, if a lone coefficient has the variance `error`.

    It fades with fewer columns than rows. What is left then is the scale of a rule that separates the classes, and that
    turns no prediction round.
    """
    return error * freedom * freedom.__array_namespace__().minimum(columns_a_row, 1)


def noise(in_sample: Side, of_nothing: Side | float, rows: Side | float, freedom: Side) -> Side:
    """From the mean square of the residuals, and the target's: (RSS + of_nothing / r) / r, r - 1 freedoms being left.

    So a fit that leaves none takes all of the target's variance for noise, and that prior fades as r grows.
    """
    left = 1 + freedom.__array_namespace__().maximum(rows - 1 - freedom, 0)
    return (rows * in_sample + of_nothing / left) / left


def revised(
    solved: Solved[Side],
    weights: Side,
    h: Side,
    narrowest: float,
    kappa: Side,
    unit: Side,
    sweeps: Side | int,
    least_penalty: float,
    while_loop: Loop,
) -> Revision[Side]:
    """`unit` multiplies each column's sqrt(v_k), and is 0 for a constant one. `sweeps` counts the earlier ones."""
    xp, c = solved.c.__array_namespace__(), solved.c
    m = solved.mean + solved.pull / c
    # On collinear columns with little noise, the rounding of G mu is most of a cavity's error.
    rounded = h / c * epsilon(c) ** 2 * (solved.mean @ solved.mean)
    sureness = h * c / (prior.noise_factor(kappa) + rounded)
    signal, z2 = (xp.minimum(sureness * each, RANGE) for each in (WIDEST * unit**2, m * m))
    table = Table.of(slab_ratios(narrowest, h), signal, z2)
    weights = prior.likeliest(table.products, weights, while_loop)
    wished, faded = table.shares(weights), fading(xp.asarray(sweeps, dtype=c.dtype))
    # A column that was left out of the solve has no value to overshoot from.
    shares = solved.shares.towards(wished, xp.where(solved.shares.kept > 0, _DAMPING * faded, 1))
    tau, aim = shares.penalty(c, 1 / largest_penalty(c)), shares.kept * m
    added = xp.maximum(least_penalty - tau, 0)
    mismatches = h * c / (1 + rounded) * (faded * (solved.pull / c - wished.lost * m)) ** 2
    return Revision(tau + added, added * aim, weights, aim, z2 * table.scatter(weights), mismatches)
