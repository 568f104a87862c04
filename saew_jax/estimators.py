"""scikit-learn estimators over `saew_jax.fit`. They need the `sklearn` extra."""

import copy
import functools
from typing import Any, Self

import numpy as np

from . import _extras
from ._losses.logistic import Logistic
from ._losses.poisson import Poisson
from ._losses.quantile import Quantile
from ._losses.tweedie import USUAL_POWER, Tweedie
from ._tables.inputs import arrays
from ._tables.model.estimator import Estimator, LogLinked, Regressor, aligned_targets
from ._tables.model.model import contents, without_state

with _extras.needing("sklearn"):
    from sklearn.base import ClassifierMixin
    from sklearn.utils.multiclass import check_classification_targets
    from sklearn.utils.validation import check_is_fitted

__all__ = ["SAEWClassifier", "SAEWPoissonRegressor", "SAEWQuantileRegressor", "SAEWRegressor", "SAEWTweedieRegressor"]


class SAEWRegressor(Regressor):
    """Sparse least squares in one pass. `model_` is the result of `saew_jax.fit`.

    The loss of a linear prediction :math:`p` is :math:`(y - p)^2`.

    Args:
        max_features, half_life, refit, keep, nonnegative, intercept, calendar, curves, pairs: As for `saew_jax.fit`.

    >>> import numpy as np
    >>> from saew_jax.estimators import SAEWRegressor
    >>> X = np.random.default_rng(0).normal(size=(200, 4))
    >>> SAEWRegressor().fit(X, 3 * X[:, 2]).coef_.round(6).tolist()
    [0.0, 0.0, 3.0, 0.0]
    """


class SAEWPoissonRegressor(LogLinked):
    r"""Sparse regression of counts in one pass, with a logarithmic link. Otherwise like `SAEWRegressor`.

    The loss of a mean :math:`\mu` is :math:`\mu - y \ln \mu`, up to a constant.

    Args:
        max_features, half_life, refit, keep, nonnegative, intercept, calendar, curves, pairs: As for `saew_jax.fit`.

    >>> import numpy as np
    >>> from saew_jax.estimators import SAEWPoissonRegressor
    >>> rng = np.random.default_rng(0)
    >>> X, years = rng.normal(size=(2000, 4)), rng.uniform(1, 9, 2000)
    >>> claims = rng.poisson(years * np.exp(0.5 * X[:, 2]))
    >>> SAEWPoissonRegressor().fit(X, claims, offset=np.log(years)).coef_.round(1).tolist()
    [0.0, 0.0, 0.5, 0.0]
    """

    _loss = Poisson.name


