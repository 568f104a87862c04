"""The pass over a file, and its checkpoints."""

import argparse
import contextlib
import functools
import itertools
import os
import sys
import time
import zlib
from collections import deque
from collections.abc import Iterator
from dataclasses import asdict, replace
from typing import NamedTuple

import numpy as np

from ..files import notices
from ..files.tables import Batch
from ..inputs.frames import Frame
from ..learning import loop, progress
from ..learning.chunks import Chunk
from ..learning.contents import Contents
from ..learning.dependence import Labels
from ..learning.describing import Options
from ..model.fitting import started
from ..model.model import Model, contents, load
from ..terms.encoded import Encoded
from . import ahead, interrupts, labels, opening, scores
from .holdout import Holdout
from .recipe import Read, Reader, Recipe, Records, each_target

# A run may only be resumed with the same values of these.
_SETTINGS = (
    "target", "loss", "quantile", "positive", "weight", "max_features", "half_life", "holdout", "ignore", "text",
    "numeric", "max_levels", "delimiter", "decimal", "encoding", "missing",
)  # fmt: skip
# And of these, which version 1 did not have. They are given with their defaults.
_LATER_SETTINGS: dict[str, object] = {
    **dict.fromkeys(["power", "counts", "offset", "holdout_seed", "header", "names", "skip_rows", "sheet", "member"]),
    "cluster": None,
    "day_first": None,
    **dict.fromkeys(["curves", "pairs"], False),
    "curve": [],
    "pair": [],
    "keep": [],
    "calendar": [],
    "nonnegative": False,
    "no_intercept": False,
}

_START = {"pieces": 0, "checksum": 0}


def checkpoint_path(options: argparse.Namespace) -> str:
    return options.checkpoint or f"{options.out or 'saew'}.checkpoint"


def resumed(options: argparse.Namespace) -> tuple[Model | None, int]:
    """Also how many pieces it has read."""
    path = checkpoint_path(options)
    if not options.resume:
        return None, 0
    if not os.path.exists(path):
        if options.out and os.path.exists(options.out):
            raise ValueError(
                f"There is no checkpoint at {path}, and {options.out} is a finished model. `saew update` teaches it "
                "more rows. To replace it, leave out --resume."
            )
        notices.tell(f"There is no checkpoint at {path}, so the fit starts from the first row.")
        return None, 0
    model = load(path)
    mark = contents(model).description.notes.get("checkpoint")
    if not mark or mark["rows"] != model.rows:
        raise ValueError(f"{path} is a model, not a checkpoint of `saew fit`.")
    for name, value in (_LATER_SETTINGS | mark["settings"]).items():
        if getattr(options, name) != value:
            raise ValueError(
                f"--{name.replace('_', '-')} was {value!r} at the checkpoint. Resume with the same options."
            )
    return model, mark["pieces"]


def chosen(options: argparse.Namespace, reader: Reader) -> Options:
    return Options(
        loss=options.loss,
        quantile=options.quantile[0] if len(options.quantile or ()) == 1 else options.quantile,
        power=options.power,
        classes=labels.for_model(reader.recipe.classes, options.loss),
        keep=reader.features(options.keep, "keep"),
        curves=options.curves or reader.features(options.curve, "curve"),
        pairs=options.pairs
        or [[*reader.features([a], "pair"), *reader.features([b], "pair")] for a, b in options.pair],
        nonnegative=options.nonnegative,
        intercept=not options.no_intercept,
        max_features=options.max_features,
        half_life=options.half_life,
    )


def annotated(model: Model, recipe: Recipe, **notes: object) -> Model:
    inside = contents(model)
    return Model(replace(inside, description=replace(inside.description, notes={"recipe": asdict(recipe), **notes})))


def scored(model: Model, recipe: Recipe, tested: scores.Scorers | None) -> tuple[Model, scores.Points]:
    """With its scores on the held-out rows, or else on its own."""
    scorers = tested or scores.on_own_rows(model)
    assert scorers is not None
    return annotated(model, recipe, **scorers.notes(is_holdout=bool(tested))), scorers.each[0].points


class _Step(NamedTuple):
    mark: dict[str, int]  # the pieces up to its end, and their checksum
    read: Read | None  # None if the checkpoint has learned it, and no row is held out
    is_new: bool


