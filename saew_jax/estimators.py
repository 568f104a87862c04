"""scikit-learn estimators over `saew_jax.fit`. They need the `sklearn` extra."""

from typing import Any, Self

import numpy as np

from . import _extras
from ._api.model import Model
from ._fit.losses import Logistic, Quantile, Square

with _extras.needing("sklearn"):
    from sklearn.base import BaseEstimator, ClassifierMixin, RegressorMixin
    from sklearn.utils.multiclass import check_classification_targets, type_of_target
    from sklearn.utils.validation import check_is_fitted, validate_data

__all__ = ["SAEWClassifier", "SAEWQuantileRegressor", "SAEWRegressor"]

_INPUT: dict[str, Any] = {"accept_sparse": "csr", "dtype": [np.float64, np.float32]}


class _Linear(BaseEstimator):
    _loss = Square.name

    def __init__(self, *, max_features: int | None = None, half_life: float | None = None, refit: bool = True) -> None:
        self.max_features = max_features
        self.half_life = half_life
        self.refit = refit

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        return tags

    def __sklearn_is_fitted__(self) -> bool:
        return hasattr(self, "model_")

    def _learn(self, X: Any, y: Any, sample_weight: Any, first: bool) -> Self:
        if first:
            from ._api.fitting import fit  # here, so that an unpickled estimator predicts without JAX

            self.model_ = fit(X, y, sample_weight=sample_weight, loss=self._loss, **self.get_params())
        else:
            self.model_ = self.model_.update(X, y, sample_weight=sample_weight)
        return self

    def _fitted(self) -> Model:
        check_is_fitted(self)
        return self.model_

    def _predict(self, X: Any) -> np.ndarray:
        return self._fitted().predict(validate_data(self, X, reset=False, **_INPUT))


class _Regressor(RegressorMixin, _Linear):
    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        """Learn from the rows in one pass, forgetting any earlier fit."""
        X, y = validate_data(self, X, y, y_numeric=True, **_INPUT)
        return self._learn(X, y, sample_weight, True)

    def partial_fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        """Go on with more rows."""
        first = not hasattr(self, "model_")
        X, y = validate_data(self, X, y, y_numeric=True, reset=first, **_INPUT)
        return self._learn(X, y, sample_weight, first)

    def predict(self, X: Any) -> np.ndarray:
        """One prediction a row."""
        return self._predict(X)

    @property
    def coef_(self) -> np.ndarray:
        return self._fitted().coef.copy()

    @property
    def intercept_(self) -> float:
        return self._fitted().intercept


class SAEWRegressor(_Regressor):
    """Sparse least squares in one pass. The arguments are those of `saew_jax.fit`, and `model_` is its result.

    >>> X = np.random.default_rng(0).normal(size=(200, 4))
    >>> SAEWRegressor().fit(X, 3 * X[:, 2]).coef_.round(6).tolist()
    [0.0, 0.0, 3.0, 0.0]
    """


class SAEWQuantileRegressor(_Regressor):
    """Sparse regression of one quantile in one pass. Otherwise like `SAEWRegressor`.

    >>> X = np.random.default_rng(0).normal(size=(200, 4))
    >>> SAEWQuantileRegressor(quantile=0.8).fit(X, 3 * X[:, 2]).coef_.round(2).tolist()
    [0.0, 0.0, 3.0, 0.0]
    """

    _loss = Quantile.name

    def __init__(
        self,
        *,
        quantile: float = 0.5,
        max_features: int | None = None,
        half_life: float | None = None,
        refit: bool = True,
    ) -> None:
        super().__init__(max_features=max_features, half_life=half_life, refit=refit)
        self.quantile = quantile

    def _learn(self, X: Any, y: Any, sample_weight: Any, first: bool) -> Self:
        if np.ndim(self.quantile):
            raise ValueError(f"quantile must be one level, got {self.quantile!r}. `saew_jax.fit` takes several.")
        return super()._learn(X, y, sample_weight, first)


class SAEWClassifier(ClassifierMixin, _Linear):
    """Sparse logistic regression of two classes in one pass. For more, wrap it in `OneVsRestClassifier`.

    >>> X = np.random.default_rng(0).normal(size=(200, 4))
    >>> labels = np.where(X[:, 2] > 0, "yes", "no")
    >>> SAEWClassifier().fit(X, labels).predict([[0, 0, 2, 0]]).tolist()
    ['yes']
    """

    _loss = Logistic.name
    classes_: np.ndarray

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.classifier_tags.multi_class = False
        return tags

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        """Learn from the rows in one pass, forgetting any earlier fit."""
        return self._classify(X, y, None, sample_weight, True)

    def partial_fit(self, X: Any, y: Any, classes: Any = None, sample_weight: Any = None) -> Self:
        """Go on with more rows. The first call needs `classes`, unless its `y` holds both."""
        return self._classify(X, y, classes, sample_weight, not hasattr(self, "model_"))

    def _classify(self, X: Any, y: Any, classes: Any, sample_weight: Any, first: bool) -> Self:
        X, y = validate_data(self, X, y, reset=first, **_INPUT)
        check_classification_targets(y)
        known = np.unique(y if classes is None else classes) if first else self.classes_
        if len(known) > 2:
            kind = type_of_target(known)
            raise ValueError(f"Only binary classification is supported, but y is {kind}. Use OneVsRestClassifier.")
        if len(known) < 2:
            raise ValueError(f"y has only one class, {known.tolist()}. Pass both to partial_fit as `classes`.")
        if classes is not None and not np.array_equal(np.unique(classes), known):
            raise ValueError(f"classes={classes!r} differs from those of the first call, {known.tolist()}.")
        if not np.isin(y, known).all():
            raise ValueError(f"y has labels {np.setdiff1d(y, known).tolist()} outside the classes {known.tolist()}.")
        self._learn(X, y == known[1], sample_weight, first)
        self.classes_ = known
        return self

    def decision_function(self, X: Any) -> np.ndarray:
        """The log-odds of `classes_[1]`."""
        fitted = self._fitted()
        return validate_data(self, X, reset=False, **_INPUT) @ fitted.coef + fitted.intercept

    def predict_proba(self, X: Any) -> np.ndarray:
        """The probability of each class, in the order of `classes_`."""
        probability = self._predict(X)
        return np.column_stack([1 - probability, probability])

    def predict(self, X: Any) -> np.ndarray:
        """The likelier class."""
        positive = self.decision_function(X) > 0
        return self.classes_[positive.astype(int)]

    @property
    def coef_(self) -> np.ndarray:
        return self._fitted().coef[None].copy()

    @property
    def intercept_(self) -> np.ndarray:
        return np.array([self._fitted().intercept])
