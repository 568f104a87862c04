"""Models of every kind of column in `fixtures/version3/columns.pickle.xz`: that release ran this file."""

import contextlib
import lzma
import pickle
import sys
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
from cli_support import predictions, saew

import saew_jax

ROWS, LEARNED = 600, 400
_rng = np.random.RandomState(0)
_days = pd.date_range("2023-01-01", periods=ROWS)
_hours = pd.date_range("2024-02-01", periods=ROWS, freq="5h", tz="Europe/Paris")
_length, _late = _rng.normal(40, 6, ROWS).round(1), np.arange(ROWS) >= LEARNED
_town = np.array(["Lyon", "Nice", "Pau", "NA", "Metz"])[_rng.randint(4, size=ROWS) + _late * _rng.randint(2, size=ROWS)]
_grade = np.array(["1.5", "2.5", "3"])[_rng.randint(3, size=ROWS)]
TABLE = pd.DataFrame(
    {
        "customer_id": np.arange(ROWS),
        "length": [f"{each} mm" for each in _length],
        "rain": np.where(_rng.rand(ROWS) < 0.1, -99, _rng.gamma(2, size=ROWS).round(2)),
        "late_gaps": np.where(_late & (np.arange(ROWS) % 9 == 0), np.nan, _rng.normal(5, 1, ROWS).round(2)),
        "town": np.where(_late & (np.arange(ROWS) % 11 == 0), None, _town),
        "grade": _grade,
        "sold": _days.strftime("%d/%m/%y"),
        "day": _days,
        "zoned": _hours,
        "text": _hours.map(pd.Timestamp.isoformat),
        "utc": _hours.tz_convert("UTC").map(pd.Timestamp.isoformat),
    }
)
Y = _length / 2 + TABLE.rain.clip(0) + 2 * (_town == "Nice") + 3 * (_town == "NA") + (_grade == "2.5")
Y += np.arange(ROWS) / 100 + 2 * (_hours.hour > 12) + 2 * (_days.day_of_week > 4) + 0.1 * _rng.normal(size=ROWS)
Y += TABLE.late_gaps.fillna(5)
_PLAIN = "--target y --missing -99 --text grade"
# name: the options of the command, and of `to_csv`
COMMANDS = {
    "days and units": (f"{_PLAIN} --numeric sold", {}),
    "decimal commas": (f"{_PLAIN} --ignore length --max-levels 2 --calendar sold", {"sep": ";", "decimal": ","}),
    "offsets": (f"{_PLAIN} --calendar text,day", {}),
    "UTC": (f"{_PLAIN} --calendar utc", {}),
    "two targets": (f"{_PLAIN} --target customer_id", {}),
    "classes": ("--target grade --loss logistic", {}),
    "two classes": ("--target high --loss logistic --ignore y", {}),
}
# name: the columns, and the options of `fit`
FRAMES = {
    "every column": (["customer_id", "length", "rain", "late_gaps", "town", "grade"], {}),
    "calendars": (["late_gaps", "town", "zoned", "day"], {"calendar": ["zoned", "day"]}),
}


def write_files(name):
    table = TABLE.assign(y=Y.round(3), high=np.where(Y > 30, "Yes", "No"))
    table = table if name == "two classes" else table.drop(columns="high")
    for path, rows in ("old.csv", table[:LEARNED]), ("new.csv", table[LEARNED:]):
        rows.to_csv(path, index=False, **COMMANDS[name][1])


def saved():
    found = {}
    for name, (flags, _) in COMMANDS.items():
        write_files(name)
        saew("fit old.csv --out m", flags)
        found[name] = Path("m").read_bytes(), predictions("m new.csv").to_numpy(), saew("show m --json").out
    for name, (columns, options) in FRAMES.items():
        model = saew_jax.fit(TABLE[columns][:LEARNED], Y[:LEARNED], **options)
        later = model.update(TABLE[LEARNED:], Y[LEARNED:])
        found[name] = pickle.dumps(model), model.predict(TABLE), later.predict(TABLE), later.feature_names
    return found


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch, contextlib.chdir(scratch):
        data = lzma.compress(pickle.dumps(saved()))
    Path(sys.argv[1]).write_bytes(data)
