"""A model as people read it: one *part* for each column of the table, or pair of them, whatever its terms."""

from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from saew_jax._arrays import Host

from ..engine.result import Fitted
from ..storage import stored
from ..storage.description import Description
from ..storage.stored import Arrays

if TYPE_CHECKING:
    from scipy.sparse import csr_array

LINE = "line"


class Part(NamedTuple):
    name: str
    kind: str  # `LINE`, or that of its last term in use: "curve", "pair", "factor", "calendar", or else "gap"
    places: list[int]  # among the columns that the model uses. A line's own comes first.


def of(description: Description, fitted: Fitted) -> list[Part]:
    """Those that the model uses, in the order of the table."""
    if description.encoding is None:
        return [Part(description.name_of(j), LINE, [place]) for place, j in enumerate(fitted.columns.tolist())]
    places, found = {j: place for place, j in enumerate(fitted.columns.tolist())}, dict[str, Part]()
    for term in description.encoding.terms.values():
        if used := [places[j] for j in term.columns if j in places]:
            before = found.get(term.name, Part(term.name, term.kind, []))
            kind = before.kind if term.kind == "gap" else LINE if term.kind == "number" else term.kind
            found[term.name] = Part(term.name, kind, before.places + used)
    return list(found.values())


def shares(parts: list[Part], fitted: Fitted, X: "Host | csr_array") -> Host:
    """Each part's share of the linear predictions, less its mean in training: (rows, parts, heads)."""
    used, found = X[:, fitted.columns], np.zeros((X.shape[0], len(parts), len(fitted.coef)))
    for k, part in enumerate(parts):
        coef = fitted.coef[:, part.places]
        found[:, k] = used[:, part.places] @ coef.T - coef @ fitted.means[part.places]
    return found


def effects(description: Description, fitted: Fitted, state: Arrays) -> Host:
    """For each column in use, the standard deviation of its part's share, on the rows that the learner holds."""
    parts, held = of(description, fitted), stored.held_rows(state, fitted.rows, description.config)
    squares, found = np.zeros((len(parts), len(fitted.coef))), np.zeros_like(fitted.coef)
    for X, _, weights in held:
        squares += np.tensordot(weights, shares(parts, fitted, X) ** 2, 1)
    for part, variance in zip(parts, squares / sum(weights.sum() for *_, weights in held), strict=True):
        found[:, part.places] = np.sqrt(variance)[:, None]
    return found


class Ranked(NamedTuple):
    part: Part
    slopes: Host | None  # of a line, for each head
    effects: Host  # likewise. Those of a line have its sign.


def ranked(description: Description, fitted: Fitted) -> list[Ranked]:
    """Of a model with curves or pairs, strongest first."""
    assert fitted.effects is not None
    found = []
    for part in of(description, fitted):
        slopes, effects = fitted.coef[:, part.places[0]], fitted.effects[:, part.places[0]]
        found.append(
            Ranked(part, slopes, np.copysign(effects, slopes)) if part.kind == LINE else Ranked(part, None, effects)
        )
    return sorted(found, key=lambda each: -abs(each.effects).max())
