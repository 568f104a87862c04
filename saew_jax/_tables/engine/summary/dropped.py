"""What one head keeps of the rows that left the sample. Coefficients start with the intercept.

Columns and target are measured from their origins.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from saew_jax._arrays import Host


class Dropped(NamedTuple):
    # (1 + dim,): what the draws took from the loss's gradient, each at the solution of its day. Its mean is zero, and
    # adding it back cancels most of their noise: it is a control variate.
    gradient: Host
    # Rows that were summarised whole: twice their loss is [x, -1]' matrix [x, -1], for the coefficients x of `columns`.
    columns: Host
    matrix: Host
    # Of those, the ones that no row of the sample stands for, which only an older file brings: their weight, and the
    # variance of their summed derivatives.
    unsampled_weight: float = np.float64(0)
    unsampled_noise: float = np.float64(0)

    @staticmethod
    def blank(dim: int, columns: Host) -> "Dropped":
        return Dropped(np.zeros(1 + dim), columns, np.zeros((len(columns) + 2,) * 2))

    def discounted(self, decay: float) -> "Dropped":
        weight, noise = self.unsampled_weight * decay, self.unsampled_noise * decay**2
        return Dropped(self.gradient * decay, self.columns, self.matrix * decay, weight, noise)

    def merge(self, other: "Dropped") -> "Dropped":
        """With newer rows, which were summarised on the same columns or on none."""
        matrix = self.matrix + other.matrix if len(other.columns) else self.matrix
        return self._replace(gradient=self.gradient + other.gradient, matrix=matrix)

    def moved(self, mapping: sparse.csr_array) -> "Dropped":
        """As if the rows had been X @ mapping."""
        is_whole = len(self.columns) == mapping.shape[0]
        columns = np.arange(mapping.shape[1]) if is_whole else np.unique(mapping[self.columns].indices).astype(int)
        lift = sparse.block_diag([[[1]], mapping[self.columns][:, columns], [[1]]], "csr")
        gradient = np.append(self.gradient[0], self.gradient[1:] @ mapping)
        return self._replace(gradient=gradient, columns=columns, matrix=lift.T @ self.matrix @ lift)
