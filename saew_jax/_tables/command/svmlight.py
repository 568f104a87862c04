"""svmlight files, parsed by scikit-learn. For a model of the command's, feature k of the file is column k."""

import argparse
import functools
import io
import re
import zlib
from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from saew_jax import _losses as losses

from ..files import notices, streams, tables
from ..files.sources import Piece
from ..files.tables import Batch, Files
from ..inputs.classes import MOST
from ..inputs.words import without_sentinels
from ..learning.chunks import Vectors
from . import interrupts, labels
from .recipe import Read, Recipe, Records

if TYPE_CHECKING:
    from scipy.sparse import csr_array

NAME = "svmlight"
_NUMBER = rb"[-+.\deE]+"
_LABELS_ALONE = re.compile(rb"(\s*+(#.*|%b[ \t]*(#.*)?)(\r?\n|\r|$))*+" % _NUMBER)
_FEATURES = re.compile(rb"\s*(%b[ \t]+)?(qid:\d+[ \t]+)?\d+:%b(\s+\d+:|[ \t]*(#|\r|\n|$))" % (_NUMBER, _NUMBER))
_UNLABELLED = re.compile(rb"(?m)^(?=[ \t]*\d+:)")


def looks_like(path: str, head: bytes, is_usual: bool) -> bool:
    """Its first rows may have no feature."""
    start = _LABELS_ALONE.match(head).end()  # type: ignore[union-attr]
    is_named = re.search(r"\.(svm|svmlight|libsvm)(\.(gz|bz2|xz|zst))?$", path)
    return bool(is_named or _FEATURES.match(head, start) or (is_usual and not head[start:].strip()))


class Survey(NamedTuple):
    rows: int
    least: float  # of the indices
    width: int
    labels: set[str]  # a few more than there may be classes

    def plus(self, other: "Survey") -> "Survey":
        sizes = self.rows + other.rows, min(self.least, other.least), max(self.width, other.width)
        return Survey(*sizes, set(sorted(self.labels | other.labels)[: MOST + 1]))


NOTHING = Survey(0, np.inf, 0, set())


class SvmlightReader:
    def __init__(
        self,
        files: Files,
        options: argparse.Namespace,
        recipe: Recipe | None,
        dim: int,
        cut: int,
        survey: Survey | None = None,
    ) -> None:
        """Without a model, which has a `dim`, it needs the `survey` of a first pass."""
        self._files, self._options, self._cut, self._fitting = files, options, cut, options.command != "predict"
        self.encoding, self._survey, self._dim, self._base = None, survey, dim, 0
        for flag in ("weight", "counts", "offset", "ignore", "text", "numeric", "calendar", "id", "names"):
            if getattr(options, flag):
                raise ValueError(f"svmlight has no named columns for --{flag}.")
        if not dim:
            self._dim, recipe = self.survey.width, recipe_of(self.survey, options)
        elif options.command != "fit":
            self._base = (0 if recipe else self._likely_base()) if options.first_index is None else options.first_index
        self.recipe, self.can_restart, self.copied_names = recipe or Recipe(), files.can_restart, list[str]()

    def _likely_base(self) -> int:
        """For a model from Python. scikit-learn's loader counts from 1 unless the file has a 0."""
        if self.survey.least > 0 and self.survey.width <= self._dim:
            notices.tell("The file has no index 0, so 1 is the model's first column. If not, pass --first-index 0.")
        return int(self.survey.least > 0)

    @property
    def survey(self) -> Survey:
        if self._survey is None:
            self._files.keep()
            self._survey = functools.reduce(Survey.plus, map(self._surveyed, self.batches()), NOTHING)
        return self._survey

    def _surveyed(self, batch: Batch) -> Survey:
        interrupts.check()
        X, y = self._parsed(batch)
        seen = {labels.label(repr(value)) for value in np.unique(y[~np.isnan(y)])[: MOST + 1].tolist()}
        return Survey(len(y), X.indices.min() if X.nnz else np.inf, X.shape[1] if X.nnz else 0, seen)

    def features(self, entries: Sequence[str], flag: str) -> list[int]:
        names = [name.strip() for entry in entries for name in entry.split(",")]
        if strays := [name for name in names if not re.fullmatch(r"x?\d+", name) or int(name.lstrip("x")) >= self._dim]:
            raise ValueError(f"--{flag} has {strays[0]!r}, which is none of the features x0 to x{self._dim - 1}.")
        return [int(name.lstrip("x")) for name in names]

    def batches(self) -> Iterator[Batch]:
        def pieces(part: tables.Part) -> Iterator[Piece]:
            for line, data in streams.pieces(streams.blocks(part.source, self._options.encoding), 1, 2**21):
                yield Piece(zlib.crc32(data), line, data)

        files = (
            (tables.pieces_of(pieces(part), part.label), functools.partial(_parse, part.label)) for part in self._files
        )
        return tables.batches(files, self._cut)

    def count(self) -> int:
        return self.survey.rows

    def read(self, batch: Batch) -> Read:
        X, y = self._parsed(batch)
        if self._base and 0 in X.indices:
            raise ValueError("The file has an index 0, so it cannot go with --first-index 1.")
        if self._fitting and X.shape[1] > self._base + self._dim:
            notices.tell(f"The model has {self._dim:,} columns and cannot gain more, so larger indices are left out.")
        X.resize(len(y), self._base + self._dim)  # an index unseen in training has no effect
        kept = ~np.isnan(y) | (not self._fitting)
        if self._fitting and (known := self.recipe.classes):
            values, codes = np.unique(y[kept], return_inverse=True)
            if min(numbers := labels.numbers(list(map(repr, values.tolist())), known), default=0) < 0:
                raise ValueError(
                    f"The file has the label {values[np.argmin(numbers)]:g}, which is none of the model's."
                )
            y[kept] = np.array(numbers, float)[codes]
        return Read(Records(X[:, self._base :] if self._base else X, Vectors(y)).take(kept), kept, [])

    def _parsed(self, batch: Batch) -> "tuple[csr_array, np.ndarray]":
        X, y = batch.parse(batch.pieces)
        return X, without_sentinels(y, self._options.missing)


def recipe_of(survey: Survey, options: argparse.Namespace) -> Recipe:
    if not survey.width:
        raise ValueError("The file is empty, or has no feature.")
    loss = losses.named(options.loss)
    classes = labels.of(sorted(survey.labels), options.positive, loss.is_joint) if loss.has_classes else None
    return Recipe(classes=classes, reading={"format": NAME}, unused=int(survey.least > 0))


def _parse(label: str, pieces: Sequence[Piece]) -> "tuple[csr_array, np.ndarray]":
    data = b"".join(piece.data for piece in pieces)
    with tables.named(label):
        try:
            return _load(data)
        except (ValueError, OverflowError):
            for number, line in enumerate(data.split(b"\n"), pieces[0].first):
                try:
                    _load(line)
                except (ValueError, OverflowError) as error:
                    raise ValueError(f"Line {number} is not valid svmlight: {str(error)[:200]}") from None
            raise


def _load(data: bytes) -> "tuple[csr_array, np.ndarray]":
    from sklearn.datasets import load_svmlight_file

    X, y = load_svmlight_file(io.BytesIO(_UNLABELLED.sub(b"nan ", data)), zero_based=True)
    if not np.isfinite(X.data).all() or np.isinf(y).any():
        raise ValueError("a value is NaN or infinite")
    return X, y
