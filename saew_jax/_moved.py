"""Private names that earlier releases wrote into pickles and launchers, and where they are now."""

import importlib
import sys
from types import ModuleType

_MOVED = {
    "_calibration": None,
    "_calibration.doubling": "_drivers.doubling",
    "_edges": None,
    "_edges.calibrate": "_api.calibrate",
    "_edges.cli": None,
    "_edges.cli.main": "_cli.main",
    "_edges.model": "_api.model",
}


class _Forwarding(ModuleType):
    """Stands in for an old module, and imports the new one only when a name is asked of it."""

    def __getattr__(self, name: str) -> object:
        home = _MOVED[self.__name__.removeprefix("saew_jax.")]
        if home is None or name.startswith("__"):
            raise AttributeError(name)
        return getattr(importlib.import_module(f"saew_jax.{home}"), name)


sys.modules.update({f"saew_jax.{old}": _Forwarding(f"saew_jax.{old}") for old in _MOVED})
