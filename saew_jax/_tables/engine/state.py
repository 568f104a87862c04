"""The engine's state between pages: its start, what it says of the table, and its columns' changes."""

from typing import Any, NamedTuple

import numpy as np

from saew_jax._arrays import Host
from saew_jax._losses.base import FIRST_SMOOTHING

from . import grid, memory, progressive, sparse, vocabulary
from . import summary as summaries
from .config import Config
from .linear import Linear, Solution
from .result import EXPERTS, History
from .rows import Rows
from .summary import Summary


class Stream(NamedTuple):
    summary: Summary
    solutions: tuple[Solution, ...]  # the solver's last, for each head; or the online learner's, if that always leads
    solved: int  # the rows at that time
    learners: tuple[Any, ...]  # each head's state of the grid or of the sparse learner, or none
    is_online: Host  # for each head: whether that gives the predictions
    history: History
    vocabulary: Host | None  # of a sparse table, unless the engine sees all of its columns

    @staticmethod
    def before(config: Config, first_page: Rows) -> "Stream":
        columns = None
        if config.is_entrywise:
            kept = np.array(config.constraints.keep, int)
            columns = _checked(config, vocabulary.extended(config, kept, first_page))
        inner, rows = vocabulary.inner(config, columns), vocabulary.renumbered(config, columns, first_page)
        return Stream.blank(inner, summaries.init(inner, rows), columns)

    @staticmethod
    def blank(config: Config, summary: Summary, columns: Host | None) -> "Stream":
        heads, learners = len(config.losses), tuple[Any, ...]()
        constants = (Linear(each.baseline, np.zeros(config.dim)) for each in summaries.units(config, summary))
        solutions = tuple(Solution(each, FIRST_SMOOTHING) for each in constants)
        if not config.solves_in_stream:
            learners = (sparse.State.blank(config.dim) if not config.uses_grid else grid.init(config),) * heads
        return Stream(summary, solutions, 0, learners, np.full(heads, bool(learners)), progressive.init(heads), columns)

    def is_crowded(self, config: Config) -> bool:
        return any(config.is_crowded(each.model.size) for each in self.solutions)

    def is_sorted(self, config: Config) -> bool:
        """Whether the target drifts, and no half-life says that it should."""
        return config.half_life is None and self.summary.target.drifts

    def shares(self, config: Config) -> Host:
        """Of each of the `EXPERTS` in each head's predictions."""
        return np.where(self.is_online, "sparse" if not config.uses_grid else "grid", "refit")[:, None] == np.array(
            EXPERTS
        )

    def widened(self, config: Config, columns: Host) -> "Stream":
        """With a larger vocabulary."""
        assert self.vocabulary is not None
        new, inner = self._replace(vocabulary=_checked(config, columns)), vocabulary.inner(config, columns)
        if inner.dim == len(self.summary.origin):
            return new
        mapping = vocabulary.mapping(config, self.vocabulary, columns)
        return new._replace(
            summary=summaries.moved(self.summary, mapping),
            solutions=tuple(each.moved(mapping) for each in self.solutions),
            learners=tuple(each.moved(mapping) for each in self.learners),
        )

    def shifted(self, config: Config, shift: Host) -> "Stream":
        """As if every row so far, all dense, had been X + shift."""
        learners = self.learners
        if not config.uses_grid:
            learners = tuple(each._replace(basis=each.basis.shifted(shift)) for each in learners)
        return self._replace(summary=summaries.shifted(self.summary, shift), learners=learners)


def _checked(config: Config, columns: Host) -> Host | None:
    memory.require(config, vocabulary.inner(config, columns).dim)
    return columns if len(columns) < config.dim else None
