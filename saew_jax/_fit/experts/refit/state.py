"""The refit's state: its last solution, and a summary of the rows that the sample no longer holds."""

from typing import NamedTuple

import numpy as np

from ...._arrays import Host
from ...._losses.base import Smoothing
from ...config import Config
from ...linear import Linear

# Four units of log-odds take a probability from 0.5 to 0.98. A loss with a kink fits both numbers to its residuals.
FIRST_SMOOTHING = Smoothing(bandwidth=np.float64(1), max_step=np.float64(4))
# A table may have more useful columns than the refit can take once it uses this share of them.
_CROWDED = 0.25


class Dropped(NamedTuple):
    """Coefficients start with the intercept. Columns and target are measured from their origins."""

    # (1 + dim,): what the draws took from the loss's gradient, each at the solution of its day. Its mean is zero, and
    # adding it back cancels most of their noise.
    gradient: Host
    # Rows that were summarised whole: twice their loss is [x, -1]' matrix [x, -1], for the coefficients x of `columns`.
    columns: Host
    matrix: Host
    # Of those, the ones that no row of the sample stands for: their weight, and the variance of their summed slopes.
    unsampled_weight: float
    unsampled_noise: float

    def aged(self, decay: float) -> "Dropped":
        weight, noise = self.unsampled_weight * decay, self.unsampled_noise * decay**2
        return Dropped(self.gradient * decay, self.columns, self.matrix * decay, weight, noise)

    def narrowed(self, columns: Host) -> "Dropped":
        """For a table of these columns alone, which must include the summarised ones."""
        gradient = self.gradient[np.append(0, 1 + columns)]
        return self._replace(gradient=gradient, columns=np.searchsorted(columns, self.columns))


class State(NamedTuple):
    model: Linear
    solved: bool
    smoothing: Smoothing
    sampling_cost: float  # the share by which the draws are estimated to have raised the loss
    dropped: Dropped

    @staticmethod
    def blank(dim: int, columns: Host) -> "State":
        zero = np.float64(0)
        dropped = Dropped(np.zeros(1 + dim), columns, np.zeros((len(columns) + 2,) * 2), zero, zero)
        return State(Linear(zero, np.zeros(dim)), False, FIRST_SMOOTHING, zero, dropped)

    @property
    def size(self) -> int:
        return int(np.count_nonzero(self.model.slopes))

    def is_crowded(self, config: Config) -> bool:
        """Whether more columns seem to matter than it can use."""
        return config.most_columns < config.dim and self.size >= _CROWDED * config.most_columns
