"""Curves and pairs: what is found, what is left straight, and every way in."""

import json
import pickle
import subprocess
import warnings
import zipfile
from unittest.mock import Mock

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from cli_support import COMMAND, predictions, saew, saew_json
from matplotlib.figure import Figure
from scipy import sparse
from scipy.special import expit, softmax
from sklearn.feature_selection import SelectFromModel
from support import python

from benchmarks.cluster import held_out, partitioned
from saew_jax import backtest, fit, load, plot
from saew_jax._tables.command import training
from saew_jax._tables.engine import config
from saew_jax.estimators import SAEWClassifier, SAEWQuantileRegressor, SAEWRegressor, SAEWTweedieRegressor

pytestmark = [
    pytest.mark.heavy,
    pytest.mark.usefixtures("in_tmp_path"),
    pytest.mark.filterwarnings("error::UserWarning"),
]
BOTH = {"curves": True, "pairs": True}
TIMES = " \N{MULTIPLICATION SIGN} "
NOISE = 0.3


def table(rows, seed=0):
    """Correlated columns. `a` bends, `b` is straight, `c` acts through the town, and `d` and `e` do nothing."""
    rng = np.random.default_rng(seed)
    X = pd.DataFrame(rng.uniform(-1, 1, (rows, 5)) + rng.uniform(-1, 1, (rows, 1)), columns=list("abcde"))
    X["town"] = rng.choice(["Lyon", "Nice", "Pau"], rows)
    signal = 2 * abs(X.a) + X.b + X.c * ((X.town == "Nice") - 1.0 * (X.town == "Pau"))
    return X, signal + NOISE * rng.normal(size=rows), signal.to_numpy()


X, Y, SIGNAL = table(2000)
NEW, _, TRUTH = table(2000, 1)


@pytest.fixture(scope="module")
def model():
    return fit(X, Y, **BOTH)


@pytest.fixture
def small_sample(monkeypatch):
    monkeypatch.setattr(config, "_MOST_SAMPLE_ROWS", 4096)


def kinds(model):
    return dict(zip(model.summary()["feature"], model.summary()["kind"], strict=True))


def excess(model):
    """Over the noise's variance. A linear model has about 17."""
    return np.mean((model.predict(NEW) - TRUTH) ** 2) / NOISE**2


def test_it_finds_the_planted_shapes_and_gives_each_one_line(model):
    assert list(kinds(model).items())[:3] == [("a", "curve"), ("b", "line"), (f"c{TIMES}town", "pair")]
    assert excess(model) < 0.05 < 10 < excess(fit(X, Y))
    found, shares = model.summary(), model.contributions(X)
    np.testing.assert_allclose(np.abs(found["effect"]), [shares[name].std() for name in found["feature"]])
    assert found["coefficient"][:2] == [None, pytest.approx(1, abs=0.03)]
    assert "ramp" not in repr(model) + model._repr_html_() + repr(found)


def test_a_straight_truth_stays_straight_but_for_false_alarms_that_cost_little():
    """About four models in five stay straight, and the share in 24 draws is off by a twelfth."""
    rng, are_straight, ratios = np.random.default_rng(0), [], []
    for rows in [300, 1000, 3000] * 8:
        Z = rng.normal(size=(rows + 2000, 8)) + rng.normal(size=(rows + 2000, 1))
        y = Z[:, :3] @ [2, -1, 0.5] + rng.normal(size=len(Z))
        shaped, linear = fit(Z[:rows], y[:rows], **BOTH), fit(Z[:rows], y[:rows])
        are_straight.append(set(kinds(shaped).values()) == {"line"})
        ratios.append(np.var((shaped.predict(Z) - y)[rows:]) / np.var((linear.predict(Z) - y)[rows:]))
    assert np.mean(are_straight) > 2 / 3 and np.median(ratios) < 1.005 and max(ratios) < 1.15


def test_an_exact_fit_gets_no_shape_from_its_rounding():
    assert kinds(fit(X, 1e6 + 3 * X.b, **BOTH)) == {"b": "line"}
    assert kinds(fit(X, 0 * X.b, **BOTH)) == {}


