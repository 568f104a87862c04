"""Any X as a model's columns."""

import difflib
from collections.abc import Iterable, Sequence
from dataclasses import replace
from numbers import Integral
from typing import Any

import numpy as np

from saew_jax._warning import warn

from ..inputs import arrays, words
from ..storage.description import Description
from ..terms.encoded import Encoded, Parsed
from ..terms.encoding import Encoding


class Reader:
    """It works on a copy of the model's encoding."""

    def __init__(self, description: Description, learning: bool) -> None:
        self._description, self._learning = description, learning
        self.encoding = description.encoding and description.encoding.copy()
        self._has_frames = False

    @property
    def description(self) -> Description:
        """With the levels and means that it has learned."""
        if self.encoding is None:
            return self._description
        return replace(self._description, names=tuple(self.encoding.labels), encoding=self.encoding)

    def table(self, X: Any) -> arrays.Table | Encoded:
        config, encoding = self._description.config, self.encoding
        if encoding and isinstance(X, Parsed):
            return Encoded(X, encoding, config.sparse, self._learning)
        if encoding and arrays.is_frame(X):
            X, names = arrays.frame(X, "X").dated(encoding.calendars), [feature.name for feature in encoding.features]
            # A frame may also have the model's own columns, encoded already.
            if set(names) <= set(X.names) or not set(encoding.labels) <= set(X.names):
                X.require(names)
                self._has_frames = True
                return Encoded(X, encoding, config.sparse, self._learning)
        table = arrays.Table(X, encoding.labels if encoding else None)
        arrays.require_width(table, len(encoding.labels) if encoding else config.dim)
        return table

    def item(self, X: Any, y: Any, *others: Any) -> tuple[Any, ...]:
        """With many targets in the model's order."""
        return X, self._description.targets.read(y), *others

    def absorb(self, gained: Encoding | None) -> Any:
        """What a worker's copy of the encoding has gained. See `Encoding.absorb`."""
        self._has_frames = True
        return self.encoding.absorb(gained) if self.encoding and gained else None

    def warn_of_unlisted(self) -> None:
        before, after = self._description.encoding, self.encoding
        if not (before and after and self._has_frames):
            return
        remedy = " It has no room for more: make the column categorical, with all its levels, from the first rows on."
        for index in np.flatnonzero(after.unlisted > before.unlisted):
            warn(
                f"X column {after.features[index].name!r} has levels that the model does not know, which count as none "
                f"of its own.{remedy * self._learning}"
            )


def calendar_columns(calendar: Any, X: Any) -> list[str]:
    """From the argument of `fit`."""
    given = (
        [] if calendar is None else list(calendar) if isinstance(calendar, list | tuple | np.ndarray) else [calendar]
    )
    if given and not arrays.is_frame(X):
        raise ValueError("calendar names columns of dates, so X must be a frame.")
    if any(isinstance(each, bool) for each in given):
        raise ValueError(f"calendar must be the name of a column, or a list of names, got {calendar!r}.")
    return list(dict.fromkeys(map(words.column_name, given)))


def kept_columns(keep: Any, encoding: Encoding | None, names: Sequence[str]) -> list[Any]:
    """As the model's columns. `names` are those of a frame's, and a text column stands for all of its levels."""
    found: list[Any] = []
    for each in () if keep is None else keep if isinstance(keep, Iterable) and not isinstance(keep, str) else [keep]:
        if names and not isinstance(each, str):
            each = _name_of(each, names)
        if not isinstance(each, str):
            found.append(each)
        elif encoding is None:
            raise ValueError(f"keep has {each!r}, but the columns have no names. Give their numbers.")
        elif columns := encoding.columns_of(each):
            found += columns
        else:
            nearest = difflib.get_close_matches(each, [feature.name for feature in encoding.features], 1, 0)[0]
            raise ValueError(
                f"keep has {each!r}, which is not a column that the model uses. The nearest is {nearest!r}."
            )
    return found


def _name_of(label: object, names: Sequence[str]) -> object:
    """A number is a position only if no column has it for a name."""
    if (name := words.column_name(label)) in names or isinstance(label, tuple):
        return name
    if isinstance(label, bool) or not isinstance(label, Integral):
        return label
    if not 0 <= int(label) < len(names):
        raise ValueError(f"keep has {label}, but X has {len(names)} columns, numbered from 0.")
    return names[int(label)]
