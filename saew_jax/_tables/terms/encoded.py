"""A frame as a model's columns, a slice at a time."""

from typing import TYPE_CHECKING

from saew_jax._arrays import Host

from ..inputs.frames import Frame
from . import number, shapes
from .calendar import Calendar
from .encoding import Encoding, Sheet, Term

if TYPE_CHECKING:
    from scipy.sparse import csr_array


class Encoded:
    """Cells that are no plain numbers are read at once, since their meaning may depend on their whole column."""

    def __init__(self, frame: Frame, encoding: Encoding, is_sparse: bool = False) -> None:
        frame.require(encoding.sources)
        self.rows, self._frame, self._encoding, self._is_sparse = frame.rows, frame, encoding, is_sparse
        self._cells = {key: term.read(frame, encoding) for key, term in list(encoding.terms.items())}

    @staticmethod
    def check(frame: Frame, encoding: Encoding) -> None:
        """Refuse now any cell that would be refused later."""
        own = Encoded(frame, encoding.copy(is_learning=False))
        numbers = [term for term in own._encoding.terms.values() if type(term) is number.Number]
        number.checked(numbers, own._sheet(slice(0, frame.rows)))

    def take_first_values(self, may_shift: bool) -> Host:
        return number.take_first_values(self._sheet(slice(0, self.rows)), may_shift)

    def ripening(self) -> list[int]:
        """The numbers of rows after which the model may use more columns."""
        encoding, terms = self._encoding, self._encoding.terms.values()
        calendars = (term for term in terms if isinstance(term, Calendar))
        rows = {row for term in calendars for row in term.ripening(self._cells[term.key])}  # type: ignore[arg-type]
        rows |= {term.least_rows(encoding) - encoding.rows for term in terms if term.is_derived}
        return sorted(row for row in rows if 0 < row < self.rows)

    def part(self, rows: slice) -> "Host | csr_array":
        sheet, kinds = self._sheet(rows), dict[type[Term], list[Term]]()
        for term in self._encoding.terms.values():
            kinds.setdefault(type(term), []).append(term)
        for kind, terms in kinds.items():
            kind.write_all(terms, sheet)
        self._encoding.rows += sheet.rows * self._encoding.is_learning
        X = sheet.sparse() if self._is_sparse else sheet.dense()
        return shapes.written(X, self._encoding) if self._encoding.sampled else X

    def _sheet(self, rows: slice) -> Sheet:
        return Sheet(self._frame, rows, self._cells, self._encoding)
