"""`keep`, `nonnegative` and `intercept=False`, for the solver and the online learners."""

import numpy as np
import pytest
from scipy import optimize, sparse
from scipy.special import expit
from support import NARROW, assert_same_model, linear

import saew_jax
from benchmarks import problems
from saew_jax import fit

pytestmark = pytest.mark.heavy
THETA = np.array([2, -1.5, 0, 1, 0.03, 0, -0.02, 0, 0, 0, 0, 0])
LIMITS = {"keep": [2, 4, 6], "nonnegative": True, "intercept": False}


def correlated(rows, seed=0):
    rng = np.random.default_rng(seed)
    X = rng.normal(size=(rows, NARROW)) + 0.7 * rng.normal(size=(rows, 1)) + 0.3
    return X, 1 + X @ THETA + 0.5 * rng.normal(size=rows)


def exact(loss, X, y, columns, nonnegative=False, intercept=True, **_):
    """The intercept, then all slopes, of a fit without penalty on these columns."""
    Z, found = np.column_stack([np.ones(len(y)), X[:, columns]]), np.zeros(1 + X.shape[1])
    row_losses = {
        "square": lambda p: (p - y) ** 2,
        "logistic": lambda p: np.logaddexp(0, p) - y * p,
        "quantile": lambda p: np.hypot(p - y, 1e-3),
    }[loss]
    bounds = [(None, None) if intercept else (0, 0), *[(0 if nonnegative else None, None)] * len(columns)]
    solution = optimize.minimize(lambda t: row_losses(Z @ t).mean(), np.zeros(Z.shape[1]), bounds=bounds, tol=1e-14)
    found[[0, *(1 + np.array(columns))]] = solution.x
    return found


@pytest.mark.parametrize(("loss", "tolerance"), [("square", 1e-5), ("logistic", 0.03), ("quantile", 0.03)])
@pytest.mark.parametrize("limits", [*({name: value} for name, value in LIMITS.items()), LIMITS], ids=str)
@pytest.mark.parametrize("rows", [3000, 30_000])
def test_a_strong_problem_matches_an_exact_solver(loss, tolerance, limits, rows):
    X, y = correlated(rows)
    y = (np.random.default_rng(1).random(rows) < expit(y)) * 1.0 if loss == "logistic" else y
    model = fit(X, y, loss=loss, **(limits | {"keep": range(NARROW)}))
    np.testing.assert_allclose(
        [model.intercept, *model.coef], exact(loss, X, y, range(NARROW), **limits), atol=tolerance
    )
    chosen = fit(X, y, loss=loss, **limits)
    np.testing.assert_allclose(chosen.coef, model.coef, atol=0.25 if loss == "logistic" else 0.1)
    assert_limits_hold(chosen, X, **limits)


def assert_limits_hold(model, X, keep=(), nonnegative=False, intercept=True):
    assert model.coef.min() >= 0 if nonnegative else np.all(model.coef[..., list(keep)] != 0)
    zero = 0 * X[:1]
    if not intercept:
        assert not np.any(model.intercept)
        np.testing.assert_array_equal(model.forecast(zero), model.predict(zero))


def test_nonnegative_least_squares_with_selection():
    X, y = correlated(3000)
    X[:, 3] = X[:, 1] + 0.5 * X[:, 5]  # it gains from a negative slope on column 1, which it may not have
    y += 2 * X[:, 3]
    expected = optimize.nnls(X - X.mean(0), y - y.mean())[0]
    np.testing.assert_allclose(fit(X, y, nonnegative=True).coef, expected, atol=0.05)


def test_kept_columns_are_unshrunk_beside_those_chosen():
    X, y = correlated(400)
    model = fit(X, y, keep=[2, 4], max_features=4)
    assert np.flatnonzero(model.coef).tolist() == [0, 1, 2, 4]
    np.testing.assert_allclose([model.intercept, *model.coef], exact("square", X, y, [0, 1, 2, 4]), atol=1e-5)


