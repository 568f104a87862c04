"""The experts that BOA weighs. Each is a module that meets `protocol.Expert`."""

from typing import Any

from ..config import Config
from . import diagonal, grid, refit
from .protocol import Expert


def of(config: Config) -> dict[str, Expert[Any]]:
    """By name, in the order in which they learn."""
    chosen: tuple[Expert[Any], ...] = (grid, refit, diagonal) if config.refit else (grid,)
    return {expert.NAME: expert for expert in chosen}
