"""Which rows are held out, and keeping them until the model is final."""

import argparse
import contextlib
import functools
import math
import pickle
import tempfile
from collections import Counter
from collections.abc import Iterator

import numpy as np

from ..inputs.frames import Frame
from ..terms.encoded import Encoded
from ..terms.encoding import Encoding
from .recipe import Records

# Rows are drawn within blocks of this many, each of which gives its share.
_BLOCK = 2**16
# A class that should have this many held-out rows has none by chance once in a thousand times.
_SURE = 7


class Holdout:
    def __init__(self, options: argparse.Namespace, total: int, stack: contextlib.ExitStack) -> None:
        size, self._total, self._seed = options.holdout, total, options.holdout_seed
        self._spill = stack.enter_context(tempfile.TemporaryFile())  # noqa: SIM115
        self._held, self._batches = math.ceil(size * total - 1e-9) if size < 1 else int(size), 0
        self._classes = Counter[int](), Counter[int]()  # of the rows learned from, and of the others
        if self._held >= total:
            raise ValueError(f"--holdout {size:g} leaves none of the {total:,} rows to learn from.")

    def chosen(self, first: int, count: int) -> np.ndarray:
        """For each of these records."""
        if self._seed is None:
            return np.arange(first, first + count) >= self._total - self._held
        starts = range(first // _BLOCK * _BLOCK, first + count + 1, _BLOCK)
        blocks = [_drawn(start, self._total, self._held, self._seed) for start in starts]
        return np.concatenate(blocks)[first % _BLOCK :][:count]

    def note_classes(self, y: np.ndarray, are_held: np.ndarray) -> None:
        for seen, labels in zip(self._classes, (y[~are_held], y[are_held]), strict=True):
            seen.update(labels.astype(int).tolist())

    @property
    def is_of_other_classes(self) -> bool:
        """Whether the last rows have a class that the others lack, or lack one that they would have by chance."""
        learned, held = self._classes
        expected = (count * held.total() / learned.total() for label, count in learned.items() if label not in held)
        return self._seed is None and bool(held.keys() - learned.keys() or max(expected, default=0) > _SURE)

    def keep(self, records: Records, encoding: Encoding | None) -> None:
        if records.vectors.weights.any():
            if encoding and isinstance(records.X, Frame):
                Encoded.check(records.X, encoding)
            pickle.dump(records, self._spill)
            self._batches += 1

    def records(self) -> Iterator[Records]:
        self._spill.seek(0)
        return (pickle.load(self._spill) for _ in range(self._batches))


@functools.lru_cache(1)
def _drawn(start: int, total: int, held: int, seed: int) -> np.ndarray:
    stop = min(start + _BLOCK, total)
    return np.random.default_rng([seed, start]).permutation(stop - start) < held * stop // total - held * start // total
