"""The refit on a sparse stream. It adopts the sparse expert's model, and solves only where it may do better.

A solve costs the square of the columns in use, which is far more than all the rest for most sparse tables.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ...._arrays import Host
from ...._losses.base import Smoothing
from ... import sample, tables
from ...linear import Linear
from ...rows import Csr, Rows
from ...sample import Held
from ...scaling import Columns
from . import renewal, selection
from .design import Design
from .objective import Objective
from .renewal import Moment, Together
from .state import State

# One pass is too few for a table with up to this many rows.
_SHORT = 2048
# The solve sees the columns with the largest effects in the draft, with the largest gradients there, and with the
# largest gradients at the best constant: this many of each.
_SCREENED = 2048


def adopted(old: Together, drafts: Sequence[tuple[Linear, Smoothing]]) -> Together:
    pairs = zip(old.states, drafts, strict=True)
    states = (state._replace(model=model, solved=True, smoothing=smoothing) for state, (model, smoothing) in pairs)
    return old._replace(states=tuple(states))


def follow(old: Together, drafts: Sequence[tuple[Linear, Smoothing]], rows: Rows, moment: Moment) -> Together:
    """Take a page, which the drafts have learned."""
    states = adopted(old, drafts).states
    wanted = [moment.is_last and _may_win(state, moment) for state in states]
    if moment.config.loss.is_joint:
        wanted = [False] * len(states)  # the joint solve takes their place, and needs the sample
    elif moment.is_last and not any(wanted):
        return Together(old.sample, states)
    new, capacity = renewal.admitted(Together(old.sample, states), rows, moment), moment.config.most_sample_rows
    held = sample.remembered(new.sample.held(), moment.config, moment.now)
    new = new._replace(sample=new.sample._replace(parts=(held,)))
    if len(held.places) > capacity:
        new = renewal.thinned(new, capacity // 2, moment)
    if not moment.is_last:
        # The next page brings new drafts. Zeros that were never written take no memory.
        blank = Linear(np.float64(0), np.zeros(moment.config.dim))
        return new._replace(states=tuple(state._replace(model=blank) for state in new.states))
    held = new.sample.held()
    states = tuple(_better(held, k, state, moment) if wanted[k] else state for k, state in enumerate(new.states))
    return new._replace(states=states)


def _may_win(draft: State, moment: Moment) -> bool:
    """A target that drifts from page to page misleads an online learner, and not the sample."""
    return not draft.is_crowded(moment.config) or moment.now <= _SHORT or moment.is_sorted


def _better(held: Held, head: int, draft: State, moment: Moment) -> State:
    """The solution on the screened columns, unless the draft does better on the whole stream."""
    units = moment.units[head]
    design = Design(held, moment.now, units, moment.config, draft.dropped.columns)
    objective = replace(Objective.of(design, head, draft.dropped, units), smoothing=draft.smoothing)
    always = np.array([*draft.dropped.columns, *moment.config.keep], int)
    columns = np.union1d(_screened(objective, objective.coefficients(draft.model)), always)
    narrow = _narrowed(moment, columns)
    X = tables.table(held.rows.X, moment.config.dim)[:, columns]
    held = held._replace(rows=held.rows._replace(X=Csr.of(X)))
    dropped = draft.dropped.narrowed(columns)
    design = Design(held, moment.now, narrow.units[head], narrow.config, dropped.columns, design.candidates)
    found = renewal.solved(design, head, draft._replace(dropped=dropped), narrow)
    slopes = np.zeros(moment.config.dim)
    slopes[columns] = found.model.slopes
    found = found._replace(model=Linear(found.model.level, slopes), dropped=draft.dropped)
    objective = replace(objective, smoothing=found.smoothing)
    if selection.is_beaten(objective, *map(objective.coefficients, (found.model, draft.model))):
        return draft
    return found


def _screened(objective: Objective, draft: Host) -> Host:
    merits = [draft]
    for theta in (draft, objective.constant()):
        merits.append(objective.whole_gradient(theta, objective.derivatives(objective.predictions(theta)).slope))
    count = min(_SCREENED, len(draft) - 2)
    return np.unique([np.argpartition(-abs(each[1:]), count)[: count + 1] for each in merits])


def _narrowed(moment: Moment, columns: Host) -> Moment:
    units = moment.units[0]
    scales = Columns(units.columns.weight, *(values[columns] for values in units.columns[1:]))
    narrow = tuple(each._replace(origin=units.origin[columns], columns=scales) for each in moment.units)
    keep = tuple(np.searchsorted(columns, moment.config.keep).tolist())
    return moment._replace(config=replace(moment.config, dim=len(columns), keep=keep), units=narrow)
