"""The refit: a sparse batch solve on the sample, sharpened by what is known of the rows that left it."""

from .expert import NAME, init, learn, members, model, prior
from .renewal import Together, advance, is_beaten
from .state import State

__all__ = ["NAME", "State", "Together", "advance", "init", "is_beaten", "learn", "members", "model", "prior"]
