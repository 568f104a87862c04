"""What a `Model` holds. The command and the plots read it through `model.contents`; users never see it.

JAX is imported only to learn, so that a loaded model predicts without it, in a forked process too.
"""

import functools
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np

from saew_jax._arrays import Host

from ..engine.result import Fitted
from ..inputs import arrays
from ..inputs.targets import Targets
from ..storage import files
from ..storage.description import Description
from ..storage.stored import VERSION, Arrays, Saved
from ..terms.encoded import Encoded
from . import chunks
from .reading import Reader

if TYPE_CHECKING:
    from ..engine.forecaster import Forecaster
    from .feeding import Learner
    from .inferring import Table


@dataclass(frozen=True, eq=False)
class Live:
    """A learning state. It is solved when the model is first read."""

    learner: "Learner"
    earlier: "Forecaster | None" = None  # of the first of its rows
    version = VERSION

    @functools.cached_property
    def forecaster(self) -> "Forecaster":
        from . import forecasting

        return forecasting.caught_up(self.learner, self.earlier)

    @property
    def latest(self) -> "Forecaster | None":
        """The forecaster that costs no work."""
        return vars(self).get("forecaster", self.earlier)

    @property
    def radii(self) -> Host:
        return self.learner.radii

    @property
    def rows(self) -> int:
        return self.learner.rows

    @functools.cached_property
    def fitted(self) -> Fitted:
        from . import feeding

        return feeding.finished(self.learner)

    @property
    def state(self) -> Arrays:
        from ..storage import learners

        return learners.to_arrays(self.learner)


@dataclass(frozen=True, eq=False)
class Stored:
    """A model as it was saved. Its learning state is rebuilt when it first learns again."""

    saved: Saved
    label: str

    @property
    def rows(self) -> int:
        return self.fitted.rows

    @property
    def fitted(self) -> Fitted:
        return self.saved.fitted

    @property
    def state(self) -> Arrays | None:
        return self.saved.state

    @property
    def version(self) -> int:
        return self.saved.version

    @property
    def radii(self) -> Host:
        return self.fitted.radii

    @functools.cached_property
    def live(self) -> Live:
        if self.state is None:
            raise ValueError(
                f"{self.label} holds the model alone, without the statistics that learning and inference need: it was "
                "saved with resumable=False or --model-only. Fit again, or go on from a file saved without that."
            )
        from ..storage import learners, version2

        with files.checking(self.label):
            read = learners.from_arrays if self.version == VERSION else version2.migrated
            return Live(read(self.state, self.saved.description.config))


@dataclass(frozen=True, eq=False)
class Contents:
    description: Description
    source: Live | Stored

    @property
    def fitted(self) -> Fitted:
        return self.source.fitted

    @property
    def live(self) -> Live:
        return self.source.live if isinstance(self.source, Stored) else self.source

    @functools.cached_property
    def estimates(self) -> "Table":
        from . import inferring

        return inferring.table(self.live.learner, self.fitted, self.description.encoding)

    def apart(self) -> list["Contents"]:
        """A model for each of many targets, which only predicts; or else this one."""
        config = self.description.config
        if not config.has_many_targets:
            return [self]
        config = replace(config, losses=(replace(config.loss, column=None),))
        alone = replace(self.description, config=config, several=False, targets=Targets())
        heads = map(self.fitted.of_head, range(self.description.targets.size))
        return [Contents(alone, Stored(Saved(alone, fitted, None), "The model")) for fitted in heads]

    def linear_predictions(self, X: object, offset: object = None) -> Host:
        """(rows, heads)."""
        fitted = self.fitted
        linear = self._linear(X, offset, lambda part: part[:, fitted.columns] @ fitted.coef.T + fitted.intercepts)
        return self.description.config.ordered(linear)

    def predictions(self, X: object, offset: object) -> Host:
        return self.description.config.loss.combined(self.linear_predictions(X, offset))

    def forecasts(self, X: object, offset: object) -> Host:
        """A model that cannot learn has nothing to trail."""
        if isinstance(self.source, Stored) and self.source.state is None:
            return self.predictions(X, offset)
        config = self.description.config
        return config.predictions(
            self._linear(X, offset, lambda part: self.live.forecaster.predict(chunks.stored(part, config)).T)
        )

    def shaped(self, values: Host) -> Host:
        """(rows, heads) as users get it."""
        return values if self.description.several else values[:, 0]

    def presented(self, values: Host, X: object) -> Any:
        """`shaped`, and under the names of many targets."""
        return self.description.targets.named(self.shaped(values), X)

    def _linear(self, X: object, offset: object, predict: Callable[[Any], Host]) -> Host:
        if arrays.is_dask(X):
            raise ValueError("Forecasts are for the next few rows, not for a Dask collection. Use predict.")
        config, reader = self.description.config, Reader(self.description, learning=False)
        table = X if isinstance(X, Encoded) else reader.table(X)
        arrays.require_rows("X", table.rows)
        offsets = chunks.offsets(arrays.aligned(X, "offset", offset), table.rows, config)
        linear = np.concatenate([predict(part) for part in table.slices(config.reading_rows)])
        reader.warn_of_unlisted()
        return linear if offsets is None else linear + offsets[:, None]
