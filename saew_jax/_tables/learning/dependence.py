"""Standard errors for rows that depend on each other, from a second pass.

Row i moves the estimates by u_i = W w_i g_i (x_i - centre). Their variance is the sum of squares of u's sums:

- over each cluster (Liang and Zeger, 1986);
- or over each run of L + 1 rows, divided by L + 1, which is Newey and West's (1987) with L lags.
"""

from collections.abc import Hashable, Iterable, Sequence
from typing import NamedTuple

import numpy as np
from scipy import sparse

from saew_jax._arrays import Host

from ..engine import tables
from ..engine.config import Config
from ..engine.paging import for_engine
from ..engine.rows import Rows
from ..engine.solver.inference import Estimates, Inferred

# A column's estimate must rest on more than this many clusters or runs, in effect. That of a cluster's own indicator
# rests on two at most, and its residuals add up to zero in both.
_FEWEST = 2.2
# Bartlett's window has this many degrees of freedom for each of its lengths in the series.
_BARTLETT = 1.5


class Page(NamedTuple):
    rows: Rows
    clusters: Host | None  # the number of each row's, from 0


class Labels(dict[Hashable, int]):
    """Numbers the clusters as they come."""

    def numbered(self, labels: Iterable[Hashable]) -> Host:
        return np.array([self.setdefault(label, len(self)) for label in labels], int)


class _Clusters:
    def __init__(self, dim: int) -> None:
        self._sums = np.zeros((2, 0, dim))  # of u, and of its variance under independent, even noise
        self._seen = np.zeros(0, bool)

    def add(self, u: Host, masses: Host, clusters: Host | None) -> None:
        assert clusters is not None
        if (lacking := clusters.max() + 1 - len(self._seen)) > 0:
            more = 0, max(lacking, len(self._seen))
            self._sums, self._seen = np.pad(self._sums, [(0, 0), more, (0, 0)]), np.pad(self._seen, more)
        present, places = np.unique(clusters, return_inverse=True)
        members = sparse.csr_array((np.ones(len(u)), (places, np.arange(len(u)))))
        self._sums[:, present] += members @ u, members @ masses
        self._seen[present] = True

    def result(self, _: int) -> tuple[Host, Host]:
        """The variances, and the effective numbers of clusters (Carter, Schnepel and Steigerwald, 2017)."""
        (sums, masses), count = self._sums, self._seen.sum()
        if count <= _FEWEST:
            raise ValueError(f"cluster has {count} different value(s). Errors need three at least, and better dozens.")
        squares = np.sum(masses**2, 0)
        return np.sum(sums**2, 0) * count / (count - 1), masses.sum(0) ** 2 / np.where(squares > 0, squares, np.inf)


class _Runs:
    def __init__(self, dim: int, max_lag: int) -> None:
        self._last, self._squares = np.zeros((max_lag, dim)), np.zeros(dim)

    def add(self, u: Host, *_: object) -> None:
        length, joined = len(self._last) + 1, np.concatenate([0 * u[:1], self._last, u])
        sums = np.cumsum(joined, 0)
        self._last = joined[1 + len(u) :]
        self._squares += np.sum((sums[length:] - sums[:-length]) ** 2, 0)

    def result(self, rows: int) -> tuple[Host, Host]:
        length = len(self._last) + 1
        ends = np.sum(np.cumsum(self._last[::-1], 0) ** 2, 0)  # of the runs that reach past the last row
        return (self._squares + ends) / length, np.full(len(ends), 1 + _BARTLETT * rows / length)


def second_pass(
    config: Config, heads: Sequence[Inferred], pages: Iterable[Page], rows: int, max_lag: int | None
) -> list[Estimates]:
    """Over the model's `rows`. The columns of `heads` are the table's, and their models apply at their centres."""
    sums = [_Clusters(len(h.columns)) if max_lag is None else _Runs(len(h.columns), max_lag) for h in heads]
    gradients, read, totals = [np.zeros(len(each.columns)) for each in heads], 0, np.zeros((len(heads), 2))
    for page in pages:
        clusters = None if page.clusters is None else page.clusters[page.rows.weights > 0]
        for part in for_engine([page.rows], config):
            ages = np.maximum(rows - 1 - read - np.arange(len(part.y)), 0)
            w, X = part.weights * config.decay(ages), tables.table(part.X, config.dim)
            read += len(w)
            totals += [[loss.own_weights(part.y, each).sum() for each in (w, part.counts)] for loss in config.losses]
            for loss, head, own, gradient in zip(config.losses, heads, sums, gradients, strict=True):
                (model, smoothing, *_), step, _, centre, W, _ = head.influence
                gaps = tables.dense(X[:, head.columns]) - centre
                at = loss.expansion(model.intercept + gaps @ model.coef, loss.own_target(part.y), smoothing)
                moves = gaps @ W.T
                own_w = loss.own_weights(part.y, w)
                u = (own_w * (at.derivative + at.curvature * (gaps @ step)))[:, None] * moves
                own.add(u, (own_w * at.curvature)[:, None] * moves**2, clusters)
                gradient += u.sum(0)
    if read != rows:
        raise ValueError(f"The model has learned {rows:,} rows, and X has {read:,}. Pass the rows that it learned.")
    found = []
    for head, own, gradient, (weight, observations) in zip(heads, sums, gradients, totals, strict=True):
        first, (variances, groups) = head.estimates, own.result(rows)
        errors = np.sqrt(variances * (observations - 1) / max(observations - head.influence.size, 1)) / weight
        # A group without events has no residuals to speak of.
        errors = np.maximum(errors, np.where(first.is_open_below | first.is_open_above, first.standard_error, 0))
        is_known = np.isfinite(first.standard_error) & (groups > _FEWEST)
        estimate = np.where(is_known, head.influence.anchor - gradient / weight, 0)
        errors, freedom = np.where(is_known, errors, np.inf), np.where(is_known, groups - 1, np.inf)
        found.append(first._replace(estimate=estimate, standard_error=errors, freedom=freedom))
    return found
