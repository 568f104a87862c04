"""Writing a line of CSV for each row of a file."""

import argparse
import csv
import re
import sys
from collections import Counter
from dataclasses import replace

from saew_jax import _text as text

from ..files import notices
from ..learning.encoder import Encoder
from ..model.model import Model, contents
from . import scores
from .recipe import Reader, Recipe

# A spreadsheet would run a cell that starts so, unless it is a number.
_FORMULA = re.compile(r"\s*[-+=@\uff0b\uff0d\uff1d\uff20]")
_NUMBER = re.compile(r"[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?")


def write(model: Model, reader: Reader, options: argparse.Namespace) -> None:
    description, out = contents(model).description, csv.writer(sys.stdout, lineterminator="\n")
    config, names = description.config, description.head_names("prediction") if description.several else ["prediction"]
    names = [f"p({text.printable(name)})" for name in names] if config.loss.is_joint else names
    classes = _classes(model, reader.recipe) if options.labels else []
    out.writerow([*map(_safe, reader.copied_names), *["label"] * options.labels, *map(_safe, names)])
    inside = replace(contents(model), description=replace(description, encoding=reader.encoding))
    encoder = Encoder(inside.description, is_learning=False)
    for (X, vectors), _, copied in map(reader.read, reader.batches()):
        if len(vectors.y):
            made = inside.predictions(X, vectors.offset, encoder)
            labels = [[classes[number] for number in scores.likeliest(made)]] if classes else []
            out.writerows(zip(*(map(_safe, cells) for cells in copied), *labels, *made.T.tolist(), strict=True))
    if encoder.encoding and reader.encoding:
        _tell("Missing values filled", encoder.encoding.blank)
        _tell("Text values without an indicator", encoder.encoding.unlisted - reader.encoding.unlisted)
    if description.encoding:
        encoder.warn(lambda: inside.fitted.columns)


def _tell(what: str, counts: Counter[str]) -> None:
    if counts:
        notices.tell(
            f"{what}: {counts.total():,}, in {text.listed(f'{key} ({count:,})' for key, count in counts.items())}."
        )


def _classes(model: Model, recipe: Recipe) -> list[str]:
    return [_safe(recipe.spelled(label)) for label in recipe.classes or model.classes or ()]


def _safe(cell: str) -> str:
    cell = text.printable(cell)
    return "'" + cell if _FORMULA.match(cell) and not _NUMBER.fullmatch(cell) else cell
