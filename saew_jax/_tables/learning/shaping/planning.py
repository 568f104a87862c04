"""From a sample and the user's wishes to the terms: a linear pilot for the curves, and one with those for the pairs."""

import difflib
import itertools
from collections import Counter
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING

import numpy as np

from saew_jax._arrays import Host

from ...engine.config import WIDEST_WHOLE
from ...engine.rows import Csr
from ...storage.description import Description
from ...terms import shapes
from ...terms.encoding import Encoding, Member
from ...terms.shapes import Curve, Pair
from . import axes, curves, pairs, pilot
from .axes import Axis
from .sample import Sample
from .wishes import Wishes

if TYPE_CHECKING:
    from scipy.sparse import csr_array

# The curves that bend share this many columns, which gives 32 of them the finest knots.
_CURVES_ROOM = 768


def check(wishes: Wishes, encoding: Encoding) -> None:
    """Before any row is read."""
    for name in wishes.curve_names:
        if not any(member.is_ordered and len(member.columns) == 1 for member in _named(name, encoding, "curves")):
            raise ValueError(f"curves has {name!r}, which is not a column of numbers.")
    for first, second in wishes.pair_names:
        if _named(first, encoding, "pairs") == _named(second, encoding, "pairs"):
            raise ValueError(f"pairs has {first!r} with itself. A curve is for that.")


def _named(name: str, encoding: Encoding, argument: str) -> list[Member]:
    """A calendar column stands for each of its cycles."""
    members = encoding.members
    if found := [each for each in members if each.name == name] or [each for each in members if name in each.sources]:
        return found
    nearest = difflib.get_close_matches(name, [each.name for each in members], 1, 0)
    advice = "".join(f" The nearest is {each!r}." for each in nearest)
    raise ValueError(f"{argument} has {name!r}, which is not a column that the model uses.{advice}")


def planned(wishes: Wishes, sample: Sample, describe: Callable[[Encoding], Description]) -> Description:
    """Of a model with the shapes, which has learned no row.

    A number that shows no bend still gets a curve, to hold it within its range. While that leaves the solver its whole
    width, the curve has dormant ramps, for the rows that may come later.
    """
    rows, plain = sample
    if rows is None or plain.encoding is None:
        return plain
    X = rows.X.matrix(plain.config.dim) if isinstance(rows.X, Csr) else rows.X
    every, encoding = list(axes.of(X, plain.encoding)), plain.encoding.unlearned(len(rows.y))
    numbers, scores = [axis for axis in every if axis.margin.is_number], pilot.fitted(X, rows, plain.config)
    free = [axis for axis in numbers if wishes.curves is True or axis.margin.name in wishes.curve_names]
    free, count = curves.ranked([axis for axis in free if axis.margin.size > 1], scores)
    for axis, knots in (bent := curves.knots(free[:count], _CURVES_ROOM)).items():
        _add_curve(encoding, axis, knots)
    if wishes.pairs:
        scores = _with_curves(X, sample, describe(encoding.copy(is_learning=False))) if bent else scores
        _add_pairs(encoding, wishes, [axis for axis in every if axis.margin.size], X, scores)
    dormant = curves.knots(free[len(bent) :], WIDEST_WHOLE - sum(term.entries for term in encoding.terms.values()))
    named = {*wishes.curve_names, *itertools.chain(*wishes.pair_names)}
    for axis in numbers:
        if axis not in bent and (True in wishes or axis.margin.name in named):
            _add_curve(encoding, axis, dormant.get(axis) or axis.coarse(1)[0].knots, is_dormant=axis in dormant)
    if twice := [label for label, count in Counter(encoding.labels).items() if count > 1]:
        raise ValueError(f"A column and a part of a curve or a pair would both be named {twice[0]!r}. Rename it.")
    return describe(encoding)


def _add_curve(encoding: Encoding, axis: Axis, knots: Sequence[float], is_dormant: bool = False) -> None:
    name, start, (line,) = axis.margin.name, len(encoding.labels), axis.margin.inputs
    encoding.append(curve := Curve(name, start, line, knots, [knots[0], knots[-1]], is_dormant), curve.labels)


def _add_pairs(
    encoding: Encoding, wishes: Wishes, varying: Sequence[Axis], X: "Host | csr_array", scores: pilot.Pilot
) -> None:
    """A pair has nothing to learn of a member that is constant, even if it was named."""
    by_name, asked = {axis.margin.name: axis for axis in varying}, dict[frozenset[Axis], tuple[Axis, Axis]]()
    for names in wishes.pair_names:
        for a, b in itertools.product(*(_named(name, encoding, "pairs") for name in names)):
            if a != b and a.name in by_name and b.name in by_name:
                asked.setdefault(frozenset(own := (by_name[a.name], by_name[b.name])), own)
    found = pairs.searched(varying, X, scores) if wishes.pairs is True else pairs.named(list(asked.values()), scores)
    for margins in found:
        first, second = (pairs.centred(margin, X) for margin in margins)
        pair = Pair(f"{first.name} \N{MULTIPLICATION SIGN} {second.name}", len(encoding.labels), first, second)
        encoding.append(pair, pair.labels)


def _with_curves(X: "Host | csr_array", sample: Sample, curved: Description) -> pilot.Pilot:
    """A number's strength is then that of its line and its ramps."""
    assert sample.rows is not None and curved.encoding is not None
    if isinstance(X, np.ndarray):
        X = np.pad(X, ((0, 0), (0, curved.config.dim - X.shape[1])))
    else:
        X = sample.rows.sparse.matrix(curved.config.dim)
    found = pilot.fitted(shapes.written(X, curved.encoding), sample.rows, curved.config)
    for curve in (term for term in curved.encoding.terms.values() if isinstance(term, Curve)):
        found.strengths[curve.line] += found.strengths[curve.columns].sum()
    return found
