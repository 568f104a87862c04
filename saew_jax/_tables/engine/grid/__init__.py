"""SAEW's grid of `auto`, which is the model with `refit=False`."""

from .learner import init, learn, members, model, started_at

__all__ = ["init", "learn", "members", "model", "started_at"]
