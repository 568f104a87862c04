"""A model's columns, as a list of *terms*. Each comes from a column of the table, and knows its own.

A new kind of term is a subclass of `Term`, and the line of `survey` that plans it. `learning/shaping` plans `shapes`.
The model may be wider than the columns in use. The spare ones stay zero, and out of sight, until a new level or a first
gap takes one.
"""

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, fields, replace
from typing import TYPE_CHECKING, ClassVar, NamedTuple, Self

import numpy as np

from saew_jax._arrays import Host

if TYPE_CHECKING:
    from scipy import sparse

    from ..inputs.frames import Frame

# In place of a cell's column.
IS_GAP, UNLISTED = -1, -2
KINDS: dict[str, type["Term"]] = {}  # by their names in the model file
_COUNTS = "filled", "unlisted", "beyond"


class Member(NamedTuple):
    """A number, or the levels of a factor or a cycle: what a curve or a pair can be made of."""

    name: str
    sources: list[str]
    columns: list[int]
    is_ordered: bool  # as a number and a cycle are


@dataclass(frozen=True)
class Term:
    """Its fields are its saved form. One that learns puts its successor into the encoding."""

    name: str  # of the table's column
    kind: ClassVar[str]
    is_dense: ClassVar[bool] = False  # whether it counts as having a value in each of its columns
    is_derived: ClassVar[bool] = False  # whether its columns are written from those of other terms

    def __init_subclass__(cls) -> None:
        KINDS[cls.kind] = cls

    @property
    def key(self) -> str:
        """Among a model's terms, and among the counts of gaps."""
        return self.name

    @property
    def sources(self) -> list[str]:
        """The table's columns that it reads."""
        return [self.name]

    @property
    def columns(self) -> list[int]:
        """Its own, in the model."""
        raise NotImplementedError

    @property
    def entries(self) -> int:
        """That a row has in those."""
        return len(self.columns) if self.is_dense else 1

    @property
    def barred(self) -> list[int]:
        """Those of its columns that the model must not use as yet."""
        return []

    @property
    def factors(self) -> list[list[int]]:
        """Its indicators that add up to one, apart from gaps."""
        return []

    @property
    def redundant(self) -> list[int]:
        """Its columns that those determine."""
        return []

    @property
    def members(self) -> list[Member]:
        return []

    def least_rows(self, encoding: "Encoding") -> int:
        """Until the model has learned so many, all its columns are barred."""
        return 0

    def read(self, frame: "Frame", encoding: "Encoding") -> Host | None:
        """Check its cells, and give what `write` needs of each row."""
        return None

    def write(self, cells: Host, sheet: "Sheet") -> None:
        """Its columns, for some rows of what it `read`."""

    @classmethod
    def write_all(cls, terms: Sequence[Self], sheet: "Sheet") -> None:
        """A kind of which a table has thousands does better than this."""
        for term in terms:
            if (cells := sheet.cells(term)) is not None:
                term.write(cells, sheet)

    def merged_into(self, ours: "Encoding") -> Mapping[int, int]:
        """Bring in what it has learned in another copy. Returns the new places of its columns that may have moved."""
        return {}

    def saved(self) -> dict[str, object]:
        return {"kind": self.kind, **{each.name: getattr(self, each.name) for each in fields(self)}}


@dataclass(frozen=True)
class Gap(Term):
    """The indicator of another term's gaps. The `Sheet` writes it."""

    of: str  # that term's key
    column: int
    kind, is_derived = "gap", True

    @staticmethod
    def key_of(term: str) -> str:
        return f"{term}=(missing)"

    @property
    def key(self) -> str:
        return self.key_of(self.of)

    @property
    def columns(self) -> list[int]:
        return [self.column]

    @property
    def entries(self) -> int:
        return 0

    def merged_into(self, ours: "Encoding") -> Mapping[int, int]:
        return {self.column: UNLISTED if (column := ours.gap(ours.terms[self.of])) is None else column}


