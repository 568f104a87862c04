"""What a `Model` holds. The command and the plots read it through `model.contents`; users never see it.

JAX is imported only to learn, so that a loaded model predicts without it, in a forked process too.
"""

import functools
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np

from saew_jax._arrays import Host

from ..engine.result import Fitted
from ..inputs import arrays
from ..inputs.targets import Targets
from ..storage import files
from ..storage.description import Description
from ..storage.stored import VERSION, Arrays, Saved
from . import chunks, parts
from .encoder import Encoder

if TYPE_CHECKING:
    from scipy.sparse import csr_array

    from ..engine.feeding import Learner
    from ..engine.forecaster import Forecaster
    from .inferring import Inference


Predict: TypeAlias = Callable[["Host | csr_array"], Host]


@dataclass(frozen=True, eq=False)
class Live:
    """A learning state. It is solved when the model is first read."""

    learner: "Learner"
    earlier: "Forecaster | None" = None  # of the first of its rows
    version = VERSION

    @functools.cached_property
    def forecaster(self) -> "Forecaster":
        from ..engine import forecasting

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
        from ..engine import feeding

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

    @functools.cached_property
    def fitted(self) -> Fitted:
        source = self.source
        if isinstance(source, Stored) or not self.description.has_shapes:
            return source.fitted
        return replace(source.fitted, effects=parts.effects(self.description, source.fitted, source.state))

    @property
    def live(self) -> Live:
        return self.source.live if isinstance(self.source, Stored) else self.source

    @functools.cached_property
    def estimates(self) -> "Inference":
        from . import inferring

        return inferring.table(self.live.learner, self.fitted, self.description.encoding)

    def solved(self) -> "Contents":
        """`update` leaves the last solve until the model is read. `fit` does all its work at once."""
        if (lacking := self.fitted.gaps >= self.fitted.rows).any():
            raise ValueError(
                f"The target {self.description.head_names('')[lacking.argmax()]!r} has no value in any row."
            )
        return self

    def apart(self) -> list["Contents"]:
        """A model for each of many targets, which only predicts; or else this one."""
        config = self.description.config
        if not config.has_many_targets:
            return [self]
        config = replace(config, losses=(replace(config.loss, column=None),))
        alone = replace(self.description, config=config, several=False, targets=Targets())
        heads = map(self.fitted.of_head, range(self.description.targets.size))
        return [Contents(alone, Stored(Saved(alone, fitted, None), "The model")) for fitted in heads]

    def linear_predictions(self, X: object, offset: object = None, encoder: Encoder | None = None) -> Host:
        """(rows, heads). A caller with many batches brings an `encoder`, and asks it for its warnings."""
        return self.description.config.ordered(self._linear(X, offset, self.fitted.linear, encoder))

    def predictions(self, X: object, offset: object, encoder: Encoder | None = None) -> Host:
        return self.description.config.loss.combined(self.linear_predictions(X, offset, encoder))

    def forecasts(self, X: object, offset: object) -> Host:
        """A model that cannot learn has nothing to trail."""
        if isinstance(self.source, Stored) and self.source.state is None:
            return self.predictions(X, offset)
        config = self.description.config
        return config.predictions(
            self._linear(X, offset, lambda part: self.live.forecaster.predict(chunks.stored(part, config)).T)
        )

    def contributions(self, X: object, offset: object) -> dict[str, Host]:
        """Each is `shaped`. Where quantiles cross, they change places as the predictions do."""
        fitted, config, used = self.fitted, self.description.config, parts.of(self.description, self.fitted)
        shares, offsets = self._mapped(X, offset, functools.partial(parts.shares, used, fitted))
        found = {part.name: shares[:, k] for k, part in enumerate(used)}
        common = {"(mean)": fitted.intercepts + fitted.coef @ fitted.means, "(offset)": offsets}
        for name, values in common.items():
            if name in found:
                raise ValueError(f"The model has a column named {name!r}, which contributions needs for its own.")
            found |= {} if values is None else {name: np.zeros((len(shares), len(fitted.coef))) + values}
        order = config.order(np.sum(list(found.values()), 0))
        return {name: self.shaped(np.take_along_axis(values, order, 1)) for name, values in found.items()}

    def shaped(self, values: Host) -> Host:
        """(rows, heads) as users get it."""
        return values if self.description.several else values[:, 0]

    def presented(self, values: Host, X: object) -> Any:
        """`shaped`, and under the names of many targets."""
        return self.description.targets.named(self.shaped(values), X)

    def _linear(self, X: object, offset: object, predict: Predict, encoder: Encoder | None = None) -> Host:
        linear, offsets = self._mapped(X, offset, predict, encoder)
        return linear if offsets is None else linear + offsets

    def _mapped(
        self, X: object, offset: object, predict: Predict, encoder: Encoder | None = None
    ) -> tuple[Host, Host | None]:
        """Also the offsets, as a column."""
        if arrays.is_dask(X):
            raise ValueError("Only predict takes a Dask collection. Compute the rows that you need.")
        config, own = self.description.config, encoder or Encoder(self.description, is_learning=False)
        table, size = own.table(X), config.reading_rows
        arrays.require_rows("X", table.rows)
        offsets = chunks.offsets(arrays.aligned(X, "offset", offset), table.rows, config)
        linear = np.concatenate([predict(table.part(slice(at, at + size))) for at in range(0, table.rows, size)])
        if encoder is None:
            own.warn(lambda: self.fitted.columns)
        return linear, None if offsets is None else offsets[:, None]
