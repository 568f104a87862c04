"""Many targets: what `y` says of them, reading them by name, and predictions that carry their names."""

import importlib
from typing import Any, NamedTuple

import numpy as np

from . import arrays

LIBRARIES = {"pandas": "DataFrame", "polars": "DataFrame", "pyarrow": "table"}  # what makes a frame in each


class Targets(NamedTuple):
    size: int = 1
    names: tuple[str, ...] | None = None  # of several that came in a frame
    library: str | None = None  # of that frame

    @staticmethod
    def of(y: object) -> "Targets":
        if arrays.is_frame(y) and len(names := arrays.frame(y, "y").names) > 1:
            return Targets(len(names), names, _library(y))
        shape = arrays.as_array("y", y).shape
        return Targets(shape[1] if len(shape) == 2 and shape[1] else 1)

    def read(self, y: object) -> object:
        """A frame of several as an array, by name if they have names."""
        if self.size == 1 or not arrays.is_frame(y):
            return y
        table = arrays.Matrix(y, self.names, "y")
        return table.whole(allow_nan=True) if table.rows else np.zeros((0, table.dim))

    def named(self, values: np.ndarray, X: object) -> Any:
        """(rows, targets) as a frame if they have names: like X if that is one, and else like the first `y`."""
        if self.names is None:
            return values
        library = _library(X) or str(self.library)
        found = getattr(importlib.import_module(library), LIBRARIES[library])(
            dict(zip(self.names, values.T, strict=True))
        )
        return found.set_axis(X.index) if hasattr(X, "iloc") and hasattr(X, "index") else found


def _library(table: object) -> str | None:
    if not arrays.is_frame(table):
        return None
    name = "pandas" if hasattr(table, "iloc") else type(table).__module__.split(".")[0]
    return name if name in LIBRARIES else "pyarrow"
