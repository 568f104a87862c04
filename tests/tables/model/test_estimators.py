import pickle

import numpy as np
import pytest
from scipy import sparse
from sklearn.base import clone
from sklearn.feature_selection import SelectFromModel
from sklearn.model_selection import cross_val_score
from sklearn.multiclass import OneVsRestClassifier
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import parametrize_with_checks
from support import linear, task

import saew_jax
from saew_jax.estimators import (
    SAEWClassifier,
    SAEWPoissonRegressor,
    SAEWQuantileRegressor,
    SAEWRegressor,
    SAEWTweedieRegressor,
)

ESTIMATORS = {
    "square": SAEWRegressor(),
    "quantile": SAEWQuantileRegressor(),
    "logistic": SAEWClassifier(),
    "poisson": SAEWPoissonRegressor(),
    "multinomial": SAEWClassifier(),
}
REASON = "In one pass, a repeated row is a further step and further evidence. A weighted row is one of each."
EXPECTED = {f"check_sample_weight_equivalence_on_{kind}_data": REASON for kind in ("dense", "sparse")}


@parametrize_with_checks(
    [*list(ESTIMATORS.values())[:-1], SAEWTweedieRegressor()], expected_failed_checks=lambda _: EXPECTED
)
@pytest.mark.slow
def test_scikit_learns_checks(estimator, check):
    check(estimator)


@pytest.mark.parametrize("loss", ESTIMATORS)
def test_wrappers_agree_with_fit(loss):
    X, y, options = task(loss, 600)
    weights = np.linspace(1, 2, 600)
    estimator = clone(ESTIMATORS[loss]).partial_fit(sparse.csr_array(X[:100]), y[:100], sample_weight=weights[:100])
    estimator = pickle.loads(pickle.dumps(estimator)).partial_fit(X[100:], y[100:], sample_weight=weights[100:])
    model = saew_jax.fit(X, y, sample_weight=weights, **options)
    np.testing.assert_array_equal(estimator.coef_.squeeze(), model.coef)
    ours = (
        estimator.predict_proba(X)[:, 1]
        if loss == "logistic"
        else getattr(estimator, "predict_proba", estimator.predict)(X)
    )
    np.testing.assert_array_equal(ours, model.predict(X))


def test_meta_estimators():
    X, y, theta = linear(600)
    assert cross_val_score(make_pipeline(StandardScaler(), SAEWRegressor()), X, y, cv=3).min() > 0.98
    selector = SelectFromModel(SAEWRegressor(), threshold=1e-12).fit(X, y)
    np.testing.assert_array_equal(selector.get_support(), theta != 0)
    labels = np.array(["a", "b", "c"])[X[:, :3].argmax(1)]
    assert OneVsRestClassifier(SAEWClassifier()).fit(X, labels).score(X, labels) > 0.95


def test_a_subclass_a_scalar_weight_and_changed_parameters():
    class Own(SAEWRegressor):
        def __init__(self, *, max_features=None, label="mine"):
            super().__init__(max_features=max_features)
            self.label = label

    X, y, _ = linear(200)
    estimator = Own(max_features=1).partial_fit(X, y, sample_weight=2.0)
    assert np.count_nonzero(estimator.set_params(label="other").partial_fit(X, y).coef_) == 1
    with pytest.raises(ValueError, match="max_features has changed from 1"):
        estimator.set_params(max_features=2).partial_fit(X, y)
    assert np.count_nonzero(estimator.fit(X, y).coef_) == 2


def test_limits_and_offsets_reach_the_model():
    X, y, _ = task("poisson", 600)
    limits = {"keep": [0], "nonnegative": True, "intercept": False}
    estimator = SAEWPoissonRegressor(**limits).fit(X, y, offset=X[:, 3])
    model = saew_jax.fit(X, y, loss="poisson", offset=X[:, 3], **limits)
    np.testing.assert_array_equal(estimator.predict(X, offset=X[:, 3]), model.predict(X, offset=X[:, 3]))
