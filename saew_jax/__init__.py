"""Sparse Accelerated Exponential Weights in JAX: sparse linear models in one pass, with nothing to tune."""

import importlib
from typing import TYPE_CHECKING, Any

from . import _moved  # noqa: F401

if TYPE_CHECKING:
    from ._api.aggregation import Aggregation, aggregate
    from ._api.calibrate import Calibrated, calibrate
    from ._api.drivers import scan, sweep
    from ._drivers.loop import Run
    from ._tables.model.backtest import Backtest, backtest
    from ._tables.model.fitting import fit
    from ._tables.model.model import Model, load

__version__ = "0.3.0"

__all__ = [
    "Aggregation",
    "Backtest",
    "Calibrated",
    "Model",
    "Run",
    "aggregate",
    "backtest",
    "calibrate",
    "fit",
    "load",
    "scan",
    "sweep",
]

# Everything loads on first use, so that `saew --help` does not wait for JAX.
_HOMES = {
    **dict.fromkeys(["Calibrated", "calibrate"], "._api.calibrate"),
    **dict.fromkeys(["Aggregation", "aggregate"], "._api.aggregation"),
    **dict.fromkeys(["Backtest", "backtest"], "._tables.model.backtest"),
    "Run": "._drivers.loop",
    **dict.fromkeys(["scan", "sweep"], "._api.drivers"),
    **dict.fromkeys(["Model", "load"], "._tables.model.model"),
    "fit": "._tables.model.fitting",
}
_MODULES = (
    "ar",
    "auto",
    "ball",
    "boa",
    "bounds",
    "eg",
    "estimators",
    "glm",
    "losses",
    "mlpoly",
    "optim",
    "plot",
    "rda",
    "saew",
)


def __getattr__(name: str) -> Any:
    if name in _HOMES:
        return getattr(importlib.import_module(_HOMES[name], __name__), name)
    if name in _MODULES:
        return importlib.import_module(f".{name}", __name__)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted([*__all__, *_MODULES])
