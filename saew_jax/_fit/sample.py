"""A bounded sample of the whole stream, which favours the rows that matter most to the fit.

A row survives each draw with a known chance, and then stands for 1 / chance times as many rows as before (Horvitz and
Thompson, 1952). So sums over the sample are unbiased for the stream, in whatever order it came. The draws depend on
the count of rows alone, so that a fit can be repeated.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from .._arrays import Host
from . import tables
from .config import Config
from .rows import Rows, joined

# A draw that must stay within a number of rows aims at this share of them.
_AIM = 0.9
# A row that a half-life has discounted below this no longer counts.
_FORGOTTEN = 1e-9


class Held(NamedTuple):
    rows: Rows
    places: Host  # in the stream
    multiples: Host  # how many rows of the stream each stands for
    # (rows, heads): the row's slopes at the draws that it survived, summed with the growth of its multiple at each.
    slopes: Host
    squared_slopes: Host

    def take(self, chosen: Host) -> "Held":
        return Held(self.rows.take(chosen), *(values[chosen] for values in self[1:]))

    def raised(self, shifts: Host) -> "Held":
        """As if each head's slopes had been higher by its shift at every draw."""
        growth = self.multiples[:, None] - 1
        squared = self.squared_slopes + shifts * (2 * self.slopes + shifts * growth)
        return self._replace(slopes=self.slopes + shifts * growth, squared_slopes=squared)

    def weights(self, config: Config, now: int) -> Host:
        """The rows' own, discounted as of `now` rows."""
        return self.rows.weights * config.decay(now - 1 - self.places)


class Sample(NamedTuple):
    parts: tuple[Held, ...]  # joined only when they are needed, since that copies them all
    threshold: float  # the weight times merit from which a new row is sure to be held; zero until the first thinning
    typical: Host  # the mean of each signal at the last thinning

    @property
    def size(self) -> int:
        return sum(len(part.places) for part in self.parts)

    def held(self) -> Held:
        return self.parts[0] if len(self.parts) == 1 else together(self.parts)

    def shifted(self, shift: Host) -> "Sample":
        """As if every row, all dense, had been moved by `shift`."""
        moved = (part._replace(rows=part.rows._replace(X=part.rows.X + shift)) for part in self.parts)
        return self._replace(parts=tuple(moved))


class Signals(NamedTuple):
    """What makes a row worth holding."""

    slopes: Host  # (rows, heads): the fit is wrong about it, as it is about a rare class
    curvatures: Host  # (rows, heads): its slope will change most when the fit moves
    rarities: Host  # it has a value that few rows have

    def stacked(self) -> Host:
        return np.column_stack([abs(self.slopes), self.curvatures, self.rarities])


class Draw(NamedTuple):
    survivors: Held
    kept: Host  # for each row that took part
    lost: Host  # by how much its multiple fell, which is negative for a survivor


def init(config: Config) -> Sample:
    return Sample((), np.float64(0), np.ones(2 * len(config.losses) + 1))


def together(parts: Sequence[Held]) -> Held:
    rows, *others = zip(*parts, strict=True)
    return Held(joined(rows), *map(np.concatenate, others))


def aim(most_rows: int) -> int:
    return int(_AIM * most_rows)


def arriving(rows: Rows, now: int, heads: int) -> Held:
    """The last rows of `now`, each standing for itself."""
    count = len(rows.y)
    return Held(rows, np.arange(now - count, now), np.ones(count), *np.zeros((2, count, heads)))


def remembered(held: Held, config: Config, now: int) -> Held:
    recent = config.decay(now - 1 - held.places) > _FORGOTTEN
    return held if recent.all() else held.take(recent)


def admitted(sample: Sample, new: Held, weights: Host, signals: Signals, seed: int) -> tuple[Sample, Draw]:
    """Rows that contradict the fit are nearly all admitted, and so bring the next renewal forward."""
    draw = _draw(new, weights * _merits(signals, sample.typical) / sample.threshold, signals, (seed, 0))
    return sample._replace(parts=(*sample.parts, draw.survivors)), draw


def thinned(held: Held, weights: Host, signals: Signals, size: int, seed: int) -> tuple[Sample, Draw]:
    """To about `size` rows."""
    standing = weights * held.multiples
    typical = standing @ signals.stacked() / standing.sum()
    typical[-1] = max(typical[-1], 1)  # a few chance values do not get a rare column's share
    priorities = standing * _merits(signals, typical)
    threshold = _threshold(priorities, size)
    draw = _draw(held, priorities / threshold, signals, (seed, 1))
    return Sample((draw.survivors,), threshold, typical), draw


def taken(
    rows: Rows, weights: Host, signals: Signals, draw: Draw, config: Config, origin: Host, y_origin: float
) -> Host:
    """What the draw took from the loss: all of it, as one matrix, if that can be done; or else each head's gradient."""
    X = tables.table(rows.X, config.dim)
    if config.is_exact:
        return tables.gram(X, rows.y - y_origin, weights, origin, np.flatnonzero(~draw.kept))
    return tables.sums(X, np.ascontiguousarray(signals.slopes.T) * (weights * draw.lost), origin)


def _merits(signals: Signals, typical: Host) -> Host:
    """A quarter of the sample is drawn evenly, and a quarter for each kind of signal."""
    slopes, curvatures, rarity = np.split(1 / np.where(typical > 0, typical, np.inf), [len(typical) // 2, -1])
    return (
        1
        + (abs(signals.slopes).dot(slopes) + signals.curvatures.dot(curvatures)) / len(slopes)
        + signals.rarities * rarity
    )


def _threshold(priorities: Host, size: int) -> float:
    """The t at which the chances min(1, priority / t) add up to `size`."""
    below = np.cumsum(np.sort(priorities))[::-1][:size]
    return np.min(below / (size - np.arange(size)))


def _draw(held: Held, chances: Host, signals: Signals, seed: Sequence[int]) -> Draw:
    kept = np.random.default_rng(seed).random(len(chances)) < chances
    chosen = np.flatnonzero(kept)
    rows, places, before, sums, squares = held.take(chosen)
    multiples, slopes, lost = before / np.minimum(chances[chosen], 1), signals.slopes[chosen], held.multiples.copy()
    growth, lost[chosen] = (multiples - before)[:, None], before - multiples
    return Draw(Held(rows, places, multiples, sums + growth * slopes, squares + growth * slopes**2), kept, lost)
