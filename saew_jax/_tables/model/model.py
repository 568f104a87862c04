"""`Model` and `load`. They import JAX only to learn."""

import functools
import io
import os
from dataclasses import dataclass
from typing import IO, TYPE_CHECKING, Any

import numpy as np

from ..inputs import arrays
from ..learning import chunks
from ..learning.chunks import Chunk
from ..learning.contents import Contents, Stored
from ..storage import archive, files
from ..storage.stored import Saved
from .summary import Summary, as_html, summary, tabulated

if TYPE_CHECKING:
    from jax.sharding import Mesh

_SHOWN = 15  # features in a model's repr, which then fits a small window


@dataclass(frozen=True, eq=False, repr=False)
class Model:
    """A sparse linear model and all that it needs to go on learning. It comes from `fit` or `load`.

    A model never changes. With many targets, a list of quantiles, or more than two classes, `coef`, `intercept`, the
    losses and `experts` have one entry for each, and `predict` one column. Targets that came in a frame are predicted
    in a frame, under their names.

    >>> import numpy as np
    >>> from saew_jax import fit
    >>> X = np.random.default_rng(0).normal(size=(200, 4))
    >>> model = fit(X, 1 + 3 * X[:, 2])
    >>> model
    Model: square loss, 200 rows, 1 of 4 features
      feature      coefficient
      x2                     3
      (intercept)            1
    ...
    >>> model.update(X, 1 + 3 * X[:, 2]).predict([[0, 0, 2, 0]]).round(6).tolist()
    [7.0]
    """

    _contents: Contents

    @functools.cached_property
    def coef(self) -> np.ndarray:
        """The coefficients, in the units of X and y. Most are exactly zero."""
        fitted = self._contents.fitted
        return self._each(fitted.spread_out(fitted.coef, self._contents.description.width))

    @property
    def intercept(self) -> Any:
        """The prediction at zero (in log-odds for classes, and as a logarithm under that link)."""
        return self._each(self._contents.fitted.intercepts)

    @property
    def feature_names(self) -> tuple[str, ...] | None:
        """The name of each coefficient, such as `size`, `size=(missing)` or `town=Lyon`. None for an array."""
        return self._contents.description.names

    @property
    def target_names(self) -> tuple[str, ...] | None:
        """Those of many targets that came in a frame."""
        return self._contents.description.targets.names

    @property
    def classes(self) -> tuple[str | int, ...] | None:
        """Their labels, in the order of the probabilities. Of two under the logistic loss, the last is predicted."""
        config = self._contents.description.config
        return (config.classes or (0, 1)) if config.loss.has_classes else None

    @property
    def filled(self) -> dict[str, int]:
        """How many missing values were filled while learning, for each column that had any."""
        return self._contents.description.filled

    @property
    def rows(self) -> int:
        """The number of rows learned from. Each counts once, unless its weight or its count is zero."""
        return self._contents.source.rows

    @property
    def progressive_loss(self) -> Any:
        """The mean loss of predicting each row before it was learned."""
        return self._each(self._contents.fitted.progressive_loss)

    @property
    def baseline_loss(self) -> Any:
        """The same for the running mean, quantile or class frequency."""
        return self._each(self._contents.fitted.baseline_loss)

    @property
    def experts(self) -> Any:
        """Where it comes from, as (name, weight) pairs: the solver's "refit", "sparse", or the grid's instances."""
        fitted = self._contents.fitted
        ranked = tuple(
            tuple((fitted.members[k], float(weights[k])) for k in np.argsort(-weights, kind="stable") if weights[k] > 0)
            for weights in fitted.member_weights
        )
        return ranked if self._contents.description.several else ranked[0]

    def summary(self) -> Summary:
        """The non-zero coefficients, strongest first, as a dict of columns with `to_pandas()` and `to_polars()`.

        They are `feature`, then `target`, `quantile` or `class` if there are several, `coefficient`, and `effect`: the
        change in the linear prediction for one standard deviation of the feature.

        With `curves` or `pairs`, a feature is a whole column of the table, or a pair, and has a `kind`. Its effect is
        the standard deviation of its `contributions`. Only a "line" has a coefficient, and a sign.

        >>> import numpy as np
        >>> from saew_jax import fit
        >>> model = fit(np.arange(20.0)[:, None], 3 * np.arange(20.0))
        >>> model.summary()["feature"]
        ['x0']
        """
        return tabulated(self._contents.description, self._contents.fitted)

    def inference(
        self,
        level: float = 0.95,
        *,
        X: object = None,
        y: object = None,
        sample_weight: object = None,
        counts: object = None,
        offset: object = None,
        cluster: object = None,
        max_lag: int | None = None,
    ) -> Summary:
        """Each feature's debiased estimate, in the order of `coef`, whether or not the model uses it.

        The columns are `feature`, then `target` or `quantile` if there are several, `estimate`, `standard_error`, the
        interval's `lower` and `upper`, and the two-sided `p_value` of a zero. With rows enough they are those of the
        unpenalised fit, with errors that allow for uneven noise. With fewer they come from double selection.

        A factor's levels are contrasts to its first, which has an infinite error and is among the table's
        `references`. So have features that determine each other, which a warning names. The rows must be independent,
        unless they are passed again with a `cluster` or a `max_lag`.

        Args:
            level: The share of such intervals that should hold the true coefficient.
            X, y, sample_weight, counts, offset: All that the model learned, as for `fit`, but not on Dask.
            cluster: A label for each row. Rows with the same one may depend on each other in any way.
            max_lag: Rows up to this many apart may depend on each other (Newey and West). They must be in time order.

        >>> import numpy as np
        >>> from saew_jax import fit
        >>> rng = np.random.default_rng(0)
        >>> X = rng.normal(size=(1000, 3))
        >>> y = X[:, 1] + rng.normal(size=1000)
        >>> table = fit(X, y).inference()
        >>> [p < 0.01 for p in table["p_value"]], round(table["standard_error"][1], 2)
        ([False, True, False], 0.03)
        >>> X, y, copies = X.repeat(4, 0), y.repeat(4), np.arange(4000) // 4
        >>> round(fit(X, y).inference(X=X, y=y, cluster=copies)["standard_error"][1], 2)
        0.03
        """
        from . import inference

        level, given = inference.checked_level(level), Chunk(X, y, sample_weight, counts, offset)
        table = inference.of_arguments(self._contents, given, cluster, max_lag)
        return inference.presented(self._contents.description, table, level)

    def credible_sets(self, level: float = 0.95) -> Any:
        """Small groups of correlated features, of each of which one matters with a probability of at least `level`.

        It is a list, smallest first. Each set is a dict from its features' names to their probabilities of mattering.
        With many targets or quantiles there is a list for each. The rows must be independent.

        Args:
            level: Strictly between 0 and 1.

        >>> import numpy as np
        >>> from saew_jax import fit
        >>> X = np.random.default_rng(0).normal(size=(300, 5))[:, [0, 1, 1, 2, 3, 4]]
        >>> [sorted(each) for each in fit(X[:, :5], X[:, 1] + X[:, 3] + X[:, 5]).credible_sets(0.95)]
        [['x3'], ['x1', 'x2']]
        """
        from . import inference

        found = inference.credible_sets(self._contents, inference.checked_level(level))
        return found if self._contents.description.several else found[0]

    def predict(self, X: object, *, offset: object = None) -> Any:
        """Predict each row: a mean, quantiles that never cross, or probabilities.

        Args:
            X: As for `fit`. A frame's columns are matched by name, and an array has those of `coef`. For a Dask
                array or frame, the result is a lazy one with the same partitions.
            offset: One for each row, or for all, if and only if the model was fitted with one.

        >>> import numpy as np
        >>> from saew_jax import fit
        >>> model = fit(np.arange(20.0)[:, None], 3 * np.arange(20.0))
        >>> model.predict([[5.0]]).round(6).tolist()
        [15.0]
        """
        if arrays.is_dask(X):
            from ..cluster import collections

            names = self._contents.description.head_names("prediction")
            like = self._contents.shaped(np.zeros((0, len(names))))
            return collections.mapped(without_state(self).predict, like, names, X, offset=offset)
        return self._contents.presented(self._contents.predictions(X, offset), X)

    def contributions(self, X: object, *, offset: object = None) -> Summary:
        """Each column's and each pair's share of the linear prediction, as a dict like `summary`, with a value a row.

        A share is measured from its mean in training. With "(mean)", and any "(offset)", they add up to the prediction:
        to its log-odds for classes, and to its logarithm under that link. Columns that the model does not use are left
        out. With several targets, quantiles or classes, each entry has a column for each.

        Args:
            X, offset: As for `predict`, but not on Dask.

        >>> import numpy as np
        >>> from saew_jax import fit
        >>> X = np.random.default_rng(0).integers(-2, 3, size=(500, 3))
        >>> model = fit(X, abs(X[:, 0]) + X[:, 2], curves=True)
        >>> shares = model.contributions([[-2, 0, 1]])
        >>> list(shares), sum(shares.values()).round(6).tolist()
        (['x0', 'x2', '(mean)'], [3.0])
        """
        return Summary(self._contents.contributions(X, offset))

    def forecast(self, X: object, *, offset: object = None) -> Any:
        """Like `predict`, but cheap enough to call after every `update`, and a few rows behind it.

        The model is solved only now and then, and takes Newton steps in between. A feature that starts to matter is
        taken in at once. With `refit=False` or a wide sparse table it may be a fifth of the rows behind.

        Args:
            X, offset: As for `predict`, but not on Dask.

        >>> import numpy as np
        >>> from saew_jax import fit
        >>> model = fit(np.arange(20.0)[:, None], 3 * np.arange(20.0))
        >>> model.update([[20.0]], [60.0]).forecast([[5.0]]).round(6).tolist()
        [15.0]
        """
        return self._contents.presented(self._contents.forecasts(X, offset), X)

    def interval(self, X: object, *, offset: object = None) -> tuple[Any, Any]:
        """The lower and upper bounds around `forecast(X)`, for a model that was fitted with a `coverage`.

        Args:
            X, offset: As for `forecast`.

        >>> import numpy as np
        >>> from saew_jax import fit
        >>> rng = np.random.default_rng(0)
        >>> lower, upper = fit(rng.normal(size=(500, 1)), rng.normal(size=500), coverage=0.9).interval([[0.0]])
        >>> bool(-2.5 < lower[0] < -1 and 1 < upper[0] < 2.5)
        True
        """
        inside = self._contents
        if inside.description.config.coverage is None:
            raise ValueError("This model has not tracked its errors. Pass a coverage, such as 0.9, to fit or backtest.")
        lower, upper = inside.description.config.bounds(inside.forecasts(X, offset), inside.source.radii)
        return inside.presented(lower, X), inside.presented(upper, X)

    def update(
        self,
        X: object,
        y: object = None,
        *,
        sample_weight: object = None,
        counts: object = None,
        offset: object = None,
        mesh: "Mesh | None" = None,
        progress: bool = False,
    ) -> "Model":
        """A new model that has also seen these rows, the same as if `fit` had been given them all.

        Args:
            X, y, sample_weight, counts, offset, mesh, progress: As for `fit`. On Dask the result is as good, but not
                the same.

        >>> import numpy as np
        >>> from saew_jax import fit
        >>> model = fit(np.arange(20.0)[:, None], 3 * np.arange(20.0))
        >>> model.update([[20.0]], [60.0]).rows, model.rows
        (21, 20)
        """
        from ..learning import loop
        from ..learning import progress as bars

        given = Chunk(X, y, sample_weight, counts, offset)
        if arrays.is_dask(X):
            from ..cluster import entry

            return Model(entry.updated(self._contents, given, mesh, progress))
        return Model(loop.learned(self._contents, chunks.each(given), mesh, bars.bar_for(X, progress)))

    def save(self, path: str | os.PathLike[str], *, resumable: bool = True) -> None:
        """Write the model. An existing file is replaced only once the new one is complete.

        Args:
            path: The file to write.
            resumable: Whether to include what `update` needs, which holds a sample of the training rows. Without it
                the file has a few kilobytes. A model that was loaded without it is saved without it.

        >>> import tempfile
        >>> import numpy as np
        >>> from saew_jax import fit, load
        >>> model = fit(np.arange(20.0)[:, None], 3 * np.arange(20.0))
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     model.save(f"{folder}/small.saew", resumable=False)
        ...     load(f"{folder}/small.saew").coef.round(6).tolist()
        [3.0]
        """
        with archive.replacing(path) as file:
            self._write(file, resumable)

    def __repr__(self) -> str:
        return summary(self._contents.description, self._contents.fitted, _SHOWN)

    def _repr_html_(self) -> str:
        return as_html(self._contents.description, self._contents.fitted, _SHOWN)

    def __reduce__(self) -> tuple[object, ...]:
        buffer = io.BytesIO()
        self._write(buffer, resumable=True)
        return _from_bytes, (buffer.getvalue(),)

    def _write(self, file: IO[bytes], resumable: bool) -> None:
        description, source = self._contents.description, self._contents.source
        files.write(
            file, Saved(description, self._contents.fitted, source.state if resumable else None, source.version)
        )

    def _each(self, values: np.ndarray) -> Any:
        """Read-only values for each head, or the only head's."""
        values = values.view()
        values.flags.writeable = False
        if self._contents.description.several:
            return values
        return values[0] if values.ndim > 1 else float(values[0])


def contents(model: Model) -> Contents:
    """What a model holds, for the rest of this package."""
    return model._contents


def without_state(model: Model) -> Model:
    """A model that only predicts, and is small to send."""
    inside = contents(model)
    return Model(Contents(inside.description, Stored(Saved(inside.description, inside.fitted, None), "The model")))


def load(path: str | os.PathLike[str]) -> Model:
    """Read a model that `Model.save` wrote, with this release or an earlier one. No code in the file is run.

    The model predicts as it did when it was saved, and imports no JAX until it learns again.

    Args:
        path: The file.

    >>> import pathlib
    >>> import tempfile
    >>> from saew_jax import fit, load
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     fit([[0.0], [1.0]], [1.0, 3.0]).save(pathlib.Path(folder, "model.saew"))
    ...     load(pathlib.Path(folder, "model.saew")).rows
    2
    """
    with open(path, "rb") as file:
        return _read(file, os.fspath(path))


def _from_bytes(data: bytes) -> Model:
    """Pickles call this by its name."""
    return _read(io.BytesIO(data), "The pickled model")


def _read(file: IO[bytes], label: str) -> Model:
    saved = files.read(file, label)
    return Model(Contents(saved.description, Stored(saved, label)))
