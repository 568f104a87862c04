"""Dates in any spelling and zone, and calendars that grow with their rows."""

import datetime
import pickle
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from cli_support import predictions, saew, saew_json
from hypothesis import given
from hypothesis import strategies as st

import saew_jax
from saew_jax import backtest, fit
from saew_jax._tables.inputs import dates

pytestmark = pytest.mark.usefixtures("in_tmp_path")
FORMS = "%Y-%m-%d %H:%M:%S", "%Y-%m-%dT%H:%M:%SZ", "%d/%m/%Y %H:%M:%S", "%d.%m.%y %H:%M:%S", "%d %b %y, %I:%M:%S %p"


def rmse(predicted, y):
    return np.sqrt(np.mean((np.asarray(predicted) - y) ** 2))


def noise(rows, sd=1.0):
    return sd * np.random.default_rng(rows).normal(size=rows)


@given(st.datetimes(datetime.datetime(1931, 1, 1), datetime.datetime(2030, 12, 31)), st.sampled_from(FORMS))
def test_text_is_read_as_it_was_written(moment, form):
    found = dates.stamps(pa.array([f"{moment:{form}}", None]), (), ".", dates.Spelling(True, 1931))
    assert found.wall[0] == (moment.replace(microsecond=0) - datetime.datetime(1970, 1, 1)).total_seconds()
    assert np.isnan(found.wall[1]) and not found.stray.any()


@pytest.mark.parametrize(
    ("cell", "meant"),
    [
        ("2024-01-31 23:59:59.997", "2024-01-31 23:59:59.997"),
        ("31/01/2024 23:59:59.997", "2024-01-31 23:59:59.997"),
        ("2024-01-31 24:00", "2024-02-01"),
        ("2024Q3", "2024-07-01"),
        ("2024-03", "2024-03-01"),
        ("2024-W05", "2024-01-29"),
        ("20240131", "2024-01-31"),
        (20240131, "2024-01-31"),
        (45322.3333333, "2024-01-31 08:00"),
        ("8:30 pm", "1970-01-01 20:30"),
        *((cell, None) for cell in ("0000-00-00", "2024-02-30", "2024-13-01", "2024/13/01", "01/13/2024", 20241301, 7)),
    ],
)
def test_odd_cells(cell, meant):
    found = dates.stamps(pa.array([cell]), (), ".", dates.Spelling(True))
    assert (
        found.stray[0] if meant is None else found.wall[0] == pytest.approx(pd.Timestamp(meant).timestamp(), abs=1e-4)
    )


@pytest.mark.parametrize(("first", "last"), [(1935, 1990), (1960, 2019), (1995, 2024), (2005, 2040)])
def test_two_digit_years_make_one_run(first, last):
    days = pd.date_range(str(first), str(last), freq="3D")
    frame, y = pd.DataFrame({"t": days.strftime("%d/%m/%y")}), (days - days[0]).days / 100 + (days.day_of_week == 2)
    with pytest.warns(UserWarning, match="two-digit years"):
        model = fit(frame, y, calendar="t")
    for rows in frame, pd.DataFrame({"t": days}):
        assert rmse(model.predict(rows), y) < 1e-6


@pytest.mark.parametrize("form", ["%m/%d/%Y", "%d/%m/%Y"])
def test_the_order_follows_from_a_regular_series_a_late_day_or_a_flag(form):
    def slope(days, flags=""):
        pd.DataFrame({"t": days.strftime(form), "y": (days - days[0]).days}).to_csv("t.csv", index=False)
        return saew_json("fit t.csv --target y --numeric t", flags)["coefficients"]["t"]

    flag = "--day-first" if form.startswith("%d") else "--month-first"
    assert slope(pd.date_range("2001", periods=40, freq="MS")) == pytest.approx(1)
    assert slope(pd.date_range("2024-03-01", periods=14).repeat(20_000)) == pytest.approx(1)
    assert slope(pd.date_range("2024-03-01", periods=12), flag) == pytest.approx(1)
    assert "--day-first" in saew("fit t.csv --target y --numeric t", status=1).err


@pytest.mark.parametrize("times", [lambda stamps: stamps.strftime("%H:%M"), lambda stamps: stamps.time])
def test_a_time_in_its_own_column_joins_its_date(times):
    stamps = pd.date_range("2024-01-01", periods=2000, freq="h")
    y = 5.0 * (stamps.hour == 8) * (stamps.day_of_week > 4) + np.sin(stamps.hour * np.pi / 12) + noise(2000, 0.1)
    apart, whole = pd.DataFrame({"time": times(stamps), "day": stamps.date}), pd.DataFrame({"day": stamps})
    expected = fit(whole, y, calendar="day").predict(whole)
    np.testing.assert_allclose(fit(apart, y, calendar=["time", "day"]).predict(apart), expected, atol=1e-6)
    assert "time:day sin 1" in fit(apart[["time"]], y, calendar="time").summary()["feature"]


@pytest.mark.parametrize("freq", ["M", "Q", "Y"])
@pytest.mark.parametrize("how", ["start", "end"])
def test_a_period_is_the_same_by_its_first_or_its_last_day(freq, how):
    periods = pd.period_range("1990", periods=60, freq=freq)
    y = np.arange(60) / 9 + np.sin(periods.month**2) + noise(60, 0.1)
    named = {each: pd.DataFrame({"t": periods.to_timestamp(how=each).normalize()}) for each in ("start", "end")}
    model = fit(named[how], y, calendar="t")
    np.testing.assert_array_equal(model.predict(named["start"]), model.predict(named["end"]))
    assert rmse(model.predict(named[how]), y) < 0.12


