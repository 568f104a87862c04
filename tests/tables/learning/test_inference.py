"""Debiased estimates and their standard errors, against statsmodels and the truth."""

import pickle
from pathlib import Path

import dask.array as da
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from cli_support import saew_json
from scipy import sparse, stats
from scipy.special import expit

import saew_jax
from benchmarks import inference, planted, problems
from saew_jax import fit
from saew_jax._tables.command.main import main

pytestmark = pytest.mark.heavy
FAMILIES = {
    "square": sm.families.Gaussian(),
    "logistic": sm.families.Binomial(),
    "poisson": sm.families.Poisson(),
    "gamma": sm.families.Gamma(sm.families.links.Log()),
}


def narrow(loss, rows=3000):
    """Correlated columns in units of their own, of which three matter, and uneven noise."""
    X, rng = problems.Simulation(rows, 8, rho=0.7).draw(0)[0], np.random.default_rng(1)
    scores = X @ [0.5, 0, 0, -0.5, 0, 0, 0, 0.4]
    y = {
        "square": scores + X[:, 0] * rng.normal(size=rows),
        "logistic": 1.0 * (rng.random(rows) < expit(scores)),
        "poisson": rng.poisson(np.exp(scores) * rng.gamma(3, 1 / 3, rows)),
        "gamma": rng.gamma(2, np.exp(scores)),
    }
    return X * 10.0 ** np.arange(-3, 5) + 5, y[loss]


def assert_agree(table, X, y, loss="square", **options):
    peer = sm.GLM(y, sm.add_constant(X), FAMILIES[loss], **options).fit(cov_type="HC1")
    np.testing.assert_allclose(table["standard_error"][: X.shape[1]], peer.bse[1:], rtol=0.07)
    assert (abs(table["estimate"][: X.shape[1]] - peer.params[1:]) < 0.3 * peer.bse[1:]).all()


@pytest.mark.parametrize("loss", FAMILIES)
@pytest.mark.parametrize("is_weighted", [False, True])
def test_it_agrees_with_statsmodels(loss, is_weighted):
    X, y = narrow(loss)
    weights = np.random.default_rng(2).uniform(0.2, 3, len(y)) if is_weighted else None
    assert_agree(fit(X, y, loss=loss, sample_weight=weights).inference(), X, y, loss, var_weights=weights)


def test_counts_offsets_and_constraints():
    X, y = narrow("poisson")
    counts, offset = 1 + np.arange(len(y)) % 3, X[:, 3] / 9
    model = fit(X, y, loss="poisson", counts=counts, offset=offset, nonnegative=True, keep=[0, 3, 7])
    assert_agree(model.inference(), X.repeat(counts, 0), y.repeat(counts), "poisson", offset=offset.repeat(counts))


def test_a_stream_a_cluster_a_sparse_table_and_a_file_agree_too():
    X, y = narrow("square", 50_000)
    wide = sparse.hstack([X, sparse.csr_array((len(y), 5000))], "csr")
    first = pickle.loads(pickle.dumps(fit(X[:30_000], y[:30_000])))
    assert_agree(first.inference(), X[:30_000], y[:30_000])
    for model in first.update(X[30_000:], y[30_000:]), fit(da.from_array(X, (4000, 8)), y), fit(wide, y):
        assert_agree(model.inference(), X, y)


def test_the_table():
    X, y = narrow("square")
    table = fit(pd.DataFrame(X).add_prefix("c"), y).inference(level=0.8).to_pandas()
    assert list(table) == ["feature", "estimate", "standard_error", "lower", "upper", "p_value"]
    assert table.feature.tolist() == [f"c{k}" for k in range(8)]
    np.testing.assert_allclose(
        [table.lower, table.upper], stats.norm.interval(0.8, table.estimate, table.standard_error)
    )
    np.testing.assert_allclose(table.p_value, 2 * stats.norm.sf(abs(table.estimate / table.standard_error)))
    band = fit(X, y, loss="quantile", quantile=[0.9, 0.5]).inference()
    assert (band["feature"][:3], band["quantile"][:3]) == (["x0", "x0", "x1"], [0.9, 0.5, 0.9])


