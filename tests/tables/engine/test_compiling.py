"""Which programs are compiled."""

import jax
import numpy as np
from scipy import sparse
from support import NARROW, linear

import saew_jax


def test_nearby_widths_and_any_length_share_programs():
    saew_jax.fit(*linear(300)[:2], refit=False)
    events = []

    def note(event, seconds, **about):
        events.append(event)

    jax.monitoring.register_event_duration_secs_listener(note)
    try:
        for rows, dim in ((50, NARROW + 1), (5000, 3 * NARROW)):
            saew_jax.fit(*linear(rows, dim)[:2], refit=False)
        saew_jax.fit(*linear(300, 777)[:2], loss="quantile")  # the solver compiles nothing,
        saew_jax.fit(sparse.eye_array(5000, format="csr"), np.arange(5000.0))  # nor does the sparse learner
        assert not events
        jax.jit(lambda x: x)(1)
        assert events
    finally:
        jax.monitoring.unregister_event_duration_listener(note)