@pytest.mark.parametrize("wishes", [BOTH, {"curves": True}, {"pairs": True}])
@pytest.mark.parametrize("far", [-1e90, 9999])
def test_beyond_the_range_a_prediction_is_that_at_or_near_its_edge(wishes, far):
    model = fit(X, Y, **wishes)
    for name in "abc":
        reach = 0 if kinds(model).get(name) == "curve" else np.ptp(X[name]) / 2
        edge = np.clip(far, X[name].min() - reach, X[name].max() + reach)
        np.testing.assert_allclose(model.predict(NEW.assign(**{name: far})), model.predict(NEW.assign(**{name: edge})))


def test_names_limit_the_shapes_and_leave_the_other_lines_free():
    model = fit(X, Y, curves="a", pairs=[("town", "c"), ("c", "town")])
    assert excess(model) < 0.05
    assert {name.partition(":")[0] for name in model.feature_names if ":" in name} == {"a", f"town{TIMES}c"}
    assert model.contributions(NEW.assign(b=100))["b"][0] == pytest.approx(100, rel=0.05)


def test_an_array_is_read_by_position():
    Z, y = X.to_numpy()[:, :5].astype(np.float32), abs(X.a) + X.b * X.c
    model = fit(Z, y, curves=[0], pairs=[(1, "x2")])
    framed = fit(pd.DataFrame(Z).add_prefix("x"), y, curves="x0", pairs=[("x1", "x2")])
    np.testing.assert_allclose(model.predict(Z), framed.predict(Z), atol=1e-9)
    assert np.std(model.predict(Z) - y) < 0.06  # a pair is flat in its tails
    with pytest.raises(ValueError, match="X has 4 columns, but the model has 5"):
        model.predict(Z[:, :4])
    Z[1500, 3] = np.nan
    for call in (lambda: fit(Z, y, **BOTH), lambda: model.predict(Z), lambda: backtest(Z, y, curves=True)):
        with pytest.raises(ValueError, match="NaN at row 1500, column 3"):
            call()


def drawn(loss, signal, rng):
    if loss == "logistic":
        return rng.random(len(signal)) < expit(2 * signal - 3)
    if loss == "multinomial":
        return (np.outer(signal - 1.5, [-2, 0, 2]) + rng.gumbel(size=(len(signal), 3))).argmax(1)
    if loss in ("poisson", "tweedie"):
        return rng.poisson(np.exp(signal / 2))
    return rng.gamma(4, np.exp(signal / 2)) if loss == "gamma" else signal + NOISE * rng.standard_t(2, len(signal))


@pytest.mark.parametrize("loss", ["huber", "quantile", "poisson", "tweedie", "gamma", "logistic", "multinomial"])
def test_every_loss_finds_them_and_its_contributions_add_up(loss):
    rng, options = np.random.default_rng(2), {"loss": loss} | ({"quantile": [0.6, 0.5]} if loss == "quantile" else {})
    y, later = drawn(loss, SIGNAL, rng), drawn(loss, TRUTH, rng)
    offset = {"offset": rng.normal(0, 0.1, len(y))} if loss == "poisson" else {}
    model = fit(X, y, **options, **BOTH, **offset)
    assert (kinds(model)["a"], kinds(model)[f"c{TIMES}town"]) == ("curve", "pair")
    total = sum(model.contributions(NEW, **offset).values())
    link = {"logistic": expit, "multinomial": lambda z: softmax(z, 1), "huber": np.array, "quantile": np.array}
    np.testing.assert_allclose(link.get(loss, np.exp)(total), model.predict(NEW, **offset), atol=1e-9)
    if not offset:
        assert held_out(model, NEW, later) < 0.9 * held_out(fit(X, y, **options), NEW, later)


def test_contributions_of_a_linear_model_sum_a_column_s_levels_and_gaps():
    gappy = X.assign(b=X.b.where(X.e < 1))
    model = fit(gappy, Y + 2 * (X.town == "Pau") - (X.town == "Nice"))
    shares = model.contributions(gappy).to_pandas()
    assert {"b", "town", "(mean)"} <= set(shares) <= {*X, "(mean)"}
    np.testing.assert_allclose(shares.sum(axis=1), model.predict(gappy))
    np.testing.assert_allclose(shares.drop(columns="(mean)").mean(), 0, atol=1e-9)
    Z = sparse.random_array((500, 2000), density=0.01, rng=0).tocsr()
    model = fit(Z, Z[:, :200].sum(1))
    np.testing.assert_allclose(sum(model.contributions(Z).values()), model.predict(Z), atol=1e-9)


