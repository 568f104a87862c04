"""Any X as a model's columns."""

from collections.abc import Callable, Collection
from dataclasses import replace
from typing import TYPE_CHECKING

from saew_jax._text import listed
from saew_jax._warning import warn

from ..engine.config import Config
from ..inputs import arrays
from ..storage.description import Description
from ..terms.encoding import Encoding
from .chunks import Chunk, Vectors

if TYPE_CHECKING:
    from ..terms.encoded import Encoded

# Rows have left a curve's knots once a ramp's share of them is outside, and at least this many.
_BEYOND_SHARE, _LEAST_BEYOND = 1 / 24, 20
# Shapes from fewer rows than this are outgrown by a model with the second number times as many.
_FEW_SAMPLED, _OUTGROWN = 4096, 16


class Encoder:
    """It works on a copy of the model's encoding."""

    def __init__(self, description: Description, is_learning: bool) -> None:
        self._description, self._is_of_file = description, False
        self.encoding = description.encoding and description.encoding.copy(is_learning)

    @property
    def config(self) -> Config:
        return self._description.config.barring(self.encoding.barred if self.encoding else ())

    @property
    def description(self) -> Description:
        """With the levels, the means and the spans that it has learned."""
        if self.encoding is None:
            return self._description
        return replace(self._description, config=self.config, names=tuple(self.encoding.labels), encoding=self.encoding)

    def table(self, X: object, first_row: int = 0) -> "arrays.Matrix | Encoded":
        config, encoding = self._description.config, self.encoding
        if encoding and arrays.is_frame(X):
            from ..terms.encoded import Encoded  # Arrow, which arrays do without

            X = frame = arrays.frame(X, "X", first_row)
            # A frame may also have the model's own columns, encoded already.
            if set(frame.names) >= set(encoding.sources) or not set(frame.names) >= set(encoding.labels):
                self._is_of_file = frame.dialect is not None
                return Encoded(frame, encoding, config.sparse)
        table = arrays.Matrix(X, encoding.labels if encoding else None, first_row=first_row)
        if encoding and encoding.sampled and table.frame is None and (numbers := self._shaped(table, encoding)):
            return numbers
        arrays.require_width(table, len(encoding.labels) if encoding else config.dim)
        return table

    def _shaped(self, table: arrays.Matrix, encoding: Encoding) -> "Encoded | None":
        """An array of the table's own numbers gets its curves and pairs."""
        from ..inputs.frames import Numbers
        from ..terms import number
        from ..terms.encoded import Encoded

        if not (names := number.by_position(encoding)) or table.dim == len(encoding.labels) != len(names):
            return None
        arrays.require_width(table, len(names))
        frame = Numbers(names, table.rows, lambda rows: arrays.dense(table.part(rows)))
        return Encoded(frame, encoding, self._description.config.sparse)

    def chunk(self, chunk: Chunk, first_row: int = 0) -> "tuple[arrays.Matrix | Encoded, Vectors]":
        """With many targets in the model's order."""
        table = self.table(chunk.X, first_row)
        return table, Vectors.of(chunk._replace(y=self._description.targets.read(chunk.y)), table.rows)

    def warn(self, used: Callable[[], Collection[int]] = tuple) -> None:
        """Of what it has read, where the model has no answer to that. The command reports a file's levels itself.

        The columns that are `used` may cost a solve, so they are asked for only if one has a new gap.
        """
        before, after = self._description.encoding, self.encoding
        if not (before and after):
            return
        remedy = " It has no room for more: make the column categorical, with all its levels, from the first rows on."
        for key in () if self._is_of_file else after.unlisted - before.unlisted:
            warn(
                f"X column {key!r} has levels that the model does not know, which count as none of its own."
                + remedy * after.is_learning
            )
        for key in after.blank:
            if not before.filled[key] and not set(used()).isdisjoint(after.terms[key].columns):
                warn(f"X column {after.terms[key].name!r} has gaps, as it never had in training. Its mean stands in.")
        if left := [
            repr(after.terms[key].name) for key in after.beyond if _has_left(key, after) > _has_left(key, before)
        ]:
            warn(
                f"The rows have left the knots of {listed(left)}, which come from {after.sampled:,} earlier rows. "
                "Beyond them nothing can bend or interact. Fit the whole table at once, or shuffle the stream."
            )
        if after.sampled < _FEW_SAMPLED and before.rows < _OUTGROWN * after.sampled <= after.rows:
            warn(
                f"The knots and the pairs come from the first {after.sampled:,} of {after.rows:,} rows, which may have "
                "been too few to show them. Fit again, on more rows at once."
            )


def _has_left(key: str, encoding: Encoding) -> bool:
    return encoding.beyond[key] >= max(_BEYOND_SHARE * encoding.rows, _LEAST_BEYOND)
