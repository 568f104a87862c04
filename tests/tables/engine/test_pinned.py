import json

import numpy as np
import pinned
import pytest
from support import NARROW

# The grid runs in float32, where another processor's rounding can end a session a step later.
OF_THE_GRID, OF_A_COEFFICIENT = 0.05, 0.015


@pytest.mark.parametrize("name", pinned.CASES)
@pytest.mark.slow
def test_results_are_as_pinned(name):
    expected, found = json.loads(pinned.PATH.read_text())[name], pinned.result(name)
    assert found.pop("progressive_loss") == pytest.approx(expected["progressive_loss"], rel=OF_THE_GRID)
    if name == "grid alone":
        ours, theirs = (np.bincount(np.int_(each["support"]), each["slopes"], NARROW) for each in (found, expected))
        assert [*ours, *found["intercept"]] == pytest.approx([*theirs, *expected["intercept"]], abs=OF_A_COEFFICIENT)
        return
    for key, values in found.items():
        assert values == pytest.approx(expected[key], rel=1e-6), key
