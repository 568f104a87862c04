"""Exponential weights under a sparsity prior: a pure JAX learner of raw rows, with nothing to tune."""

from . import _export, _flax  # noqa: F401
from ._glm.basis import basis
from ._glm.learner import Params, State, init, merge, step

__all__ = ["Params", "State", "basis", "init", "merge", "step"]
