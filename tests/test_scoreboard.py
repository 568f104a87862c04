"""The scoreboard's verdict."""

import numpy as np
import pytest

from benchmarks.scoreboard import Score, summary
from benchmarks.trials import Trial


@pytest.mark.parametrize(
    ("figures", "seconds", "is_error", "verdict"),
    [
        ([1.0, 1.004, 1.09], 1.1, False, "level"),
        ([1.0, 1.006, 1.01], 1.0, False, "BEHIND"),
        ([0.5, 0.5, 1.11], 1.0, False, "BEHIND"),
        ([1.0, 1.0, np.nan], 1.0, False, "BEHIND"),
        ([1.0, 1.0, 1.0], 1.3, False, "BEHIND"),
        ([1.1, 1.1, 1.19], 1.0, True, "level"),
        ([0.0, 0.0, 1.21], 1.0, True, "BEHIND"),
    ],
)
def test_a_section_is_behind_on_any_one_count(figures, seconds, is_error, verdict):
    scores = [Score(Trial("", str(k), print, is_error), (1.0, seconds), (1.0, each)) for k, each in enumerate(figures)]
    row = summary(scores)
    assert (row[4], row[-1]) == (str(np.nan_to_num(figures, nan=9).argmax()), verdict)