def test_each_of_many_targets_gets_its_own():
    targets = pd.DataFrame({"first": Y.where(X.e < 1), "second": X.d * X.e + Y - SIGNAL})
    model = fit(iter([(X[:900], targets[:900]), (X[900:], targets[["second", "first"]][900:])]), **BOTH)
    found = model.summary().to_pandas().query("effect > 0.3")
    assert {*zip(found.target, found.feature, strict=True)} == {
        *(("first", name) for name in ("a", "b", f"c{TIMES}town")),
        ("second", f"d{TIMES}e"),
    }
    assert "a[0] a[1]" in " ".join(model.contributions(X).to_pandas())


def test_a_pair_with_a_cycle_of_the_calendar():
    rng, stamps = np.random.default_rng(0), pd.date_range("2024-01-01", periods=2000, freq="h")
    frame = pd.DataFrame({"at": stamps, "heat": rng.uniform(-1, 1, 2000)})
    y = frame.heat * np.sin(stamps.hour / 4) + 0.1 * rng.normal(size=2000)
    for pairs in True, [("at:hour", "heat")], [("at", "heat")]:
        model = fit(frame[:1500], y[:1500], calendar="at", pairs=pairs)
        assert model.summary()["feature"][0] == f"at:hour{TIMES}heat"
        assert np.std(model.predict(frame[1500:]) - y[1500:]) < 0.12


def test_a_sparse_model_of_many_levels():
    frame, y, signal = table(9000)
    shop = np.random.default_rng(3).integers(0, 1500, 9000)
    frame, lift = frame.assign(shop=pd.Categorical(shop)), 2.0 * (shop < 100)
    model = fit(frame[:8000], (y + lift)[:8000], **BOTH)
    assert np.mean((model.predict(frame) - signal - lift)[8000:] ** 2) < NOISE**2 / 2
    np.testing.assert_allclose(model.predict(frame.assign(b=1e90)), model.predict(frame.assign(b=4.5)))


def test_a_stream_that_reuses_its_buffer_gives_the_table_s_model(model):
    def chunks():
        buffer = X[:250].astype({"town": pd.CategoricalDtype(["Lyon", "Nice", "Pau"])})
        for at in range(0, len(X), 250):
            buffer.loc[:] = X[at : at + 250].to_numpy()
            yield buffer, Y.to_numpy()[at : at + 250]

    np.testing.assert_allclose(fit(chunks(), **BOTH).predict(NEW), model.predict(NEW), atol=1e-3)


@pytest.mark.usefixtures("small_sample")
def test_sorted_rows_are_sampled_throughout_a_table_and_warned_of_in_a_stream():
    frame, y, _ = table(12_000)
    frame, y = frame.iloc[order := np.argsort(frame.a)], y.iloc[order]
    assert excess(fit(frame, y, **BOTH)) < 0.02
    assert excess(fit(dd.from_pandas(frame, 7, sort=False), dd.from_pandas(y, 7, sort=False), **BOTH)) < 0.02
    frame.assign(y=y).to_csv("sorted.csv", index=False)
    saew("fit sorted.csv --target y --curves --pairs --out m")
    assert excess(load("m")) < 0.02
    with pytest.warns(UserWarning, match="left the knots of 'a'.* 4,096 earlier rows"):
        fit(((frame[at : at + 1024], y[at : at + 1024]) for at in range(0, len(y), 1024)), **BOTH)


def test_a_dask_array_and_its_lazy_predictions():
    Z, y = X.to_numpy()[:, :5].astype(float), (abs(X.a) + X.b * X.c + Y - SIGNAL).to_numpy()
    model = fit(partitioned(Z, [500] * 4), y, **BOTH)
    assert np.std(model.predict(partitioned(Z, [1000] * 2)).compute() - y) < 1.05 * NOISE


def test_an_update_wakes_a_curve_that_the_first_rows_were_too_few_for():
    y = X.a + 0.1 * abs(X.a) + Y - SIGNAL
    first = fit(X[:40], y[:40], curves=True)
    assert kinds(first)["a"] == "line"
    with pytest.warns(UserWarning, match="knots|first 40 of 2,000 rows") as told:
        later = first.update(X[40:], y[40:])
    assert kinds(later)["a"] == "curve"
    assert any("first 40 of 2,000 rows" in str(each.message) for each in told)


