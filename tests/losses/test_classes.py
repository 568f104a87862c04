"""Labels, and more than two classes."""

import pickle

import numpy as np
import pandas as pd
import pytest
from scipy import sparse
from scipy.special import softmax
from sklearn.datasets import load_iris
from sklearn.linear_model import LogisticRegression
from sklearn.metrics import log_loss
from support import NARROW, assert_same_model

from benchmarks import problems
from saew_jax import fit, plot

pytestmark = pytest.mark.heavy
SLOPES = np.zeros((3, NARROW))
SLOPES[0, :2], SLOPES[1, 1:3] = (1.5, -1), (1, 2)
LABELS = np.array(["ant", "bee", "cat"])


def drawn(scores, seed=1):
    return np.argmax(scores + np.random.default_rng(seed).gumbel(size=scores.shape), 1)


def table(rows, seed=0):
    X = np.random.default_rng(seed).normal(size=(rows, NARROW))
    return X, drawn(X @ SLOPES.T + [0, -1, 0.5], seed + 1)


@pytest.mark.parametrize("intercept", [True, False])
def test_it_matches_maximum_likelihood(intercept):
    X, y = table(3000)
    model = fit(X, y, loss="logistic", keep=range(NARROW), intercept=intercept)
    peer = LogisticRegression(C=np.inf, tol=1e-8, fit_intercept=intercept).fit(X, y)
    np.testing.assert_allclose(model.predict(X), peer.predict_proba(X), atol=2e-3)
    assert intercept or not model.intercept.any()


@pytest.mark.parametrize(("options", "slack"), [({}, 1.005), ({"refit": False}, 1.04)], ids=str)
def test_probabilities_are_a_softmax_near_the_truth(options, slack):
    (X, y), (test, truth) = table(5000), table(20_000, seed=5)
    model = fit(X, LABELS[y], loss="logistic", **options)
    assert model.classes == ("ant", "bee", "cat")
    np.testing.assert_allclose(model.predict(test), softmax(test @ model.coef.T + model.intercept, 1), atol=1e-12)
    assert log_loss(truth, model.predict(test)) < slack * log_loss(truth, softmax(test @ SLOPES.T + [0, -1, 0.5], 1))
    assert options or np.flatnonzero(model.coef.any(0)).tolist() == [0, 1, 2]


def test_a_class_between_two_others_is_not_masked():
    X, y = load_iris(return_X_y=True)
    assert log_loss(y[1::2], fit(X[::2], y[::2], loss="logistic").predict(X[1::2])) < 0.15


@pytest.mark.parametrize(("classes", "dim"), [(12, 50), (40, 15)])
def test_many_classes_are_calibrated(classes, dim):
    rng = np.random.default_rng(classes)
    y = rng.integers(classes, size=6000)
    X = (3 * rng.normal(size=(classes, dim)) / np.sqrt(dim))[y] + rng.normal(size=(6000, dim))
    ours, peer = fit(X[:2000], y[:2000], loss="logistic"), LogisticRegression(max_iter=500).fit(X[:2000], y[:2000])
    chances = ours.predict(X[2000:])
    assert log_loss(y[2000:], chances) < 1.02 * log_loss(y[2000:], peer.predict_proba(X[2000:]))
    assert chances.max(1).mean() == pytest.approx(np.mean(chances.argmax(1) == y[2000:]), abs=0.04)


def test_hashed_text_takes_memory_for_the_words_that_occur():
    rng, rows, dim = np.random.default_rng(0), 1500, 2**22
    y, hashes = rng.integers(20, size=rows), rng.choice(dim, 600, replace=False)
    words = hashes[
        np.column_stack([5 * y[:, None] + rng.integers(5, size=(rows, 3)), rng.integers(600, size=(rows, 7))])
    ]
    X = sparse.csr_array((np.ones(words.size), (np.arange(rows).repeat(10), words.ravel())), (rows, dim))
    model = fit(X[:1000], y[:1000], loss="logistic", memory_limit=2**30)
    assert np.mean(model.predict(X[1000:]).argmax(1) == y[1000:]) > 0.95
    assert len(pickle.dumps(model)) < 1e6


