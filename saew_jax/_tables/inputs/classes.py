"""Labels of classes, and their numbers."""

from collections.abc import Sequence
from typing import TypeAlias

import numpy as np

Label: TypeAlias = str | int | bool

# Each class is a model of its own. More are almost surely a number or an identifier.
MOST = 100


def listed(labels: np.ndarray, argument: str) -> tuple[Label, ...]:
    """The different labels, in order."""
    distinct, codes = _distinct(labels)
    found = [_label(value) for value in distinct]
    if None in found:
        row = int(np.isin(codes, [k for k, label in enumerate(found) if label is None]).argmax())
        _refuse(labels, row, row, argument, "must be 0 or 1, or labels that are text or whole numbers,")
    known = {label for label in found if label is not None}
    if len({isinstance(label, str) for label in known}) > 1:
        raise ValueError(f"{argument} mixes text and numbers as labels of classes. Give them one type.")
    if len(known) > MOST:
        raise ValueError(f"{argument} has {len(known):,} classes, past the limit of {MOST}.")
    return tuple(sorted(known))


def given(classes: object) -> tuple[Label, ...]:
    labels = np.asarray(classes, object)
    if labels.ndim != 1 or len(listed(labels, "classes")) != len(labels) or len(labels) < 2:
        raise ValueError(f"classes must be a list of two or more different labels, got {classes!r}.")
    return tuple(label for label in map(_label, labels.tolist()) if label is not None)


def numbered(labels: np.ndarray, classes: Sequence[Label], first_row: int) -> np.ndarray:
    distinct, codes = _distinct(labels)
    places: dict[Label | None, int] = {label: number for number, label in enumerate(classes)}
    numbers = np.array([places.get(_label(value), -1) for value in distinct], float)[codes]
    if (numbers < 0).any():
        row, shown = int(numbers.argmin()), ", ".join(map(repr, classes[:5])) + ", ..." * (len(classes) > 5)
        rule = f"must be one of the classes {shown} (name them all in fit's `classes` if the first rows lack some),"
        _refuse(labels, row, first_row + row, "y", rule)
    return numbers


def _distinct(labels: np.ndarray) -> tuple[list[object], np.ndarray]:
    if labels.dtype.kind != "O":
        distinct, codes = np.unique(labels, return_inverse=True)
        return distinct.tolist(), codes
    places: dict[object, int] = {}
    codes = np.array([places.setdefault(label, len(places)) for label in labels.tolist()], int)
    return list(places), codes


def _label(value: object) -> Label | None:
    value = value.item() if isinstance(value, np.generic) else value
    if isinstance(value, float):
        return int(value) if value.is_integer() else None
    return value if isinstance(value, str | int) else None


def _refuse(labels: np.ndarray, at: int, row: int, argument: str, rule: str) -> None:
    value = labels[at : at + 1].tolist()[0]
    if value is None or (isinstance(value, float) and np.isnan(value)):
        raise ValueError(f"{argument} has NaN at row {row}. Fill the value in, or drop the row.")
    raise ValueError(f"{argument} {rule} got {value!r} at row {row}.")
