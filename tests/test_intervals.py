"""The tracker behind the intervals of `backtest` and of `ar`."""

import jax
import jax.numpy as jnp
import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from saew_jax import _intervals as intervals

ONE = np.ones(1)


@given(
    st.lists(st.sampled_from([0, 0.01, 1, 100, "just outside"]), min_size=1, max_size=40),
    st.integers(1, 300),
    st.sampled_from([0, 3]),
)
def test_misses_are_bounded_on_any_sequence(pattern, run_length, delay):
    tracker, misses, rows, owed = intervals.init(np.zeros(1), 0.9), 0, 2000, [np.inf * ONE] * delay
    for row in range(rows):
        radii, *owed = *owed, tracker.radii
        error = pattern[row // run_length % len(pattern)]
        error = np.clip(1.01 * radii[0], 0.01, 100) if error == "just outside" else error
        misses += error > radii[0]
        tracker = intervals.learn(tracker, 0 * ONE, radii, ONE, error, 0.9, delay)
    assert misses <= 0.1 * rows + 2 + delay + (delay + 1) ** 0.5 * np.log(100 / 0.01) / 0.05


@given(st.integers(0, 10**6), st.sampled_from([0.05, 0.5, 0.9]))
def test_the_scale_is_the_quantile_that_a_sort_gives(seed, coverage):
    """Through ties, gaps and stretches of zeros."""
    rng, tracker, seen = np.random.default_rng(seed), intervals.init(np.zeros(1), coverage), []
    errors = rng.exponential(size=400).round(rng.integers(3)) * rng.integers(2, size=4).repeat(100)
    for error in np.where(rng.random(400) < 0.1, np.nan, errors):
        tracker = intervals.learn(tracker, 0 * ONE, tracker.radii, ONE, error, coverage, 0)
        seen = [*seen, *[error] * int(error >= 0)][-len(tracker.errors) :]
        if seen and (quantile := sorted(seen)[min(int(coverage * (len(seen) + 1)), len(seen) - 1)]):
            assert tracker.scales[0] == quantile


def test_jax_agrees_with_numpy():
    errors, delays = np.random.default_rng(0).exponential(size=(300, 2)).astype("f"), np.array([0, 5], "f")

    def step(tracker, error):
        return intervals.learn(tracker, 0 * error, tracker.radii, 1 + 0 * error, error, 0.8, delays), None

    host = intervals.init(np.zeros(2, "f"), 0.8)
    for error in errors:
        host = step(host, error)[0]
    np.testing.assert_allclose(jax.lax.scan(step, intervals.init(jnp.zeros(2), 0.8), errors)[0].radii, host.radii, 1e-5)
