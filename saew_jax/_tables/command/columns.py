"""The reader for a table with columns. It plans from the first rows, or follows a model's recipe."""

import argparse
import itertools
from collections.abc import Iterator
from dataclasses import asdict, replace

import pyarrow as pa

from saew_jax import _losses as losses

from ..files.sources import Batch, Lookup, Reading
from ..files.tables import Joined, Lot
from ..inputs import cells, dates
from ..inputs.classes import MOST
from ..terms.encoding import Encoding
from . import interrupts, labels, schema
from .encoder import Encoder, Places, labels_of
from .recipe import Read, Recipe, each_target


class Reader:
    def __init__(
        self, table: Joined, options: argparse.Namespace, recipe: Recipe | None, encoding: Encoding | None
    ) -> None:
        self.table, self.can_restart, self._options, self._count = table, table.can_restart, options, 0
        self.plain: set[int] = set()
        self._missing = [*options.missing, *(encoding.missing if encoding else ())]
        advice = "It has no header: give a number from 1, or all --names." * (not table.has_names)
        lookup = Lookup(table.names, advice)
        places = _places(lookup, options, recipe)
        self.copied_names = [table.names[j] for j in places.copied]
        if encoding:
            used = _needed(table, encoding, advice)
        else:
            only_labels = {*places.copied} - {*lookup.ordered(options.text, "for --text")}
            excluded = {*places.special, *only_labels, *lookup.ordered(options.ignore, "for --ignore")}
            used = [index for index in range(len(table.names)) if index not in excluded]
        lots = table.lots()
        sample = schema.take_sample(
            lots,
            len(table.names),
            [*dict.fromkeys(used), *places.special],
            next(iter(places.targets), None),
            self._missing,
        )
        self._unread: Iterator[Lot] | None = itertools.chain(sample.lots, lots)
        self._sampled = {lot.start: batch for lot, batch in zip(sample.lots, sample.batches, strict=True)}
        texts = {j: column for j, column in sample.columns.items() if column.type == pa.string()}
        decimal = _decimal(table, {table.names[j]: column for j, column in texts.items()}, recipe)
        self._decimal = decimal or "."
        self.recipe = recipe or self._new_recipe(sample, places, decimal)
        self.encoding = encoding or schema.encoding(table, sample, used, self._decimal, options, self.recipe)
        places = replace(places, features=_needed(table, self.encoding, advice))
        for name, index in dict(zip(self.encoding.sources, places.features, strict=True)).items():
            if name in self.recipe.dates:
                usual = self.recipe.day_first.get(name)
                self.recipe.day_first[name] = dates.is_day_first(name, sample.columns[index], usual)
        self.encoder = Encoder(table.names, places, self.recipe, self.encoding, self._missing, self._decimal, options)
        self.plain = self._plain(places, texts)

    def _plain(self, places: Places, texts: dict[int, pa.Array]) -> set[int]:
        """The columns of numbers that the parser can be asked to read."""
        triples = zip(places.features, self.encoding.features, self.encoding.sources, strict=True)
        numeric = {j for j, feature, source in triples if feature.levels is None and feature.name == source}
        numeric |= places.special - {*(places.targets if self.recipe.classes else ())}
        unusual = rf"[^-+\deE?{self._decimal}]"
        return {j for j in numeric.intersection(texts) - {*places.copied} if not cells.matches(texts[j], unusual).any()}

    def _new_recipe(self, sample: schema.Sample, places: Places, decimal: str | None) -> Recipe:
        weight, offset = (None if j is None else self.table.names[j] for j in (places.weight, places.offset))
        names = [self.table.names[j] for j in places.targets]
        target = names if names[1:] else next(iter(names), None)
        recipe = Recipe(target, weight, offset, reading=asdict(replace(self.table.reading, decimal=decimal)))
        options, loss = self._options, losses.named(self._options.loss)
        if len(names) != 1 or not loss.has_classes or options.scheduler:
            return recipe
        words = labels_of(sample.columns[places.targets[0]], self._missing, self._decimal).distinct
        seen = set(map(labels.label, words))
        is_plain = options.positive is not None or (labels.could_be_two(seen) and not loss.is_joint)
        if not (is_plain or sample.complete) and self.table.can_restart:
            words = self._all_labels(places.targets[0])
        return replace(recipe, classes=labels.of(words, options.positive, loss.is_joint))

    def _all_labels(self, index: int) -> list[str]:
        """A pass of its own, since a file may be sorted by class."""
        found: dict[str, str] = {}
        for batch in self._pass():
            found = labels.spellings(labels_of(batch.columns[index], self._missing, self._decimal).distinct) | found
            if len(found) > MOST:
                break
        return list(found.values())

    def _pass(self) -> Iterator[Batch]:
        count = 0
        for lot in self.lots():
            interrupts.check()
            yield (batch := self._sampled.pop(lot.start, None) or lot.parse(lot.pieces, self.plain, self._decimal))
            count += batch.rows
        self._count = count

    def kept(self) -> list[str]:
        names = [*self.encoding.labels, *(f.name for f in self.encoding.features if f.levels is not None)]
        names += [calendar.name for calendar in self.encoding.calendars]
        numbered = {str(j + 1): name for j, name in enumerate(self.table.names) if str(j + 1) not in names}
        asked = [",".join(numbered.get(each, each) for each in entry.split(",")) for entry in self._options.keep]
        return [names[j] for j in Lookup(names, by_number=False).ordered(asked, "among the features, for --keep")]

    def lots(self) -> Iterator[Lot]:
        lots, self._unread = self._unread or self.table.lots(), None
        return lots

    def count(self) -> int:
        return self._count or sum(batch.rows for batch in self._pass())

    def read(self, lot: Lot) -> Read:
        return self.encoder.read(lot.parse(lot.pieces, self.plain, self._decimal))


def _places(lookup: Lookup, options: argparse.Namespace, recipe: Recipe | None) -> Places:
    asked = {flag: getattr(options, flag, None) for flag in ("weight", "counts")}
    asked["offset"] = options.offset or (recipe and recipe.offset)
    found = {flag: lookup.one(name, f"for --{flag}") if name else None for flag, name in asked.items()}
    targets = [lookup.one(name, "for --target") for name in each_target(getattr(options, "target", None))]
    if len(set(targets)) < len(targets):
        raise ValueError("--target names a column twice.")
    copied = lookup.ordered(getattr(options, "id", []), "for --id")
    if cluster := getattr(options, "cluster", None):
        copied = [lookup.one(cluster, "for --cluster")]
    return Places(targets, **found, copied=copied, features=())


def _needed(table: Joined, encoding: Encoding, advice: str) -> list[int]:
    lookup = Lookup(table.names, advice and "It has no header: give its --names.", by_number=False)
    return [lookup.one(name, "that the model needs") for name in encoding.sources]


def _decimal(table: Joined, texts: dict[str, pa.Array], recipe: Recipe | None) -> str | None:
    """A file that is delimited otherwise than the model's own may also come from another locale."""
    usual = Reading(**recipe.reading) if recipe else Reading()
    is_alike = usual.delimiter == table.reading.delimiter or len(table.names) == 1 or table.reading.delimiter != ","
    return table.reading.decimal or cells.decimal_mark(
        texts, table.reading.delimiter, usual.decimal if is_alike else None
    )
