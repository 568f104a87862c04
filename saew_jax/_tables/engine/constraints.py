"""What a caller asks of the coefficients. The solver, the online learners and the forecaster all ask it here."""

import math
from dataclasses import dataclass

import numpy as np

from saew_jax._arrays import Host, Side


@dataclass(frozen=True)
class Constraints:
    keep: tuple[int, ...] = ()  # columns that are always in the model, unshrunk, in increasing order
    nonnegative: bool = False
    intercept: bool = True  # or else it stays at zero
    max_features: int | None = None
    barred: tuple[int, ...] = ()  # columns that are summarised like any other, but stay at zero for now

    @property
    def cap(self) -> float:
        return math.inf if self.max_features is None else self.max_features

    def projected(self, coef: Side) -> Side:
        return coef.clip(min=0) if self.nonnegative else coef

    def projected_gradient(self, coef: Side, gradient: Side) -> Side:
        """Without what pushes a coefficient past its bound."""
        xp = gradient.__array_namespace__()
        return xp.where(coef > 0, gradient, xp.minimum(gradient, 0)) if self.nonnegative else gradient

    def bounded(self, indices: Host) -> Host:
        """Whether the coefficient at each must not be negative. Index 0 is the intercept's."""
        return (indices > 0) & self.nonnegative

    def strongest(self, strengths: Host, size: float = math.inf) -> Host:
        """Whether each column is among the kept ones and then the strongest, `size` in all, within `max_features`."""
        strengths, chosen = strengths.copy(), np.zeros(len(strengths), bool)
        strengths[list(self.keep)] = np.inf
        chosen[np.argsort(-strengths, kind="stable")[: int(min(size, self.cap, len(strengths)))]] = True
        return chosen
