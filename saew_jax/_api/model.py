"""`fit`, and the model that it returns."""

import functools
import io
import itertools
import os
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh

from .._calibration import verdict
from . import archive, feeding, paging, settings, storage, tables, text
from .progress import Bar


@dataclass(frozen=True)
class _Result:
    intercepts: np.ndarray  # (heads,)
    coefs: np.ndarray  # (heads, dim)
    experts: tuple[Any, ...]
    histories: tuple[np.ndarray, ...]
    baselines: np.ndarray
    means: np.ndarray
    sd: np.ndarray


@dataclass(frozen=True, eq=False, repr=False)
class Model:
    """A sparse linear model and all that it needs to go on learning. It comes from `fit` or `load`.

    A model never changes. With a list of quantiles, `coef`, `intercept`, the losses and `experts` have one
    entry for each, and `predict` one column.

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

    _learner: feeding.Learner
    _names: tuple[str, ...] | None
    _several: bool
    _notes: dict[str, Any] = field(default_factory=dict)  # how the command line read the file

    @property
    def coef(self) -> np.ndarray:
        """The slopes, in the units of X and y. Most are exactly zero."""
        return self._each(self._result.coefs)

    @property
    def intercept(self) -> Any:
        """The prediction at zero (in log-odds, for the logistic loss)."""
        return self._each(self._result.intercepts)

    @property
    def feature_names(self) -> tuple[str, ...] | None:
        """The columns of the frame that the model was fitted on, or None for an array."""
        return self._names

    @property
    def rows(self) -> int:
        """The number of rows learned from. Those of weight zero do not count."""
        return self._learner.rows

    @property
    def progressive_loss(self) -> Any:
        """The mean loss of BOA's mixture, each row predicted before it was learned."""
        return self._each(np.array([h[-1, 2] / h[-1, 1] for h in self._result.histories]))

    @property
    def baseline_loss(self) -> Any:
        """The same for the running mean, quantile or class frequency."""
        return self._each(np.array([h[-1, 3] / h[-1, 1] for h in self._result.histories]))

    @property
    def experts(self) -> Any:
        """BOA's experts as (name, weight) pairs, its favourite first."""
        return self._each(self._result.experts)

    def predict(self, X: Any) -> np.ndarray:
        """Predict each row: a probability for the logistic loss, and quantiles that never cross."""
        scores = self._scores(X)
        if self._learner.config.loss == "logistic":
            scores = np.exp(-np.logaddexp(0, -scores))
        return scores if self._several else scores[:, 0]

    def update(
        self, X: Any, y: Any = None, *, sample_weight: Any = None, mesh: Mesh | None = None, progress: bool = False
    ) -> "Model":
        """A new model that has also seen these rows, the same as if `fit` had been given them all."""
        return self._fed(paging.chunks(X, y, sample_weight, self._names), mesh, _bar(X, progress))

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the whole learning state. An existing file is replaced only once the new one is complete."""
        with archive.replacing(path) as file:
            self._write(file)

    def __repr__(self) -> str:
        return self._summary(15)

    def __reduce__(self) -> tuple[Any, ...]:
        buffer = io.BytesIO()
        self._write(buffer)
        return _from_bytes, (buffer.getvalue(),)

    def _scores(self, X: Any) -> np.ndarray:
        """The linear predictions, (rows, heads)."""
        config, table, coefs = self._learner.config, tables.Table(X, self._names), self._result.coefs
        tables.require_width(table, config.dim)
        tables.require_rows("X", table.rows)
        used = np.flatnonzero(coefs.any(0))
        parts = [part[:, used] @ coefs[:, used].T for part in table.slices(config.page_rows)]
        # Sorting crossed quantiles never raises their total pinball loss.
        return np.sort(np.concatenate(parts) + self._result.intercepts)[:, np.argsort(np.argsort(config.quantiles))]

    def _write(self, file: Any) -> None:
        storage.write(file, self._learner, self._names, self._several, self._notes)

    def _fed(self, chunks: Any, mesh: Mesh | None, bar: Bar | None) -> "Model":
        if mesh is not None and not isinstance(mesh, Mesh):
            raise ValueError(f"mesh must be a jax.sharding.Mesh or None, got {mesh!r}.")
        model = replace(self, _learner=feeding.feed(self._learner, chunks, mesh, bar))
        if model.rows == 0:
            raise ValueError("X is empty: it has no rows, or sample_weight is zero for all of them.")
        if bar:
            bar.close(model.rows - self.rows, np.ravel(model.progressive_loss)[0])
        return model

    @functools.cached_property
    def _result(self) -> _Result:
        config, state = self._learner.config, feeding.finished(self._learner)
        with jax.enable_x64():
            verdicts = [verdict.conclude(config, state, head) for head in range(len(state.heads))]
        intercepts, coefs = np.array([v.intercept for v in verdicts]), np.stack([v.coef for v in verdicts])
        if not (np.isfinite(coefs).all() and np.isfinite(intercepts).all()):
            raise FloatingPointError("The fit overflowed. Rescale the most extreme of X, y and sample_weight.")
        coefs.flags.writeable = intercepts.flags.writeable = False
        columns = jax.device_get(state.columns)
        return _Result(
            intercepts,
            coefs,
            experts=tuple(v.experts for v in verdicts),
            histories=tuple(head.history for head in state.heads),
            baselines=np.array([v.baseline for v in verdicts]),
            means=columns.mean,
            sd=np.sqrt(columns.variance),
        )

    def _each(self, values: Any) -> Any:
        if self._several:
            return values
        return float(values[0]) if isinstance(values[0], np.floating) else values[0]

    def _ranked(self) -> np.ndarray:
        """The columns in use, by falling effect of one standard deviation."""
        coefs = self._result.coefs
        order = np.argsort(-np.abs(coefs).max(0) * self._result.sd, kind="stable")
        return order[coefs[:, order].any(0)]

    def _name(self, column: int) -> str:
        return self._names[column] if self._names else f"x{column}"

    def _summary(self, most: int | None) -> str:
        config, ranked = self._learner.config, self._ranked()
        header = [f"q{level:g}" for level in config.quantiles] if config.loss == "quantile" else ["coefficient"]
        shown = [(self._name(column), self._result.coefs[:, column]) for column in ranked[:most]]
        lines = [
            f"Model: {config.loss} loss, {self.rows:,} rows, {len(ranked):,} of {config.dim:,} features",
            text.table(["feature", *header], [*shown, ("(intercept)", self._result.intercepts)]),
        ]
        if most is not None and len(ranked) > most:
            lines.append(f"  ... and {len(ranked) - most:,} more")
        ours, naive = np.mean(self.progressive_loss), np.mean(self.baseline_loss)
        return "\n".join([*lines, f"Progressive loss: {ours:.6g} (baseline {naive:.6g})"])


def fit(
    X: Any,
    y: Any = None,
    *,
    loss: str = "square",
    quantile: float | Sequence[float] | None = None,
    sample_weight: Any = None,
    max_features: int | None = None,
    half_life: float | None = None,
    refit: bool = True,
    mesh: Mesh | None = None,
    memory_limit: float = settings.MEMORY_LIMIT,
    progress: bool = False,
) -> Model:
    """Fit a sparse linear model in one pass over the rows, in the order given, with nothing to tune.

    Args:
        X: An array, memory map, SciPy sparse matrix, or pandas or Polars frame. Without `y`, an iterator of
            (X, y) or (X, y, sample_weight) chunks.
        y: One target a row: 0 or 1 for the logistic loss.
        loss: "square", "quantile" or "logistic".
        quantile: The level for the quantile loss (0.5 by default), or a list of levels.
        sample_weight: The relative weight of each row. Only ratios matter, and zero drops a row.
        max_features: The most non-zero coefficients to use.
        half_life: The number of rows after which a row counts half, for a stream that drifts.
        refit: False leaves the SAEW grid alone, without the second-order experts.
        mesh: Devices to spread the grid over.
        memory_limit: The bytes of working memory past which the problem is refused.
        progress: Show a bar on standard error.

    >>> rng = np.random.default_rng(0)
    >>> X = rng.normal(size=(1000, 30))
    >>> model = fit(X, 2 * X[:, 3] - X[:, 7] + 0.1 * rng.normal(size=1000))
    >>> np.flatnonzero(model.coef).tolist(), model.coef[[3, 7]].round(1).tolist()
    ([3, 7], [2.0, -1.0])
    """
    chunks = paging.chunks(X, y, sample_weight, None)
    first = next(chunks, None)
    if first is None:
        raise ValueError("X is empty: the iterator gave no chunk.")
    table = first.table
    sparse = tables.is_sparse(table.data)
    config = settings.configure(table.dim, sparse, loss, quantile, refit, max_features, half_life)
    settings.require_memory(config, memory_limit)
    blank = Model(feeding.Learner(config, None, ()), table.names, np.ndim(quantile) > 0)  # type: ignore[arg-type]
    model = blank._fed(itertools.chain([first], chunks), mesh, _bar(X, progress))
    model._result  # noqa: B018 (`update` leaves the last solve until it is needed; `fit` does all its work now)
    return model


def load(path: str | os.PathLike[str]) -> Model:
    """Read a model that `Model.save` wrote, with this release or an earlier one. No code in the file is run.

    >>> import pathlib, tempfile
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     fit([[0.0], [1.0]], [1.0, 3.0]).save(pathlib.Path(folder, "model.saew"))
    ...     load(pathlib.Path(folder, "model.saew")).rows
    2
    """
    with open(path, "rb") as file:
        return Model(*storage.read(file, os.fspath(path)))


def _from_bytes(data: bytes) -> Model:
    return Model(*storage.read(io.BytesIO(data), "The pickled model"))


def _bar(X: Any, progress: bool) -> Bar | None:
    return Bar(X.shape[0] if hasattr(X, "shape") else None) if progress else None
