"""Private modules that earlier releases named in pickles, launchers and programs, and where their names are now."""

import importlib
import sys
from types import ModuleType

_MODEL, _GLM = "_tables.model", ("expansion", "learner", "posterior", "solution", "summary")
# The old module: those that are searched for its names, in turn.
_MOVED: dict[str, list[str]] = {
    "_calibration.doubling": ["_drivers.doubling"],
    "_drivers.aggregation": ["_api.aggregation"],
    "_edges.calibrate": ["_api.calibrate"],
    "_edges.model": [f"{_MODEL}.model", f"{_MODEL}.fitting"],
    "_display.summary": [f"{_MODEL}.summary"],
    "_fit.threads": ["_tables.engine.threads"],
    **dict.fromkeys(["_cli.main", "_edges.cli.main"], ["_tables.command.main"]),  # noqa: RUF024
    **{f"_api.{name}": [f"{_MODEL}.{name}"] for name in ("backtest", "estimator", "fitting", "model")},
    **{f"_algorithms.glm.{name}": [f"_glm.{name}"] for name in _GLM},
    **{
        package: []
        for package in ("_algorithms.glm", "_calibration", "_cli", "_display", "_edges", "_edges.cli", "_fit")
    },
}


class _Forwarding(ModuleType):
    """Stands in for an old module. It imports the new one only when a name is asked for."""

    def __getattr__(self, name: str) -> object:
        for home in () if name.startswith("__") else _MOVED[self.__name__.removeprefix("saew_jax.")]:
            if hasattr(module := importlib.import_module(f"saew_jax.{home}"), name):
                return getattr(module, name)
        raise AttributeError(f"module {self.__name__!r} has no attribute {name!r}")


sys.modules.update({f"saew_jax.{old}": _Forwarding(f"saew_jax.{old}") for old in _MOVED})