def test_what_the_rows_cannot_tell_apart_has_an_infinite_error():
    rng = np.random.default_rng(0)
    frame = pd.DataFrame({"x": rng.normal(size=900), "one": 1.0, "sex": rng.choice(["f", "m"], 900)})
    y = frame.x + (frame.sex == "f") + rng.normal(size=900)
    table = fit(frame, y).inference().to_pandas().set_index("feature")
    assert table.loc["one"].tolist() == [0, np.inf, -np.inf, np.inf, 1]
    reference, level = table.loc[["sex=f", "sex=m"]].itertuples()
    assert level.lower < -1 < level.upper and level.standard_error == pytest.approx(1 / 15, rel=0.1)
    assert reference.standard_error == np.inf
    for exact in 0 * y, 2 * frame.x:
        assert not fit(frame, exact).inference().to_pandas().isna().any(axis=None)


def trial(rows, others, seed=0):
    """The arms are not in the order of their names, and the model would measure them from the last two."""
    rng = np.random.default_rng(seed)
    arms, frame = rng.integers(0, 4, rows), pd.DataFrame(rng.normal(size=(rows, others))).add_prefix("x")
    frame["arm"] = pd.Categorical.from_codes(1 + arms, ["unused", "placebo", "a", "b", "c"])
    return frame, np.array([0, 0, 1, 1])[arms] + frame.x0 + rng.normal(size=rows)


@pytest.mark.parametrize("options", [{}, {"keep": ["arm"]}, {"nonnegative": True}, {"loss": "huber"}])
@pytest.mark.parametrize("others", [1, 500])
def test_levels_are_contrasts_to_the_first_with_rows(options, others):
    frame, y = trial(400, others)
    table = fit(frame, y, **options).inference()
    peer = sm.OLS.from_formula("y ~ x0 + arm", frame.assign(y=y, arm=frame.arm.cat.remove_unused_categories())).fit()
    assert table.references == ["arm=placebo"] and "measured from arm=placebo" in repr(table)
    assert table["standard_error"][-5:-3] == [np.inf, np.inf]
    np.testing.assert_allclose(table["standard_error"][-3:], peer.bse[1:4], rtol=0.4 if others > 1 else 0.15)
    assert (abs(table["estimate"][-3:] - peer.params[1:4]) < peer.bse[1:4] * (1.5 if others > 1 else 0.5)).all()


def test_rows_without_a_level_are_no_part_of_the_reference():
    frame, y = trial(3000, 1)
    other = frame.iloc[:300].assign(arm="new")
    with pytest.warns(UserWarning, match="levels that the model does not know"):
        model = fit(frame, y).update(pd.concat([other.assign(arm=f"new {k}") for k in range(60)]), [*y[:300] + 5] * 60)
    assert model._contents.description.encoding.unlisted.total() > 0
    table = model.inference().to_pandas().set_index("feature")
    np.testing.assert_allclose(table.estimate[["arm=a", "arm=b", "arm=c"]], [0, 1, 1], atol=0.2)


def test_without_an_intercept_one_factor_keeps_all_its_levels():
    frame, y = trial(2000, 1)
    table = fit(frame.assign(side=np.resize(["l", "r"], 2000)), y + 3, intercept=False).inference()
    assert table.references == ["side=l"]
    np.testing.assert_allclose(table["estimate"][2:6], [3, 3, 4, 4], atol=0.2)


@pytest.mark.filterwarnings("error")
def test_a_calendars_cycles_are_factors():
    dates, rng = pd.date_range("2024-01-01", periods=3000, freq="h"), np.random.default_rng(0)
    y = np.sin(dates.hour / 24 * 2 * np.pi) + 0.1 * rng.normal(size=3000)
    table = fit(pd.DataFrame({"at": dates}), y, calendar="at").inference()
    assert table.references == ["at:hour=0", "at:weekday=Mon", "at:weekend hour=0"]
    assert table.to_pandas().set_index("feature").estimate["at:hour=6"] == pytest.approx(1, abs=0.05)


