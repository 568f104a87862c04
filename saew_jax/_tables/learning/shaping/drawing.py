"""The shares of a model's numbers and pairs, on grids, for a picture."""

from typing import NamedTuple

import numpy as np

from saew_jax._arrays import Host

from ...engine.result import Fitted
from ...storage.description import Description
from ...terms.shapes import Curve, Margin, Pair
from .. import parts

# A surface is bilinear between its knots, so it takes more points than those.
_POINTS = 96


class Scale(NamedTuple):
    name: str
    points: Host  # a number's values, or the places of levels
    levels: list[str]  # if it has those


class Picture(NamedTuple):
    scales: list[Scale]  # one for a curve, and two for a pair
    shares: Host  # (*points, heads)
    knots: Host  # of a curve
    head: int  # the one on which it has the most effect


def strongest(description: Description, fitted: Fitted, most: int) -> list[Picture]:
    """A gap's indicator is left out."""
    assert description.encoding is not None
    shapes = {term.name: term for term in description.encoding.terms.values() if isinstance(term, Curve | Pair)}
    coef, means = (fitted.spread_out(values, description.width) for values in (fitted.coef, fitted.means))
    found = []
    for part, _, effects in [each for each in parts.ranked(description, fitted) if each.part.name in shapes][:most]:
        term, used = shapes[part.name], fitted.columns[part.places]
        if isinstance(term, Curve):
            knots, columns = np.array(term.knots), [term.line, *term.columns]
            scales = [Scale(term.name, points := np.unique([*term.span, *knots]), [])]
            X = np.column_stack([points, term.of(points[:, None])[:, : term.size]])
        else:
            (first, a), (second, b) = (_scale(margin, description) for margin in (term.first, term.second))
            scales, knots, columns = [first, second], np.zeros(0), term.columns
            X = term.of(np.hstack([a.repeat(len(b), 0), np.tile(b, (len(a), 1))]))
        shares = X @ coef[:, columns].T - coef[:, used] @ means[used]
        shape = [len(scale.points) for scale in scales]
        found.append(Picture(scales, shares.reshape(*shape, -1), knots, int(abs(effects).argmax())))
    return found


def _scale(margin: Margin, description: Description) -> tuple[Scale, Host]:
    """Also the margin's inputs at each point. Levels are in the model's order, and the rest come last."""
    if margin.is_number:
        points = np.array([*np.linspace(margin.knots[0], margin.knots[-1], _POINTS), *margin.knots])
        points = np.unique(points.round() if margin.is_whole else points)
        return Scale(margin.name, points, []), points[:, None]
    assert description.encoding is not None
    member = next(each for each in description.encoding.members if each.name == margin.name)
    labels = {j: description.name_of(j).removeprefix(margin.name).removeprefix("=") or "yes" for j in member.columns}
    rest = [label for j, label in labels.items() if j not in margin.inputs]
    levels = [labels[j] for j in sorted(margin.inputs)]
    if rest or len(labels) == 1:
        levels.append("no" if not rest else rest[0] if len(rest) == 1 else "(others)")
    inputs = np.vstack([np.eye(count := len(margin.inputs))[np.argsort(margin.inputs)], np.zeros(count)])[: len(levels)]
    return Scale(margin.name, np.arange(len(levels)), levels), inputs
