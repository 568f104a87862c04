"""The one-pass fit as a state transition: one page of rows in, the next state out.

Each page is predicted, and then enters the summary. On a dense table the solver gives the predictions, and solves again
now and then. On a wide sparse one, and with `refit=False`, an online learner does, and the solver waits for the last
row. It runs under `compiling.engine_settings`.
"""

import numpy as np
from jax.sharding import Mesh

from saew_jax._arrays import Host
from saew_jax._losses.base import FIRST_SMOOTHING, Smoothing

from . import grid, linear, progressive, schedule, solver, sparse, tables, vocabulary
from . import summary as summaries
from .config import Config
from .linear import Solution
from .rows import Rows, joined
from .state import Stream
from .summary import Summary

# A solve thins a sample that is this full, which would otherwise call for another one soon.
_NEARLY_FULL = 0.9
# The solver is cheap on a table with up to this many rows for each head, and the sparse learner's prior unsure.
_SHORT = 2048


def learn(config: Config, old: Stream, rows: Rows, is_last: bool, mesh: Mesh | None) -> Stream:
    """Learn from a page, and keep no view of it. After the last one, the state is only fit to be read."""
    # A solve for each target is dear. And once a stream has more pages, its first rows count for little.
    every = 2 if not config.uses_grid and (config.has_many_targets or not is_last) else 1
    new, pages = old, schedule.short_pages(old.summary.rows, len(rows.y), every)
    if config.is_entrywise:
        (new, rows), pages = _in_vocabulary(config, old, rows), [(0, len(rows.y))]
        rows = rows if config.half_life else rows.shuffled(old.summary.rows)  # which hides their order
        config = vocabulary.inner(config, new.vocabulary)
    forecasts = np.empty((len(config.losses), len(rows.y)))
    for start, stop in pages:
        page = rows.cut(start, stop)
        new, forecasts[:, start:stop], made = _predicted(config, new, page, mesh)
        if config.solves_in_stream:
            new = _with_solver_leading(config, new, page, made, is_last and stop == len(rows.y))
        else:
            new = _with_learner_leading(config, new, page, is_last and stop == len(rows.y))
    history = progressive.update(config, old.history, old.summary.target, rows, forecasts, old.shares(config))
    return new._replace(history=history)


def summarised(config: Config, old: Stream, rows: Rows) -> Stream:
    """With the rows in its summary alone, for the solver."""
    new, rows = _in_vocabulary(config, old, rows)
    config = vocabulary.inner(config, new.vocabulary)
    return new._replace(summary=summaries.gathered(config, summaries.update(config, new.summary, rows, new.solutions)))


def with_columns_of(config: Config, old: Stream, rows: Rows) -> Stream:
    return old if old.vocabulary is None else old.widened(config, vocabulary.extended(config, old.vocabulary, rows))


def _in_vocabulary(config: Config, old: Stream, rows: Rows) -> tuple[Stream, Rows]:
    new = with_columns_of(config, old, rows)
    return new, vocabulary.renumbered(config, new.vocabulary, rows)


def _predicted(config: Config, old: Stream, rows: Rows, mesh: Mesh | None) -> tuple[Stream, Host, Host | None]:
    """The forecasts, (heads, rows), and any that the solutions made. The moments and any learner take the rows."""
    before, learners, summary = old.summary, old.learners, summaries.counted(config, old.summary, rows)
    units, forecasts = summaries.units(config, summary), np.zeros((len(config.losses), len(rows.y)))
    if config.uses_grid:
        # Its forecasts are measured from a baseline that has not seen their targets.
        baselines = (summaries.baseline(config, loss, before.target) for loss in config.losses)
        units = [each._replace(baseline=baseline) for each, baseline in zip(units, baselines, strict=True)]
        learners, forecasts = grid.learn(config, learners, rows, units, summary.row_weight, before.rows, mesh)
    elif learners:
        learners, forecasts = sparse.learn(config, learners, rows, units)
    made = None
    if not old.is_online.all():
        X = tables.table(rows.X, config.dim)
        made = linear.predictions([each.model for each in old.solutions], X, summary.origin)
        forecasts = np.where(old.is_online[:, None], forecasts, config.loss.own_predictions(made.T).T)
    return old._replace(summary=summary, learners=learners), forecasts, made


def _with_solver_leading(config: Config, old: Stream, rows: Rows, made: Host | None, is_last: bool) -> Stream:
    new = old._replace(summary=summaries.sampled(config, old.summary, rows, old.solutions, made=made))
    sample = new.summary.sample
    if not (is_last or schedule.is_due(config, new.summary.rows, new.solved, sample.threshold > 0)):
        if sample.size < _capacity(config, new):
            return new
        # A model that fits the sample as well as it did at the last thinning has little to gain from a solve.
        thinner = _with_room(config, new._replace(summary=summaries.gathered(config, new.summary)))
        if sample.threshold and thinner.summary.sample.is_like(sample):
            return thinner
    new = solved(config, new, is_last)
    return new if is_last else _with_room(config, new)


