"""`auto`'s unit for each coefficient, in which the gradients' coordinates vary alike.

The instances learn theta / unit, on the gradients g * unit. To be measured, a gradient is divided by its own overall
size, which falls as the fit improves. So a coordinate that starts late is measured like the others.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from .control import when
from .sums import ratio, root, summed

# What was learned from so few gradients, in units that prove wrong, is not worth converting.
FEW = 12
# One gradient in so many is measured, and any with a coordinate that has had fewer non-zeros than the second number.
_STRIDE, _YOUNG = 7, 64
# The t-th gradient has the weight _RECENCY / (t + _RECENCY - 1). The first ones show the optimum, more than the units.
_RECENCY = 2
# After k non-zero gradients, the log of a spread may be off by _CHANCE / sqrt(k), and a low one by _FIRST / k^2 more.
_CHANCE, _FIRST = 3.0, 7.0
# Units change once some logarithm is off by this much beyond that. So columns that are alike keep theirs.
_TOLERANCE = 0.3
# Until then, gradients with a higher log of a spread than this are damped, or they would set every rate.
_MOST_EXCESS = 1.2
# The caller's units get the benefit of the doubt: until the first change, both limits are ln(1 + this / k) higher. A
# batch of n rows lifts a large coefficient's gradient sqrt(n) times over the rest, and that fades like 1 / k.
_DOUBT = 64.0
# A coefficient's own error adds to its spread, and a smaller unit would keep it wrong. So where the mean gradient is
# over this many standard errors, the spread counts less in proportion, by at most the second factor.
_PULL, _MOST_RELIEF = 2.5, 4.0
# A gradient's overall size is the squared mean of its coordinates' roots. A plain mean would follow one rare column,
# and a geometric one the all but zero slope of a class that is ruled out. A Gaussian's deviation is this times it.
_GAUSSIAN = 1.479
_LARGEST = 1e12  # of a unit, its inverse and a spread, whose squares must be floats


class Units(NamedTuple):
    """Each is (dim,)."""

    unit: Array
    mean: Array  # of its gradients in that unit, each over its overall size
    spread: Array  # their root mean square about the mean before each
    steps: Array  # since its first non-zero gradient
    hits: Array  # its non-zero gradients

    @staticmethod
    def first(zeros: Array) -> "Units":
        return Units(zeros + 1, zeros, zeros, zeros, zeros)


class Revision(NamedTuple):
    is_due: Array
    factors: Array  # on the units, which are 1 unless it is due
    damping: Array  # on the present gradient
    is_damped: Array


def step(old: Units, grad: Array, steps: Array, is_taken: Array) -> tuple[Units, Revision]:
    def measured(_: object) -> tuple[Units, Revision]:
        return (new := _measured(old, jnp.where(is_taken, grad, 0))), _revision(new)

    is_due = is_taken & ((steps % _STRIDE == 0) | jnp.any((old.hits < _YOUNG) & (grad != 0)))
    no, ones = jnp.zeros((), bool), jnp.ones_like(grad)
    return when(is_due, measured, (old, Revision(no, ones, ones, no)))


def _measured(old: Units, grad: Array) -> Units:
    scaled = grad * old.unit
    sizes = jnp.abs(scaled)
    # Its overall size is judged against the spreads that are known, if it has any such coordinate.
    known = jnp.where(old.spread > 0, ratio(sizes, old.spread), 0)
    sizes = jnp.where(summed(known) > 0, known, sizes)
    count = summed((sizes > 0).astype(sizes.dtype))
    scaled = ratio(scaled, _GAUSSIAN * ratio(summed(root(sizes)), count) ** 2).clip(-_LARGEST, _LARGEST)
    counts = (count > 0) & ((old.steps > 0) | (scaled != 0))
    share, gap = jnp.where(counts, _RECENCY / (old.steps + _RECENCY), 0), scaled - old.mean
    spread = jnp.where(counts, jnp.sqrt(jnp.where(counts, (1 - share) * old.spread**2 + share * gap**2, 1)), old.spread)
    return Units(old.unit, old.mean + share * gap, spread, old.steps + counts, old.hits + (scaled != 0))


def _revision(units: Units) -> Revision:
    pull = ratio(jnp.abs(units.mean), units.spread) * jnp.sqrt(units.steps)
    logs, hits = _logs(units.spread / (pull / _PULL).clip(1, _MOST_RELIEF)), jnp.maximum(units.hits, 1)
    gaps = jnp.where(units.spread > 0, ratio(summed(logs * units.hits), summed(units.hits)) - logs, 0)
    excess = jnp.abs(gaps) - _CHANCE / jnp.sqrt(hits) - jnp.where(gaps > 0, _FIRST / hits**2, 0)
    wanted = (units.unit * jnp.exp(gaps)).clip(1 / _LARGEST, _LARGEST) / units.unit
    doubt = jnp.where(jnp.all(units.unit == 1), jnp.log1p(_DOUBT / hits), 0)
    is_due = jnp.any((excess > _TOLERANCE + doubt) & (wanted != 1))
    damping = jnp.exp(jnp.minimum(gaps + _MOST_EXCESS + doubt, 0))
    return Revision(is_due, jnp.where(is_due & (excess > 0), wanted, 1), damping, damping.min() < 1)


def revised(old: Units, factors: Array) -> Units:
    return old._replace(unit=old.unit * factors, mean=old.mean * factors, spread=old.spread * factors)


def _logs(sizes: Array) -> Array:
    return jnp.log(jnp.where(sizes > 0, sizes, 1))