class Training:
    def __init__(self, reader: Reader, options: argparse.Namespace, model: Model | None) -> None:
        self._reader, self._options, self._model = reader, options, model
        self._mark = contents(model).description.notes["checkpoint"] if model and options.resume else _START
        self._is_consistent, self.checkpointed = True, model is not None and options.resume
        self._holdout: Holdout | None = None
        self._blank: Contents | None = None  # if it was planned before the pass
        self._first_model = None if options.resume else model  # of `saew update`, which has no checkpoints

    def run(self, stack: contextlib.ExitStack) -> tuple[Model, scores.Points]:
        options = self._options
        try:
            holdout = self._holdout = Holdout(options, self._reader.count(), stack) if options.holdout else None
            if self._model is None and opening.has_shapes(options):
                self._plan()
            self._read()
            if self._model is None or self._model is self._first_model:
                weighted = " and a positive weight" * bool(options.weight)
                weighted += " and a positive count" * bool(options.counts)
                raise ValueError(f"No row has a value of the target{weighted}.")
            if holdout and holdout.is_of_other_classes:
                notices.tell(
                    "The held-out rows have other classes than the training rows, so the file may be sorted, and the "
                    "scores mislead. --holdout-seed 1 holds out random rows."
                )
            found = scored(Model(contents(self._model).solved()), self._reader.recipe, self._tested(self._model))
            interrupts.check()
        except KeyboardInterrupt:
            if self._model is None or self._first_model or not self._is_consistent:
                raise
            self._checkpoint()
            raise KeyboardInterrupt(
                f"Interrupted. The checkpoint is {checkpoint_path(options)}: add --resume to go on."
            ) from None
        return found

    def again(self, clusters: deque[int]) -> Iterator[Chunk]:
        """The rows that were learned. Before each chunk, the numbers of its rows' `clusters` are appended."""
        first, label, known = 0, functools.cache(labels.label), Labels()
        for records, kept, copied in map(self._reader.read, self._reader.batches()):
            interrupts.check()
            used = ~self._holdout.chosen(first, len(kept))[kept] if self._holdout else np.ones(kept.sum(), bool)
            first += len(kept)
            if used.any():
                for words in copied:
                    clusters.extend(known.numbered(label(word.strip()) for word in itertools.compress(words, used)))
                yield self._chunk(records.take(used))

    def _plan(self) -> None:
        """Curves and pairs come from all the rows that will be learned."""
        table = self.again(deque(maxlen=0))
        if (first := next(table, None)) is not None:
            reader = self._reader
            self._blank = started(
                first, chosen(self._options, reader), reader.encoding, itertools.chain([first], table)
            )

    def _chunk(self, records: Records) -> Chunk:
        if self._model is None:
            recipe = self._reader.recipe
            return records.chunk(labels.for_model(recipe.classes, self._options.loss), each_target(recipe.target))
        description = contents(self._model).description
        if description.encoding is None and isinstance(records.X, Frame) and self._reader.encoding:
            X = Encoded(records.X, self._reader.encoding.copy(is_learning=False)).part(slice(0, records.X.rows))
            records = records._replace(X=X)
        return records.chunk(description.config.classes, None)

    def _read(self) -> None:
        options, saved, records = self._options, time.monotonic(), 0
        bar, before = (progress.Bar(None) if sys.stderr.isatty() else None, self._model.rows if self._model else 0)
        with contextlib.ExitStack() as stack:
            if self._reader.can_restart:
                batches = stack.enter_context(ahead.by_one(self._checked(self._reader.batches())))
                steps = stack.enter_context(ahead.by_one(self._steps(batches)))
            else:
                steps = self._steps(interrupts.awaited(self._checked(self._reader.batches())))
            for step in steps:
                self._take(step, records)
                records += len(step.read.are_kept) if step.read else 0
                interrupts.check()
                if self._model and step.is_new:
                    if (options.out or options.checkpoint) and time.monotonic() - saved >= options.checkpoint_every:
                        self._checkpoint()
                        saved = time.monotonic()
                    if bar and (loss := contents(self._model).live.learner.progressive_loss) is not None:
                        bar.show(self._model.rows - before, loss)
        if bar and self._model:
            bar.close(self._model.rows - before, np.ravel(self._model.progressive_loss)[0])

    def _checked(self, batches: Iterator[Batch]) -> Iterator[tuple[Batch, _Step]]:
        start, mark = dict(self._mark), _START
        for batch in batches:
            checksums = b"".join(piece.checksum.to_bytes(4) for piece in batch.pieces)
            mark = {"pieces": batch.start + len(batch.pieces), "checksum": zlib.crc32(checksums, mark["checksum"])}
            if mark["pieces"] == start["pieces"] and mark["checksum"] != start["checksum"]:
                raise ValueError("The file differs from the one that the checkpoint was made on.")
            yield batch, _Step(mark, None, mark["pieces"] > start["pieces"])
        if mark["pieces"] < start["pieces"]:
            raise ValueError("The file is shorter than the one that the checkpoint was made on.")

    def _steps(self, batches: Iterator[tuple[Batch, _Step]]) -> Iterator[_Step]:
        for batch, step in batches:
            yield step._replace(read=self._reader.read(batch)) if step.is_new or self._options.holdout else step

    def _take(self, step: _Step, first: int) -> None:
        if step.read is None:
            return
        records, kept, holdout = step.read.records, step.read.are_kept, self._holdout
        if holdout:
            held = holdout.chosen(first, len(kept))[kept]
            if self._reader.recipe.classes:
                holdout.note_classes(records.vectors.y, held)
            encoding = contents(self._model).description.encoding if self._model else self._reader.encoding
            holdout.keep(records.take(held), encoding)
            records = records.take(~held)
        if step.is_new:
            self._is_consistent = False
            if records.vectors.weights.any():
                chunk, reader = self._chunk(records), self._reader
                old = (
                    contents(self._model)
                    if self._model
                    else self._blank or started(chunk, chosen(self._options, reader), reader.encoding, [chunk])
                )
                self._model = Model(loop.learned(old, [chunk]))
            self._reader.recipe.skipped += int(np.sum(~kept))
            self._mark, self._is_consistent = step.mark, True

    def _tested(self, model: Model) -> scores.Scorers | None:
        scorer = scores.Scorers(model)
        for records in self._holdout.records() if self._holdout else ():
            interrupts.check()
            scorer.add(records)
        return scorer if all(each.rows for each in scorer.each) else None

    def _checkpoint(self) -> None:
        assert self._model is not None
        chosen = {name: getattr(self._options, name) for name in (*_SETTINGS, *_LATER_SETTINGS)}
        mark = self._mark | {"settings": chosen, "rows": self._model.rows}
        annotated(self._model, self._reader.recipe, checkpoint=mark).save(checkpoint_path(self._options))
        self.checkpointed = True
