"""What a `Model` holds. The command and the plots read it through `model.contents`; users never see it.

JAX is imported only to learn, so that a loaded model predicts without it, in a forked process too.
"""

import functools
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from .._data import tables
from .._fit.arrays import Host
from .._fit.result import Fitted
from .._storage import files
from .._storage.description import Description

if TYPE_CHECKING:
    from .._data.feeding import Learner


@dataclass(frozen=True, eq=False)
class Live:
    """A learning state. It is solved when the model is first read."""

    learner: "Learner"

    @property
    def rows(self) -> int:
        return self.learner.rows

    @functools.cached_property
    def fitted(self) -> Fitted:
        from .._data import feeding

        return feeding.finished(self.learner)

    @property
    def state(self) -> files.Arrays:
        from .._storage import learners

        return learners.to_arrays(self.learner)


@dataclass(frozen=True, eq=False)
class Stored:
    """A model as it was saved. Its learning state is rebuilt when it first learns again."""

    saved: files.Saved
    label: str

    @property
    def rows(self) -> int:
        return self.fitted.rows

    @property
    def fitted(self) -> Fitted:
        return self.saved.fitted

    @property
    def state(self) -> files.Arrays | None:
        return self.saved.state

    @functools.cached_property
    def learner(self) -> "Learner":
        if self.state is None:
            raise ValueError(
                f"{self.label} holds the model alone, without the statistics that learning needs: it was saved with "
                "resumable=False or --model-only. Fit again, or go on from a file saved without that."
            )
        from .._storage import learners

        with files.checking(self.label):
            return learners.from_arrays(self.state, self.saved.description.config)


@dataclass(frozen=True, eq=False)
class Contents:
    description: Description
    source: Live | Stored

    @property
    def fitted(self) -> Fitted:
        return self.source.fitted

    def linear_predictions(self, X: object) -> Host:
        """(rows, heads)."""
        config, table, fitted = self.description.config, tables.Table(X, self.description.names), self.fitted
        tables.require_width(table, config.dim)
        tables.require_rows("X", table.rows)
        parts = [part[:, fitted.columns] @ fitted.slopes.T for part in table.slices(config.window_rows)]
        predictions = np.concatenate(parts) + fitted.intercepts
        if config.quantiles is None:
            return predictions
        # Sorting crossed quantiles never raises their total pinball loss.
        return np.sort(predictions)[:, np.argsort(np.argsort(config.quantiles))]
