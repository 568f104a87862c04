"""A bounded sample of the whole stream, which favours the rows that matter most to the fit.

A row survives each draw with a known probability, and its inverse-probability weight (`ipw`) grows by the inverse of
that (Horvitz and Thompson, 1952). So sums over the sample are unbiased for the stream, in whatever order it came.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from saew_jax._arrays import Host

from ..config import Config
from ..rows import Rows, joined

# A draw that must stay within a number of rows aims at this share of them.
AIM = 0.9
# The draws alone move a signal's mean by well under this share.
_STEADY = 0.02


class Held(NamedTuple):
    rows: Rows
    indices: Host  # in the stream
    ipw: Host  # how many rows of the stream each stands for
    # (rows, heads): the loss's derivatives at the draws that the row survived, summed with the growth of its ipw.
    derivatives: Host
    squared_derivatives: Host

    def take(self, chosen: Host) -> "Held":
        return Held(self.rows.take(chosen), *(values[chosen] for values in self[1:]))

    def weights(self, config: Config, now: int) -> Host:
        """The rows' own, discounted as of `now` rows."""
        return self.rows.weights * config.decay(now - 1 - self.indices)

    def standing_for_all(self, config: Config, now: int) -> Rows:
        """Each as that many observations of its own weight."""
        return self.rows._replace(weights=self.weights(config, now) * self.ipw, counts=self.rows.counts * self.ipw)


class Sample(NamedTuple):
    parts: tuple[Held, ...]  # joined only when they are needed, since that copies them all
    threshold: float  # the weight times merit from which a new row is sure to be held; zero until the first thinning
    typical: Host  # the mean of each signal at the last thinning

    @property
    def size(self) -> int:
        return sum(len(part.indices) for part in self.parts)

    def is_like(self, earlier: "Sample") -> bool:
        """Whether its rows' errors, curvatures and rarities are as they were at an `earlier` thinning."""
        return bool(np.allclose(self.typical, earlier.typical, rtol=_STEADY, atol=0))

    def held(self) -> Held:
        if len(self.parts) == 1:
            return self.parts[0]
        rows, *others = zip(*self.parts, strict=True)
        return Held(joined(rows), *map(np.concatenate, others))


class Signals(NamedTuple):
    """What makes a row worth holding."""

    derivatives: Host  # (rows, heads): the fit is wrong about it, as it is about a rare class
    curvatures: Host  # (rows, heads): its derivative will change most when the fit moves
    rarities: Host  # it has a value that few rows have


class Draw(NamedTuple):
    survivors: Held
    kept: Host  # for each row that took part
    lost: Host  # by how much its ipw fell, which is negative for a survivor


def init(heads: int) -> Sample:
    return Sample((), np.float64(0), np.ones(2 * heads + 1))


def arriving(rows: Rows, now: int, heads: int) -> Held:
    """The last rows of `now`, each standing for itself."""
    count = len(rows.y)
    return Held(rows, np.arange(now - count, now), np.ones(count), *np.zeros((2, count, heads)))


def admitted(sample: Sample, new: Held, weights: Host, signals: Signals, seed: int) -> tuple[Sample, Draw]:
    """Rows that contradict the fit are nearly all admitted, and so bring the next solve forward."""
    draw = _draw(new, weights * _merits(signals, sample.typical) / sample.threshold, signals, (seed, 0))
    return sample._replace(parts=(*sample.parts, draw.survivors)), draw


def thinned(held: Held, weights: Host, signals: Signals, size: int, seed: int) -> tuple[Sample, Draw]:
    """To about `size` rows."""
    weights = weights * held.ipw
    typical = weights @ np.column_stack([abs(signals.derivatives), *signals[1:]]) / weights.sum()
    typical[-1] = max(typical[-1], 1)  # a few chance values do not get a rare column's share
    priorities = weights * _merits(signals, typical)
    threshold = _threshold(priorities, size)
    draw = _draw(held, priorities / threshold, signals, (seed, 1))
    return Sample((draw.survivors,), threshold, typical), draw


def _merits(signals: Signals, typical: Host) -> Host:
    """A quarter of the sample is drawn evenly, and a quarter for each kind of signal."""
    first, second, rarity = np.split(1 / np.where(typical > 0, typical, np.inf), [len(typical) // 2, -1])
    of_loss = abs(signals.derivatives).dot(first) + signals.curvatures.dot(second)
    return 1 + of_loss / len(first) + signals.rarities * rarity


def _threshold(priorities: Host, size: int) -> float:
    """The t at which the probabilities min(1, priority / t) add up to `size`."""
    below = np.cumsum(np.sort(priorities))[::-1][:size]
    return np.min(below / (size - np.arange(size)))


def _draw(held: Held, probabilities: Host, signals: Signals, seed: Sequence[int]) -> Draw:
    kept = np.random.default_rng(seed).random(len(probabilities)) < probabilities
    chosen = np.flatnonzero(kept)
    rows, indices, before, sums, squares = held.take(chosen)
    ipw, derivatives, lost = before / np.minimum(probabilities[chosen], 1), signals.derivatives[chosen], held.ipw.copy()
    growth, lost[chosen] = (ipw - before)[:, None], before - ipw
    return Draw(Held(rows, indices, ipw, sums + growth * derivatives, squares + growth * derivatives**2), kept, lost)
