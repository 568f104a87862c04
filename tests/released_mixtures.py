"""The states of `aggregate` in `fixtures/versionN/mixtures.pickle.gz`: each release ran this file."""

import gzip
import pickle
import sys
from pathlib import Path

import jax
import numpy as np
from flax import serialization
from released_states import leaves

from saew_jax import aggregate

HALF = 200
Y = np.sin(np.arange(2 * HALF) / 9)
FORECASTS = Y[:, None] + np.sin(np.outer(np.arange(2 * HALF), [1.1, 2.3, 3.7])) * [0.2, 1, 3]
SETTINGS = {
    "boa, late": {"delay": 2},
    "adaptive, late": {"rule": "adaptive", "delay": 2},
    "mlpoly, late quantiles": {"rule": "mlpoly", "delay": 5, "quantile": [0.2, 0.8]},
    "mlpoly, quantiles": {"rule": "mlpoly", "quantile": [0.2, 0.8]},
    "adaptive": {"rule": "adaptive"},
}


def saved(options):
    state = jax.device_get(aggregate(FORECASTS[:HALF], Y[:HALF], **options).state)
    later = np.asarray(aggregate(FORECASTS[HALF:], Y[HALF:], state=state).predictions)
    return {
        "leaves": leaves(state),
        "pickle": pickle.dumps(state),
        "flax": serialization.to_bytes(state),
        "later": later,
    }


if __name__ == "__main__":
    found = {name: saved(options) for name, options in SETTINGS.items()}
    Path(sys.argv[1]).write_bytes(gzip.compress(pickle.dumps(found), mtime=0))
