"""All that the solver knows of the rows: their moments, a bounded sample, and a trace of those that it dropped."""

from .whole import (
    Summary,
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
)

__all__ = [
    "Summary",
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
]
