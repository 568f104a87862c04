"""The ties between a multinomial's classes, -p_k p_l z z', which its diagonal blocks leave out.

Among many classes each is weak, and they are ignored. Among a few they matter, most of all if those nearly separate.
"""

import numpy as np

from saew_jax._arrays import Host

from .. import tables
from . import tableau
from .design import WorkingSet
from .objective import Objective

# They cost the square of the coefficients and the cube of the classes, for each row.
_MOST_COEFFICIENTS, _MOST_CLASSES = 1024, 10
# Adding one vector to every class changes no probability. This share of the diagonal settles it.
_RIDGE = 1e-6


def is_coupled(working: WorkingSet) -> bool:
    return 1 < len(working.slots) <= _MOST_CLASSES and sum(map(len, working.slots)) <= _MOST_COEFFICIENTS


def pairs(working: WorkingSet) -> tuple[Host, Host]:
    """The class and the slot of each coefficient."""
    return np.repeat(np.arange(len(working.slots)), list(map(len, working.slots))), np.concatenate(working.slots)


def hessian(objective: Objective, p: Host, working: WorkingSet, blocks: list[Host]) -> Host:
    """The whole of it at the probabilities p, around each class's block."""
    classes, values = _values(objective, working)
    values *= p[classes] * np.sqrt(objective.weights.fitting)
    found = -(values @ values.T)
    for k, block in enumerate(blocks):
        found[np.ix_(classes == k, classes == k)] = block + np.diag(_RIDGE * np.diagonal(block))
    return found


def shifts(objective: Objective, g: Host, working: WorkingSet, blocks: list[Host]) -> Host:
    """How each row's scores would move without it: V (I - C V)^-1 g, for C = diag(p) - p p' and V = Z' H^-1 Z."""
    p, single = g + objective.y, objective.weights.single
    (classes, values), root = _values(objective, working), tableau.inverse_root(hessian(objective, p, working, blocks))
    inverse, members = root.T @ root, np.eye(len(p))[classes]
    V = (
        np.stack([(inverse[:, own] @ values[own] * values).T @ members for own in members.T > 0], 1)
        * single[:, None, None]
    )
    leverages = p.T[:, :, None] * (V - p.T[:, None] @ V)
    found = (V @ np.linalg.solve(np.eye(len(p)) - leverages, g.T[..., None]))[..., 0].T
    # A row that holds a coefficient up alone would move without end. None costs more than a class that was never seen.
    furthest = np.log(len(p) * objective.observations**2)
    return found * furthest / np.maximum(np.ptp(found, axis=0), furthest)


def _values(objective: Objective, working: WorkingSet) -> tuple[Host, Host]:
    """Each coefficient's class and column. An intercept that must stay at zero has none."""
    classes, slots = pairs(working)
    return classes, tables.dense(working.Z)[slots] * ((slots > 0) | objective.design.constraints.intercept)[:, None]
