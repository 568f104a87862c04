"""SAEW with nothing to tune: a self-calibrating grid of instances, mixed by BOA."""

from . import _flax  # noqa: F401
from ._algorithms.auto import Params, State, init, step

__all__ = ["Params", "State", "init", "step"]
