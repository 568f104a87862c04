"""The models of frames and files in `fixtures/version3/frames.pickle.xz`: that release ran this file."""

import lzma
import pickle
import sys
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
from cli_support import saew

import saew_jax
from saew_jax.estimators import SAEWClassifier

_steps = np.arange(400)
FRAME = pd.DataFrame(
    {
        "when": pd.date_range("2024-01-01", periods=400, freq="7h"),
        "shop": np.array(["north", "south", "east"])[_steps * 7 % 3],
        "price": np.where(_steps % 11 == 0, np.nan, np.sin(_steps * 1.1)),
    }
)
Y = 2 * FRAME.price.fillna(1) + (FRAME.shop == "north") + (FRAME.when.dt.hour > 12) + np.sin(_steps * 3.7) ** 3 / 5
PLAIN = FRAME.drop(columns="when")


def saved(folder):
    FRAME.assign(y=Y).to_csv(f"{folder}/t.csv", index=False)
    saew(f"fit {folder}/t.csv --target y --calendar when --out {folder}/command")
    saew_jax.fit(FRAME, Y, calendar=["when"], coverage=0.8).save(f"{folder}/calendar")
    estimator = SAEWClassifier().fit(PLAIN, np.where(Y > 1, "high", "low"))
    return {
        "files": {name: Path(folder, name).read_bytes() for name in ("command", "calendar")},
        "predictions": {name: saew_jax.load(f"{folder}/{name}").predict(FRAME) for name in ("command", "calendar")},
        "estimator": pickle.dumps(estimator),
        "probabilities": estimator.predict_proba(PLAIN),
    }


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        Path(sys.argv[1]).write_bytes(lzma.compress(pickle.dumps(saved(scratch))))