def test_a_backtest_never_looks_ahead_and_survives_a_sentinel():
    frame = X.assign(b=X.b.where(X.index != 1500, 9999))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        run, short = (backtest(frame[:rows], Y[:rows], **BOTH, coverage=0.9) for rows in (2000, 600))
    np.testing.assert_allclose(run.predictions[:600], short.predictions, atol=1e-8)
    np.testing.assert_allclose(run.predictions[:64], backtest(X[:64], Y[:64]).predictions, atol=1e-8)
    errors = (run.predictions - SIGNAL)[1000:]
    assert np.mean(errors**2) < NOISE**2 / 2 and abs(errors).max() < 5
    assert np.mean((run.lower <= Y) & (run.upper >= Y)) == pytest.approx(0.9, abs=0.03)
    assert run.model.rows == 2000


def test_a_saved_model_is_whole_and_needs_no_jax(model):
    model.save("m"), model.save("small", resumable=False), NEW.to_parquet("new.parquet")
    for again in load("m"), load("small"), pickle.loads(pickle.dumps(model)):
        assert again.summary() == model.summary()
        np.testing.assert_array_equal(again.predict(NEW), model.predict(NEW))
    np.testing.assert_allclose(load("m").update(NEW, TRUTH).coef, model.update(NEW, TRUTH).coef, atol=1e-9)
    code = "import sys, pandas, saew_jax as s; s.load('m').contributions(pandas.read_parquet('new.parquet'))"
    assert python(code + "; print('jax' in sys.modules)").strip() == "False"


@pytest.mark.parametrize("damage", [{"knots": [1, 0, 2]}, {"line": 10**6}, {"span": [0]}, {"span": [0, 0]}])
def test_a_damaged_curve_is_refused(model, damage):
    model.save("m")
    with zipfile.ZipFile("m") as whole, zipfile.ZipFile("bad", "w") as bad:
        header = json.loads(whole.read("header.json"))
        next(term for term in header["encoding"]["terms"] if term["kind"] == "curve").update(damage)
        for name in whole.namelist():
            bad.writestr(name, json.dumps(header) if name == "header.json" else whole.read(name))
    with pytest.raises(ValueError, match="malformed"):
        load("bad")


def test_keep_nonnegative_and_inference():
    kept = fit(X, Y, **BOTH, keep="d")
    assert kinds(kept)["d"] == "line"
    found = kept.inference().to_pandas().set_index("feature")
    assert found.p_value["b"] < 1e-9
    rising = fit(X, Y, curves=True, nonnegative=True).contributions(NEW.sort_values("a"))["a"]
    assert np.diff(rising).min() >= -1e-12 and np.ptp(rising) > 1


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"curves": ["aa"]}, "curves has 'aa'.*nearest is 'a'"),
        ({"curves": "town"}, "not a column of numbers"),
        ({"curves": [9]}, "curves has 9, but X has 6 columns"),
        ({"pairs": ("a", "b")}, "a list such as"),
        ({"pairs": [("a", "b", "c")]}, "a list such as"),
        ({"pairs": [("a", "a")]}, "with itself"),
        ({"pairs": True, "nonnegative": True}, "nonnegative"),
        ({"curves": True, "intercept": False}, "intercept=False"),
        ({"curves": True, "refit": False}, "refit=False"),
        ({"curves": True, "X": sparse.eye_array(2000)}, "not a sparse matrix"),
        ({"curves": True, "X": X.assign(**{"a:ramp 1": 1.0})}, "both be named 'a:ramp 1'"),
        ({"curves": True, "sample_weight": 0}, "X is empty"),
    ],
)
def test_what_is_refused(options, message):
    with pytest.raises(ValueError, match=message):
        fit(**{"X": X, "y": Y} | options)


@pytest.mark.parametrize("rows", [1, 2, 5, 30])
def test_few_rows_and_awkward_columns(rows):
    frame = X.astype({"town": "category"}).assign(
        one=1.0, blank=np.nan, flag=X.a > 1.5, huge=1e80 * X.b, tiny=1e-200 * X.c, near=1e15 + X.d
    )
    assert np.isfinite(fit(frame[:rows], Y[:rows], **BOTH).predict(frame)).all()


