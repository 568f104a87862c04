"""What the scikit-learn estimators share."""

import inspect
import sys
from collections import defaultdict
from typing import Any, Self

import numpy as np

from saew_jax import _extras
from saew_jax._losses.log_link import LogLink
from saew_jax._losses.square import Square

from ..inputs import arrays
from ..inputs.targets import Targets
from ..inputs.words import column_name, distinct_names
from .model import Model, contents

with _extras.needing("sklearn"):
    from sklearn.base import BaseEstimator, RegressorMixin
    from sklearn.metrics import d2_tweedie_score, r2_score
    from sklearn.utils import Tags
    from sklearn.utils.validation import check_is_fitted, column_or_1d, validate_data

_INPUT: dict[str, Any] = {"accept_sparse": "csr", "dtype": [np.float64, np.float32], "ensure_all_finite": "allow-nan"}


class Estimator(BaseEstimator):
    _loss = Square.name
    # For an estimator that was pickled before it had these.
    keep: object = None
    calendar: object = None
    curves: object = False
    pairs: object = False
    nonnegative, intercept, _has_gaps = False, True, False

    def __init__(
        self,
        *,
        max_features: int | None = None,
        half_life: float | None = None,
        refit: bool = True,
        keep: object = None,
        nonnegative: bool = False,
        intercept: bool = True,
        calendar: object = None,
        curves: object = False,
        pairs: object = False,
    ) -> None:
        self.max_features = max_features
        self.half_life = half_life
        self.refit = refit
        self.keep = keep
        self.nonnegative = nonnegative
        self.intercept = intercept
        self.calendar = calendar
        self.curves = curves
        self.pairs = pairs

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = tags.input_tags.allow_nan = True
        return tags

    def __sklearn_is_fitted__(self) -> bool:
        return hasattr(self, "model_")

    def _options(self) -> dict[str, Any]:
        """For `fit`, without the parameters of a user's subclass."""
        return {name: getattr(self, name) for name in inspect.signature(Estimator).parameters}

    def _checked(self, X: object, y: Any, first: bool, **demands: bool) -> tuple[Any, Any]:
        """A frame goes to the model as it is. The model reads its text and its gaps, and matches its columns."""
        if arrays.is_dask(X):
            from ..cluster import collections

            validate_data(self, collections.without_rows(X), reset=first, skip_check_array=True)
            return X, y
        y = y if y is None else aligned_targets(X, y)
        if isinstance(self, RegressorMixin) and y is not None and Targets.of(y).size > 1:
            return validate_data(self, X, reset=first, **_INPUT) if not arrays.is_frame(X) else self._frame(X, first), y
        if not arrays.is_frame(X) or y is None:
            return validate_data(self, X, y, reset=first, **demands, **_INPUT)
        return self._frame(X, first), column_or_1d(y, warn=True)

    def _frame(self, X: object, first: bool) -> object:
        if first:
            validate_data(self, X, skip_check_array=True)
        return X

    def _learn(self, X: object, y: Any, first: bool, classes: object = None, **per_row: Any) -> Self:
        options = {name: np.asarray(value, object).tolist() for name, value in self._options().items()}
        if first:
            self._has_gaps = isinstance(X, np.ndarray) and bool(np.isnan(X).any())
        X = self._as_fitted(X)
        if first:
            from .fitting import fit  # here, so that an unpickled estimator predicts without JAX

            self.model_ = fit(X, y, loss=self._loss, classes=classes, **per_row, **self._options())
            self._fitted_with, self._names = options, _column_names(X)
            return self
        for name, value in getattr(self, "_fitted_with", options).items():
            if options[name] != value:
                raise ValueError(f"{name} has changed from {value!r} since the first rows. Call fit to start again.")
        self.model_ = self.model_.update(X, y, **per_row)
        return self

    def _fitted(self) -> Model:
        check_is_fitted(self)
        return self.model_

    @property
    def feature_importances_(self) -> np.ndarray:
        """For each column of X, the summed sizes of its coefficients, with its levels, gaps, curve and pairs."""
        model = self._fitted()
        sizes, encoding = np.abs(np.array(model.coef, ndmin=2)).sum(0), contents(model).description.encoding
        if encoding is None:
            return sizes
        own = defaultdict[str, float](float)
        for term in encoding.terms.values():
            for source in term.sources:
                own[source] += sizes[term.columns].sum()
        return np.array([own.get(name, 0.0) for name in getattr(self, "_names", ()) or own])

    def _coefficients(self) -> np.ndarray:
        """scikit-learn's selectors take `coef_`, if there is one, to have an entry for each column of X.

        Where it has not, they are told that there is none, and take `feature_importances_`. Released programs rely on
        both that and the longer `coef_`, and only the caller's frame tells the two apart.
        """
        model, asker = self._fitted(), sys._getframe(2).f_globals.get("__name__", "")
        names = model.feature_names
        if asker.startswith("sklearn.feature_selection") and names and names != getattr(self, "_names", None):
            raise AttributeError(
                "coef_ has an entry for each level and gap, not for each column. Use feature_importances_."
            )
        return model.coef.copy()

    def _rows(self, X: object) -> object:
        check_is_fitted(self)
        is_checked = arrays.is_frame(X) or arrays.is_dask(X)
        return self._as_fitted(X if is_checked else validate_data(self, X, reset=False, **_INPUT))

    def _as_fitted(self, X: object) -> object:
        """An array with gaps is learned as a frame, since a selector passes gaps on only if arrays may have them."""
        if not (self._has_gaps and isinstance(X, np.ndarray)):
            return X
        import pyarrow

        return pyarrow.table(list(np.ascontiguousarray(X.T)), [f"x{j}" for j in range(X.shape[1])])


