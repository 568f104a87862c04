"""Which numbers bend, and how many knots each gets."""

from collections.abc import Sequence

import numpy as np

from saew_jax._arrays import Host
from saew_jax._basis import ramps

from .axes import FINEST, Axis
from .pilot import Scores

# A number bends if one ramp, beside its line, has a squared score above this.
BENDS = 5.0
# Fewer ramps than these are hardly a curve.
_COARSEST = 4


def evidence(axis: Axis, values: Host, heads: Sequence[Scores]) -> float:
    """The largest (Σ r g)² / Σ r² var(g), over the ramps r of every resolution, less their fit by a line."""
    if axis.margin.size < 2:
        return 0.0
    count, least = len(axis.shares), axis.margin.knots[0]
    places = np.bincount(axis.cells, values - least, count) / (axis.shares * len(values))
    basis = np.hstack([ramps(places, np.array(margin.knots) - least) for margin, _ in axis.resolutions[1:]])
    line, best = np.column_stack([np.ones(count), places / places[-1]]), 0.0
    for scores in (head.summed(axis.cells, count) for head in heads):
        roots = np.sqrt(scores.curvature)[:, None]
        bends = basis - line @ np.linalg.lstsq(roots * line, roots * basis)[0]
        variances = np.maximum(scores.curvature @ bends**2, scores.noise @ bends**2)
        best = max(best, np.max((scores.gradient @ bends) ** 2 / np.where(variances > 0, variances, np.inf)))
    return best


def knots(axes: Sequence[Axis], room: int) -> list[Sequence[float]]:
    """The finest that fit into so many columns, for as many of the first axes as can have any."""
    for resolution in range(FINEST, _COARSEST - 1, -1):
        if sum(min(axis.margin.size, resolution) for axis in axes) <= room:
            break
    found = [axis.coarse(resolution)[0].knots for axis in axes[: max(room, 0)]]
    return found[: np.searchsorted(np.cumsum([len(each) - 1 for each in found]), room, "right")]
