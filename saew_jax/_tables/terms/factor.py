"""A column of text, as an indicator for each of its levels."""

from collections import Counter
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from saew_jax._arrays import Host

from ..inputs import cells, words
from ..inputs.frames import Dialect, Frame
from .encoding import IS_GAP, UNLISTED, Encoding, Member, Sheet, Term


@dataclass(frozen=True)
class Factor(Term):
    levels: Mapping[str, int]  # the column of each
    room: int | None = None  # for how many more, if that is limited
    reserved: Sequence[int] = ()  # spare columns of its own
    is_loose: bool = False  # whether 3.10 was learned as 3.1, as in version 2
    kind = "factor"

    @staticmethod
    def planned(name: str, counts: Counter[str], most: int | None, labels: list[str]) -> "Factor":
        """With the `most` frequent levels, in the order of the `counts`. It appends their labels."""
        frequent = dict(counts.most_common(most))
        levels = {level: len(labels) + k for k, level in enumerate(level for level in counts if level in frequent)}
        labels += [f"{name}={level}" for level in levels]
        return Factor(name, levels, None if most is None else most - len(levels))

    @property
    def columns(self) -> list[int]:
        return [*self.levels.values(), *self.reserved]

    @property
    def factors(self) -> list[list[int]]:
        return [list(self.levels.values())] if self.levels else []

    @property
    def members(self) -> list[Member]:
        return [Member(self.name, self.sources, levels, is_ordered=False) for levels in self.factors]

    def read(self, frame: Frame, encoding: Encoding) -> Host:
        """Each row's column, or IS_GAP, or UNLISTED."""
        dialect, column = frame.dialect or Dialect(), frame.column(self.name)
        if column.type.num_fields:
            frame.refuse(self.name, column.is_valid().to_numpy(zero_copy_only=False), "not text")
        missing = [*encoding.missing, *dialect.missing]
        distinct, codes = cells.coded(cells.words(column, ["", *missing]), dialect.decimal)
        return np.array([*self._places(distinct, missing, encoding), IS_GAP])[codes]

    def write(self, cells: Host, sheet: Sheet) -> None:
        """A gap that has no indicator gets each level's share."""
        encoding, listed, gaps = sheet.encoding, np.flatnonzero(cells >= 0), np.flatnonzero(cells == IS_GAP)
        sheet.put_ones(listed, cells[listed])
        encoding.unlisted[self.key] += int(np.count_nonzero(cells == UNLISTED))
        if encoding.is_learning:
            np.add.at(encoding.sums, cells[listed], 1.0)
        if not sheet.mark_gaps(self, gaps) and len(gaps):
            levels, present = list(self.levels.values()), encoding.present(self) + sheet.rows * encoding.is_learning
            sheet.put_shares(gaps, levels, encoding.sums[levels] / max(present, 1))

    def merged_into(self, ours: Encoding) -> Mapping[int, int]:
        if (own := ours.terms[self.key]) is self:
            return {}
        own = own if isinstance(own, Factor) else in_place_of(own, ours)
        return dict(zip(self.levels.values(), own._places(self.levels, (), ours, are_levels=True), strict=True))

    def _places(
        self, distinct: Collection[str], missing: Sequence[str], encoding: Encoding, are_levels: bool = False
    ) -> list[int]:
        known = self.levels
        gaps = set() if are_levels else {words.loose_level(word).lower() for word in (*words.MISSING, *missing)}
        found = [known[word] if word in known else known.get(words.level(word), UNLISTED) for word in distinct]
        if unknown := {k: words.loose_level(word) for k, word in enumerate(distinct) if found[k] == UNLISTED}:
            # A word that is no level stands for a like one, unless it can be learned as its own.
            is_own = encoding.is_learning and not self.is_loose and not {"true", "false"} & {*unknown.values()}
            is_near = not is_own and any(word.lower() not in gaps for word in unknown.values())
            near = {words.loose_level(level): column for level, column in known.items()} if is_near else {}
            for k, word in unknown.items():
                found[k] = near.get(word, IS_GAP if word.lower() in gaps else UNLISTED)
        new = [words.level(word) for word, column in zip(distinct, found, strict=True) if column == UNLISTED]
        if not (encoding.is_learning and new):
            return found
        added = self._added(list(dict.fromkeys(new)), encoding)
        return [added.get(words.level(w), k) if k == UNLISTED else k for w, k in zip(distinct, found, strict=True)]

    def _added(self, new: list[str], encoding: Encoding) -> dict[str, int]:
        """The columns of as many of these levels as there is room for."""
        used = len(encoding.labels)
        free = [*self.reserved, *range(used, min(used + len(new), encoding.width))]
        if added := dict(zip(new[: self.room], free, strict=False)):
            for level, column in added.items():
                encoding.labels[column : column + 1] = [f"{self.name}={level}"]
            room = None if self.room is None else self.room - len(added)
            encoding.put(
                replace(self, levels={**self.levels, **added}, room=room, reserved=self.reserved[len(added) :])
            )
        return added


def in_place_of(blank: Term, encoding: Encoding) -> Factor:
    """For a column that has shown only gaps, and so passed for numbers. Its first level takes their column."""
    encoding.put(found := Factor(blank.name, {}, reserved=blank.columns))
    return found
