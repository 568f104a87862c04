"""Bernstein Online Aggregation on the simplex."""

from . import _flax  # noqa: F401
from ._algorithms.boa import Params, State, init, step

__all__ = ["Params", "State", "init", "step"]
