"""The report's scores against scikit-learn's, the holdout, and the picture."""

from collections import Counter
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from cli_support import FRAME, long_table, predictions, saew, saew_json
from sklearn import metrics
from support import NARROW, task

from saew_jax._tables.files.delimited import Delimited

pytestmark = pytest.mark.usefixtures("in_tmp_path")
PEERS = {
    "square": {"r2": metrics.r2_score, "rmse": metrics.root_mean_squared_error},
    "logistic": {
        "accuracy": lambda y, p, **w: metrics.accuracy_score(y, p > 0.5, **w),
        "auc": metrics.roc_auc_score,
        "loss": metrics.log_loss,
    },
    "multinomial": {
        "accuracy": lambda y, p, **w: metrics.accuracy_score(y, p.argmax(1), **w),
        "loss": metrics.log_loss,
    },
    "quantile": {
        "coverage 0.5": lambda y, p, sample_weight: np.average(y <= p, weights=sample_weight),
        "loss": metrics.mean_pinball_loss,
    },
    "poisson": {"rmse": metrics.root_mean_squared_error, "loss": metrics.mean_poisson_deviance},
}


@pytest.mark.parametrize("loss", PEERS)
@pytest.mark.parametrize("held", [0, 200])
def test_scores(loss, held):
    X, y, _ = task(loss, 600)
    pd.DataFrame(X).add_prefix("c").assign(y=y, w=(w := 1 + np.arange(600) % 3)).to_csv("data.csv", index=False)
    facts = saew_json(f"fit data.csv --target y --weight w --loss {loss} --holdout {held} --out m --model-only")
    made = predictions("m data.csv").to_numpy().squeeze()[-held:]
    expected = {name: peer(y[-held:], made, sample_weight=w[-held:]) for name, peer in PEERS[loss].items()}
    assert {name: facts["scores"][name]["model"] for name in expected} == pytest.approx(expected, abs=1e-4)
    assert facts == saew_json("show m") and facts["features"] == NARROW


def test_the_report_leads_with_the_target_and_the_scores():
    FRAME.assign(area=FRAME.area.mask(FRAME.id < 4)).to_csv("data.csv", index=False)
    head, scores, features, notes = saew("fit data.csv --target price --holdout 20 --plot p.svg").out.split("\n\n")
    assert head.startswith("price: square loss, 100 rows") and head.endswith("of 7 features")
    assert [line.split()[0] for line in scores.splitlines()] == ["Scores", "model", "R²", "RMSE"]
    assert features.splitlines()[2].split()[0] == "area"
    assert "filled: 3, in area (3)" in notes and "left out: id, day" in notes
    assert all(words in Path("p.svg").read_text() for words in (head, "Predicted against actual", "20 held-out rows"))


def test_a_random_holdout_is_exact_and_spread_over_a_sorted_file():
    rows = np.arange(150_000)
    pd.DataFrame({"a": rows % 2, "y": rows}).to_csv("data.csv", index=False)
    first, again, other = (saew_json("fit data.csv --target y --holdout 0.1 --holdout-seed", seed) for seed in "001")
    assert (first["rows"], first["holdout"]["rows"]) == (135_000, 15_000)
    assert first["holdout"]["loss"] == pytest.approx(rows.var(), rel=0.03)
    assert first == again != other


def test_a_holdout_parses_no_piece_three_times(monkeypatch):
    parsed, parse = Counter(), Delimited.parse

    def counting(self, pieces, *others):
        parsed.update(piece.first for piece in pieces)
        return parse(self, pieces, *others)

    monkeypatch.setattr(Delimited, "parse", counting)
    Path("data.csv").write_bytes(long_table())
    saew("fit data.csv --target y --holdout 0.5")
    assert max(parsed.values()) == 2