@pytest.mark.parametrize("nonnegative", [False, True])
def test_kept_indicators_that_add_up_to_the_intercept(nonnegative):
    groups, noise = np.arange(600) % 3, np.random.default_rng(0).normal(size=600)
    y = np.array([0, -0.1, 0.1])[groups] + noise
    model = fit(np.eye(3)[groups], y, keep=[0, 1, 2], nonnegative=nonnegative)
    np.testing.assert_allclose(model.predict(np.eye(3)), [y[groups == k].mean() for k in range(3)], atol=1e-6)
    assert abs(model.coef).max() < 1


def test_without_an_intercept_a_constant_column_or_target_counts():
    X, y, theta = linear(500)
    X[:, 0], theta[0] = 4, 0.5
    np.testing.assert_allclose(fit(X, y, intercept=False).coef, theta, atol=0.02)
    assert fit(X, np.full(500, 2.0), intercept=False).coef[0] == pytest.approx(0.5)
    assert not fit(X, np.zeros(500), intercept=False).coef.any()


def crowded():
    X, y, _ = problems.Simulation(rows=12_000, dim=1100, d0=1000, sigma=0.005).draw(0, np.float32)
    return X, y / y.std(), {}


def text_like():
    X, y = problems.sparse_problem(20_000, 3000, 1500, seed=0)
    return sparse.hstack([np.random.default_rng(1).normal(size=(20_000, 3)), X], "csr"), y / y.std(), {}


EXPERTS = {
    "grid": lambda: (*linear(6000, sigma=0.3)[:2], {"refit": False}),
    "crowded": crowded,
    "sparse": text_like,
    "sparse refit": lambda: (*problems.sparse_problem(5000, 3000, 30, seed=0), {}),
}


@pytest.mark.parametrize(
    "expert", ["grid", *(pytest.param(name, marks=pytest.mark.slow) for name in list(EXPERTS)[1:])]
)
@pytest.mark.parametrize("limits", [{"keep": [0, 2, 7]}, {"nonnegative": True, "intercept": False}], ids=str)
def test_every_expert_obeys(expert, limits, tmp_path):
    X, y, options = EXPERTS[expert]()
    y = y - y.mean()
    model = fit(X, y, **limits, **options)
    assert_limits_hold(model, X, **limits)
    if "keep" in limits:
        # A shrunk coefficient would not follow an effect of one standard error.
        Z = sparse.csr_array(X)[:, limits["keep"]].toarray()
        effects = np.std(y - model.predict(X)) / np.linalg.norm(Z, axis=0)
        moved = fit(X, y + Z @ effects, **limits, **options).coef - model.coef
        np.testing.assert_allclose(moved[limits["keep"]], effects, rtol=0.25)
    else:
        clipped = np.maximum(fit(X, y, **options).coef, 0)
        assert np.mean((y - model.predict(X)) ** 2) < 1.05 * np.mean((y - X @ clipped) ** 2)
    model.save(tmp_path / "model")
    assert_same_model(saew_jax.load(tmp_path / "model").update(X[:50], y[:50]), model.update(X[:50], y[:50]))


def test_forecasts_stay_nonnegative_when_a_slope_turns():
    X, y, _ = linear(1000)
    y[520:] -= 5 * X[520:, 1]
    slopes = np.diff(fit(X, y, nonnegative=True).forecast(np.eye(NARROW + 1, NARROW, -1)[[0, 2]]))
    assert slopes == 0


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"keep": [12]}, "keep has 12"),
        ({"keep": [True]}, "keep has True"),
        ({"keep": ["price"]}, "keep has 'price'"),
        ({"keep": [0, 1], "max_features": 1}, "more than max_features"),
        ({"nonnegative": "yes"}, "nonnegative must be"),
        ({"intercept": 0.5}, "intercept must be"),
    ],
)
def test_bad_input(options, message):
    with pytest.raises(ValueError, match=message):
        fit(*linear(20)[:2], **options)
