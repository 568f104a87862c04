"""From a learner and its model to estimates and credible sets by the table's columns, or to why there are none."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from saew_jax._arrays import Host
from saew_jax._bayes.effects import Effects

from ..engine import compiling, paging, solver, stream, vocabulary
from ..engine import summary as summaries
from ..engine.config import Config
from ..engine.feeding import Learner
from ..engine.linear import Linear, Solution
from ..engine.result import Fitted
from ..engine.solver.contrasts import Factor
from ..engine.solver.inference import Estimates, Inferred, Layout
from ..engine.solver.local import WIDEST
from ..engine.state import Stream
from ..engine.summary import Summary
from ..terms.encoding import Encoding, Gap
from . import dependence

# The residuals must show the noise, so the rows must be at least this many times the coefficients that are kept.
_ROWS_PER_COEFFICIENT = 2
# Past `WIDEST` columns, credible sets take the sample as a dense matrix. It may have this many numbers: 1 GiB.
_MOST_NUMBERS = 2**27
# A second pass over the same rows moves an estimate by about one error at most, and never by this many.
_OTHER_ROWS = 8
_ROUNDING = 1e-6  # of an estimate from float32 rows, which is all that an exact fit has


class Inference(NamedTuple):
    estimates: Estimates  # each array is (heads, dim)
    references: list[int]
    undetermined: list[int]  # columns that vary, and should have an estimate
    is_partial: bool  # see `Inferred`
    clustered: Sequence[int] = ()  # columns that rest on too few clusters or runs
    has_other_rows: bool = False  # whether the second pass disagrees with the first


def require(is_joint: bool, width: int = 0, what: str = "inference") -> None:
    """What can be refused before any row is read. `width` columns vary."""
    if is_joint:
        raise ValueError(f"{what} cannot go with over two classes, whose scores have no zero. Fit two at a time.")
    if width > WIDEST:
        raise ValueError(
            f"{what} takes up to {WIDEST:,} columns that vary, and this table has {width:,}. Choose columns on "
            "some of the rows, and fit those on the others."
        )


class _Solved(NamedTuple):
    """A model as the solver sees it."""

    config: Config  # without constraints on its columns
    summary: Summary
    solutions: list[Solution]
    numbers: Host  # the table's column for each of its own

    @staticmethod
    def of(learner: Learner, fitted: Fitted, what: str) -> "_Solved":
        config, page = learner.config, paging.page_of(learner.pending)
        require(config.loss.is_joint, what=what)
        if not config.has_sample:
            raise ValueError(f"{what} cannot go with refit=False, which keeps no sample of the rows. Fit without it.")
        state = stream.summarised(config, learner.stream or Stream.before(config, page), page)
        if any(each.unsampled_weight for each in state.summary.dropped):
            raise ValueError(f"{what} needs a sample of all the rows, which the first release did not save. Fit again.")
        inner = vocabulary.inner(config, state.vocabulary)
        numbers = np.arange(config.dim) if state.vocabulary is None else state.vocabulary
        coef = np.pad(fitted.spread_out(fitted.coef, config.dim)[:, numbers], ((0, 0), (0, inner.dim - len(numbers))))
        models = map(Linear, fitted.intercepts + coef @ state.summary.origin, coef)
        solutions = list(map(Solution, models, (each.smoothing for each in state.solutions)))
        free = replace(inner, constraints=replace(inner.constraints, nonnegative=False, keep=()))
        return _Solved(free, state.summary, solutions, numbers)

    @property
    def varying(self) -> Host:
        return self.numbers[np.flatnonzero(summaries.usable_columns(self.config, self.summary).varies)]

    def own(self, columns: Iterable[int]) -> list[int]:
        places = dict(zip(self.numbers.tolist(), range(len(self.numbers)), strict=True))
        return [places[column] for column in columns if column in places]

    def inferred(self, encoding: Encoding | None, keep: Sequence[int]) -> Iterator[tuple[int, Inferred]]:
        """By the table's columns, with each model's intercept at its centre."""
        factors, redundant = _factors(encoding) if encoding else ([], [])
        factors = [each._replace(columns=self.own(each.columns)) for each in factors]
        layout = Layout(factors, self.own(redundant), self.own(keep))
        for head, found in solver.inferred(self.config, self.summary, self.solutions, layout):
            influence, (intercept, coef) = found.influence, found.influence.solution.model
            coef, shift = coef[found.columns], influence.centre - self.summary.origin[found.columns]
            solution = influence.solution._replace(model=Linear(intercept + shift @ coef, coef))
            yield (
                head,
                found._replace(
                    columns=self.numbers[found.columns],
                    influence=influence._replace(solution=solution),
                    references=self.numbers[found.references].tolist(),
                ),
            )


def table(
    learner: Learner,
    fitted: Fitted,
    encoding: Encoding | None,
    pages: Iterable[dependence.Page] | None = None,
    max_lag: int | None = None,
) -> Inference:
    """With `pages`, the errors are for their clusters, or for that many lags."""
    config, heads = learner.config, dict[int, Inferred]()
    firsts = [Estimates.unknown(config.dim)] * len(config.losses)
    with compiling.engine_settings():
        solved = _Solved.of(learner, fitted, "inference")
        require(False, len(solved.varying))
        rows, size = solved.summary.sample.held().rows.counts.sum(), 1 + len(config.constraints.keep)
        if rows < _ROWS_PER_COEFFICIENT * size:
            raise ValueError(
                f"inference needs {_ROWS_PER_COEFFICIENT} rows for each of the {size:,} coefficients that the model "
                f"must have, and has {rows:,.0f}."
            )
        references, is_partial = list[int](), False
        for number, head in solved.inferred(encoding, config.constraints.keep):
            firsts[number] = head.estimates.placed(head.columns, config.dim)
            heads |= {} if pages is None else {number: head}  # each holds a matrix
            references, is_partial = head.references, is_partial or head.is_partial
    first = _stacked(firsts)
    is_lost = np.isinf(first.standard_error).any(0)
    is_lost[references + (_factors(encoding)[1] if encoding else [])] = False
    found = Inference(first, references, np.sort(solved.varying[is_lost[solved.varying]]).tolist(), is_partial)
    if pages is None or not heads:
        return found
    own = replace(config, losses=tuple(config.losses[number] for number in heads))
    seconds = dict(zip(heads, dependence.second_pass(own, [*heads.values()], pages, fitted.rows, max_lag), strict=True))
    second = _stacked(
        [seconds[k].placed(heads[k].columns, config.dim) if k in heads else each for k, each in enumerate(firsts)]
    )
    is_known, rounding = np.isfinite(second.standard_error), _ROUNDING * abs(first.estimate)
    moved = abs(second.estimate - first.estimate) > _OTHER_ROWS * first.standard_error + rounding
    clustered = np.flatnonzero((np.isfinite(first.standard_error) & ~is_known).any(0)).tolist()
    return found._replace(estimates=second, clustered=clustered, has_other_rows=bool((moved & is_known).any()))


def effects(learner: Learner, fitted: Fitted, level: float) -> list[Effects[Host]]:
    """For each head."""
    found = [Effects(np.zeros(learner.config.dim), np.full(learner.config.dim, -1)) for _ in learner.config.losses]
    with compiling.engine_settings():
        solved = _Solved.of(learner, fitted, "credible_sets")
        rows, width, numbers = solved.summary.sample.size, len(solved.varying), solved.numbers
        if width > WIDEST and rows * width > _MOST_NUMBERS:
            raise ValueError(
                f"credible_sets takes up to {max(WIDEST, _MOST_NUMBERS // rows):,} columns that vary with these rows, "
                f"and this table has {width:,}. Fit fewer columns at a time."
            )
        for head, own in solver.located(solved.config, solved.summary, solved.solutions, level).items():
            found[head].inclusion[numbers], found[head].sets[numbers] = (each[: len(numbers)] for each in own)
    return found


def _stacked(heads: Sequence[Estimates]) -> Estimates:
    return Estimates(*map(np.array, zip(*heads, strict=True)))


def _factors(encoding: Encoding) -> tuple[list[Factor], list[int]]:
    """And the redundant columns. A gap is the last level of a term that has nothing but levels."""
    terms, factors = encoding.terms, []
    for term in terms.values():
        gap = [] if term.is_dense or (key := Gap.key_of(term.key)) not in terms else terms[key].columns
        factors += [Factor([*levels, *gap], term.is_dense) for levels in term.factors]
    return factors, [column for term in terms.values() for column in term.redundant]
