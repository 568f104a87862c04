"""The pass: more rows into a model, for `fit`, `update`, `backtest` and the command."""

import itertools
from collections.abc import Iterable

from jax.sharding import Mesh

from saew_jax._warning import warn

from ..engine import feeding, forecasting
from ..engine.feeding import Learner
from ..engine.forecasting import Record
from ..inputs.arrays import Matrix
from . import chunks
from .chunks import Chunk
from .contents import Contents, Live
from .encoder import Encoder
from .progress import Bar

# With fewer effective rows, a feature must explain about a fifth of the variance to be chosen.
_FEW_ROWS = 50
# Weights are only blamed if they leave less than this share of the rows.
_UNEVEN = 0.95


def learned(
    old: Contents,
    source: Iterable[Chunk | Contents],
    mesh: Mesh | None = None,
    bar: Bar | None = None,
    record: Record | None = None,
) -> Contents:
    """`record` gets each row's forecast, from the rows before it. A model in the `source` takes over from there."""
    encoder, config = Encoder(old.description, is_learning=True), old.description.config
    learner, forecaster, first_row, are_weighted = old.live.learner, old.live.latest, 0, False
    show = (lambda rows, loss: bar.show(rows - old.live.rows, loss)) if bar else None
    for chunk in source:
        if isinstance(chunk, Contents):
            encoder, config, forecaster = Encoder(chunk.description, is_learning=True), chunk.description.config, None
            learner = chunk.live.learner._replace(config=config).with_intervals_of(learner)
            continue
        table, vectors = encoder.chunk(chunk, first_row)
        cuts = []
        if not isinstance(table, Matrix):
            cuts, shift = table.ripening(), table.take_first_values(config.constraints.intercept and not config.sparse)
            if shift.any():
                learner, forecaster = feeding.shifted(learner, shift), None
        for start, stop in itertools.pairwise([0, *cuts, table.rows]):
            rows = chunks.checked(table, vectors, config, first_row, range(start, stop))
            if record or config.coverage:
                learner, forecaster = forecasting.feed(learner, forecaster, rows, mesh, show, record)
            else:
                learner = feeding.feed(learner, rows, mesh, show)
            if (now := encoder.config).constraints != learner.config.constraints:
                learner, forecaster = learner._replace(config=now), None
        first_row, are_weighted = first_row + table.rows, are_weighted or chunk.sample_weight is not None
    return concluded(encoder, old.live.learner, Live(learner, forecaster), bar, are_weighted)


def concluded(encoder: Encoder, before: Learner, live: Live, bar: Bar | None, are_weighted: bool) -> Contents:
    if live.rows == 0:
        raise ValueError("X is empty: it has no rows, or sample_weight is zero for all of them, or counts is.")
    if are_weighted and _are_few(size := live.learner.sample_size()) and not _are_few(before.sample_size()):
        warn(
            f"sample_weight is so uneven that {size.observations:,.0f} rows count as {size.effective:.1f}, "
            "which may be too few to show any feature. Weights are relative. "
            "If they are numbers of observations, pass them as counts."
        )
    encoder.warn()
    if bar:
        bar.close(live.rows - before.rows, live.fitted.progressive_loss[0])
    return Contents(encoder.description, live)


def _are_few(size: feeding.SampleSize) -> bool:
    return size.effective < min(_FEW_ROWS, _UNEVEN * size.observations)
