"""Frames as they are: text, gaps and odd types, in Python and through the command."""

import datetime
import pickle
import tracemalloc
import warnings
from decimal import Decimal

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from cli_support import predictions, saew, saew_json
from support import assert_same_model, python

import saew_jax
from saew_jax import backtest, fit
from saew_jax.estimators import SAEWClassifier, SAEWRegressor

pytestmark = pytest.mark.usefixtures("in_tmp_path")
NAMES = "size", "size=(missing)", "town=Lyon", "town=NA", "town=Nice", "town=(missing)", "open", "fee"


def homes(rows, seed=0):
    rng = np.random.default_rng(seed)
    size, town = rng.normal(100, 10, rows).round(2), rng.choice(np.array(["Lyon", "Nice", "NA", None]), rows)
    frame = pd.DataFrame({"size": size, "town": town, "open": rng.random(rows) < 0.5, "fee": rng.random(rows).round(2)})
    frame.loc[rng.random(rows) < 0.2, "size"] = np.nan
    y = frame["size"].fillna(70) + 5 * (town == "Nice") + 3 * (town == "NA") - 4 * pd.isna(town) + 2 * frame.open
    return frame, y.to_numpy() + 0.1 * rng.normal(size=rows)


FRAME, y = homes(500)
DECIMALS = [Decimal(f"{fee:.2f}") for fee in FRAME.fee]
KINDS = {
    "objects": FRAME.astype(object).assign(fee=DECIMALS),
    "nullable": FRAME.convert_dtypes(),
    "categorical": FRAME.astype({"town": "category"}),
    "pandas on Arrow": FRAME.assign(fee=DECIMALS).pipe(pa.table).to_pandas(types_mapper=pd.ArrowDtype),
    "pandas, sparse": FRAME.astype({"fee": pd.SparseDtype(float, 0)}),
    "Polars": pl.from_pandas(FRAME.assign(fee=DECIMALS)),
    "Polars with NaN": pl.from_pandas(FRAME, nan_to_null=False).with_columns(pl.col("size").fill_null(np.nan)),
    "Polars categorical": pl.from_pandas(FRAME).cast({"town": pl.Categorical}),
    "Polars enum": pl.from_pandas(FRAME).cast({"town": pl.Enum(["Lyon", "NA", "Nice"])}),
    "Arrow": pa.table(FRAME.assign(fee=DECIMALS)),
    "Arrow dictionary": pa.table(FRAME.astype({"town": "category"})),
    "Arrow batch": pa.record_batch(FRAME),
}


def by_hand(frame):
    towns = [frame.town == town for town in ("Lyon", "NA", "Nice")]
    size = frame["size"].fillna(FRAME["size"].mean())
    return np.column_stack([size, frame["size"].isna(), *towns, frame.town.isna(), frame.open, frame.fee]).astype(float)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("kind", KINDS)
def test_every_kind_gives_the_model_of_an_encoding_by_hand(kind):
    frame, expected = KINDS[kind], fit(by_hand(FRAME), y)
    model = fit(frame, y)
    assert (model.feature_names, model.filled) == (NAMES, FRAME.isna().sum()[["town", "size"]].to_dict())
    turned = frame.select(list(FRAME)[::-1]) if hasattr(frame, "select") else frame[list(FRAME)[::-1]]
    for rows in (turned, FRAME, by_hand(FRAME), pd.DataFrame(by_hand(FRAME), columns=NAMES)):
        np.testing.assert_allclose(model.predict(rows), expected.predict(by_hand(FRAME)), atol=1e-3)
    assert np.mean((model.update(turned, y).predict(FRAME) - y) ** 2) < 0.012
    np.testing.assert_allclose(SAEWRegressor().fit(frame, y).predict(turned), model.predict(frame))


