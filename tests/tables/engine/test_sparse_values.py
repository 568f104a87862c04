"""The sparse learner on each kind of value and loss, beside batch fits, and its parts beside plain NumPy."""

import numpy as np
import pytest
from scipy import sparse, stats
from sklearn.linear_model import Ridge

import saew_jax
from benchmarks import problems, sparse_kinds, sparse_peers, sparse_tables
from benchmarks.tasks import mean_loss
from saew_jax._losses.base import FIRST_SMOOTHING
from saew_jax._losses.square import Square
from saew_jax._tables.engine import config, threads
from saew_jax._tables.engine.constraints import Constraints
from saew_jax._tables.engine.sparse import State, active, prior, ridge
from saew_jax._tables.engine.sparse.page import Page, Products

pytestmark = pytest.mark.heavy


def split(table):
    """The training rows, and the held-out loss of coefficients and an intercept."""
    train, test = problems.split(len(table.y), 0)
    X, y = table.X[test], table.y[test]
    return table._replace(X=table.X[train], y=table.y[train]), lambda *model: mean_loss(
        {"loss": table.loss}, X @ model[0] + model[1], y
    )


def fitted(table):
    model = saew_jax.fit(table.X, table.y, loss=table.loss)
    return model.coef, model.intercept


def test_the_prior_finds_the_mixture_and_gives_its_posterior_mean():
    rng = np.random.default_rng(0)
    c, scale = rng.lognormal(3, 1, 20_000), rng.lognormal(size=20_000)
    m = rng.normal(size=20_000) * (rng.random(20_000) < 0.2) / scale + rng.normal(size=20_000) / c**0.5
    evidence, mixtures = prior.Cavities(c * m * m, c, np.ones(len(c))), prior.FIRST_MIXTURES
    for _ in range(10):
        found, odds = prior.fitted(mixtures, np.full(2, 30.0), np.stack([0 * scale + 1, scale]), evidence)
        mixtures = found.weights
    assert found.trust[1] == 1 and found.weights[1] @ found.variances[1] == pytest.approx(0.2, rel=0.1)
    variances = found.variances[1, :, None] / scale**2
    w = found.weights[1, :, None] * stats.norm.pdf(m, 0, np.sqrt(variances + 1 / c))
    exact = np.sum(w * variances / (variances + 1 / c), 0) / w.sum(0)
    errors = (found.shares(*odds).kept - exact) * m * c**0.5  # of the means, in standard errors: what the cells cost
    assert np.sqrt(np.mean(errors**2)) < 0.025 and abs(errors).max() < 0.35


@pytest.mark.parametrize("dense", [[], [0, 17, 59]])
@pytest.mark.parametrize("columns", [slice(None), slice(1), slice(-1, None)], ids=["spread", "first", "last"])
@pytest.mark.parametrize("rows", [50, 5000])
def test_a_pages_products_are_those_of_its_table_in_halves_or_whole(monkeypatch, rows, columns, dense):
    monkeypatch.setattr(threads, "WORTH_SHARING_SPARSE", 2000)
    rng, X = np.random.default_rng(0), np.zeros((rows, 60))
    X[:, columns] = (rng.normal(size=X.shape) * (rng.random(X.shape) < 0.5))[:, columns]
    table = Products.of(sparse.csr_array(X), np.array(dense, int), block := rng.normal(size=(rows, len(dense))))
    X[:, dense], (theta, base), factors = block, rng.normal(size=(2, 60)), rng.normal(size=rows)
    assert len(table.parts) == 1 + (rows == 5000)
    for products, Z in (table, X), (table.squared(), X**2), (table.head(7), X[:7]):
        np.testing.assert_allclose(products.times(theta), Z @ theta, atol=1e-10)
        np.testing.assert_allclose(products.sums(factors[: len(Z)], base), base + factors[: len(Z)] @ Z, atol=1e-10)


