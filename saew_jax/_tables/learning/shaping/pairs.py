"""Which pairs interact, and at what resolution.

A screen of all pairs leaves some candidates. Each gets a table of the pilot's scores over its cells, from which the two
margins' own effects are taken out. The best is chosen, its fit is taken from the scores, and the search goes on.
"""

import heapq
import itertools
import math
from collections.abc import Sequence
from typing import TYPE_CHECKING, NamedTuple, TypeAlias

import numpy as np
from scipy.special import chdtrc

from saew_jax._arrays import Host

from ...terms.shapes import Margin, taken
from .axes import FINEST, Axis
from .pilot import Pilot, Scores

if TYPE_CHECKING:
    from scipy.sparse import csr_array

# More pairs than these cannot be read. Together they have at most this many columns, which the solver takes in seconds.
_MOST_PAIRS, _ROOM = 20, 700
# The screen costs the rows times the square of its columns, so it has at most so many, of the strongest members.
_SCREENED = 1024
# It sees a number as a line and as this many ramps, and passes the second number of candidates on.
_SCREEN_RESOLUTION, _CANDIDATES = 4, 100
# The chance of any pair where there is none, at one resolution.
_FALSE_ALARM = 0.1
# A pair is worth its gain, less Akaike's 2 for each degree of freedom, and this for each further column.
_COLUMN_COST = 0.5
# A cell is thin below this many rows. With more than this share of such cells, a χ² means little (Cochran 1954), and
# a new row in one may get a wild prediction.
_THIN, _MOST_THIN = 5, 0.25
# Sweeps that take the margins out of a table.
_BACKFITS = 12
# Of the largest curvature. It only makes a singular system solvable.
_RIDGE = 1e-9

Members: TypeAlias = tuple[Axis, Axis]


class _Test(NamedTuple):
    gain: float
    cost: float
    margins: tuple[Margin, Margin]
    steps: Host  # for each of the finest cells: Newton's, by which the pair would take up the gradient

    @property
    def worth(self) -> float:
        return self.gain - self.cost


