"""The fitted model: all that predicting and describing it need, and nothing of the learners."""

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from saew_jax._arrays import Host

if TYPE_CHECKING:
    from scipy.sparse import csr_array

# What can give a head its model: SAEW's grid, the solver, or the sparse learner.
EXPERTS = "grid", "refit", "sparse"


class History(NamedTuple):
    """Each array is (heads, entries). The last entry covers the whole stream."""

    rows: Host
    weight: Host  # the sum of the rows' weights
    loss: Host  # the weighted sum of the online predictions' losses
    baseline_loss: Host
    shares: Host  # (heads, entries, experts): of each in the predictions


@dataclass(frozen=True, eq=False)
class Fitted:
    """Columns that no head uses are left out, so its size does not follow the table's width."""

    columns: Host  # (used,), in increasing order
    coef: Host  # (heads, used)
    intercepts: Host  # (heads,)
    means: Host  # (used,)
    sd: Host  # (used,)
    baselines: Host  # (heads,): the best constants
    experts: tuple[str, ...]
    history: History
    members: tuple[str, ...]  # the experts again, with the grid as its instances
    member_weights: Host  # (heads, members)
    radii: Host  # (heads,): of the next intervals; infinite if there are none
    gaps: Host  # (heads,): the rows that lack each one's target
    effects: Host | None = None  # (heads, used), with curves or pairs: of the part that each column is in

    @property
    def rows(self) -> int:
        return int(self.history.rows[0, -1])

    @property
    def progressive_loss(self) -> Host:
        return self.history.loss[:, -1] / self.history.weight[:, -1]

    @property
    def baseline_loss(self) -> Host:
        return self.history.baseline_loss[:, -1] / self.history.weight[:, -1]

    @property
    def ranked(self) -> Host:
        """Indices into `columns`, by falling effect of one standard deviation."""
        return np.argsort(-np.abs(self.coef).max(0) * self.sd, kind="stable")

    def linear(self, X: "Host | csr_array") -> Host:
        """The linear predictions, (rows, heads)."""
        return X[:, self.columns] @ self.coef.T + self.intercepts

    def of_head(self, head: int) -> "Fitted":
        own, used = slice(head, head + 1), np.flatnonzero(self.coef[head])
        per_head = {
            name: getattr(self, name)[own] for name in ("intercepts", "baselines", "member_weights", "radii", "gaps")
        }
        per_column = {name: getattr(self, name)[used] for name in ("columns", "means", "sd")}
        per_column["effects"] = None if self.effects is None else self.effects[own, used]
        history = History._make(values[own] for values in self.history)
        return replace(self, coef=self.coef[own, used], history=history, **per_head, **per_column)

    def spread_out(self, values: Host, dim: int) -> Host:
        """Values for the columns in use, with zeros for the others."""
        full = np.zeros((*values.shape[:-1], dim))
        full[..., self.columns] = values
        return full
