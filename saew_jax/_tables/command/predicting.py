"""Writing a line of CSV for each row of a file."""

import argparse
import csv
import re
import sys

from saew_jax import _text as text
from saew_jax._text import listed

from ..files import notices
from ..model.model import Model, contents
from ..terms.encoded import Encoded
from ..terms.encoding import Encoding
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
    tally = reader.encoding and reader.encoding.afresh()
    for rows, _, copied in map(reader.read, reader.lots()):
        X = Encoded(rows.X, tally, config.sparse, learning=False) if tally else rows.X
        if not (X.rows if isinstance(X, Encoded) else X.shape[0]):
            continue
        made = contents(model).predictions(X, rows.offsets)
        labels = [[classes[number] for number in scores.likeliest(made)]] if classes else []
        out.writerows(zip(*(map(_safe, cells) for cells in copied), *labels, *made.T.tolist(), strict=True))
    if tally:
        _tell("Missing values filled", tally.filled.tolist(), tally)
        _tell("Text values without an indicator", tally.unlisted.tolist(), tally)


def _tell(what: str, counts: list[int], encoding: Encoding) -> None:
    if named := [f"{each.name} ({count:,})" for each, count in zip(encoding.features, counts, strict=True) if count]:
        notices.tell(f"{what}: {sum(counts):,}, in {listed(named)}.")


def _classes(model: Model, recipe: Recipe) -> list[str]:
    return [_safe(recipe.spelled(label)) for label in recipe.classes or model.classes or ()]


def _safe(cell: str) -> str:
    cell = text.printable(cell)
    return "'" + cell if _FORMULA.match(cell) and not _NUMBER.fullmatch(cell) else cell
