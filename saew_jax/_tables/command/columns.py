"""The reader for a table with columns. Its first rows show its dialect and, unless a model has them, its terms."""

import argparse
import contextlib
import itertools
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import asdict, replace

import numpy as np
import pyarrow as pa

from saew_jax import _losses as losses
from saew_jax._text import listed

from ..files import notices
from ..files.sources import Cells, Lookup, Reading
from ..files.tables import Batch, Joined
from ..inputs import cells, dates, frames, words
from ..inputs.classes import MOST, Label
from ..inputs.frames import Dialect, Frame
from ..terms import seen, survey
from ..terms.column import DATES, FREE_TEXT, IDENTIFIERS, INDEX, Asked
from ..terms.encoding import Encoding
from ..terms.number import Number
from . import interrupts, labels
from .recipe import Read, Recipe, each_target
from .roles import Roles

# The first rows are this many cells, within these numbers of rows.
_FIRST_CELLS, _FIRST_ROWS = 10**6, (200, 20_000)
_REMEDIES = {
    DATES: " (--calendar expands them, --numeric makes days of them)",
    IDENTIFIERS: " (--numeric or --text keeps them)",
    FREE_TEXT: " (--text keeps them)",
}


class ColumnReader:
    def __init__(
        self,
        table: Joined,
        options: argparse.Namespace,
        recipe: Recipe | None,
        encoding: Encoding | None,
        classes: Sequence[Label] | None = None,
    ) -> None:
        """A model from Python has no recipe, and may have `classes`."""
        self.table, self.can_restart, self._options, self._count = table, table.can_restart, options, 0
        self._advice = "It has no header: give a number from 1, or all --names." * (not table.has_names)
        self._lookup = Lookup(table.names, self._advice)
        self.roles = self._roles(recipe, encoding)
        self.copied_names = [table.names[j] for j in self.roles.copied]
        first, is_whole = self._first_rows()
        texts = {name: first.column(name) for name in first.names if cells.are_words(first.column(name))}
        decimal = _decimal(table, texts, recipe)
        self.roles = replace(self.roles, dialect=replace(self.roles.dialect, decimal=decimal or "."))
        self.asked = self._asked(is_whole)
        dated = [*self.asked.calendar, *self.asked.numeric] if encoding is None else _dated(encoding)
        orders = {name: self._day_first(first.column(name), self.roles.features[name]) for name in dated}
        dialect = replace(
            self.roles.dialect, day_first={name: each for name, each in orders.items() if each is not None}
        )
        self.roles, self.asked = replace(self.roles, dialect=dialect), replace(self.asked, dialect=dialect)
        self.recipe = recipe or self._new_recipe(decimal)
        if len(self.roles.targets) == 1 and self.roles.loss.has_classes and not recipe:
            self.recipe.classes = list(classes or ()) or None if encoding else self._classes(first, is_whole)
        self.encoding = encoding or self._planned(first)
        features = {name: self.roles.features[name] for name in self.encoding.sources}
        self.roles = replace(self.roles, features=features, plain=self._plain(texts))

    def _places(self, lists: Sequence[str], flag: str) -> list[int]:
        return self._lookup.ordered(lists, f"for --{flag}")

    def _roles(self, recipe: Recipe | None, encoding: Encoding | None) -> Roles:
        options, names, one = self._options, self.table.names, self._lookup.one
        targets = [one(name, "for --target") for name in each_target(options.target)]
        if len(set(targets)) < len(targets):
            raise ValueError("--target names a column twice.")
        asked = {
            "weight": options.weight,
            "counts": options.counts,
            "offset": options.offset or (recipe and recipe.offset),
        }
        others = {
            flag.replace("weight", "sample_weight"): one(name, f"for --{flag}") for flag, name in asked.items() if name
        }
        copied = [one(options.cluster, "for --cluster")] if options.cluster else self._places(options.id, "id")
        if encoding:
            by_name = Lookup(names, self._advice and "It has no header: give its --names.", by_number=False)
            features = {name: by_name.one(name, "that the model needs") for name in encoding.sources}
        else:
            only_labels = {*copied} - {*self._places(options.text, "text")}
            excluded = {*targets, *others.values(), *only_labels, *self._places(options.ignore, "ignore")}
            features = {name or f"column{j + 1}": j for j, name in enumerate(names) if j not in excluded}
        dialect = Dialect([*options.missing, *(encoding.missing if encoding else ())])
        loss = losses.named(options.loss)()
        return Roles(names, targets, others, copied, loss, features, self.table.periods, dialect, ())

    def _first_rows(self) -> tuple[Frame, bool]:
        """Of the columns that have a role, in the rows that have a target. Also whether the file has no further row."""
        wanted, batches, taken = (
            int(np.clip(_FIRST_CELLS // len(self.table.names), *_FIRST_ROWS)),
            self.table.batches(),
            [],
        )
        self._parsed = dict[int, Cells]()
        for batch in batches:
            taken.append(batch)
            self._parsed[batch.start] = batch.parse(batch.pieces, (), ".")
            if sum(each.rows for each in self._parsed.values()) > wanted:
                break
        self._unread: Iterator[Batch] | None = itertools.chain(taken, batches)
        if not (parts := [each for each in self._parsed.values() if each.rows]):
            raise ValueError("The file has a header but no rows.")
        roles, targets = self.roles, [self.table.names[j] for j in self.roles.targets]
        special = {roles.names[j]: j for j in (*roles.targets, *roles.others.values())}
        first = frames.joined([replace(roles, features=special | dict(roles.features)).frame(each) for each in parts])
        rows = np.arange(min(first.rows, wanted))
        has_target = np.any(
            [np.zeros(len(rows)), *(roles.labels(first.column(each)[:wanted])[1] >= 0 for each in targets)], 0
        )
        return first.take(rows[has_target] if has_target.any() else rows), first.rows <= wanted

    def _asked(self, is_whole: bool) -> Asked:
        options, names = self._options, {j: name for name, j in self.roles.features.items()}
        calendar, text, numeric = (
            self._places(getattr(options, flag), flag) for flag in ("calendar", "text", "numeric")
        )
        if taken := [j for j in calendar if j not in names or j in (*text, *numeric)]:
            raise ValueError(f"--calendar cannot take {self.table.names[taken[0]]!r}: it has another part.")
        dated, words, numbers = ([names[j] for j in each if j in names] for each in (calendar, text, numeric))
        words = [name for name in words if name not in numbers]
        return Asked(dated, words, numbers, most_levels=options.max_levels, is_whole=is_whole)

    def _day_first(self, first: pa.Array, place: int) -> bool | None:
        """As a flag says, or as a day past 12 shows, however late it comes."""
        if self._options.day_first is not None:
            return bool(self._options.day_first)
        possible = dates.orders(first)
        for found in self._pass() if len(possible) > 1 and self.can_restart else ():
            if len(possible := possible & (dates.orders(found.columns[place]) or possible)) < 2:
                break
        return possible.pop() if len(possible) == 1 else None

    def _new_recipe(self, decimal: str | None) -> Recipe:
        names = [self.table.names[j] for j in self.roles.targets]
        others = {role.removeprefix("sample_"): self.table.names[j] for role, j in self.roles.others.items()}
        target, reading = names if names[1:] else next(iter(names), None), replace(self.table.reading, decimal=decimal)
        return Recipe(target, others.get("weight"), others.get("offset"), others.get("counts"), reading=asdict(reading))

    def _classes(self, first: Frame, is_whole: bool) -> list[Label | None] | None:
        """More than two take a pass of their own, since a file may be sorted by class."""
        options, place, is_joint = self._options, self.roles.targets[0], self.roles.loss.is_joint
        if options.scheduler:
            return None
        found = labels.spellings(self.roles.labels(first.column(self.table.names[place]))[0])
        is_plain = options.positive is not None or (labels.could_be_two(set(found)) and not is_joint)
        for part in self._pass() if self.can_restart and not (is_plain or is_whole) else ():
            if len(found := labels.spellings(self.roles.labels(part.columns[place])[0]) | found) > MOST:
                break
        return labels.of(list(found.values()), options.positive, is_joint)

    def _planned(self, first: Frame) -> Encoding:
        """In a file, a column without a name is an index."""
        options, asked, names = self._options, self.asked, self.table.names
        indexes = {name for name, j in self.roles.features.items() if not names[j] or names[j] in self.table.index}
        indexes -= set(asked.named)
        columns = {name: _typed(first.column(name), name, asked) for name in self.roles.features if name not in indexes}
        frame = Frame(columns, first.rows, asked.dialect, periods=self.table.periods)
        plan = survey.Survey([seen.of(frame, asked.named)], asked)
        filled = [
            name for name in self.roles.features if name in indexes and (self.roles.labels(first.column(name))[0])
        ]
        for name, reason in (dict.fromkeys(filled, INDEX) | plan.left_out).items():
            self.recipe.left_out.setdefault(reason, []).append(name)
        for reason, own in self.recipe.left_out.items():
            notices.tell(f"Left out as {reason}{_REMEDIES.get(reason, '')}: {listed(map(repr, own))}.")
        for name, remark in plan.remarks:
            notices.tell(f"Column {name!r} {remark}.")
        if plan.levels and not options.scheduler:
            named = listed(f"{name!r} ({count:,})" for name, count in plan.levels.items())
            notices.tell(f"Text columns, with an indicator for each level: {named}.")
        if cut := [repr(name) for name, count in plan.levels.items() if count > options.max_levels]:
            notices.tell(f"Only the {options.max_levels:,} most frequent levels get one (--max-levels): {listed(cut)}.")
        if not plan.encoding.sources:
            raise ValueError("The file has no column to learn from. Use --numeric, --text or --calendar to keep one.")
        return plan.encoding

    def _plain(self, texts: Mapping[str, pa.Array]) -> set[int]:
        roles, terms = self.roles, self.encoding.terms.values()
        numeric = {term.name: roles.features[term.name] for term in terms if type(term) is Number and not term.spelling}
        numeric |= {
            roles.names[j]: j for j in (*roles.others.values(), *(() if self.recipe.classes else roles.targets))
        }
        unusual = rf"[^-+\deE?\s{roles.dialect.decimal}]"
        usual = (
            j
            for name, j in numeric.items()
            if name in texts and not cells.matches(cells.words(texts[name], words.MISSING), unusual).any()
        )
        return set(usual) - set(roles.copied) - set(roles.targets if roles.loss.has_classes else ())

    def _pass(self) -> Iterator[Cells]:
        count = 0
        for batch in self.batches():
            interrupts.check()
            yield (found := self._parsed.get(batch.start) or self._parse(batch))
            count += found.rows
        self._count = count

    def _parse(self, batch: Batch) -> Cells:
        return batch.parse(batch.pieces, self.roles.plain, self.roles.dialect.decimal)

    def features(self, entries: Sequence[str], flag: str) -> list[str]:
        names = [*self.encoding.labels, *self.encoding.sources, *(each.name for each in self.encoding.members)]
        numbered = {str(j + 1): name for j, name in enumerate(self.table.names) if str(j + 1) not in names}
        asked = [",".join(numbered.get(each, each) for each in entry.split(",")) for entry in entries]
        names = list(dict.fromkeys(names))
        return [names[j] for j in Lookup(names, by_number=False).ordered(asked, f"among the features, for --{flag}")]

    def batches(self) -> Iterator[Batch]:
        batches, self._unread = self._unread or self.table.batches(), None
        return batches

    def count(self) -> int:
        return self._count or sum(found.rows for found in self._pass())

    def read(self, batch: Batch) -> Read:
        return self.roles.read(self._parse(batch), self.recipe)


def _typed(column: pa.Array, name: str, asked: Asked) -> pa.Array:
    """The survey of plain numbers is far quicker."""
    if cells.are_words(column) and name not in asked.named and asked.dialect and asked.dialect.decimal == ".":
        with contextlib.suppress(pa.ArrowInvalid):
            return column.cast(pa.float64())
    return column


def _dated(encoding: Encoding) -> list[str]:
    return [
        name for term in encoding.terms.values() if isinstance(term, Number) and term.spelling for name in term.sources
    ]


def _decimal(table: Joined, texts: Mapping[str, pa.Array], recipe: Recipe | None) -> str | None:
    """A file that is delimited otherwise than the model's own may also come from another locale."""
    usual, found = Reading(**recipe.reading) if recipe else Reading(), table.reading
    is_alike = usual.delimiter == found.delimiter or len(table.names) == 1 or found.delimiter != ","
    return found.decimal or cells.decimal_mark(texts, found.delimiter, usual.decimal if is_alike else None)
