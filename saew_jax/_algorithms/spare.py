"""What `auto` keeps in two leaves that its instances never read.

Orbax, Equinox and `numpy.savez` restore a state only into a tree with the same leaves, so those of release 0.2.0 stay.
The first rows of the balls' `params.center` hold the `Units`, and each learner's `skipped` holds flags. A state of that
release has no flag set, so it goes on as it did.
"""

from dataclasses import replace

import jax.numpy as jnp
from jax import Array

from . import focused
from .control import select
from .grid import Instance
from .units import Units

RESCALES, NONCONVEX = 1, 2
_ROWS = len(Units._fields)


def flags(instances: Instance) -> Array:
    return instances.learner.skipped


def has(instances: Instance, flag: int) -> Array:
    return (flags(instances) & flag != 0).any(-1)


def with_flags(instances: Instance, values: Array) -> Instance:
    return replace(instances, learner=replace(instances.learner, skipped=values))


def can_rescale(instances: Instance) -> bool:
    return isinstance(instances.learner.current.inner, focused.State) and len(flags(instances)) >= _ROWS


def unit(instances: Instance) -> Array:
    return jnp.where(has(instances, RESCALES)[..., None], rows(instances)[..., 0, :], 1)


def units(instances: Instance) -> Units:
    kept = rows(instances)[:_ROWS]
    return select(has(instances, RESCALES), Units(*kept), Units.first(jnp.zeros_like(kept[0])))


def rows(instances: Instance) -> Array:
    return jnp.asarray(instances.learner.current.params.center)


def with_rows(instances: Instance, values: Array, found: Units | None = None) -> Instance:
    values, current = values if found is None else values.at[:_ROWS].set(jnp.stack(found)), instances.learner.current
    current = replace(current, params=replace(current.params, center=values))
    return replace(instances, learner=replace(instances.learner, current=current))