def _with_learner_leading(config: Config, old: Stream, rows: Rows, is_last: bool) -> Stream:
    if not (is_last or config.has_sample):
        return old
    new = _finished(config, old, rows) if is_last and not config.uses_grid else old
    new = new._replace(solutions=drafts(config, new, is_last), solved=old.summary.rows)
    if is_last and not _needs_solver(config, new):
        return new
    summary = summaries.sampled(config, new.summary, rows, new.solutions)
    new = _with_room(config, new._replace(summary=summaries.gathered(config, summary)))
    return solved(config, new, is_final=True) if is_last else new


def _needs_solver(config: Config, stream: Stream) -> bool:
    """A solve costs the square of the columns in use. A drifting target misleads an online learner, and not it."""
    if config.uses_grid:
        return config.has_sample
    is_short = stream.summary.rows * len(stream.solutions) <= _SHORT
    return not stream.is_crowded(config) or is_short or stream.is_sorted(config)


def _capacity(config: Config, stream: Stream) -> int:
    """On sorted rows the dropped ones' gradient is of little use, so the sample must do more."""
    if not config.solves_in_stream:
        return config.most_sample_rows
    sizes = (each.model.size for each in stream.solutions)
    return config.sample_rows(config.dim if stream.is_sorted(config) else max(sizes))


def _with_room(config: Config, old: Stream) -> Stream:
    if old.summary.sample.size < _NEARLY_FULL * (capacity := _capacity(config, old)):
        return old
    return old._replace(summary=summaries.thinned(config, old.summary, capacity // 2, old.solutions))


def solved(config: Config, old: Stream, is_final: bool) -> Stream:
    """With a new solution, and the choice between that and the sparse learner's."""
    summary = summaries.gathered(config, old.summary)
    new = old._replace(summary=summary, solved=summary.rows)
    if config.uses_grid:
        no_others = np.zeros((len(config.losses), config.dim), bool)
        return new._replace(solutions=solver.refitted(config, summary, old.solutions, no_others))
    new, rivals = new._replace(solutions=solver.solve(config, summary, old.solutions, is_final)), old.solutions
    has_dense = all(each.has_settled is not None for each in new.solutions)  # the learner's ridge, solved exactly
    if has_dense or not (new.learners or new.is_crowded(config)):
        return new._replace(learners=(), is_online=np.zeros_like(new.is_online))
    if not config.sparse:
        new = new._replace(learners=new.learners or _taught_by_sample(config, summary))
        new = _finished(config, new) if is_final else new
        rivals = drafts(config, new, is_final)
    freedoms = [each.estimate.freedom for each in new.learners]
    is_online = solver.is_beaten(config, summary, new.solutions, [each.model for each in rivals], freedoms)
    winners = (rival if lost else own for own, rival, lost in zip(new.solutions, rivals, is_online, strict=True))
    return new._replace(is_online=is_online, solutions=tuple(winners) if is_final else new.solutions)


def _taught_by_sample(config: Config, summary: Summary) -> tuple[sparse.State, ...]:
    """The sparse learner for a dense table that has turned out to be crowded."""
    held, units = summary.sample.held(), summaries.units(config, summary)
    rows = held.rows._replace(weights=held.weights(config, summary.rows) * held.ipw)
    return sparse.learn(config, [sparse.State.blank(config.dim)] * len(units), rows, units)[0]


def _finished(config: Config, old: Stream, *unsampled: Rows) -> Stream:
    """With the sparse learner pruned."""
    parts = [*(part.standing_for_all(config, old.summary.rows) for part in old.summary.sample.parts), *unsampled]
    rows, units = joined(parts) if parts[1:] else parts[0], summaries.units(config, old.summary)
    return old._replace(learners=sparse.finished(config, old.learners, rows, units))


def drafts(config: Config, stream: Stream, is_final: bool) -> tuple[Solution, ...]:
    """The online learner's models, as the solver would give them."""
    units, found = summaries.units(config, stream.summary), []
    for state, own in zip(stream.learners, units, strict=True):
        if not config.uses_grid:
            found.append(sparse.draft(config, state, own, is_final))
        else:  # its residuals may be as wide as the target
            smoothing = Smoothing(*(each * (own.unit or 1) for each in FIRST_SMOOTHING))
            found.append(Solution(grid.model(config, state, own), smoothing))
    return tuple(found if config.uses_grid else linear.as_scores(config, found, units))
