"""A number, a cycle or a factor of the sample, cut into cells, at each resolution that a shape may have of it."""

import functools
import itertools
from collections.abc import Iterator
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from saew_jax._arrays import Host
from saew_jax._basis import ramps

from ...terms.encoding import Encoding
from ...terms.shapes import Margin, taken

if TYPE_CHECKING:
    from scipy.sparse import csr_array

# In ramps or levels. The finest has a knot for each hour of the day, and the others divide it, so they share its knots.
FINEST = 24
RESOLUTIONS = 1, 2, 4, 8, FINEST


@dataclass(frozen=True, eq=False)
class Axis:
    """A number's or a cycle's cells are its knots, with the rows that are nearest to each.

    A factor's are its commonest levels, in that order, and then the rest.
    """

    margin: Margin  # at the finest resolution, without means
    cells: Host  # of each row
    places: Host | None = None  # if it has knots: the mean of each cell, from the first of them

    @functools.cached_property
    def shares(self) -> Host:
        return np.bincount(self.cells, minlength=self.margin.size + 1) / len(self.cells)

    def coarse(self, resolution: int) -> tuple[Margin, Host]:
        """Also the cell that each of the finest falls in."""
        margin, fine = self.margin, np.arange(self.margin.size + 1)
        if resolution >= margin.size:
            return margin, fine
        if not margin.knots:
            return margin._replace(inputs=margin.inputs[:resolution]), fine.clip(max=resolution)
        ranks = np.cumsum(self.shares) - self.shares / 2
        kept = np.unique([0, *_nearest(ranks, np.arange(1, resolution) / resolution), fine[-1]])
        return margin._replace(knots=[margin.knots[k] for k in kept]), _nearest(ranks[kept], ranks)

    def basis(self, margin: Margin) -> Host:
        """The columns of one of its resolutions, at each of the finest cells."""
        if self.places is None:
            return np.eye(len(self.shares), margin.size)
        return ramps(self.places, np.subtract(margin.knots, margin.knots[0]))

    @functools.cached_property
    def resolutions(self) -> list[tuple[Margin, Host]]:
        """The distinct ones, from the coarsest."""
        return list({each[0].size: each for each in map(self.coarse, RESOLUTIONS)}.values())


def _nearest(knots: Host, values: Host) -> Host:
    """By distances, since two knots may have no float between them."""
    above = np.searchsorted(knots, values).clip(max=len(knots) - 1)
    below = np.maximum(above - 1, 0)
    return np.where(values - knots[below] <= knots[above] - values, below, above)


def _of_values(margin: Margin, values: Host) -> Axis:
    """Its knots are its distinct values if those are few, and otherwise evenly spaced quantiles."""
    ordered = np.sort(values)
    knots, margin = np.unique(ordered), margin._replace(is_whole=not (ordered % 1).any())
    if len(knots) > FINEST + 1:
        knots = np.unique(ordered[np.linspace(0, len(values) - 1, FINEST + 1).round().astype(int)])
    cells = _nearest(knots, values).astype(np.uint8)
    return Axis(
        margin._replace(knots=knots.tolist()), cells, np.bincount(cells, values - knots[0]) / np.bincount(cells)
    )


def _of_levels(margin: Margin, X: "Host | csr_array") -> Axis:
    """Of two levels, one tells all."""
    counts = np.asarray(X[:, list(margin.inputs)].sum(0))
    ranked = np.argsort(-counts, kind="stable")[: min(np.count_nonzero(counts), FINEST)]
    ranked = ranked[:-1] if len(ranked) <= 2 and counts.sum() == X.shape[0] else ranked
    inputs = [margin.inputs[k] for k in ranked]
    cells = np.column_stack([taken(X, inputs) == 1, np.ones(X.shape[0], bool)]).argmax(1)
    return Axis(margin._replace(inputs=inputs), cells.astype(np.uint8))


def of(X: "Host | csr_array", encoding: Encoding) -> Iterator[Axis]:
    """Not of a column that has shown only gaps, and may yet be text, nor of a cycle that is barred."""
    barred = set(encoding.barred)
    shown = (term for term in encoding.terms.values() if encoding.present(term) or not encoding.filled[term.key])
    for member in itertools.chain.from_iterable(term.members for term in shown):
        if not barred.isdisjoint(member.columns):
            continue
        margin = Margin(member.name, member.sources, member.columns)
        yield (
            _of_values(margin, margin.values(taken(X, member.columns))) if member.is_ordered else _of_levels(margin, X)
        )
