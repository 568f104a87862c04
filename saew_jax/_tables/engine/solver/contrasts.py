"""A factor's levels, each measured from the first."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from saew_jax._arrays import Host

from .design import Design
from .local import Local


class Factor(NamedTuple):
    """Indicators, of which the first that has rows is the reference."""

    columns: Sequence[int]
    is_nested: bool = False  # whether other columns add up to their sum


class Contrast(NamedTuple):
    levels: Host  # their indices, the reference's first
    # Whether their sum adds nothing to the other columns, so that the reference is left out of the fit. If some rows
    # have no level it stays in, and its estimate is taken from the others'.
    is_whole: bool

    @property
    def reference(self) -> int:
        return int(self.levels[0])


def of(factors: Sequence[Factor], design: Design, local: Local) -> Iterator[Contrast]:
    """Without an intercept, the first whole factor takes its place, and needs no reference."""
    has_constant = design.constraints.intercept
    for factor in factors:
        levels = np.array([1 + column for column in factor.columns if design.usable[1 + column]], int)
        sums = design.scale[levels - 1] @ local.Z[1 + np.searchsorted(local.indices, levels)]
        is_whole = factor.is_nested or np.allclose(sums + design.centre[levels - 1].sum(), 1)
        if len(levels) > 1 and has_constant:
            yield Contrast(levels, is_whole)
        has_constant |= is_whole
