"""The refit: a sparse solve on the second-order statistics of a working set, renewed at geometric times."""

from .expert import NAME, excess_risk, init, learn, members, model, prior
from .state import State

__all__ = ["NAME", "State", "excess_risk", "init", "learn", "members", "model", "prior"]
