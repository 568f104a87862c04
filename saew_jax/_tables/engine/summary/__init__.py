"""All that the solver knows of the rows: their moments, a bounded sample, and a trace of those that it dropped."""

from .whole import (
    Summary,
    apart,
    baseline,
    blank,
    counted,
    gathered,
    init,
    merge,
    moved,
    sampled,
    shifted,
    thinned,
    units,
    update,
    usable_columns,
)

__all__ = [
    "Summary",
    "apart",
    "baseline",
    "blank",
    "counted",
    "gathered",
    "init",
    "merge",
    "moved",
    "sampled",
    "shifted",
    "thinned",
    "units",
    "update",
    "usable_columns",
]
