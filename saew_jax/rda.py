"""l1-regularised dual averaging."""

from . import _flax  # noqa: F401
from ._algorithms.rda import Params, State, init, step

__all__ = ["Params", "State", "init", "step"]
