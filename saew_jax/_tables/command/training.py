"""The pass over a file, and its checkpoints."""

import argparse
import contextlib
import functools
import itertools
import os
import sys
import time
import zlib
from collections.abc import Iterator
from dataclasses import asdict, replace
from typing import Any, NamedTuple

import numpy as np

from ..files import notices
from ..files.tables import Lot
from ..model import progress
from ..model.fitting import arguments, model_of
from ..model.model import Model, contents, load
from . import ahead, interrupts, labels, scores
from .holdout import Holdout
from .recipe import Read, Reader, Recipe, Rows

# A run may only be resumed with the same values of these.
_SETTINGS = (
    "target", "loss", "quantile", "positive", "weight", "max_features", "half_life", "holdout", "ignore", "text",
    "numeric", "max_levels", "delimiter", "decimal", "encoding", "missing",
)  # fmt: skip
# And of these, which version 1 did not have. They are given with their defaults.
_LATER_SETTINGS: dict[str, object] = {
    **dict.fromkeys(["power", "counts", "offset", "holdout_seed", "header", "names", "skip_rows", "sheet", "member"]),
    "cluster": None,
    "keep": [],
    "calendar": [],
    "nonnegative": False,
    "no_intercept": False,
}


def checkpoint_path(options: argparse.Namespace) -> str:
    return options.checkpoint or f"{options.out or 'saew'}.checkpoint"


def resumed(options: argparse.Namespace) -> tuple[Model | None, int]:
    """Also how many pieces it has read."""
    path = checkpoint_path(options)
    if not options.resume:
        return None, 0
    if not os.path.exists(path):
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


def settings(options: argparse.Namespace) -> dict[str, Any]:
    """For `fit`."""
    return {
        "loss": options.loss,
        "quantile": options.quantile[0] if len(options.quantile or ()) == 1 else options.quantile,
        "intercept": not options.no_intercept,
        **{name: getattr(options, name) for name in ("power", "nonnegative", "max_features", "half_life")},
    }


