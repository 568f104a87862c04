"""Forecast many series several steps ahead, with intervals: a grid of `glm` models over their lags, mixed online."""

from . import _flax  # noqa: F401
from ._ar.learner import Params, State, init, step

__all__ = ["Params", "State", "init", "step"]
