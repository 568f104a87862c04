"""Columns whose coefficient the rows bound on one side only, as that of a group without an event."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from saew_jax._arrays import Host

from .. import tables
from .local import Local
from .objective import Objective


class Separation(NamedTuple):
    is_open: Host  # (2, indices): whether the loss falls for ever as a coefficient falls, and as it rises
    rows: dict[int, Host]  # for each such index, the rows whose loss does

    @staticmethod
    def of(objective: Objective, local: Local) -> "Separation":
        found = Separation(np.zeros((2, len(objective.design.usable)), bool), {})
        sides, columns = objective.loss.falling_sides(objective.y[0]), local.Z[1:]
        for block in tables.blocks(len(local.indices), len(sides)) if sides.any() else ():
            indices, Z = local.indices[block], tables.dense(columns[block])
            for is_open, side in zip(found.is_open, (-1, 1), strict=True):
                low = (side * Z).max(1, where=sides <= 0, initial=-np.inf)
                high = (side * Z).min(1, where=sides >= 0, initial=np.inf)
                for k in np.flatnonzero(low <= high):
                    is_open[indices[k]] = True
                    found.rows[indices[k]] = np.flatnonzero(side * Z[k] != (low[k] + high[k]) / 2)
        return found

    def with_one_event(self, objective: Objective, local: Local, free: Host) -> Objective:
        """In the rows of each such column that is `free`, or as many as are usual if that is fewer.

        A Newton step from that fit has the error 1, so the interval ends where 2.6 events are expected. The exact one
        ends at 3.7, and the likelihood ratio's at 1.9.
        """
        weights, shares = objective.weights.total, np.zeros(objective.y.shape[1])
        information = min(float(local.problem.h) / weights.sum(), 1)  # of a row
        for rows in (rows for index, rows in self.rows.items() if free[index] and len(rows)):
            shares[rows] = np.maximum(shares[rows], 1 / (weights[rows].sum() * information))
        return replace(objective, y=objective.loss.with_pseudo_observations(objective.y, weights, shares))
