"""Adaptive exponentiated gradient on the simplex."""

from . import _flax  # noqa: F401
from ._algorithms.eg import Params, State, init, step

__all__ = ["Params", "State", "init", "step"]
