"""The experts that BOA weighs. Each is a module that meets `protocol.Expert`."""

from typing import Any

from ..config import Config
from . import diagonal, grid, refit, sparse
from .protocol import Expert


def of(config: Config) -> dict[str, Expert[Any]]:
    """By name, in the order in which they learn."""
    chosen: tuple[Expert[Any], ...] = (grid,)
    if config.refit:
        chosen = (sparse, refit) if config.sparse else (grid, refit, diagonal)
    return {expert.NAME: expert for expert in chosen}
