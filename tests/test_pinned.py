import json

import numpy as np
import pinned
import pytest

# The grid runs in float32, where another processor's rounding can end a session a step later.
OF_THE_GRID = 0.05


@pytest.mark.parametrize("name", pinned.CASES)
@pytest.mark.slow
def test_results_are_as_pinned(name):
    expected, found = json.loads(pinned.PATH.read_text())[name], pinned.result(name)
    assert found.pop("progressive_loss") == pytest.approx(expected["progressive_loss"], rel=OF_THE_GRID)
    if name == "grid alone":
        assert np.sum(found["slopes"]) == pytest.approx(np.sum(expected["slopes"]), abs=OF_THE_GRID)
        return
    for key, values in found.items():
        assert values == pytest.approx(expected[key], rel=1e-6), key
