"""Running the command in this process, and a small table of every kind of column."""

import contextlib
import io
import json
import sys
from types import SimpleNamespace

import numpy as np
import pandas as pd
from saew_jax._cli.main import main  # as the launchers of all releases do, which write fixtures with this file

COMMAND = [sys.executable, "-c", f"import sys; from {main.__module__} import main; sys.exit(main())"]


def saew(*words, status=0):
    with contextlib.redirect_stdout(io.StringIO()) as out, contextlib.redirect_stderr(io.StringIO()) as err:
        assert main(" ".join(words).split()) == status, err.getvalue()
    return SimpleNamespace(out=out.getvalue(), err=err.getvalue())


def saew_json(*words):
    return json.loads(saew(*words, "--json").out)


def predictions(*words):
    return pd.read_csv(io.StringIO(saew("predict", *words).out))


_rng = np.random.default_rng(0)
FRAME = pd.DataFrame(
    {
        "id": np.arange(120) + 1,
        "day": pd.date_range("2024-01-01", periods=120).strftime("%Y-%m-%d"),
        "région": _rng.choice(["Île", "Nord", "Côte, sud"], 120),
        "area": _rng.uniform(20, 300, 120).round(2),
        "income": _rng.integers(900, 2_500_000, 120),
        "open": _rng.random(120) < 0.5,
    }
)
_signal = 30 * FRAME.area - 0.002 * FRAME.income + 900 * (FRAME["région"] == "Île") + 500 * FRAME.open
FRAME["price"] = (_signal + _rng.normal(0, 20, 120)).round(2)


def long_table():
    """About 6 MB of CSV, the same bytes on every platform: y = 3 a - b + noise."""
    rows = ((k * 7919 % 101, k * 104729 % 89, k * 1299709 % 97, k * 15485863 % 7) for k in range(500_000))
    return ("a,b,c,y\n" + "".join(f"{a},{b},{c},{3 * a - b + noise}\n" for a, b, c, noise in rows)).encode()
