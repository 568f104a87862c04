"""A new model, from the options of `fit` and the first rows."""

import difflib
import functools
import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from numbers import Integral
from typing import TYPE_CHECKING

import numpy as np
from jax.sharding import Mesh

from saew_jax import _losses as losses
from saew_jax._algorithms.contract import check
from saew_jax._warning import warn

from ..engine import memory, settings
from ..engine.config import MEMORY_LIMIT, NARROW, Config
from ..engine.feeding import Learner
from ..inputs import arrays, classes, words
from ..inputs.classes import Label
from ..storage.description import Description
from ..terms.encoding import Encoding
from .chunks import Layout
from .contents import Contents, Live
from .shaping import wishes

if TYPE_CHECKING:
    from ..terms.column import Asked
    from ..terms.seen import Seen
    from .shaping.sample import Sample

_DELAY_ALONE = "delay only bears on `backtest` and on intervals, so fit takes it only with a coverage."


@dataclass(frozen=True)
class Options:
    """Those of `fit`, which describes them."""

    loss: str = losses.DEFAULT
    quantile: float | Sequence[float] | None = None
    power: float | None = None
    classes: object = None
    calendar: object = None
    keep: object = None
    nonnegative: bool = False
    intercept: bool = True
    max_features: int | None = None
    half_life: float | None = None
    coverage: float | None = None
    refit: bool = True
    mesh: Mesh | None = None
    memory_limit: float = MEMORY_LIMIT
    progress: bool = False
    curves: object = False
    pairs: object = False
    delay: int | None = None

    @property
    def has_shapes(self) -> bool:
        return wishes.are_any(self.curves, self.pairs)

    def config(self, dim: int = 1, sparse: bool = False, labels: tuple[Label, ...] | None = None) -> Config:
        """It refuses what it can before any row is read."""
        if self.has_shapes and not (self.refit and self.intercept):
            raise ValueError(
                "curves and pairs cannot go with refit=False or intercept=False: they need the solver, and a level."
            )
        if self.nonnegative and wishes.are_any(self.pairs):
            raise ValueError("pairs cannot go with nonnegative: a pair may fall as a column rises. Curves would not.")
        chosen = self.loss, self.quantile, self.refit, self.max_features, self.half_life
        return settings.configure(dim, sparse, *chosen, labels, self.power)

    def calendar_columns(self, X: object) -> list[str]:
        given = self.calendar if isinstance(self.calendar, list | tuple | np.ndarray) else _listed(self.calendar)
        if len(given) and not arrays.is_frame(X):
            raise ValueError("calendar names columns of dates, so X must be a frame.")
        if any(isinstance(each, bool) for each in given):
            raise ValueError(f"calendar must be the name of a column, or a list of names, got {self.calendar!r}.")
        return list(dict.fromkeys(map(words.column_name, given)))

    def kept(self, names: Sequence[str]) -> list[object]:
        """By name, if these `names` are those of a frame's columns."""
        return [
            each if isinstance(each, str) or not names else _name_of(each, "keep", names) for each in _listed(self.keep)
        ]


def surveyed(parts: Sequence[Mapping[str, "Seen"]], asked: "Asked") -> Encoding:
    """For frames, with a warning for each column that is not taken as it is."""
    from ..terms import column, survey

    plan = survey.Survey(parts, asked, NARROW)
    remedies = {
        column.DATES: " (calendar= expands them into the hour, the weekday and so on)",
        **dict.fromkeys(
            [column.INDEX, column.IDENTIFIERS], " (keep= uses it, and a categorical type makes levels of it)"
        ),
        column.FREE_TEXT: " (a categorical type keeps it)",
    }
    left_out = [(name, f"is left out as {reason}{remedies.get(reason, '')}") for name, reason in plan.left_out.items()]
    if not plan.encoding.sources:
        reasons = "; ".join(f"{name!r} {what}" for name, what in left_out[:3])
        raise ValueError(f"X is empty: it has no column to learn from. {reasons}".strip())
    remarks = [
        (name, what + ". A categorical type keeps its levels" * ("as numbers" in what)) for name, what in plan.remarks
    ]
    for name, what in [*remarks, *left_out] if asked.dialect is None else ():
        warn(f"X column {name!r} {what}.")
    return plan.encoding