@pytest.mark.filterwarnings("ignore:X column .* has gaps")
def test_one_row_whose_cells_are_all_missing():
    model, blank = fit(FRAME, y), dict.fromkeys(FRAME, [None])  # noqa: RUF024
    expected = model.predict([[FRAME["size"].mean(), 1, 0, 0, 0, 1, FRAME.open.mean(), FRAME.fee.mean()]])
    for library in (pd.DataFrame, pl.DataFrame, pa.table):
        np.testing.assert_allclose(model.predict(library(blank)), expected)


def test_python_and_the_command_read_each_others_models():
    frame = FRAME.assign(code=pd.Categorical(np.where(FRAME.fee < 0.2, None, np.arange(500) % 3)))
    target = y + 9 * (frame.code == 1)
    frame.assign(y=target, code=frame.code.astype(float)).to_csv("data.csv", index=False)
    fit(frame, target).save("from-python", resumable=False)
    saew("fit data.csv --target y --text code --out from-command")
    for path in ("from-python", "from-command"):
        ours = saew_jax.load(path).predict(frame)
        np.testing.assert_allclose(predictions(path, "data.csv").prediction, ours)
        assert np.std(ours - target) < (0.2 if path == "from-python" else 3)  # in a file, NA is a gap


def test_levels_and_gaps_that_come_later_are_learned_and_the_old_model_stays():
    clean = FRAME.dropna()
    first, later = fit(clean, y[clean.index]), FRAME.assign(town=FRAME.town.replace("Lyon", "Metz"))
    names, target = first.feature_names, y + 7 * (later.town == "Metz")
    model = pickle.loads(pickle.dumps(first)).update(later, target)
    assert set(model.feature_names) == {*NAMES, "town=Metz"} and len(model.coef) == len(NAMES) + 1
    assert np.mean((model.predict(later) - target) ** 2) < 0.012
    assert_same_model(first.update(later, target), model)
    assert (first.feature_names, first.filled) == (names, {})
    with pytest.warns(UserWarning, match="'town' has levels that the model does not know") as caught:
        assert np.isfinite(first.predict(later)).all()
    assert caught[0].filename == __file__
    with pytest.warns(UserWarning, match="no room for more"):
        first.update(FRAME.assign(town=[f"t{k % 50}" for k in range(500)]), y)


@pytest.mark.parametrize("chunk", [100, 5000])
def test_a_column_that_starts_empty(chunk):
    frame, target = homes(10_000)
    frame.loc[:5999, "fee"] = np.nan
    target, frame["fee"] = target + 3 * frame.fee.fillna(0.5).to_numpy(), frame.fee + 1e9
    model = fit((frame[k : k + chunk], target[k : k + chunk]) for k in range(0, 10_000, chunk))
    assert np.mean((model.predict(frame) - target) ** 2) < 0.011


def test_a_first_gap_that_comes_late_gets_the_mean_and_not_the_first_value():
    sizes = pd.DataFrame({"size": [1000.0, *range(99)], "town": ["Lyon", "Nice"] * 50})
    model = fit(sizes, sizes["size"])
    later = model.update(sizes[:1].assign(size=np.nan), [sizes["size"].mean()])
    assert later.predict(sizes[:1].assign(size=np.nan)) == pytest.approx(sizes["size"].mean())
    assert np.count_nonzero(later.coef) == 1


def test_rows_sorted_by_target_leak_nothing_through_the_gaps():
    (frame, target), (test, truth) = homes(3000), homes(3000, seed=1)
    frame["fee"], test["fee"] = (
        np.where(each.fee < 0.5, np.nan, value) for each, value in ((frame, target), (test, truth))
    )
    order = np.argsort(target)
    assert np.mean((fit(frame.iloc[order], target[order]).predict(test) - truth) ** 2) < 0.012


def test_a_backtest_fills_no_gap_from_later_rows():
    changed = FRAME.assign(size=FRAME["size"] + 500 * (FRAME.index >= 300))
    ours, other = (backtest(frame, y).predictions for frame in (FRAME, changed))
    np.testing.assert_array_equal(ours[:300], other[:300])
    assert np.mean((ours - y)[200:] ** 2) < 0.015


