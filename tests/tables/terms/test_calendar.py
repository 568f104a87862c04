"""Dates as cycles and a trend, against pandas' own calendar and the truth."""

import io
import pickle
import warnings

import dask.dataframe as dd
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

import saew_jax
from saew_jax import fit
from saew_jax._tables.command.main import main
from saew_jax._tables.inputs import frames
from saew_jax._tables.model.model import contents
from saew_jax._tables.terms.encoded import Encoded
from saew_jax.estimators import SAEWRegressor

ZONE, TRAIN = "Europe/Paris", 2400


def hourly(rows=3600, zone=ZONE):
    """A wave by the wall clock, which is put forward in the training rows, a weekend and a trend. The noise is 1."""
    stamp, rng = pd.Series(pd.date_range("2024-01-15", periods=rows, freq="h", tz=zone)), np.random.default_rng(0)
    frame, hour = pd.DataFrame({"x": rng.normal(size=rows), "stamp": stamp}), stamp.dt.hour
    signal = frame.x + 5 * np.sin(hour * np.pi / 12 + 1) + 4 * (hour == 8) - 3 * (stamp.dt.day_of_week > 4)
    return frame, signal + np.arange(rows) / 500 + rng.normal(size=rows)


X, y = hourly()


@pytest.fixture(scope="module")
def model():
    return fit(X[:TRAIN], y[:TRAIN], calendar=["stamp"])


def later_error(predictions):
    return np.mean((np.asarray(predictions) - y[TRAIN:]) ** 2)


def test_terms_mean_what_pandas_says():
    seconds = np.random.default_rng(0).integers(-(10**9), 2 * 10**9, 2000)  # pytz has no summer time past 2037
    stamp = pd.Series(pd.to_datetime(seconds, unit="s", utc=True)).dt.tz_convert("America/New_York")
    minutes = pd.DataFrame({"t": pd.date_range("2024", periods=9, freq="min", tz="America/New_York")})
    encoding = contents(fit(minutes, np.arange(9), calendar="t")).description.encoding
    values = Encoded(frames.of(stamp.to_frame("t")), encoding.copy()).part(slice(0, 2000))
    found, clock = pd.DataFrame(values, columns=encoding.labels), stamp.dt
    day = (clock.hour + clock.minute / 60 + clock.second / 3600) / 24
    expected = {
        "hour=8": clock.hour == 8,
        "weekday=Mon": clock.day_name() == "Monday",
        "weekend hour=23": (clock.day_of_week > 4) & (clock.hour == 23),
        "month start": clock.day == 1,
        "month end": clock.day == clock.days_in_month,
        "month=Feb": clock.month == 2,
        "day sin 2": np.sin(4 * np.pi * day),
        "month cos 1": np.cos(2 * np.pi * (clock.day - 1 + day) / clock.days_in_month),
        "year sin 1": np.sin(2 * np.pi * (clock.day_of_year - 1 + day) / (365 + clock.is_leap_year)),
    }
    for term, values in expected.items():
        np.testing.assert_allclose(found[f"t:{term}"], values, atol=1e-9)


def test_later_rows_come_near_the_noise_under_readable_names(model):
    assert later_error(model.predict(X[TRAIN:])) < 1.1
    assert {"stamp:trend", "stamp:hour=8", "stamp:weekend", "stamp:day cos 1"} <= set(model.summary()["feature"])


@pytest.mark.parametrize(
    ("step", "rows", "cycles"),
    [
        ("15min", 100, ""),
        ("h", 100, "hour"),
        ("h", 400, "hour weekday"),
        ("D", 100, "weekday"),
        ("B", 600, "weekday month"),
        ("W", 120, "month"),
        ("MS", 36, "month"),
        ("YS", 30, ""),
    ],
)
def test_the_span_and_the_step_choose_the_cycles(step, rows, cycles):
    frame = pd.DataFrame({"t": pd.date_range("2001-01-01", periods=rows, freq=step, tz=ZONE)})
    model = fit(frame.sample(frac=1, random_state=0), np.arange(rows), calendar="t")
    names = np.delete(model.feature_names, contents(model).description.config.constraints.barred)
    assert [
        each for each in ("hour", "weekday", "month") if any(f"t:{each}=" in name for name in names)
    ] == cycles.split()


FORMS = {
    "UTC": lambda stamp: stamp.dt.tz_convert("UTC"),
    "Tokyo": lambda stamp: stamp.dt.tz_convert("Asia/Tokyo"),
    "naive": lambda stamp: stamp.dt.tz_localize(None),
    "seconds": lambda stamp: stamp.dt.as_unit("s"),
    "objects": lambda stamp: stamp.astype(object),
    "text": lambda stamp: stamp.map(pd.Timestamp.isoformat),
    "text in UTC": lambda stamp: stamp.dt.tz_convert("UTC").dt.strftime("%Y-%m-%dT%H:%MZ"),
    "periods": lambda stamp: stamp.dt.tz_localize(None).dt.to_period("h"),
    "Arrow inside pandas": lambda stamp: stamp.astype(pd.ArrowDtype(pa.timestamp("us", ZONE))),
}


@pytest.mark.parametrize("form", FORMS)
def test_the_same_moments_in_any_form_are_predicted_alike(model, form):
    other = X.assign(stamp=FORMS[form](X.stamp))
    np.testing.assert_allclose(pickle.loads(pickle.dumps(model)).predict(other), model.predict(X))


