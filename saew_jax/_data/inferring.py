"""From a learner and its model to each column's debiased estimate, or to the reason why there is none."""

from dataclasses import replace

import numpy as np

from .._fit import compiling, final, solver, stream, vocabulary
from .._fit.linear import Linear, Solution
from .._fit.result import Fitted
from .._fit.solver.debiasing import Estimates
from .._fit.state import Stream
from . import paging
from .feeding import Learner

# The cost is the cube of the columns that vary: about a minute at this many.
_WIDEST = 4096
# The residuals must show the noise, so the rows must be at least this many times the model's coefficients.
_ROWS_PER_COEFFICIENT = 2


def estimates(learner: Learner, fitted: Fitted) -> Estimates:
    """Both are (heads, dim)."""
    config, page = learner.config, paging.page_of(learner.pending)
    if config.loss.is_joint:
        raise ValueError("inference cannot go with over two classes, whose scores have no zero. Fit two at a time.")
    if not config.has_sample:
        raise ValueError("inference cannot go with refit=False, which keeps no sample of the rows. Fit without it.")
    with compiling.engine_settings():
        state = stream.summarised(config, before := learner.stream or Stream.before(config, page), page)
        if not _has_rows_for(state, fitted):
            sparse_only = replace(config, is_sparse_only=True)
            fitted = final.fitted(config, stream.learn(sparse_only, before, page, True, None))
        _require_enough(state, fitted)
        inner = vocabulary.inner(config, state.vocabulary)
        numbers = np.arange(config.dim) if state.vocabulary is None else state.vocabulary
        coef = np.pad(fitted.spread_out(fitted.coef, config.dim)[:, numbers], ((0, 0), (0, inner.dim - len(numbers))))
        models = map(Linear, fitted.intercepts + coef @ state.summary.origin, coef)
        found = solver.inferred(
            inner, state.summary, list(map(Solution, models, (each.smoothing for each in state.solutions)))
        )
    whole = Estimates(np.zeros((len(coef), config.dim)), np.full((len(coef), config.dim), np.inf))
    for values, own in zip(whole, zip(*found, strict=True), strict=True):
        values[:, numbers] = np.array(own)[:, : len(numbers)]
    return whole


def _counts(state: Stream, fitted: Fitted) -> tuple[float, int]:
    """The rows, and the model's coefficients."""
    return state.summary.sample.held().rows.counts.sum(), 1 + np.count_nonzero(fitted.coef, axis=1).max()


def _has_rows_for(state: Stream, fitted: Fitted) -> bool:
    rows, size = _counts(state, fitted)
    return bool(rows >= _ROWS_PER_COEFFICIENT * size)


def _require_enough(state: Stream, fitted: Fitted) -> None:
    summary, (rows, size) = state.summary, _counts(state, fitted)
    if any(each.unsampled_weight for each in summary.dropped):
        raise ValueError("inference needs a sample of all the rows, which the first release did not save. Fit again.")
    if (width := np.count_nonzero(summary.columns.varies)) > _WIDEST:
        raise ValueError(
            f"inference takes up to {_WIDEST:,} columns that vary, and this table has {width:,}. Choose columns on "
            "some of the rows, and fit those on the others."
        )
    if not _has_rows_for(state, fitted):
        raise ValueError(
            f"inference needs {_ROWS_PER_COEFFICIENT} rows for each of the model's {size:,} coefficients, "
            f"and has {rows:,.0f}."
        )
