"""A renewal: solving on the past and the page in hand, which is not yet absorbed.

It goes in rounds. Each may change the working set, expands the page around the last solution, and solves. The
`Phase` says which solution a round keeps, and `_next` when the phase changes.
"""

from enum import Enum, auto
from typing import NamedTuple

import numpy as np

from ... import target
from ...arrays import Host
from ...pages import Page
from ...schedule import Renewal
from .. import surrogate
from ..protocol import Context
from ..surrogate import Quadratic
from . import kinks, selection, working_set
from .state import State, expanded, residuals, solve

_ROUNDS, _DRAFT_ROUNDS = 16, 2
# Exact statistics only go on to screen, which has found what it can by then.
_EXACT_ROUNDS = 6
# If the lasso has not settled with this many rounds left, the blend is chosen anyway.
_BLEND_ROUNDS = 5
# Least squares gets this many tries as a start for a loss with a kink: before the first screening has told, and after.
_WARM_START_ROUNDS = 2
# A solution has settled once it moves by less than this share of its own noise.
_SETTLED = 0.1
# A working set is crowded once the model needs this share of it, if that is still so after this many rounds.
_CROWDED, _CROWDED_ROUNDS = 0.4, 2
# With fewer of its columns varying on the first page, a table is likely to have others that stir late.
_VARYING_SHARE = 0.95
# With fewer rows for each column, columns look collinear by chance.
_ROWS_TO_SHOW_COLLINEARITY = 4


class Phase(Enum):
    BEST_BLEND = auto()  # each round blends the lasso and the subset as it sees best
    LASSO_FIRST = auto()  # the lasso alone, until it settles; that round chooses a blend
    FIXED_BLEND = auto()  # the blend that it chose
    DONE = auto()


class _Search(NamedTuple):
    state: State
    phase: Phase
    share: float  # of the lasso, except under BEST_BLEND
    size: int  # of the next round's working set
    protected: Host  # the columns that screening must keep


class _Round(NamedTuple):
    turn: int
    screened: bool
    found: selection.Candidates
    total: Quadratic[Host]
    settled: bool


def renew(state: State, page: Page, context: Context) -> State:
    start = _prepared(state, page, context)
    phase = Phase.LASSO_FIRST if context.loss.settles_lasso_first else Phase.BEST_BLEND
    search = _Search(start, phase, 1.0, len(start.work.columns), start.in_use)
    for turn in range(_DRAFT_ROUNDS if context.stretch.renewal is Renewal.DRAFT else _ROUNDS):
        search, outcome = _round(search, start, turn, page, context)
        search = _next(search, outcome, page, context)
        if search.phase is Phase.DONE:
            break
    return search.state


def _prepared(state: State, page: Page, context: Context) -> State:
    """A first solve starts from the best constant."""
    if state.has_past:
        return kinks.loosened(state, page, context) if context.loss.has_kink else state
    if len(state.in_use):
        return state
    return state._replace(theta=np.append(context.after.offset - context.after.y_origin, state.theta[1:]))


def _round(search: _Search, start: State, turn: int, page: Page, context: Context) -> tuple[_Search, _Round]:
    state, loss = search.state, context.loss
    screens = context.stretch.renewal is not Renewal.SAME_COLUMNS and len(state.work.columns) < context.config.dim
    if loss.has_kink:
        state = kinks.smoothed(state, page, residuals(state, page, context), context)
    if screens:
        state = _screened(start, search._replace(state=state), page, context)
    if loss.has_kink and not start.has_past and turn < _WARM_START_ROUNDS:
        state = kinks.warm_started(state, page, context)
    found, total = solve(state, page, context)
    theta = found.blend(found.share if search.phase is Phase.BEST_BLEND else search.share, context.config.cap)
    step, state = theta - state.theta, state._replace(theta=theta, dispersion=np.float64(found.dispersion))
    protected = np.union1d(state.in_use, state.work.columns[found.subset[1:] != 0])
    moved = np.einsum("i,ij,j", step, total.matrix[:-1, :-1], step)
    settled = moved <= _SETTLED * (1 + len(protected)) * found.dispersion
    # Exact statistics need another round only to screen against new residuals.
    settled |= loss.is_quadratic and np.array_equal(search.protected, protected)
    return search._replace(state=state, protected=protected), _Round(turn, screens, found, total, bool(settled))


def _next(search: _Search, last: _Round, page: Page, context: Context) -> _Search:
    if _must_widen(search, last, page, context):
        return search._replace(size=context.config.largest_working_set)
    if search.phase is Phase.LASSO_FIRST and (last.settled or last.turn >= _ROUNDS - _BLEND_ROUNDS):
        return search._replace(phase=Phase.DONE if last.found.share == 1 else Phase.FIXED_BLEND, share=last.found.share)
    exhausted = context.loss.is_quadratic and (not last.screened or last.turn + 1 >= _EXACT_ROUNDS)
    return search._replace(phase=Phase.DONE) if last.settled or exhausted else search


def _must_widen(search: _Search, last: _Round, page: Page, context: Context) -> bool:
    draft = context.stretch.renewal is Renewal.DRAFT
    if draft or not last.screened or search.size >= context.config.largest_working_set:
        return False
    if last.found.size > _CROWDED * search.size and (last.settled or last.turn >= _CROWDED_ROUNDS):
        return True
    return not search.state.has_past and _misleads_screening(page, last.total, context)


def _misleads_screening(first: Page, total: Quadratic[Host], context: Context) -> bool:
    """Screening goes wrong on rows sorted by target, on columns that stir late, and on collinear ones."""
    rows, varying = np.count_nonzero(first.weights), context.after.columns.on_host().varies.mean()
    if rows == len(first.y) and (target.is_sorted(first.y) or varying < _VARYING_SHARE):
        return True
    return bool(rows > _ROWS_TO_SHOW_COLLINEARITY * len(total.matrix)) and working_set.collinear(total)


def _screened(start: State, search: _Search, page: Page, context: Context) -> State:
    """The statistics of `start` and the present solution, on the columns that go best with its residuals."""
    state = search.state
    scores = surrogate.correlate(state.scores, page, state.view(context.after, context.loss), state.theta)
    columns = working_set.screen(scores.z, search.protected, search.size)
    slopes = working_set.carried(state.theta[1:], state.work.columns, columns, 0.0)
    state = state._replace(work=working_set.empty(columns), theta=np.append(state.theta[0], slopes))
    if not start.has_past:
        return state
    recent, earlier = expanded(state, page, context).on_host(), context.before.columns.on_host()
    means, variances = (earlier.mean - context.before.origin)[columns], earlier.variance[columns]
    return state._replace(work=working_set.move(start.work, columns, start.in_use, recent, means, variances))
