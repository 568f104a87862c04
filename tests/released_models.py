"""The fits that each release saved in `fixtures/versionN/models`, one for each kind of state. They never change.

To write a new release's, run this file with that release first on the path, and the folder as its argument.
"""

import contextlib
import json
import lzma
import pickle
import sys
import tempfile
from pathlib import Path
from unittest import mock

import numpy as np
from scipy import sparse

import saew_jax

LATER, TEST = 3000, 2000
# name: the rows learned, the columns, and the options of `fit`
CASES = {
    "young": (40, 6, {}),
    "square, thinned": (21_000, 6, {}),
    "logistic, thinned": (21_000, 6, {"loss": "logistic"}),
    "quantiles": (4500, 6, {"loss": "quantile", "quantile": [0.9, 0.2]}),
    "counts with offsets": (4500, 6, {"loss": "poisson"}),
    "classes": (4500, 6, {"loss": "logistic", "classes": ["low", "middle", "high"]}),
    "constrained": (4500, 6, {"keep": [5], "nonnegative": True, "intercept": False, "max_features": 3}),
    "half-life and intervals": (4500, 6, {"half_life": 1000, "coverage": 0.8}),
    "grid alone": (4500, 6, {"refit": False, "keep": [5]}),
    "wide": (2100, 1030, {}),
    "sparse": (3000, 1500, {"half_life": 4000}),
    "classes, thinned": (21_000, 6, {"loss": "logistic", "classes": ["low", "middle", "high"]}),
    "crowded": (8300, 130, {}),
}
SINCE_VERSION3 = {
    "targets": (4500, 6, {}),
    "huber": (4500, 6, {"loss": "huber"}),
    "amounts": (4500, 6, {"loss": "tweedie", "power": 1.3}),
    "sparse events": (3000, 1500, {"loss": "logistic"}),
}
CASES |= SINCE_VERSION3
# So that a small table has more useful columns than the solver takes.
CROWDING = {"WIDEST_WHOLE": 8, "_MOST_COLUMNS": 8}


def stream(name):
    """X and the other arguments of `fit` that have a value for each row. Whole numbers keep the files small."""
    learned, dim, options = CASES[name]
    rng, rows = np.random.RandomState(0), learned + LATER + TEST  # its stream is the same in every NumPy
    X = rng.randint(-2, 3, (rows, dim)).astype(np.float32)
    X[:, 6:] *= rng.rand(rows, dim - 6) < 0.01
    signal = X[:, 0] / 2 + X[:, 2] / 4
    signal = signal + X[:, 6:].sum(1) / 2 * (name == "crowded")
    noisy = np.round(4 * (signal + rng.normal(size=rows) / 2)) / 4
    if "classes" in options:
        return X, {"y": np.array(options["classes"])[np.digitize(noisy, [-0.5, 0.5])]}
    if options.get("loss") == "poisson":
        offset = rng.randint(3, size=rows) / 2
        return X, {"y": rng.poisson(np.exp(signal + offset)), "offset": offset}
    y = noisy > 0 if options.get("loss") == "logistic" else noisy
    y = {"targets": np.column_stack([y, y + X[:, 4]]), "amounts": noisy.clip(0)}.get(name, y)
    return sparse.csr_array(X) if name.startswith("sparse") else X, {"y": y, "sample_weight": 1 + np.arange(rows) % 2}


def limits(name):
    config = sys.modules[type(saew_jax.fit([[0], [1]], [0, 1])._contents.description.config).__module__]
    return mock.patch.multiple(config, **CROWDING) if name == "crowded" else contextlib.nullcontext()


def part(name, start, stop):
    X, others = stream(name)
    return {"X": X[start:stop]} | {key: values[start:stop] for key, values in others.items()}


def outputs(model, name):
    """What the model says now, and after more rows."""
    learned = CASES[name][0]
    test = {key: values for key, values in part(name, -TEST, None).items() if key in ("X", "offset")}
    later = model.update(**part(name, learned, learned + LATER))
    found = {"predict": model.predict(**test), "forecast": model.forecast(**test), "later": later.predict(**test)}
    return {key: np.asarray(values[:20]).tolist() for key, values in found.items()} | {"rows": later.rows}


def path(folder, name):
    return Path(folder) / f"{name.replace(', ', '-').replace(' ', '-')}.saew.xz"


def write(folder):
    expected = {}
    for name, (learned, _, options) in CASES.items():
        with tempfile.TemporaryDirectory() as scratch, limits(name):
            model = saew_jax.fit(**part(name, 0, learned), **options)
            model.save(f"{scratch}/model")
            path(folder, name).write_bytes(lzma.compress(Path(scratch, "model").read_bytes()))
            expected[name] = outputs(model, name)
    X, others = stream("young")
    run = saew_jax.backtest(X[:40], others["y"][:40], coverage=0.8)
    (folder / "backtest.pickle.xz").write_bytes(lzma.compress(pickle.dumps((run, run.model.forecast(X[40:45])))))
    lines = (f"{json.dumps(name)}: {json.dumps(found)}" for name, found in expected.items())
    (folder / "expected.json").write_text("{\n" + ",\n".join(lines) + "\n}\n")


if __name__ == "__main__":
    write(Path(sys.argv[1]))