@pytest.mark.parametrize("refit", [True, False])
def test_limits_hold(refit):
    X, y = table(2000)
    assert fit(X, y, loss="logistic", nonnegative=True, refit=refit).coef.min() == 0
    capped = fit(X, y, loss="logistic", max_features=2, keep=[9], refit=refit)
    assert capped.coef[:, 9].any() and capped.coef.any(0).sum() == 2


def test_noise_gives_the_classes_shares():
    X, y = table(2000)
    model = fit(X[::-1], y, loss="logistic")
    assert not model.coef.any()
    np.testing.assert_allclose(model.predict(X[:1])[0], np.bincount(y) / 2000, atol=1e-3)


def test_counts_are_repeats():
    X, y = np.repeat(np.eye(2), 3, 0), np.tile(np.arange(3), 2)
    model = fit(X, y, loss="logistic", counts=[700, 200, 100, 100, 300, 600])
    np.testing.assert_allclose(model.predict(np.eye(2)), [[0.7, 0.2, 0.1], [0.1, 0.3, 0.6]], atol=0.02)


def test_a_stream_sorted_by_class_names_its_classes_and_goes_on_from_a_pickle():
    X, y = table(5000)
    X, y = X[np.argsort(y)], LABELS[np.sort(y)]
    first = fit(X[:100], y[:100], loss="logistic", classes=LABELS[::-1])
    assert first.predict(X)[:, 2].min() > 0.95
    model = pickle.loads(pickle.dumps(first.update(X[100:4500], y[100:4500]))).update(X[4500:], y[4500:])
    assert_same_model(model, fit(X, y, loss="logistic", classes=LABELS[::-1]))
    assert "bee" in repr(model) and set(model.summary()["class"]) <= set(LABELS)
    assert [label.get_text() for label in plot.coefficients(model).get_legend().get_texts()] == ["cat", "bee", "ant"]


@pytest.mark.parametrize("labels", [["no", "yes"], [-1, 1], [1.0, 2.0], [False, True]], ids=str)
def test_two_labels_are_zero_and_one(labels):
    X, y = table(300)
    model = fit(X, pd.Series(np.array(labels)[y % 2]), loss="logistic")
    assert model.classes == tuple(labels)
    assert_same_model(model, fit(X, y % 2, loss="logistic"))
    np.testing.assert_allclose(fit(X, y % 2, loss="multinomial").predict(X)[:, 1], model.predict(X), atol=0.15)


@pytest.mark.slow
@pytest.mark.parametrize("useful", [10, 1500])
def test_a_wide_sparse_table(useful):
    (X, _), slopes = problems.sparse_problem(30_000, 3000, 1, seed=0), np.zeros((3000, 3))
    slopes[:useful] = np.random.default_rng(0).normal(size=(useful, 3)) * (2 if useful < 100 else 0.4)
    y = drawn(X @ slopes)
    model = fit(X[:25_000], y[:25_000], loss="logistic")
    peer = LogisticRegression(C=0.1).fit(X[:25_000], y[:25_000])
    assert log_loss(y[25_000:], model.predict(X[25_000:])) < 1.03 * log_loss(y[25_000:], peer.predict_proba(X[25_000:]))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda X, y: fit(X, y, loss="logistic").update(X, y + 1), r"one of the classes 0, 1, 2.*got 3 at row"),
        (lambda X, y: fit(X, y % 2, loss="logistic").update(X, y), "0 or 1.*`classes`"),
        (lambda X, y: fit(X, ["ant"] * 200, loss="logistic"), "only the classes"),
        (lambda X, y: fit(X, [*LABELS[y[1:]].tolist(), None], loss="logistic"), "NaN at row 199"),
        (lambda X, y: fit(X, np.arange(200), loss="logistic"), "200 classes"),
        (lambda X, y: fit(X, y, loss="logistic", classes=[0, 0, 1]), "classes must be"),
        (lambda X, y: fit(X, y, classes=[0, 1, 2]), "classes has no meaning"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(ValueError, match=message):
        call(*table(200))
