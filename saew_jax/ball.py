"""Online convex optimisation in an l1 ball: Algorithm 1 of the paper."""

from . import _flax  # noqa: F401
from ._algorithms.ball import BOA, EG, FOCUSED, Params, State, Subroutine, init, lift, step

__all__ = ["BOA", "EG", "FOCUSED", "Params", "State", "Subroutine", "init", "lift", "step"]