def test_dates_identifiers_and_lists_are_left_out_with_a_warning():
    extra = {"day": pd.date_range("2024", periods=500), "id": list(map(hex, range(500))), "tags": [[1]] * 500}
    frame = FRAME.assign(**extra, born=datetime.date(2000, 1, 1))
    with pytest.warns(UserWarning, match="left out") as caught:
        assert_same_model(fit(frame, y), fit(FRAME, y))
    assert [str(warning.message).split("'")[1] for warning in caught] == ["day", "id", "tags", "born"]


@pytest.mark.parametrize("library", [pd.DataFrame, pl.from_pandas])
def test_a_blank_is_named_if_the_model_uses_its_column_and_never_saw_one(library):
    clean = FRAME.dropna()
    model = fit(clean, y[clean.index])
    for column in "size", "town":
        with pytest.warns(UserWarning, match=f"'{column}' has gaps, as it never had") as caught:
            model.predict(library(clean[:1].assign(**{column: None})))
        assert len(caught) == 1
    with warnings.catch_warnings(action="error"):
        model.predict(library(clean.assign(fee=np.nan)))
        fit(FRAME, y).predict(library(FRAME.assign(size=np.nan)))
    model.save("m")
    clean.assign(size=None).to_csv("t.csv", index=False)
    assert "'size' has gaps, as it never had" in saew("predict m t.csv").err


@pytest.mark.filterwarnings("ignore:X column '.*' is left out")
@pytest.mark.parametrize("name", ["customer_id", "Unnamed: 0", "rownames", "index", "sale_date"])
def test_numbers_that_are_left_out_keep_their_place_and_keep_uses_them(name):
    frame = pd.DataFrame({name: 40_000 + np.arange(500), "fee": FRAME.fee})
    target = frame.fee + frame[name] / 100
    model = fit(frame, target).update(frame.to_numpy(), target)
    assert model.feature_names == (name, "fee") and model.coef[0] == 0
    np.testing.assert_array_equal(model.predict(frame[["fee"]]), model.predict(frame.to_numpy()))
    np.testing.assert_allclose(fit(frame, target, keep=[name]).coef, [0.01, 1])


def test_keep_takes_columns_and_levels_by_name():
    noise = np.random.default_rng(1).normal(size=500)
    for keep, kept in [("fee", {"fee"}), (["town=Nice", 0], {"town=Nice", "size"}), (["town"], set(NAMES[2:5]))]:
        assert set(fit(FRAME, noise, keep=keep).summary()["feature"]) == kept


@pytest.mark.slow
@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("chunk", [None, 5000])
def test_fifty_thousand_levels_in_bounded_memory(chunk):
    rng = np.random.default_rng(0)
    shop, effects, x = rng.integers(50_000, size=300_000), rng.normal(size=50_000), rng.normal(size=300_000)
    frame, target = pl.DataFrame({"shop": shop, "x": x}).cast({"shop": str}), effects[shop] + 2 * x
    tracemalloc.start()
    chunks = ((frame[k : k + chunk], target[k : k + chunk]) for k in range(0, 300_000, chunk or 1))
    model = fit(chunks) if chunk else fit(frame, target)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 4e8
    assert len(model.coef) == 1 + len(set(shop))
    assert np.mean((pickle.loads(pickle.dumps(model)).predict(frame) - target) ** 2) < 0.1


def test_a_summary_is_a_frame_in_one_call_and_names_stay_text():
    frame = FRAME.rename(columns={"open": "<b>$x$\x1b"})
    model = fit(frame, y)
    table, sd = model.summary().to_pandas().set_index("feature"), by_hand(FRAME).std(0)
    expected = pd.DataFrame({"coefficient": model.coef, "effect": model.coef * sd}, model.feature_names)
    pd.testing.assert_frame_equal(table, expected.loc[table.index], check_names=False)
    assert len(table) == np.count_nonzero(model.coef) and table.effect.abs().is_monotonic_decreasing
    assert pl.DataFrame(model.summary()).equals(model.summary().to_polars())
    for shown in (model, model.summary()):
        assert "&lt;b&gt;$x$" in shown._repr_html_() and "\x1b" not in shown._repr_html_() + repr(shown)
    band = fit(frame, y, loss="quantile", quantile=[0.1, 0.9]).summary()
    assert list(band) == ["feature", "quantile", "coefficient", "effect"] and set(band["quantile"]) == {0.1, 0.9}