def named(pairs: Sequence[Members], pilot: Pilot) -> list[tuple[Margin, Margin]]:
    """Each at its best resolution, and at the coarsest without any evidence."""
    found = []
    for first, second in pairs:
        room = max(_ROOM // len(pairs), 1)
        tests = filter(None, (_best(first, second, head, room, level=1) for head in pilot.heads))
        best = max(tests, key=lambda test: test.worth, default=None)
        found.append(best.margins if best else (first.resolutions[0][0], second.resolutions[0][0]))
    return found


def searched(axes: Sequence[Axis], X: "Host | csr_array", pilot: Pilot) -> list[tuple[Margin, Margin]]:
    """A candidate's worth hardly ever rises as others are chosen, so only the one that leads is tested again."""
    heads, found, room = list(pilot.heads), dict[Members, tuple[Margin, Margin]](), _ROOM
    candidates, tried = _screened(axes, X, pilot), math.comb(len(axes), 2) * len(heads)
    queue = [(-math.inf, k) for k in range(len(candidates))]
    while queue and len(found) < _MOST_PAIRS:
        head, (first, second) = candidates[k := heapq.heappop(queue)[1]]
        best = None if (first, second) in found else _best(first, second, heads[head], room, _FALSE_ALARM / tried)
        if best is None or best.worth <= 0:
            continue
        if queue and best.worth < -queue[0][0]:
            heapq.heappush(queue, (-best.worth, k))
            continue
        found[first, second], room = best.margins, room - best.margins[0].size * best.margins[1].size
        heads[head] = heads[head].after(best.steps[first.cells, second.cells])
    return list(found.values())


def centred(margin: Margin, X: "Host | csr_array") -> Margin:
    """As a pair takes it: with its means, and flat over 1 / √n of the n rows at each end.

    A corner can then expect a row. Further out, two long tails would multiply, with none to check them.
    """
    values, tail = taken(X, margin.inputs), min(X.shape[0] ** -0.5, 1 / 2)
    if margin.knots and np.ptp(ends := np.quantile(margin.values(values), [tail, 1 - tail], method="nearest")):
        margin = margin._replace(knots=np.unique(np.clip(margin.knots, *ends)).tolist())
    return margin._replace(means=margin.of(values).mean(0).tolist())


def _screened(axes: Sequence[Axis], X: "Host | csr_array", pilot: Pilot) -> list[tuple[int, Members]]:
    """With their heads, by the largest (Σ a b g)² / Σ (a b g)² over the centred columns a and b of coarse margins."""
    coarse = [[each[0] for each in map(axis.coarse, _screen_resolutions(axis))] for axis in axes]
    sizes = np.array([sum(margin.size for margin in margins) for margins in coarse], int)
    ranked = np.argsort([-pilot.strengths[list(axis.margin.inputs)].max() for axis in axes], kind="stable")
    kept = np.sort(ranked[np.cumsum(sizes[ranked]) <= _SCREENED])
    if len(kept) < 2 or not pilot.heads:
        return []
    Z = np.hstack([margin.of(taken(X, margin.inputs)) for k in kept for margin in coarse[k]], dtype=np.float32)
    Z -= Z.mean(0)
    starts, (firsts, seconds), scores = np.cumsum(sizes[kept]) - sizes[kept], np.triu_indices(len(kept), 1), []
    for head in pilot.heads:
        gradient = (head.gradient / abs(head.gradient).max()).astype(np.float32)[:, None]
        squares = Z**2 * abs(gradient)
        ratios = (Z.T @ (Z * gradient)) ** 2 / (squares.T @ squares + np.finfo(np.float32).tiny)
        scores.append(np.maximum.reduceat(np.maximum.reduceat(ratios, starts), starts, 1)[firsts, seconds])
    best = np.argsort(-np.concatenate(scores), kind="stable")[:_CANDIDATES]
    heads, places = np.divmod(best, len(firsts))
    return [(int(head), (axes[kept[firsts[k]]], axes[kept[seconds[k]]])) for head, k in zip(heads, places, strict=True)]


def _screen_resolutions(axis: Axis) -> list[int]:
    return [FINEST] if not axis.margin.knots or axis.margin.size == 1 else [1, _SCREEN_RESOLUTION]


def _best(first: Axis, second: Axis, head: Scores, room: int, level: float) -> _Test | None:
    """Of the resolutions with at most `room` columns and few thin cells, if a χ² at any is significant at `level`."""
    shape = len(first.shares), len(second.shares)
    cells, count = np.ravel_multi_index((first.cells, second.cells), shape), math.prod(shape)
    finest = np.reshape([np.bincount(cells, minlength=count), *head.summed(cells, count)], (-1, *shape))
    allowed, is_significant = [], False
    for (a, rows), (b, columns) in itertools.product(first.resolutions, second.resolutions):
        counts, *sums = np.eye(a.size + 1)[rows].T @ finest @ np.eye(b.size + 1)[columns]
        table = Scores(*sums)
        is_filled = table.curvature > 0
        freedom = int(is_filled.sum() - is_filled.any(0).sum() - is_filled.any(1).sum() + 1)
        thin = np.mean(counts[np.ix_(counts.any(1), counts.any(0))] < _THIN)
        if a.size * b.size <= room and freedom > 0 and thin <= _MOST_THIN:
            allowed.append((2 * freedom + _COLUMN_COST * (a.size * b.size - freedom), (a, b)))
            chi2 = np.sum(_without_margins(table)[is_filled] ** 2 / table.variance[is_filled])
            is_significant |= chdtrc(freedom, chi2) <= level
    table, best = Scores(*finest[1:]), None
    table = table._replace(gradient=_without_margins(table))
    for cost, margins in sorted(allowed, key=lambda each: each[0]) if is_significant else ():
        steps = _steps(table, first.basis(margins[0]), second.basis(margins[1]))
        rival = best or _Test(0, 0, margins, np.zeros_like(steps))
        test = _Test(rival.gain + _gain(table, finest[0], steps, rival.steps), cost, margins, steps)
        best = test if best is None or test.worth > best.worth else best
    return best


def _steps(table: Scores, first: Host, second: Host) -> Host:
    """Newton's, on the products of these columns and a constant for each row and column of the table."""
    ones = [np.ones((len(each), 1)) for each in (first, second)]
    margins = np.kron(np.eye(len(first)), ones[1]), np.kron(ones[0], np.eye(len(second)))
    design = np.hstack([*margins, np.kron(first, second)])
    hessian = design.T * table.curvature.ravel() @ design
    hessian += _RIDGE * hessian.max() * np.eye(len(hessian))
    return (design @ np.linalg.solve(hessian, table.gradient.ravel() @ design)).reshape(table.gradient.shape)


def _gain(table: Scores, counts: Host, steps: Host, rival: Host) -> float:
    """The χ² by which these steps beat the rival's, on the noise that they leave where the two differ.

    The test's own χ² counts the signal as noise. And two gains over a constant cannot be compared: each has an estimate
    of the noise, whose error is a share of the whole gain.
    """
    taken_up, rows, apart = table.curvature * steps, counts.sum(), (steps - rival) ** 2
    left = table.noise - taken_up * (2 * table.gradient - taken_up) / counts.clip(1)
    even, uneven = 1 - np.sum(taken_up * steps) / rows, np.sum(apart * left) / (np.sum(apart * table.curvature) or 1)
    return float(np.sum(table.curvature * (steps**2 - rival**2)) / max(even, uneven, 1 / rows))


def _without_margins(table: Scores) -> Host:
    """The gradient that is left once each row and each column of the table has a constant of its own."""
    left, curvature = table.gradient, table.curvature
    shares = [curvature / np.maximum(curvature.sum(axis, keepdims=True), np.finfo(float).tiny) for axis in (0, 1)]
    for axis in [0, 1] * _BACKFITS:
        left = left - shares[axis] * left.sum(axis, keepdims=True)
    return left