def test_steps_reach_the_minimum_of_a_page_its_past_and_the_penalties():
    rng, (_, past, estimate) = np.random.default_rng(0), State.blank(30)
    Z, y, w = sparse.random_array((200, 30), density=0.2, rng=rng, format="csr"), rng.normal(size=200), rng.random(200)
    e, p, means, prior_variance = rng.random((4, 30))
    past = past._replace(evidence=e, precision=p, means=means, at_means=2.0, curvature=50.0)
    table = Products.of(Z, np.zeros(0, int), np.zeros((200, 0)))
    page = Page(table, table.squared(), y, w, 1 + 0 * w)
    objective = ridge.Objective(Square(), FIRST_SMOOTHING, page, past, Constraints())
    estimate, made = estimate._replace(prior_variance=prior_variance).at_precision(p + w @ Z**2), np.zeros(200)
    for _ in range(20):
        estimate, made, *_ = ridge.step(objective, estimate, made, w * (made - y), w, np.ones(30, bool))
    rows, weights = np.column_stack([np.ones(201), np.vstack([Z.toarray(), means])]), np.append(w, 50)
    hessian = rows.T * weights @ rows + np.diag(np.append(0, p + 1 / prior_variance))
    exact = np.linalg.solve(hessian, rows.T * weights @ np.append(y, 2) + np.append(0, e))
    np.testing.assert_allclose(np.append(estimate.intercept, estimate.theta), exact, atol=1e-7)


@pytest.mark.parametrize("loss", ["square", "quantile", "huber", "logistic", "poisson", "gamma"])
def test_a_few_wild_rows_do_not_stall_the_others(loss):
    for rng in map(np.random.default_rng, range(8)):
        others = sparse.random_array((2500, 2500), density=0.02, rng=rng, data_sampler=rng.standard_normal)
        useful, sizes = rng.normal(size=(2500, 3)), np.where(np.arange(2500) < 6, 1e4, 1)
        signal, noise = useful @ [1, -1, 0.5], rng.normal(size=2500)
        y = {
            "logistic": signal + rng.logistic(size=2500) > 0,
            "poisson": rng.poisson(np.exp(signal)),
            "gamma": np.exp(signal) * rng.gamma(2, 0.5, 2500),
        }.get(loss, signal + noise)
        coef = saew_jax.fit(sparse.hstack([useful, others * sizes[:, None]], "csr"), y, loss=loss).coef
        assert np.count_nonzero(coef) < 20
        np.testing.assert_allclose(coef[:3], [1, -1, 0.5], atol=0.25)


@pytest.mark.parametrize("kind", sparse_kinds.KINDS)
@pytest.mark.parametrize("loss", ["square", "logistic"])
def test_every_kind_of_value_is_level_with_a_tuned_ridge(kind, loss):
    table, held_out = split(sparse_kinds.draw(kind, loss, 0.7, 3, 8000, 1500))
    assert held_out(*fitted(table)) < 1.03 * held_out(*sparse_peers.ridge(table, held_out).model)


@pytest.mark.parametrize("mean", [0.3, 1000, 1e6])
def test_counts_of_any_size_come_near_their_noise_and_add_up(mean):
    table, held_out = split(sparse_kinds.draw("raw counts", "poisson", 0.3, 3, 15_000, 1500, mean))
    coef, intercept = fitted(table)
    assert held_out(coef, intercept) < 1.15
    assert np.exp(table.X @ coef + intercept).sum() == pytest.approx(table.y.sum(), rel=1e-4)


def test_amounts_in_units_of_their_own():
    table, held_out = split(sparse_kinds.draw("log-normal amounts", "square", 0.3, 3, 15_000, 1500))
    units = 10 ** np.random.default_rng(0).uniform(-4, 4, 1500)
    coef, intercept = fitted(table._replace(X=table.X @ sparse.diags_array(units)))
    assert held_out(coef * units, intercept) < 1.01 * held_out(*fitted(table))


@pytest.mark.parametrize(("levels", "rows"), [(1200, 20), (5000, 3)])
def test_a_number_that_varies_with_a_level(levels, rows):
    rng = np.random.default_rng(levels)
    level, effects = rng.integers(levels, size=levels * rows), 2 * rng.normal(size=levels)
    number = effects[level] + rng.normal(size=len(level))
    X = sparse.hstack([number[:, None], sparse.eye_array(levels, format="csr")[level]], "csr")
    table, held_out = split(sparse_tables.Table(X, effects[level] + number / 2 + rng.normal(size=len(level)), "square"))
    peer = Ridge().fit(table.X, table.y)
    assert held_out(*fitted(table)) < 1.03 * held_out(peer.coef_, peer.intercept_)


