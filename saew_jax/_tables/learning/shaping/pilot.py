"""What a fit to the sample leaves unexplained. Each test of a shape is a score test on that."""

from collections.abc import Iterator
from dataclasses import replace
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from saew_jax._arrays import Host
from saew_jax._losses.base import FIRST_SMOOTHING

from ...engine import feeding
from ...engine.config import Config
from ...engine.rows import Rows
from .. import chunks

if TYPE_CHECKING:
    from scipy.sparse import csr_array

# A fit is exact if its derivatives are this share of a constant's. What is left is then rounding, which has patterns.
_EXACT = 1e-7


class Scores(NamedTuple):
    """Of one head, weighted, for each row or summed over cells of rows."""

    gradient: Host
    curvature: Host  # scaled to be the gradient's variance, were the noise as the loss assumes
    noise: Host  # the squared gradient

    def summed(self, cells: Host, count: int) -> "Scores":
        return Scores._make(np.bincount(cells, each, count) for each in self)

    def after(self, steps: Host) -> "Scores":
        """Once the rows have taken these steps of Newton's."""
        gradient = self.gradient - self.curvature * steps
        share = gradient @ gradient / ((self.gradient @ self.gradient) or 1)
        return Scores(gradient, share * self.curvature, share * self.noise)

    @property
    def variance(self) -> Host:
        """The first is too small where the noise is uneven, and the second in a cell without a rare event."""
        return np.maximum(self.curvature, self.noise)


class Pilot(NamedTuple):
    heads: list[Scores]  # but for those that are fitted exactly
    strengths: Host  # of each column: the largest effect of one standard deviation
    signal: float  # about the χ² of the whole fit: the rows times the loss that it saves, over what it leaves


def fitted(X: "Host | csr_array", rows: Rows, config: Config) -> Pilot:
    """`X` stands in for that of the `rows`."""
    config = replace(config, half_life=None, coverage=None)
    learner = feeding.feed(feeding.Learner(config, None, ()), [rows._replace(X=chunks.stored(X, config))])
    model = feeding.finished(learner, is_quiet=True)
    constants = np.broadcast_to(config.loss.constants(model.baselines), (len(rows.y), len(config.losses)))
    linear = model.linear(X)
    pairs = zip(_scores(linear, rows, config), _scores(constants, rows, config), strict=True)
    heads = [own for own, naive in pairs if own.noise.sum() > _EXACT**2 * naive.noise.sum() > 0]
    left, whole = (rows.weights @ config.row_losses(each, rows.y) for each in (linear, constants))
    signal = rows.counts.sum() * max(whole / left - 1, 0) if heads and left > 0 else 0.0
    return Pilot(heads, model.spread_out(abs(model.coef).max(0) * model.sd, config.dim), signal)


def _scores(linear: Host, rows: Rows, config: Config) -> Iterator[Scores]:
    """At a kink the derivative tells only the residual's side, and every row counts alike.

    The dispersion is at least the loss's own, or classes that a line separates would seem to call for more.
    """
    for loss, heads in config.groups:
        predictions, y = linear.T[heads], config.targets(rows.y, heads)
        if loss.has_kink:
            found = loss.derivative(predictions, y), np.zeros_like(y), np.ones_like(y)
        else:
            found = loss.expansion(predictions, y, FIRST_SMOOTHING)[:3]
        for own, derivative, variance, curvature in zip(config.losses[heads], *found, strict=True):
            weights = own.own_weights(rows.y, rows.weights / rows.weights.max())
            noise = (weights * derivative) ** 2 / rows.counts
            dispersion = max(noise.sum(), weights**2 / rows.counts @ variance) / ((weights @ curvature) or 1)
            yield Scores(weights * derivative, dispersion * weights * curvature, noise)