def test_the_estimators():
    Z = X[list("abcde")].to_numpy()
    y = np.exp(abs(X.a) + X.b * X.c / 2 + (Y - SIGNAL) / 3)
    for estimator, target in [
        (SAEWRegressor(**BOTH), np.log(y)),
        (SAEWQuantileRegressor(**BOTH), np.log(y)),
        (SAEWTweedieRegressor(**BOTH), y),
        (SAEWClassifier(**BOTH), y > y.median()),
    ]:
        assert estimator.partial_fit(Z[:1000], target[:1000]).partial_fit(Z, target).score(Z, target) > 0.88
    assert SelectFromModel(SAEWRegressor(**BOTH), threshold=0.2).fit(Z, np.log(y)).get_support().tolist() == [
        1,
        1,
        1,
        0,
        0,
    ]


def test_the_command(model):
    X.assign(y=Y).to_csv("t.csv", index=False)
    report = saew("fit --curves --pairs t.csv --target y --out m --plot m.png").out
    assert f"c{TIMES}town" in report and "ramp" not in report
    np.testing.assert_allclose(predictions("m t.csv").prediction, model.predict(X), atol=1e-6)
    assert list(saew_json("show m")["effects"]) == model.summary()["feature"]
    assert saew_json("update m t.csv")["effects"]["a"]["kind"] == "curve"
    named = saew_json("fit t.csv --target y --curve 1 --pair c town --holdout 0.2")
    assert named["scores"]["rmse"]["model"] < 1.1 * NOISE
    assert "--curve has 'town'" in saew("fit t.csv --target y --curve town", status=1).err


@pytest.mark.slow
def test_a_pipe_is_sampled_as_a_file_is(model):
    text = X.assign(y=Y).to_csv(index=False)
    command = [*COMMAND, "fit", "-", "--target", "y", "--curves", "--pairs", "--out", "m"]
    subprocess.run(command, input=text, text=True, check=True, capture_output=True)
    np.testing.assert_allclose(load("m").predict(NEW), model.predict(NEW), atol=1e-3)


def test_a_resumed_run_keeps_its_plan(model, monkeypatch):
    X.assign(y=Y).to_csv("t.csv", index=False)
    with monkeypatch.context() as patch:
        patch.setattr(training, "scored", Mock(side_effect=KeyboardInterrupt))
        saew("fit t.csv --target y --curves --pairs --out m", status=130)
    assert "--pairs was True" in saew("fit t.csv --target y --curves --out m --resume", status=1).err
    saew("fit t.csv --target y --curves --pairs --out m --resume")
    np.testing.assert_allclose(load("m").predict(NEW), model.predict(NEW), atol=1e-3)


def test_held_out_rows_have_no_say_in_the_knots():
    X.assign(y=Y, a=X.a.where(X.index < 1900, 50.0)).to_csv("t.csv", index=False)
    saew("fit t.csv --target y --curves --holdout 100 --out m")
    X.assign(y=Y)[:1900].to_csv("head.csv", index=False)
    saew("fit head.csv --target y --curves --out head")
    np.testing.assert_allclose(load("m").predict(NEW), load("head").predict(NEW))


def test_the_picture_shows_the_contributions(model):
    axes = plot.curves(model, most=3, figure=Figure())
    assert [(ax.get_xlabel(), ax.get_ylabel()) for ax in axes][1:] == [("b", ""), ("c", "town")]
    points, shown = axes[0].lines[1].get_data()
    np.testing.assert_allclose(shown, model.contributions(NEW[: len(points)].assign(a=points))["a"], atol=1e-9)
    towns = [label.get_text() for label in axes[2].get_yticklabels()]
    edge = model.contributions(NEW[:3].assign(c=9, town=towns))[f"c{TIMES}town"]
    np.testing.assert_allclose(axes[2].collections[0].get_array()[:, -1], edge, atol=1e-9)
    with pytest.raises(ValueError, match="linear"):
        plot.curves(fit(X, Y))


def test_plain_products_take_few_columns_and_leave_room_for_each_other():
    rng = np.random.default_rng(0)
    Z = rng.uniform(-1, 1, (8000, 8))
    signal = (Z[:, ::2] * Z[:, 1::2]).sum(1)
    model = fit(Z, signal + NOISE * rng.normal(size=8000), pairs=True)
    assert sorted(model.summary()["feature"][:4]) == [f"x{j}{TIMES}x{j + 1}" for j in (0, 2, 4, 6)]
    assert len(model.coef) < 60 and np.var(model.predict(Z) - signal) < 0.01 * NOISE**2