class SAEWTweedieRegressor(LogLinked):
    r"""Sparse regression of amounts in one pass, with a logarithmic link. Otherwise like `SAEWRegressor`.

    At the power :math:`k`, the loss of a mean :math:`\mu` is :math:`\int_y^\mu (m - y) / m^k \, dm`.

    Args:
        power: The variance follows the mean to this power, from 1 to 2. At 2 it is the gamma loss.
        max_features, half_life, refit, keep, nonnegative, intercept, calendar, curves, pairs: As for `saew_jax.fit`.

    >>> import numpy as np
    >>> from saew_jax.estimators import SAEWTweedieRegressor
    >>> rng = np.random.default_rng(0)
    >>> X = rng.normal(size=(2000, 4))
    >>> SAEWTweedieRegressor(power=2).fit(X, rng.gamma(3, np.exp(0.5 * X[:, 2]))).coef_.round(1).tolist()
    [0.0, 0.0, 0.5, 0.0]
    """

    _loss = Tweedie.name

    def __init__(
        self,
        *,
        power: float = USUAL_POWER,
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
        super().__init__(
            max_features=max_features, half_life=half_life, refit=refit, keep=keep, nonnegative=nonnegative,
            intercept=intercept, calendar=calendar, curves=curves, pairs=pairs,
        )  # fmt: skip
        self.power = power

    def _options(self) -> dict[str, Any]:
        return super()._options() | {"power": self.power}


class SAEWQuantileRegressor(Regressor):
    r"""Sparse regression of one quantile in one pass. Otherwise like `SAEWRegressor`.

    At the level :math:`q`, the loss of a residual :math:`u` is :math:`\max(q u, (q - 1) u)`.

    Args:
        quantile: Its level.
        max_features, half_life, refit, keep, nonnegative, intercept, calendar, curves, pairs: As for `saew_jax.fit`.

    >>> import numpy as np
    >>> from saew_jax.estimators import SAEWQuantileRegressor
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
        keep: object = None,
        nonnegative: bool = False,
        intercept: bool = True,
        calendar: object = None,
        curves: object = False,
        pairs: object = False,
    ) -> None:
        super().__init__(
            max_features=max_features, half_life=half_life, refit=refit, keep=keep, nonnegative=nonnegative,
            intercept=intercept, calendar=calendar, curves=curves, pairs=pairs,
        )  # fmt: skip
        self.quantile = quantile

    def _options(self) -> dict[str, Any]:
        if np.ndim(self.quantile):
            raise ValueError(f"quantile must be one level, got {self.quantile!r}. `saew_jax.fit` takes several.")
        return super()._options() | {"quantile": self.quantile}


class SAEWClassifier(ClassifierMixin, Estimator):
    r"""Sparse logistic regression in one pass, multinomial for more than two classes. Otherwise like `SAEWRegressor`.

    The loss is :math:`-\ln P(y)`, where each class has the probability :math:`P \propto e^p` of its linear prediction.

    Args:
        max_features, half_life, refit, keep, nonnegative, intercept, calendar, curves, pairs: As for `saew_jax.fit`.

    >>> import numpy as np
    >>> from saew_jax.estimators import SAEWClassifier
    >>> X = np.random.default_rng(0).normal(size=(200, 4))
    >>> labels = np.where(X[:, 2] > 0, "yes", "no")
    >>> SAEWClassifier().fit(X, labels).predict([[0, 0, 2, 0]]).tolist()
    ['yes']
    """

    _loss = Logistic.name
    classes_: np.ndarray

    def fit(self, X: object, y: object, sample_weight: object = None) -> Self:
        """Learn anew, in one pass.

        Args:
            X, y, sample_weight: As for `saew_jax.fit`.
        """
        return self._classify(X, y, None, sample_weight, True)

    def partial_fit(self, X: object, y: object, classes: Any = None, sample_weight: object = None) -> Self:
        """Go on with more rows.

        Args:
            X, y, sample_weight: As for `fit`.
            classes: All the labels. The first call needs them, unless its `y` has them all.
        """
        return self._classify(X, y, classes, sample_weight, not hasattr(self, "model_"))

    def _classify(self, X: object, y: Any, classes: Any, sample_weight: object, first: bool) -> Self:
        X, y = self._checked(X, y, first)
        if arrays.is_dask(X) and first and classes is None:
            found = self._learn(X, y, first, sample_weight=sample_weight).model_.classes
            dtype = getattr(y.dtype, "numpy_dtype", y.dtype)  # behind pandas' nullable and Arrow types
            self.classes_ = np.array(found, dtype if dtype.kind in "biuf" else None)
            return self
        if not arrays.is_dask(X):
            check_classification_targets(y)
        known = np.unique(y if classes is None else classes) if first else self.classes_
        if len(known) < 2:
            raise ValueError(f"y has only one class, {known.tolist()}. Pass them all to partial_fit as `classes`.")
        if classes is not None and not np.array_equal(np.unique(classes), known):
            raise ValueError(f"classes={classes!r} differs from those of the first call, {known.tolist()}.")
        # Two classes that are known beforehand are learned as 0 and 1.
        labels = np.array(self.model_.classes) if not first else np.arange(2) if len(known) == 2 else known
        relabelled = functools.partial(_relabelled, known, labels)
        if arrays.is_dask(y):
            from ._tables.cluster import collections

            relabelled = functools.partial(collections.each_value, relabelled, labels.dtype)
        self._learn(X, relabelled(y), first, labels, sample_weight=sample_weight)
        self.classes_ = known
        return self

    def _lazily(self, method: str, X: object, like: np.ndarray) -> Any:
        """A method on each partition, by a copy that is small to send."""
        from ._tables.cluster import collections

        light = copy.copy(self)
        light.model_ = without_state(self.model_)
        return collections.mapped(getattr(light, method), like, list(self.classes_) if like.ndim > 1 else [method], X)

    def decision_function(self, X: object) -> np.ndarray:
        """The log-odds of `classes_[1]`; or, of more classes, the scores behind `predict_proba`.

        Args:
            X: The rows.
        """
        inside = contents(self._fitted())
        if arrays.is_dask(X):
            return self._lazily("decision_function", X, inside.shaped(np.zeros((0, len(self.classes_)))))
        return inside.shaped(inside.linear_predictions(self._rows(X)))

    def predict_proba(self, X: object) -> np.ndarray:
        """The probability of each class, in the order of `classes_`.

        Args:
            X: The rows.
        """
        model = self._fitted()
        if arrays.is_dask(X):
            return self._lazily("predict_proba", X, np.zeros((0, len(self.classes_))))
        chances = model.predict(self._rows(X))
        return chances if chances.ndim == 2 else np.column_stack([1 - chances, chances])

    def predict(self, X: object) -> np.ndarray:
        """The likeliest class of each row.

        Args:
            X: The rows.
        """
        check_is_fitted(self)
        if arrays.is_dask(X):
            return self._lazily("predict", X, self.classes_[:0])
        scores = self.decision_function(X)
        return self.classes_[scores.argmax(1) if scores.ndim == 2 else (scores > 0).astype(int)]

    def score(self, X: object, y: object, sample_weight: object = None) -> float:
        """The accuracy.

        Args:
            X, y, sample_weight: The rows to score, as for `fit`.
        """
        return float(super().score(X, aligned_targets(X, y), arrays.aligned(X, "sample_weight", sample_weight)))

    @property
    def coef_(self) -> np.ndarray:
        """A row for each class, or one row for two classes."""
        return np.array(self._coefficients(), ndmin=2)

    @property
    def intercept_(self) -> np.ndarray:
        """One for each row of `coef_`."""
        return np.array(self._fitted().intercept, ndmin=1)


def _relabelled(known: np.ndarray, labels: np.ndarray, y: np.ndarray) -> np.ndarray:
    if not np.isin(y, known).all():
        raise ValueError(f"y has labels {np.setdiff1d(y, known).tolist()} outside the classes {known.tolist()}.")
    return labels[np.searchsorted(known, y)]
