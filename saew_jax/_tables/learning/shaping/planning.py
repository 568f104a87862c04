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
from ...terms.shapes import Curve, Margin, Pair, taken
from . import axes, curves, pairs, pilot
from .axes import Axis
from .sample import Sample
from .wishes import Wishes

if TYPE_CHECKING:
    from scipy.sparse import csr_array

# The curves that bend share this many columns.
_CURVES_ROOM = 768


def check(wishes: Wishes, encoding: Encoding) -> None:
    """Before any row is read."""
    members = encoding.members
    for name in wishes.curve_names:
        if not any(member.is_number for member in _named(name, members, "curves")):
            raise ValueError(f"curves has {name!r}, which is not a column of numbers.")
    for first, second in wishes.pair_names:
        if _named(first, members, "pairs") == _named(second, members, "pairs"):
            raise ValueError(f"pairs has {first!r} with itself. A curve is for that.")


def _named(name: str, members: Sequence[Member], argument: str) -> list[Member]:
    """A calendar column stands for each of its cycles."""
    if found := [each for each in members if each.name == name] or [each for each in members if name in each.sources]:
        return found
    nearest = difflib.get_close_matches(name, [each.name for each in members], 1, 0)
    advice = "".join(f" The nearest is {each!r}." for each in nearest)
    raise ValueError(f"{argument} has {name!r}, which is not a column that the model uses.{advice}")


def planned(wishes: Wishes, sample: Sample, describe: Callable[[Encoding], Description]) -> Description:
    """Of a model with the shapes, which has learned no row."""
    rows, plain = sample
    if rows is None or plain.encoding is None:
        return plain
    X = rows.X.matrix(plain.config.dim) if isinstance(rows.X, Csr) else rows.X
    every, encoding = list(axes.of(X, plain.encoding)), plain.encoding.unlearned(len(rows.y))
    asked = [
        (a, b)
        for names in wishes.pair_names
        for a, b in itertools.product(*(_axes_named(name, every) for name in names))
        if a is not b
    ]
    numbers = [axis for axis in every if axis.margin.knots]
    free = [axis for axis in numbers if wishes.curves is True or axis.margin.name in wishes.curve_names]
    scores = pilot.fitted(X, rows, plain.config)
    evidence = {axis: curves.evidence(axis, taken(X, axis.margin.inputs)[:, 0], scores.heads) for axis in free}
    free = sorted((axis for axis in free if axis.margin.size > 1), key=lambda axis: -evidence[axis])
    bending = [axis for axis in free if evidence[axis] > curves.BENDS]
    for axis, knots in (bent := dict(zip(bending, curves.knots(bending, _CURVES_ROOM), strict=False))).items():
        _add_curve(encoding, axis, knots)
    if wishes.pairs:
        if bent:
            scores = _with_curves(X, sample, describe(encoding.copy(is_learning=False)))
        varying = [axis for axis in every if axis.margin.size]
        for first, second in pairs.searched(varying, X, scores) if wishes.pairs is True else pairs.named(asked, scores):
            _add_pair(encoding, _with_means(first, X), _with_means(second, X))
    straight = [axis for axis in free if axis not in bent]
    room = WIDEST_WHOLE - sum(term.entries for term in encoding.terms.values())
    dormant = dict(zip(straight, curves.knots(straight, room), strict=False))
    named = {*wishes.curve_names, *itertools.chain(*wishes.pair_names)}
    for axis in (axis for axis in numbers if axis not in bent):
        if True in wishes or axis.margin.name in named:
            ends = axis.coarse(1)[0].knots
            _add_curve(encoding, axis, dormant.get(axis, ends), is_dormant=axis in dormant)
    if twice := [label for label, count in Counter(encoding.labels).items() if count > 1]:
        raise ValueError(f"A column and a part of a curve or a pair would both be named {twice[0]!r}. Rename it.")
    return describe(encoding)


def _axes_named(name: str, every: Sequence[Axis]) -> list[Axis]:
    """Without those that are constant, of which a pair has nothing to learn."""
    own = [axis for axis in every if axis.margin.name == name] or [
        axis for axis in every if name in axis.margin.sources
    ]
    return [axis for axis in own if axis.margin.size]


def _add_curve(encoding: Encoding, axis: Axis, knots: Sequence[float], is_dormant: bool = False) -> None:
    name, start, (line,) = axis.margin.name, len(encoding.labels), axis.margin.inputs
    encoding.append(curve := Curve(name, start, line, knots, [knots[0], knots[-1]], is_dormant), curve.labels)


def _add_pair(encoding: Encoding, first: Margin, second: Margin) -> None:
    encoding.append(
        pair := Pair(f"{first.name} \N{MULTIPLICATION SIGN} {second.name}", len(encoding.labels), first, second),
        pair.labels,
    )


def _with_means(margin: Margin, X: "Host | csr_array") -> Margin:
    return margin._replace(means=margin.of(taken(X, margin.inputs)).mean(0).tolist())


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
