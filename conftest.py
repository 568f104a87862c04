import os
from pathlib import Path

os.environ["MPLBACKEND"] = "Agg"
os.environ["SCIPY_ARRAY_API"] = "1"  # without it, scikit-learn skips one of its estimator checks
os.environ["JAX_NUMPY_RANK_PROMOTION"] = "raise"
# Most of a test's time is compilation, which workers and the processes that they start can share.
os.environ["JAX_COMPILATION_CACHE_DIR"] = str(Path(__file__).parent / ".jax_cache")
os.environ["JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS"] = "0"
