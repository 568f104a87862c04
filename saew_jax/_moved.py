"""Private modules that earlier releases named in pickles, launchers and programs, and where their names are now."""

import contextlib
import pkgutil
import sys
from types import ModuleType

_MODEL, _GLM = "_tables.model", ("expansion", "learner", "posterior", "solution", "summary")
# The old module: those that are searched for its names, in turn.
_MOVED: dict[str, list[str]] = {
    **{name: [] for name in ("_algorithms.glm", "_calibration", "_cli", "_display", "_edges", "_edges.cli")},
    **{name: ["_tables.command.main"] for name in ("_cli.main", "_edges.cli.main")},
    **{f"_algorithms.glm.{name}": [f"_glm.{name}"] for name in _GLM},
    **{f"_api.{name}": [f"{_MODEL}.{name}"] for name in ("backtest", "estimator", "fitting", "model")},
    "_calibration.doubling": ["_drivers.doubling"],
    "_display.summary": [f"{_MODEL}.summary"],
    "_drivers.aggregation": ["_api.aggregation"],
    "_edges.calibrate": ["_api.calibrate"],
    "_edges.model": [f"{_MODEL}.model", f"{_MODEL}.fitting"],
    "_fit": ["_tables.engine"],
}


class _Forwarding(ModuleType):
    """Stands in for an old module. It imports the new one only when a name is asked for."""

    def __getattr__(self, name: str) -> object:
        for home in () if name.startswith("__") else _MOVED[self.__name__.removeprefix("saew_jax.")]:
            with contextlib.suppress(AttributeError):
                return pkgutil.resolve_name(f"saew_jax.{home}.{name}")
        raise AttributeError(f"module {self.__name__!r} has no attribute {name!r}")


sys.modules.update({f"saew_jax.{old}": _Forwarding(f"saew_jax.{old}") for old in _MOVED})