@pytest.mark.parametrize("others", [5, 400])
@pytest.mark.parametrize("used", [0, 3, 4])
def test_columns_that_determine_each_other_are_named_whichever_is_used(others, used):
    rng = np.random.default_rng(0)
    X = rng.normal(size=(200, others + 2)).astype(np.float32)
    X[:, 2] = X[:, 0] - 2 * X[:, 1]
    X[:, 5] = 3 * X[:, 4]
    with pytest.warns(UserWarning, match="infinite: 'x0', 'x1', 'x2', 'x4', 'x5'. "):
        errors = fit(X, X[:, used] + rng.normal(size=200)).inference()["standard_error"]
    assert np.flatnonzero(np.isinf(errors)).tolist() == [0, 1, 2, 4, 5]


@pytest.mark.parametrize(("rows", "dim"), [(300, 150), (200, 300)])
def test_weak_confounders_do_not_make_a_useless_column_significant(rows, dim):
    scores = []
    for rng in map(np.random.default_rng, range(8)):
        X = rng.normal(size=(rows, dim))
        X[:, 0] = X[:, 1:11].sum(1) / 10**0.5 + X[:, 0] / 2
        table = fit(X, 2 / rows**0.5 * X[:, 1:11].sum(1) + rng.normal(size=rows)).inference()
        scores.append(table["estimate"][0] / table["standard_error"][0])
    assert abs(np.mean(scores)) < 1  # it is about 5 if they are left out


@pytest.mark.parametrize("loss", ["logistic", "poisson", "tweedie"])
@pytest.mark.parametrize("others", [1, 300])
def test_a_group_without_events_has_a_one_sided_interval(loss, others):
    rng = np.random.default_rng(0)
    X = np.column_stack([np.arange(300) < 60, rng.normal(size=(300, others))])
    y = (rng.random(300) < 0.5) * (1 - X[:, 0])
    table = fit(X, y, loss=loss).inference()
    exact = np.log(-np.log(0.025) / 30)  # for a Poisson count of zero, where 30 were expected
    exact *= 2 if loss == "tweedie" else 1  # whose events go with the root of the mean
    assert table["lower"][0] == -np.inf and exact - 1.5 < table["upper"][0] < -0.3
    assert np.isfinite(table["lower"][1:]).all()
    flipped = fit(X * [-1, *[1] * others], y, loss=loss).inference()
    assert (flipped["upper"][0], flipped["lower"][0]) == (np.inf, pytest.approx(-table["upper"][0], abs=0.1))


def test_a_reference_without_events_leaves_its_levels_unbounded_above():
    frame, _ = trial(400, 1)
    table = fit(frame, np.random.default_rng(0).poisson(1.0 * (frame.arm != "placebo")), loss="poisson").inference()
    assert table["upper"][-3:] == [np.inf] * 3 and min(table["lower"][-3:]) > 1


@pytest.mark.parametrize(("of_X", "of_y"), [(1e-80, 1e60), (1e80, 1e-90)])
def test_units_change_nothing(of_X, of_y):
    X, y = narrow("square", 300)
    plain, scaled = fit(X, y).inference(), fit(X * of_X, y * of_y).inference()
    np.testing.assert_allclose(scaled["p_value"], plain["p_value"], rtol=1e-4)


@pytest.mark.parametrize("name", ["tissue_gene_expression", "ad_data"])
@pytest.mark.parametrize("method", planted.ESTIMATORS)
@pytest.mark.slow
def test_intervals_cover_on_real_columns(name, method):
    X = planted.design(name)
    ys, thetas = map(np.array, zip(*(planted.planted(X, seed) for seed in range(1000, 1030)), strict=True))
    effects, zeros, _ = planted.interval_scores(np.array([planted.ESTIMATORS[method](X, y) for y in ys]), thetas)
    assert effects > 0.89 and 0.93 < zeros < 0.98


