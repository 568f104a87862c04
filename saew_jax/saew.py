"""Sparse Accelerated Exponential Weights: Algorithm 2 of the paper."""

from . import _flax  # noqa: F401
from ._algorithms.saew import Params, State, init, step

__all__ = ["Params", "State", "init", "step"]