def test_plots_and_estimators_load_on_first_use():
    code = "import sys, saew_jax; print('matplotlib' in sys.modules, saew_jax.plot.errors, saew_jax.estimators.__all__)"
    assert python(code).startswith("False <function errors")


def test_the_command_fits_counts_classes_and_limits():
    rng = np.random.default_rng(0)
    frame = FRAME.assign(years=rng.normal(size=500), kind=np.array(["Low", "=Mid", "High"])[np.digitize(y, [80, 105])])
    frame["claims"] = rng.poisson(np.exp(frame.years + frame.open))
    frame, X = frame.replace("NA", "Metz"), FRAME.replace("NA", "Metz")
    frame.to_csv("data.csv", index=False)
    limits = "--keep FEE --nonnegative --no-intercept --holdout 0.2"
    facts = saew_json("fit data.csv --target claims --loss poisson --offset years --ignore kind --out m", limits)
    assert facts["holdout"]["loss"] < 0.8 * facts["holdout"]["baseline_loss"] and facts["intercept"] == 0
    expected = saew_jax.load("m").predict(X, offset=frame.years)
    np.testing.assert_allclose(predictions("m data.csv").prediction, expected)
    fit(X, frame.claims, loss="poisson", offset=frame.years).save("m")
    assert "--offset" in saew("predict m data.csv", status=1).err
    assert len(predictions("m data.csv --offset years")) == 500

    facts = saew_json("fit data.csv --target kind --loss logistic --ignore years,claims --out m")
    assert (facts["loss"], facts["classes"]) == ("multinomial", ["=Mid", "High", "Low"])
    chances = predictions("m data.csv")
    assert list(chances) == ["p(=Mid)", "p(High)", "p(Low)"]
    np.testing.assert_allclose(chances, SAEWClassifier().fit(X, frame.kind).predict_proba(X), atol=1e-6)
    assert "The nearest is 'fee'" in saew("fit data.csv --target claims --keep fees", status=1).err
    assert "line 3, column 'years'" in saew("fit data.csv --target years --loss poisson", status=1).err


def test_the_command_finds_every_class_of_a_sorted_file():
    kind = np.arange(300_000) // 100_000
    pd.DataFrame({"x": kind + np.random.default_rng(0).normal(size=len(kind)), "kind": kind}).to_csv("data.csv")
    assert saew_json("fit data.csv --target kind --loss multinomial")["classes"] == [0, 1, 2]
    assert "--loss multinomial" in saew("fit data.csv --target kind --loss logistic", status=1).err


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda m: m.predict(FRAME.drop(columns="town")), "lacks.*'town'"),
        (lambda m: m.predict(FRAME.assign(fee="high")), "column 'fee' has 'high' at row 0"),
        (lambda m: m.predict(FRAME.assign(fee=np.inf)), "column 'fee' has 'inf' at row 0: infinite"),
        (lambda m: m.predict(np.zeros((1, 4))), "4 columns, but the model has 8"),
        (lambda m: m.predict(np.full((1, 8), np.nan)), "NaN at row 0"),
        (lambda m: fit(FRAME, y, keep=["fees"]), "keep has 'fees'.*nearest is 'fee'"),
        (lambda m: fit(FRAME.assign(**{"town=Nice": 1}), y), "named 'town=Nice'"),
        (lambda m: fit(pl.from_pandas(FRAME).lazy(), y), "lazy frame"),
        (lambda m: fit(FRAME[:0], y[:0]), "X is empty"),
        (lambda m: fit(FRAME[[]], y), "X is empty"),
        (lambda m: saew_jax.aggregate(FRAME, y), "column 'town' has"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(ValueError, match=message):
        call(fit(FRAME, y))
