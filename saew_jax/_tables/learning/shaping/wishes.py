"""The arguments `curves` and `pairs`."""

from collections.abc import Callable, Iterable, Sequence
from typing import NamedTuple

import numpy as np


class Wishes(NamedTuple):
    """Each is True for any, or has the names."""

    curves: bool | Sequence[str]
    pairs: bool | Sequence[tuple[str, str]]

    @staticmethod
    def of(curves: object, pairs: object, name_of: Callable[[object, str], str]) -> "Wishes":
        """`name_of` takes a name or a position, and the argument that has it."""

        def pair(given: object) -> tuple[str, str]:
            if len(members := _listed(given)) != 2:
                raise ValueError(f"pairs must be True, or a list such as [('a', 'b')], but it has {given!r}.")
            return name_of(members[0], "pairs"), name_of(members[1], "pairs")

        return Wishes(
            bool(curves) if _is_flag(curves) else [name_of(each, "curves") for each in _listed(curves)],
            bool(pairs) if _is_flag(pairs) else list(map(pair, _listed(pairs))),
        )

    @property
    def curve_names(self) -> Sequence[str]:
        return () if isinstance(self.curves, bool) else self.curves

    @property
    def pair_names(self) -> Sequence[tuple[str, str]]:
        return () if isinstance(self.pairs, bool) else self.pairs


def are_any(*given: object) -> bool:
    return any(bool(each) if _is_flag(each) else _listed(each) for each in given)


def _is_flag(given: object) -> bool:
    return given is None or isinstance(given, bool | np.bool_)


def _listed(given: object) -> list[object]:
    return list(given) if isinstance(given, Iterable) and not isinstance(given, str) else [given]