class Regressor(RegressorMixin, Estimator):
    def _metric(self, y: Any, predicted: np.ndarray, sample_weight: object) -> float:
        return r2_score(y, predicted, sample_weight=sample_weight)

    def fit(self, X: object, y: object, sample_weight: object = None, offset: object = None) -> Self:
        """Learn anew, in one pass.

        Args:
            X, y, sample_weight, offset: As for `saew_jax.fit`.
        """
        X, y = self._checked(X, y, True, y_numeric=True)
        return self._learn(X, y, True, sample_weight=sample_weight, offset=offset)

    def partial_fit(self, X: object, y: object, sample_weight: object = None, offset: object = None) -> Self:
        """Go on with more rows.

        Args:
            X, y, sample_weight, offset: As for `fit`.
        """
        first = not hasattr(self, "model_")
        X, y = self._checked(X, y, first, y_numeric=True)
        return self._learn(X, y, first, sample_weight=sample_weight, offset=offset)

    def predict(self, X: object, offset: object = None) -> np.ndarray:
        """One prediction for each row, and each target.

        Args:
            X: The rows.
            offset: Theirs, if `fit` had one.
        """
        predictions = self._fitted().predict(self._rows(X), offset=offset)
        return predictions if arrays.is_dask(predictions) else np.asarray(predictions)

    def score(self, X: object, y: object, sample_weight: object = None, offset: object = None) -> float:
        """R². Under a logarithmic link, the share of the deviance that is explained, as in scikit-learn.

        Of many targets it is their mean.

        Args:
            X, y, sample_weight, offset: The rows to score, as for `fit`.
        """
        weights = arrays.aligned(X, "sample_weight", sample_weight)
        targets, predictions = contents(self._fitted()).description.targets, self.predict(X, offset)
        if targets.size == 1:
            return float(self._metric(aligned_targets(X, y), predictions, weights))
        pairs = zip(np.asarray(targets.read(aligned_targets(X, y)), float).T, np.asarray(predictions).T, strict=True)
        scores = []
        for own, made in pairs:
            known = ~np.isnan(own)
            scores.append(
                self._metric(own[known], made[known], None if weights is None else np.asarray(weights).ravel()[known])
            )
        return float(np.mean(scores))

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.target_tags.multi_output = True
        return tags

    @property
    def coef_(self) -> np.ndarray:
        """The coefficients. For a frame, `model_.feature_names` names them."""
        return self._coefficients()

    @property
    def intercept_(self) -> Any:
        """The linear prediction at zero."""
        return self._fitted().intercept


class LogLinked(Regressor):
    def _metric(self, y: Any, predicted: np.ndarray, sample_weight: object) -> float:
        """scikit-learn refuses a prediction of zero, which is right for a row with no exposure."""
        y, predicted, loss = np.ravel(y), np.asarray(predicted), contents(self.model_).description.config.loss
        assert isinstance(loss, LogLink)
        weights = np.broadcast_to(np.asarray(1 if sample_weight is None else sample_weight).ravel(), y.shape)
        counted = (predicted > 0) | (y * weights != 0)
        return d2_tweedie_score(
            y[counted], predicted[counted], sample_weight=weights[counted], power=loss.variance_power
        )

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        # It takes many targets too, but scikit-learn's check of that passes negative ones.
        tags.target_tags.positive_only, tags.target_tags.multi_output = True, False
        return tags


def aligned_targets(X: object, y: Any) -> Any:
    """As `fit` reads them, before scikit-learn drops their index or misreads Arrow's nulls."""
    y = arrays.aligned(X, "y", y)
    return arrays.as_array("y", y) if type(y).__module__.startswith("pyarrow") and Targets.of(y).size == 1 else y


def _column_names(X: object) -> tuple[str, ...]:
    if not arrays.is_frame(X):
        return ()
    labels = getattr(X, "column_names" if hasattr(type(X), "column_names") else "columns", ())
    return tuple(distinct_names(list(map(column_name, labels))))