def described(
    options: Options,
    layout: Layout,
    encoding: Encoding | None,
    labels: Callable[[], tuple[Label, ...]],
    draw: Callable[[Description], "Sample"],
    is_backtest: bool = False,
) -> Description:
    """`labels` finds the classes of the first rows. `draw` samples the table, for any curves and pairs."""
    describe = functools.partial(_with_terms, options, layout, labels, is_backtest)
    if not options.has_shapes:
        return describe(encoding)
    if layout.is_sparse:
        raise ValueError("curves and pairs need a dense array or a table with named columns, not a sparse matrix.")
    from ..terms import number
    from .shaping import planning

    names = layout.names or [f"x{j}" for j in range(layout.width)]
    encoding = encoding or number.of_columns(names, np.zeros(0, int), np.zeros(0)).unlearned(0)
    wanted = wishes.Wishes.of(options.curves, options.pairs, lambda label, flag: str(_name_of(label, flag, names)))
    planning.check(wanted, encoding)
    return planning.planned(wanted, draw(describe(encoding)), describe)


def _with_terms(
    options: Options,
    layout: Layout,
    labels: Callable[[], tuple[Label, ...]],
    is_backtest: bool,
    encoding: Encoding | None,
) -> Description:
    width, entries, sparse_columns = layout.width, layout.entries, layout.width * layout.is_sparse
    if encoding:
        width, entries = encoding.width, sum(term.entries for term in encoding.terms.values())
        sparse_columns = width - sum(term.entries for term in encoding.terms.values() if term.is_dense)
    # Only dense pages keep a model current from row to row, which is worth their cost for longer.
    is_live = is_backtest or options.half_life is not None or options.coverage is not None
    is_sparse = settings.is_wide(sparse_columns, math.inf if is_live else entries)
    config = options.config(width, is_sparse, _classes(options, labels if layout.targets.size == 1 else lambda: (0, 1)))
    keep = [column for each in options.kept(layout.names) for column in _columns_of(each, encoding)]
    config = settings.with_targets(config, layout.targets.size).barring(encoding.barred if encoding else ())
    config = settings.constrained(config, keep, options.nonnegative, options.intercept)
    config = settings.with_offset(settings.with_coverage(config, options.coverage), layout.has_offset)
    config = settings.with_delay(config, 0 if options.delay is None else options.delay)
    if config.delay and not (is_backtest or config.coverage):
        raise ValueError(_DELAY_ALONE)
    check("memory_limit", options.memory_limit)
    config = memory.within(config, options.memory_limit)
    several = np.asarray(options.quantile).ndim > 0 or len(config.losses) > 1
    return Description(config, tuple(encoding.labels) if encoding else None, several, encoding, targets=layout.targets)


def blank(description: Description) -> Contents:
    return Contents(description, Live(Learner(description.config, None, ())))


def _listed(given: object) -> list[object]:
    return (
        [] if given is None else list(given) if isinstance(given, Iterable) and not isinstance(given, str) else [given]
    )


def _classes(options: Options, labels: Callable[[], tuple[Label, ...]]) -> tuple[Label, ...] | None:
    """None if the target is no class, or if it is 0 or 1 for one head."""
    kind = losses.named(options.loss)
    if not kind.has_classes:
        if options.classes is not None:
            raise ValueError(f"classes has no meaning with loss={kind.name!r}.")
        return None
    found = labels() if options.classes is None else classes.given(options.classes)
    if not kind.is_joint and (found == (0, 1) or (len(found) < 2 and set(found) <= {0, 1})):
        return None
    if len(found) < 2:
        raise ValueError(f"The first rows show only the classes {list(found)}. Name them all in `classes`.")
    return found


def _columns_of(kept: object, encoding: Encoding | None) -> Sequence[object]:
    """A text column stands for all of its levels."""
    if not isinstance(kept, str):
        return [kept]
    if encoding is None:
        raise ValueError(f"keep has {kept!r}, but the columns have no names. Give their numbers.")
    if columns := encoding.columns_of(kept):
        return columns
    nearest = difflib.get_close_matches(kept, encoding.sources, 1, 0)[0]
    raise ValueError(f"keep has {kept!r}, which is not a column that the model uses. The nearest is {nearest!r}.")


def _name_of(label: object, argument: str, names: Sequence[str]) -> object:
    """A number is a position only if no column has it for a name."""
    if (name := words.column_name(label)) in names or isinstance(label, tuple):
        return name
    if isinstance(label, bool) or not isinstance(label, Integral):
        return label
    if not 0 <= int(label) < len(names):
        raise ValueError(f"{argument} has {label}, but X has {len(names)} columns, numbered from 0.")
    return names[int(label)]