@pytest.mark.parametrize("convert", [pd.DataFrame, pl.from_pandas, pa.Table.from_pandas])
@pytest.mark.parametrize("kind", ["aware", "naive", "dates"])
def test_gaps_in_any_frame(convert, kind):
    stamp = {"aware": X.stamp, "naive": X.stamp.dt.tz_localize(None), "dates": X.stamp.dt.date}[kind]
    frame, kept = X.assign(stamp=stamp.mask(np.arange(len(y)) % 50 == 0)), np.arange(TRAIN) % 700 < 500
    found = fit(convert(frame[:TRAIN][kept].reset_index(drop=True)), y[:TRAIN][kept].to_numpy(), calendar="stamp")
    assert found.filled == {"stamp:trend": 36}
    assert later_error(found.predict(convert(X.assign(stamp=stamp)[TRAIN:]))) < (16 if kind == "dates" else 1.15)


def test_updates_streams_forecasts_and_estimators(model):
    assert (
        later_error(fit(X[:400], y[:400], calendar="stamp").update(X[400:TRAIN], y[400:TRAIN]).predict(X[TRAIN:])) < 1.1
    )
    days = ((X[start : start + 24], y[start : start + 24]) for start in range(0, TRAIN, 24))
    assert later_error(fit(days, calendar="stamp").predict(X[TRAIN:])) < 1.2
    assert later_error(saew_jax.backtest(X, y, calendar="stamp").predictions[TRAIN:]) < 1.1
    estimator = SAEWRegressor(calendar=["stamp"]).fit(X[:TRAIN], y[:TRAIN])
    np.testing.assert_array_equal(estimator.predict(X), model.predict(X))
    assert estimator.feature_importances_.shape == (2,) and estimator.feature_importances_.min() > 0.9


@pytest.mark.heavy
def test_dask():
    frame, target = hourly(50_000)
    parts = dd.from_pandas(frame.assign(y=target)[:48_000], 12)
    found = fit(parts[["x", "stamp"]], parts.y, calendar="stamp")
    predictions = found.predict(dd.from_pandas(frame[48_000:], 2)).compute()
    assert np.mean((predictions - target[48_000:]) ** 2) < 1.1


FILES = {
    "offsets.csv": lambda frame, path: frame.to_csv(path, index=False),
    "day first.csv": lambda frame, path: frame.to_csv(path, index=False, date_format="%d/%m/%Y %H:%M"),
    "twelve hours.csv": lambda frame, path: frame.to_csv(path, index=False, date_format="%b %d, %Y %I:%M %p %z"),
    "zoned.parquet": lambda frame, path: frame.to_parquet(path),
    "sheet.xlsx": lambda frame, path: frame.assign(stamp=frame.stamp.dt.tz_localize(None)).to_excel(path, index=False),
}


@pytest.mark.usefixtures("in_tmp_path")
@pytest.mark.parametrize("name", FILES)
def test_the_command_gives_the_librarys_model_and_repeats_it(model, name, capsys):
    FILES[name](X.assign(y=y)[:TRAIN], name)
    assert main(["fit", name, "--target", "y", "--calendar", "stamp", "--out", "m"]) == 0
    np.testing.assert_allclose(saew_jax.load("m").predict(X), model.predict(X), atol=1e-6)
    model.save("m")
    X.assign(stamp=X.stamp.dt.tz_convert("America/St_Johns")).to_csv("new.csv", index=False)
    capsys.readouterr()
    assert main(["predict", "m", "new.csv"]) == 0
    np.testing.assert_allclose(
        pd.read_csv(io.StringIO(capsys.readouterr().out)).prediction, model.predict(X), atol=1e-6
    )


@pytest.mark.usefixtures("in_tmp_path")
def test_the_command_refuses_what_is_no_date(capsys):
    X.assign(y=y, n=20241315).to_csv("a.csv", index=False)
    for column, message in ("n", "'20241315': not a date"), ("y", "another part"), ("stump", "nearest is 'stamp'"):
        assert main(["fit", "a.csv", "--target", "y", "--calendar", column]) == 1
        assert message in capsys.readouterr().err


@pytest.mark.parametrize("form", ["naive", "text"])
def test_a_dropped_date_points_to_it(form):
    with pytest.warns(UserWarning, match="'stamp' is left out.*calendar="):
        fit(X.assign(stamp=FORMS[form](X.stamp)), y)
    with warnings.catch_warnings(action="error"):
        fit(X.assign(stamp=FORMS[form](X.stamp)), y, calendar="stamp")


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda m: fit(X, y, calendar="stump"), "lacks.*'stump'"),
        (lambda m: fit(X, y, calendar="x"), "'x' has .*: not a date"),
        (lambda m: fit(X, y, calendar=True), "name of a column"),
        (lambda m: fit(X[["x"]].to_numpy(), y, calendar=[0]), "must be a frame"),
        (lambda m: fit(X.assign(stamp=pd.NaT), y, calendar="stamp"), "no date in the first rows"),
        (lambda m: m.predict(X.assign(stamp="01/02/2024")), "row 0: not a date"),
        (lambda m: m.predict(X[["x"]]), "lacks.*'stamp'"),
    ],
)
def test_bad_input(model, call, message):
    with pytest.raises(ValueError, match=message):
        call(model)
