"""Which numbers bend, and how many knots each gets."""

from collections.abc import Sequence

import numpy as np

from .axes import FINEST, Axis
from .pilot import Pilot, Scores

# Before it is seen, a number's bend is expected to have this share of the signal of a column.
_PRIOR_SHARE = 0.02
# A bend with this much evidence is taken out of the scores, or the columns that go with it would seem to bend too.
_SURE = 20
# Fewer ramps than these are hardly a curve.
_COARSEST = 4


def ranked(axes: Sequence[Axis], pilot: Pilot) -> tuple[list[Axis], int]:
    """By their evidence of a bend, and how many of them do bend.

    The k-th of p needs 2 ln(p / k), as in the step-up rule of Benjamini and Hochberg, so that each bend makes the next
    more credible. It also needs Occam's ln(1 + χ²), for the χ² that a bend is expected to have: where the signal is
    strong, a real one would be plain to see.
    """
    heads = pilot.heads
    evidence = {axis: _evidence(axis, heads) for axis in axes}
    for axis in sorted(axes, key=lambda axis: -evidence[axis]):
        evidence[axis] = evidence[axis] if heads is pilot.heads else _evidence(axis, heads)
        if evidence[axis] > _SURE:
            heads = [_without(axis, head) for head in heads]
    order = sorted(axes, key=lambda axis: -evidence[axis])
    found, count = np.array([evidence[axis] for axis in order]), max(len(axes), 1)
    expected = _PRIOR_SHARE * (pilot.signal + found.sum()) / count
    needed = 2 * np.log(count / np.arange(1, len(axes) + 1)) + np.log1p(expected)
    return order, int(np.flatnonzero(found > needed).max(initial=-1)) + 1


def _evidence(axis: Axis, heads: Sequence[Scores]) -> float:
    """The largest (Σ r g)² / Σ r² var(g) - 2 ln(m - 1), over the m ramps r of each resolution, less their own line."""
    margins = [margin for margin, _ in axis.resolutions if margin.size > 1]
    basis = np.hstack(list(map(axis.basis, margins)))
    costs = np.concatenate([np.full(margin.size, 2 * np.log(margin.size - 1)) for margin in margins])
    line, best = np.column_stack([np.ones(len(basis)), axis.basis(axis.resolutions[0][0])]), 0.0
    for scores in (head.summed(axis.cells, len(basis)) for head in heads):
        roots = np.sqrt(scores.curvature)[:, None]
        bends = basis - line @ np.linalg.lstsq(roots * line, roots * basis)[0]
        variances = np.maximum(scores.curvature @ bends**2, scores.noise @ bends**2)
        best = max(best, np.max((scores.gradient @ bends) ** 2 / np.where(variances > 0, variances, np.inf) - costs))
    return best


def _without(axis: Axis, head: Scores) -> Scores:
    sums = head.summed(axis.cells, len(axis.shares))
    return head.after((sums.gradient / np.where(sums.curvature > 0, sums.curvature, 1))[axis.cells])


def knots(axes: Sequence[Axis], room: int) -> dict[Axis, Sequence[float]]:
    """The finest that fit into so many columns, for as many of the first axes as can have any."""
    for resolution in range(FINEST, _COARSEST - 1, -1):
        if sum(min(axis.margin.size, resolution) for axis in axes) <= room:
            break
    found = {}
    for axis in axes:
        margin = axis.coarse(resolution)[0]
        if (room := room - margin.size) < 0:
            break
        found[axis] = margin.knots
    return found
