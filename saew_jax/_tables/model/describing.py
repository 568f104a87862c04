"""The description of a new model, from the arguments of `fit` and the first rows."""

import math
from collections.abc import Callable, Mapping, Sequence
from types import SimpleNamespace
from typing import TypeAlias

import numpy as np

from saew_jax import _losses as losses
from saew_jax._algorithms.contract import check
from saew_jax._warning import warn

from ..engine import memory, settings
from ..inputs import classes as labels
from ..inputs.targets import Targets
from ..storage.description import Description
from ..terms import survey
from ..terms.encoding import Encoding
from . import feeding, reading
from .contents import Contents, Live

Arguments: TypeAlias = SimpleNamespace  # those of `fit`, by name
Labelled: TypeAlias = Callable[[], tuple[labels.Label, ...]]  # finds the labels of the first rows


def blank(description: Description) -> Contents:
    return Contents(description, Live(feeding.Learner(description.config, None, ())))


def surveyed(
    parts: Sequence[Mapping[str, survey.Counted]], is_whole: bool, with_means: bool, most_levels: int | None = None
) -> Encoding:
    encoding, notices = survey.of_frames(parts, is_whole, with_means, most_levels)
    for notice in notices:
        warn(notice)
    return encoding


def described(
    given: Arguments,
    layout: Encoding | tuple[int, bool],
    targets: Targets,
    labelled: Labelled,
    has_offset: bool,
    names: Sequence[str],
    entries: float = math.inf,
    is_backtest: bool = False,
) -> Description:
    """A table without an encoding has a width, and is sparse or not, with so many `entries` in a row if that is known.

    `names` are those of a frame's columns.
    """
    encoding = layout if isinstance(layout, Encoding) else None
    if isinstance(layout, Encoding):
        width, entries = layout.width, len(layout.features)
        sparse_columns = width - sum(feature.column is not None for feature in layout.features)
    else:
        width, sparse_columns = layout[0], layout[0] * layout[1]
    # Only dense pages keep a model current from row to row, which is worth their cost for longer.
    is_live = is_backtest or given.half_life is not None or given.coverage is not None
    is_sparse = settings.is_wide(sparse_columns, math.inf if is_live else entries)
    chosen = given.loss, given.quantile, given.refit, given.max_features, given.half_life
    config = settings.configure(
        width, is_sparse, *chosen, _classes(given, labelled if targets.size == 1 else lambda: (0, 1)), given.power
    )
    config = settings.with_targets(config, targets.size)
    config = settings.constrained(
        config, reading.kept_columns(given.keep, encoding, names), given.nonnegative, given.intercept
    )
    config = settings.with_offset(settings.with_coverage(config, given.coverage), has_offset)
    check("memory_limit", given.memory_limit)
    config, several = memory.within(config, given.memory_limit), np.ndim(given.quantile) > 0
    several = several or config.loss.is_joint or config.has_many_targets
    return Description(config, tuple(encoding.labels) if encoding else None, several, encoding, targets=targets)


def _classes(given: Arguments, labelled: Labelled) -> tuple[labels.Label, ...] | None:
    """None if the target is no class, or if it is 0 or 1 for one head."""
    kind = losses.named(given.loss)
    if not kind.has_classes:
        if given.classes is not None:
            raise ValueError(f"classes has no meaning with loss={kind.name!r}.")
        return None
    found = labelled() if given.classes is None else labels.given(given.classes)
    if not kind.is_joint and (found == (0, 1) or (len(found) < 2 and set(found) <= {0, 1})):
        return None
    if len(found) < 2:
        raise ValueError(f"The first rows show only the classes {list(found)}. Name them all in `classes`.")
    return found