@pytest.mark.parametrize("loss", ["logistic", "poisson"])
def test_a_rare_level_without_events_is_no_discovery(loss):
    rng = np.random.default_rng(0)
    X = np.eye(101)[rng.integers(101, size=5000)][:, 1:]
    p_values = np.array(fit(X, 1.0 * (rng.random(5000) < 0.02), loss=loss).inference()["p_value"])
    assert np.mean(p_values < 0.05) < 0.1


@pytest.mark.parametrize("name", ["uneven noise", "weights", "logistic", "Poisson", "300 x 1,000"])
@pytest.mark.slow
def test_intervals_cover(name):
    effects, zeros = inference.DESIGNS[name].coverage(range(100, 112))
    assert effects > 0.88 and 0.93 < zeros < 0.98


@pytest.mark.usefixtures("in_tmp_path")
def test_the_command_prints_them(capsys):
    X, y = narrow("square")
    pd.DataFrame(X).add_prefix("x").assign(one=1, y=y).to_csv("a.csv", index=False)
    assert main(["fit", "a.csv", "--target", "y", "--inference", "--out", "m"]) == 0
    out = capsys.readouterr().out
    assert "std. error" in out and "x7 (1.00)" in out
    assert [list(each) for each in saew_json("show m --inference")["credible_sets"]] == [["x0"], ["x3"], ["x7"]]
    assert_agree(pd.DataFrame(saew_json("show m --inference")["inference"]).to_dict("list"), X, y)


@pytest.mark.usefixtures("in_tmp_path")
@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--target kind --loss multinomial --inference", "over two classes"),
        ("--target kind --loss logistic --inference", "over two classes"),
        ("--target kind --loss logistic --max-lag 2", "over two classes"),
        ("--target y --text id --max-levels 5000 --inference", "up to 4,096 columns"),
        ("--target y --cluster kind --max-lag 2", "not both"),
        ("--target y --cluster kind --scheduler here", "does not run with --scheduler"),
        ("--target y --cluster knid", "for --cluster"),
        ("--target y --cluster gappy", "label of its cluster"),
    ],
)
def test_the_command_refuses_before_it_learns(flags, message, capsys):
    rows = np.arange(4200)
    columns = {"id": rows, "kind": np.resize(list("uvw"), 4200), "gappy": ["NA", *rows[1:] % 9], "y": rows % 7}
    pd.DataFrame(columns).to_csv("a.csv", index=False)
    assert main(["fit", "a.csv", "--out", "m", *flags.split()]) == 1
    assert message in capsys.readouterr().err and not Path("m").exists()


@pytest.mark.usefixtures("in_tmp_path")
def test_a_refusal_that_needs_the_rows_loses_no_fit(capsys):
    pd.DataFrame({"x": np.arange(50) % 7, "y": np.arange(50) % 5}).to_csv("a.csv", index=False)
    assert main(["fit", "a.csv", "--target", "y", "--max-lag", "40", "--out", "m"]) == 1
    out, error = capsys.readouterr()
    assert "Strongest features" in out and "--max-lag must be" in error and saew_jax.load("m").rows == 50


def without_state(X, y, path):
    fit(X, y).save(path, resumable=False)
    return saew_jax.load(path)


@pytest.mark.parametrize(
    ("model", "message"),
    [
        (without_state, "resumable=False"),
        (lambda X, y, _: fit(X, np.arange(len(y)) % 3, loss="logistic"), "over two classes"),
        (lambda X, y, _: fit(X, y, refit=False), "refit=False"),
        (lambda X, y, _: fit(X[:1], y[:1]), "2 rows for each"),
        (lambda X, y, _: fit(sparse.eye_array(5000, format="csr"), np.arange(5000) % 2), "up to 4,096 columns"),
    ],
)
def test_what_cannot_work_is_refused(model, message, tmp_path):
    with pytest.raises(ValueError, match=message):
        model(*narrow("square", 100), tmp_path / "m").inference()


@pytest.mark.parametrize("level", [0, 95, "0.9", True])
def test_a_bad_level(level):
    with pytest.raises(ValueError, match="level must be"):
        fit(*narrow("square", 50)).inference(level)