@pytest.mark.parametrize("unit", ["s", "ms", "ns"])
def test_a_duration_counts_in_seconds(unit):
    seconds = np.arange(200) * 311
    for path, own in ("a.parquet", "us"), ("b.parquet", unit):
        pd.DataFrame({"wait": pd.to_timedelta(seconds, "s").as_unit(own), "y": 2 * seconds}).to_parquet(path)
    assert saew_json("fit a.parquet --target y --numeric wait --out m")["coefficients"] == {"wait": pytest.approx(2)}
    np.testing.assert_allclose(predictions("m b.parquet").prediction, 2 * seconds, atol=1e-6)


def at_eight(zone, start="2024-01-01", days=260):
    stamps = pd.Series(pd.date_range(start, periods=24 * days, freq="h", tz=zone))
    return stamps, 10.0 * (stamps.dt.hour == 8) + noise(len(stamps), 0.1)


def as_text(stamps):
    return stamps.map(pd.Timestamp.isoformat).to_frame("t")


@pytest.mark.parametrize("zone", ["Europe/London", "America/New_York", "Australia/Sydney"])
def test_text_with_offsets_keeps_its_clock_over_a_change_of_season(zone):
    stamps, y = at_eight(zone)
    model = fit(as_text(stamps[:1200]), y[:1200], calendar="t")
    with pytest.warns(UserWarning, match="summer time"):
        assert rmse(model.predict(as_text(stamps[-1200:])), y[-1200:]) < 0.12
        model = model.update(as_text(stamps[1200:]), y[1200:])
    with warnings.catch_warnings(action="error"):
        assert rmse(model.predict(as_text(stamps)), y) < 0.12
    with pytest.warns(UserWarning, match="may be an hour off"):
        model.predict(as_text(stamps.dt.tz_convert("Asia/Tokyo")))


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(("zone", "days"), [("Asia/Kolkata", 30), ("Africa/Lagos", 30), ("UTC", 300)])
def test_text_with_one_offset_takes_the_same_moments_in_other_zones(zone, days):
    stamps, y = at_eight(zone, days=days)
    model = fit(as_text(stamps), y, calendar="t")
    for other in "UTC", "America/St_Johns", *["Europe/Paris"] * (days > 270):
        assert rmse(model.predict(stamps.dt.tz_convert(other).to_frame("t")), y) < 0.12


@pytest.mark.parametrize("zone", ["America/New_York", "+05:30"])
@pytest.mark.parametrize("convert", [pa.table, lambda X: X.convert_dtypes(dtype_backend="pyarrow"), pl.from_pandas])
def test_a_zone_means_the_same_in_any_frame(zone, convert):
    stamps, y = at_eight(zone, days=100)
    model = fit(stamps.to_frame("t"), y, calendar="t")
    for own in zone, "UTC":
        if not (convert is pl.from_pandas and own.startswith("+")):  # which has no such zone
            assert rmse(model.predict(convert(stamps.dt.tz_convert(own).to_frame("t"))), y) < 0.12


DAYS = pd.DataFrame({"t": pd.date_range("2020-03-01", periods=1300)})
SEASONS = 5 * np.cos(np.arange(1300) * 2 * np.pi / 365.25) + 3 * DAYS.t.dt.is_month_end.to_numpy() + noise(1300)


@pytest.mark.parametrize("first", [1, 10, 150])
def test_a_calendar_gains_its_cycles_as_if_it_had_been_fitted_at_once(first):
    model = fit(DAYS[:first], SEASONS[:first], calendar="t")
    assert not any("year" in name for name in model.summary()["feature"])
    model = pickle.loads(pickle.dumps(model)).update(DAYS[first:1000], SEASONS[first:1000])
    assert {"t:year cos 1", "t:month end"} <= set(model.summary()["feature"])
    whole = fit(DAYS[:1000], SEASONS[:1000], calendar="t")
    assert rmse(model.predict(DAYS[1000:]), SEASONS[1000:]) < 1.01 * rmse(whole.predict(DAYS[1000:]), SEASONS[1000:])


@pytest.mark.parametrize("options", [{}, {"refit": False}, {"levels": 3000}, {"keep": "t"}], ids=str)
def test_a_short_stream_uses_no_long_cycle(options):
    """A random walk would pass for part of one, and be continued wildly."""
    rng, options = np.random.default_rng(0), dict(options)
    frame = pd.DataFrame({"t": pd.date_range("2024", periods=24 * 40, freq="h").repeat(8)})
    frame["shop"] = pd.Categorical(rng.integers(options.pop("levels", 2), size=len(frame)))
    y = rng.normal(size=len(frame)).cumsum() / 9 + 3 * (frame.t.dt.hour == 8)
    with warnings.catch_warnings(action="ignore"):
        used = fit(iter([(frame, y)]), calendar="t", **options).summary()["feature"]
    assert "t:trend" in used and not [name for name in used if "year" in name or "month" in name]


def test_a_backtest_is_the_live_loop():
    promised = backtest(DAYS[:420], SEASONS[:420], calendar="t").predictions[340:]
    model, live = fit(DAYS[:340], SEASONS[:340], calendar="t"), []
    for row in range(340, 420):
        live.append(model.forecast(DAYS[row : row + 1])[0])
        model = model.update(DAYS[row : row + 1], SEASONS[row : row + 1])
    np.testing.assert_allclose(live, promised, atol=1e-6)


def test_the_command_names_the_line_of_a_date_that_is_none():
    Path("t.csv").write_text(DAYS.assign(y=SEASONS).to_csv(index=False).replace("2020-03-09", "2020-02-30"))
    assert "line 10, column 't' has '2020-02-30'" in saew("fit t.csv --target y --calendar t", status=1).err
    saew("fit t.csv --target y --calendar t --missing 2020-02-30 --out m")
    assert saew_jax.load("m").filled == {"t:trend": 1}
