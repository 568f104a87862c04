"""Where an array lives. Reading a device array on the host waits for the device, so the two are typed apart."""

from typing import TYPE_CHECKING, TypeAlias, TypeVar

import numpy as np

if TYPE_CHECKING:
    import jax

Host: TypeAlias = np.ndarray
Device: TypeAlias = "jax.Array"
# For a formula that serves on both sides.
Side = TypeVar("Side", Host, Device)