@pytest.mark.parametrize(("loss", "most"), [("square", 1.5), ("logistic", 1.1), ("poisson", 1.3)])
def test_pages_with_far_fewer_rows_than_columns_stay_near_the_batch(loss, most, monkeypatch):
    """Each could be fitted exactly, and leaves rows that are sure of their class."""
    table, held_out = split(sparse_kinds.draw("raw counts", loss, 1, 3, 10_000, 5000))
    whole = held_out(*fitted(table))
    monkeypatch.setattr(config, "_PAGE_ENTRIES", table.X.nnz // 40)
    assert held_out(*fitted(table)) < most * whole


@pytest.mark.slow
def test_strong_effects_with_two_rows_each():
    table, held_out = split(sparse_tables.TABLES["star"]())
    assert held_out(*fitted(table)) < 1.03 * held_out(*sparse_peers.ridge(table, held_out).model)


@pytest.mark.parametrize(
    "options",
    [{}, {"loss": "logistic"}, {"half_life": 4000}, {"nonnegative": True}, {"intercept": False}, {"keep": [0, 2998]}],
    ids=str,
)
def test_columns_that_a_page_lacks_may_sit_it_out(options, monkeypatch):
    table, loss = split(sparse_kinds.draw("dense beside indicators", options.get("loss", "square"), 0.3, 0, 8000, 3000))
    monkeypatch.setattr(config, "_PAGE_ENTRIES", table.X.nnz // 16)
    whole = saew_jax.fit(table.X, table.y, **options)
    monkeypatch.setattr(active, "_SPACED", 100)
    found = saew_jax.fit(table.X, table.y, **options)
    assert not np.array_equal(found.coef, whole.coef)
    assert loss(found.coef, found.intercept) == pytest.approx(loss(whole.coef, whole.intercept), rel=0.03)
    assert found.coef.min() >= 0 or not options.get("nonnegative")


@pytest.mark.parametrize("loss", ["square", "logistic"])
def test_blocks_and_threads_change_only_the_rounding(loss, monkeypatch):
    table = sparse_kinds.draw("tf-idf", loss, 0.3, 0, 6000, 3000)
    monkeypatch.setattr(config, "_PAGE_ENTRIES", 60_000)
    whole = fitted(table)
    monkeypatch.setattr(threads, "_ENTRIES", 256)
    monkeypatch.setattr(threads, "WORTH_SHARING_SPARSE", 1000)
    np.testing.assert_allclose(np.append(*fitted(table)), np.append(*whole), atol=1e-6)


def test_a_near_tie_between_the_scales_moves_the_shares_little():
    """If one of them took all, each sweep could undo the last."""
    rng = np.random.default_rng(0)
    c, scale, effects, errors = (
        rng.lognormal(1, 1, 20_000),
        rng.lognormal(0, 0.3, 20_000),
        *rng.normal(size=(2, 20_000)),
    )
    trusts = []
    for power in np.linspace(0, 1, 101):
        cavities = prior.Cavities((effects / scale**power * c**0.5 + errors) ** 2, c, np.ones(len(c)))
        found, _ = prior.fitted(prior.FIRST_MIXTURES, np.full(2, 100.0), np.stack([scale, scale**0]), cavities)
        trusts.append(found.trust[0])
    assert (trusts[0], trusts[-1]) == (0, 1) and abs(np.diff(trusts)).max() < 0.2


def test_a_barely_seen_column_has_the_prior_variance_of_any_other():
    """Rows that are fitted perfectly leave a precision of all but zero."""
    c = np.append(np.random.default_rng(0).lognormal(3, 1, 1000), 10.0 ** -np.arange(8, 40, 4))
    odds = prior.fitted(prior.FIRST_MIXTURES, np.ones(1), np.ones((1, len(c))), prior.Cavities(c, c, 1 + 0 * c))[1][0]
    np.testing.assert_allclose((odds / c)[1000:], (odds / c)[1000], rtol=1e-3)