@dataclass
class Encoding:
    """Reading a frame changes it, so a model lends only copies."""

    terms: dict[str, Term]  # by their keys
    labels: list[str]  # of the model's columns in use
    sums: Host  # for each column of the model, over the values that were present
    missing: Sequence[str] = ()  # further words for a gap
    rows: int = 0  # that were learned
    filled: Counter[str] = field(default_factory=Counter)  # each term's gaps among those
    unlisted: Counter[str] = field(default_factory=Counter)  # and its words without an indicator
    blank: Counter[str] = field(default_factory=Counter)  # its gaps in rows that were only predicted
    is_learning: bool = True
    sampled: int = 0  # the rows from which its curves and pairs were planned. A linear model has none.
    beyond: Counter[str] = field(default_factory=Counter)  # each curve's learned values outside its knots

    @property
    def width(self) -> int:
        return len(self.sums)

    @property
    def sources(self) -> list[str]:
        return list(dict.fromkeys(name for term in self.terms.values() for name in term.sources))

    @property
    def members(self) -> list[Member]:
        return [member for term in self.terms.values() for member in term.members]

    @property
    def barred(self) -> tuple[int, ...]:
        each = (term.columns if self.rows < term.least_rows(self) else term.barred for term in self.terms.values())
        return tuple(column for columns in each for column in columns)

    def present(self, term: Term) -> int:
        return self.rows - self.filled[term.key]

    def copy(self, is_learning: bool = True) -> "Encoding":
        parts = {name: getattr(self, name).copy() for name in ("terms", "labels", "sums", *_COUNTS)}
        return replace(self, **parts, blank=Counter(), is_learning=is_learning)

    def unlearned(self, sampled: int) -> "Encoding":
        """With its terms as they are now, and none of its rows."""
        return replace(self.since(self), sampled=sampled)

    def put(self, term: Term) -> None:
        self.terms[term.key] = term

    def append(self, term: Term, labels: list[str]) -> None:
        """Before any row is learned. It takes no spare column, but makes the model wider."""
        self.put(term)
        self.labels += labels
        self.sums = np.zeros(self.width + len(labels)) if labels else self.sums

    def gap(self, term: Term, is_needed: bool = True) -> int | None:
        """The indicator of its gaps. While learning, one that `is_needed` takes a spare column, if any is left."""
        key = Gap.key_of(term.key)
        if key not in self.terms and is_needed and self.is_learning and len(self.labels) < self.width:
            self.put(Gap(term.name, term.key, len(self.labels)))
            self.labels.append(key)
        return self.terms[key].columns[0] if key in self.terms else None

    def columns_of(self, name: str) -> list[int]:
        """Of a column of the table, but for its gaps and its curve; or the one with that label."""
        own = [j for term in self.terms.values() if term.name == name and not term.is_derived for j in term.columns]
        return own or [self.labels.index(name)] if own or name in self.labels else []

    def saved(self) -> dict[str, object]:
        """Without the labels, which are the model's names, and without the sums of spare columns."""
        terms, sums = [term.saved() for term in self.terms.values()], self.sums[: len(self.labels)].tolist()
        counts = {name: dict(sorted((+getattr(self, name)).items())) for name in _COUNTS}
        others = {name: getattr(self, name) for name in ("missing", "rows", "sampled")}
        return {"terms": terms, "sums": sums, **others, **counts}

    def since(self, earlier: "Encoding") -> "Encoding":
        """With only the sums and counts that it has gained on the encoding that it is a copy of."""
        names = "sums", "rows", *_COUNTS
        return replace(self.copy(), **{name: getattr(self, name) - getattr(earlier, name) for name in names})

    def absorb(self, gained: "Encoding") -> "sparse.csr_array | None":
        """Add what another copy has gained. If their columns differ, X @ the result turns its rows into ours."""
        from scipy import sparse

        places = np.arange(self.width)
        for term in gained.terms.values():
            moved = term.merged_into(self)
            places[list(moved)] = list(moved.values())
            self.unlisted[term.key] += int(gained.sums[[j for j, place in moved.items() if place < 0]].sum())
        used = np.flatnonzero(places[: len(gained.labels)] >= 0)
        mapping = sparse.csr_array((np.ones(len(used)), (used, places[used])), (self.width, self.width))
        self.sums, self.rows = self.sums + gained.sums @ mapping, self.rows + gained.rows
        self.filled, self.unlisted, self.beyond = (getattr(self, name) + getattr(gained, name) for name in _COUNTS)
        return None if (places == np.arange(self.width)).all() else mapping


class Sheet:
    """Some rows of the model's columns, while the terms write them."""

    def __init__(self, frame: "Frame", part: slice, cells: Mapping[str, Host | None], encoding: Encoding) -> None:
        self.frame, self.part, self.encoding, self._cells = frame, part, encoding, cells
        self.rows = len(range(frame.rows)[part])
        self._blocks: list[tuple[Sequence[int] | Host, Host]] = []
        self._ones: list[tuple[Host, Host]] = []
        self._shares: list[tuple[Host, list[int], Host]] = []

    def cells(self, term: Term) -> Host | None:
        return None if (found := self._cells.get(term.key)) is None else found[self.part]

    def put(self, columns: Sequence[int] | Host, values: Host) -> None:
        self._blocks.append((columns, values))

    def put_ones(self, rows: Host, columns: Host) -> None:
        self._ones.append((rows, columns))

    def put_shares(self, rows: Host, columns: list[int], shares: Host) -> None:
        """The same values for all these rows. They would fill a sparse row up, so that gets none."""
        self._shares.append((rows, columns, shares))

    def mark_gaps(self, term: Term, rows: Host) -> bool:
        """Count them, and say whether an indicator shows them."""
        encoding = self.encoding
        if len(rows):
            (encoding.filled if encoding.is_learning else encoding.blank)[term.key] += len(rows)
        if (column := encoding.gap(term, is_needed=len(rows) > 0)) is not None:
            self.put_ones(rows, np.full(len(rows), column))
        return column is not None

    def dense(self) -> Host:
        if self._blocks and np.array_equal(self._blocks[0][0], np.arange(self.encoding.width)):
            return self._blocks[0][1]
        X = np.zeros((self.rows, self.encoding.width))
        for columns, values in self._blocks:
            X[:, columns] = values
        for rows, places in self._ones:
            X[rows, places] = 1
        for rows, columns, shares in self._shares:
            X[rows[:, None], columns] = shares
        return X

    def sparse(self) -> "sparse.csr_array":
        from scipy import sparse  # which a dense model need not load

        entries = [(np.ones(len(rows)), rows, columns) for rows, columns in self._ones]
        for columns, values in self._blocks:
            rows, slots = np.nonzero(values)
            entries.append((values[rows, slots], rows, np.asarray(columns)[slots]))
        data, *places = map(np.concatenate, zip(*entries, strict=True))
        return sparse.csr_array((data, tuple(places)), (self.rows, self.encoding.width))