def annotated(model: Model, recipe: Recipe, **notes: Any) -> Model:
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
        self._mark = contents(model).description.notes["checkpoint"] if model else {"pieces": 0, "checksum": 0}
        self._is_consistent, self.checkpointed = True, model is not None
        self._holdout: Holdout | None = None

    def run(self, stack: contextlib.ExitStack) -> tuple[Model, scores.Points]:
        options = self._options
        try:
            holdout = self._holdout = Holdout(options, self._reader.count(), stack) if options.holdout else None
            self._read(holdout)
            if self._model is None:
                weighted = " and a positive weight" * bool(options.weight) + " and a positive count" * bool(
                    options.counts
                )
                raise ValueError(f"No row has a value of the target{weighted}.")
            if holdout and holdout.is_of_other_classes:
                notices.tell(
                    "The held-out rows have other classes than the training rows, so the file may be sorted, and the "
                    "scores mislead. --holdout-seed 1 holds out random rows."
                )
            found = scored(self._model, self._reader.recipe, self._tested(self._model, holdout))
            interrupts.check()
        except KeyboardInterrupt:
            if self._model is None or not self._is_consistent:
                raise
            self._checkpoint()
            raise KeyboardInterrupt(
                f"Interrupted. The checkpoint is {checkpoint_path(options)}: add --resume to go on."
            ) from None
        return found

    def again(self) -> Iterator[tuple[tuple[Any, ...], list[str] | None]]:
        """The rows that were learned, with any labels of their clusters."""
        records, label = 0, functools.cache(labels.label)
        for rows, kept, copied in map(self._reader.read, self._reader.lots()):
            interrupts.check()
            used = ~self._holdout.chosen(records, len(kept))[kept] if self._holdout else np.ones(len(rows.y), bool)
            rows, records = rows.take(used), records + len(kept)
            if used.any():
                clusters = [label(word.strip()) for word in itertools.compress(copied[0], used)] if copied else None
                yield (rows.X, self._target(rows), rows.weights, rows.counts, rows.offsets), clusters

    def _target(self, rows: Rows) -> Any:
        classes = labels.for_model(self._reader.recipe.classes, self._options.loss)
        return np.array(classes, object)[rows.y.astype(int)] if classes else self._reader.recipe.named(rows.y)

    def _read(self, holdout: Holdout | None) -> None:
        options, saved, records = self._options, time.monotonic(), 0
        bar, before = (progress.Bar(None) if sys.stderr.isatty() else None, self._model.rows if self._model else 0)
        with contextlib.ExitStack() as stack:
            if self._reader.can_restart:
                lots = stack.enter_context(ahead.by_one(self._checked(self._reader.lots())))
                steps = stack.enter_context(ahead.by_one(self._steps(lots)))
            else:
                steps = self._steps(interrupts.awaited(self._checked(self._reader.lots())))
            for step in steps:
                self._take(step, holdout, records)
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

    def _checked(self, lots: Iterator[Lot]) -> Iterator[tuple[Lot, _Step]]:
        start, mark = dict(self._mark), {"pieces": 0, "checksum": 0}
        for lot in lots:
            checksums = b"".join(piece.checksum.to_bytes(4) for piece in lot.pieces)
            mark = {"pieces": lot.start + len(lot.pieces), "checksum": zlib.crc32(checksums, mark["checksum"])}
            if mark["pieces"] == start["pieces"] and mark["checksum"] != start["checksum"]:
                raise ValueError("The file differs from the one that the checkpoint was made on.")
            yield lot, _Step(mark, None, mark["pieces"] > start["pieces"])
        if mark["pieces"] < start["pieces"]:
            raise ValueError("The file is shorter than the one that the checkpoint was made on.")

    def _steps(self, lots: Iterator[tuple[Lot, _Step]]) -> Iterator[_Step]:
        for lot, step in lots:
            yield step._replace(read=self._reader.read(lot)) if step.is_new or self._options.holdout else step

    def _take(self, step: _Step, holdout: Holdout | None, records: int) -> None:
        if step.read is None:
            return
        rows, kept = step.read.rows, step.read.are_kept
        if holdout:
            held = holdout.chosen(records, len(kept))[kept]
            if self._reader.recipe.classes:
                holdout.note_classes(rows.y, held)
            holdout.keep(rows.take(held))
            rows = rows.take(~held)
        if step.is_new:
            self._is_consistent = False
            if rows.total_weights.any():
                self._learn(rows)
            self._reader.recipe.skipped += int(np.sum(~kept))
            self._mark, self._is_consistent = step.mark, True

    def _learn(self, rows: Rows) -> None:
        options, classes = self._options, labels.for_model(self._reader.recipe.classes, self._options.loss)
        y, per_row = self._target(rows), {"sample_weight": rows.weights, "counts": rows.counts, "offset": rows.offsets}
        if self._model is not None:
            self._model = self._model.update(rows.X, y, **per_row)
            return
        chosen = settings(options) | {"classes": classes, "keep": self._reader.kept()}
        self._model = model_of(arguments(rows.X, y, **per_row, **chosen), encoding=self._reader.encoding)

    @staticmethod
    def _tested(model: Model, holdout: Holdout | None) -> scores.Scorers | None:
        scorer = scores.Scorers(model)
        for rows in holdout.rows() if holdout else ():
            interrupts.check()
            scorer.add(rows)
        return scorer if scorer.each[0].rows else None

    def _checkpoint(self) -> None:
        assert self._model is not None
        chosen = {name: getattr(self._options, name) for name in (*_SETTINGS, *_LATER_SETTINGS)}
        mark = self._mark | {"settings": chosen, "rows": self._model.rows}
        annotated(self._model, self._reader.recipe, checkpoint=mark).save(checkpoint_path(self._options))
        self.checkpointed = True
