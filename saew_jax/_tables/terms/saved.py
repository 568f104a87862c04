"""An encoding from its saved form, with every kind of term at hand."""

from collections import Counter
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from . import calendar, factor, number, shapes  # noqa: F401 (the kinds)
from .encoding import KINDS, Encoding


def restored(saved: Mapping[str, Any], labels: Sequence[str], width: int) -> Encoding:
    terms = [KINDS[each["kind"]](**{key: each[key] for key in each if key != "kind"}) for each in saved["terms"]]
    filled, unlisted, beyond = (
        Counter({key: int(count) for key, count in counts.items()})
        for counts in (saved["filled"], saved["unlisted"], saved.get("beyond", {}))
    )
    sums, missing = np.pad(np.array(saved["sums"], float), (0, width - len(labels))), list(map(str, saved["missing"]))
    found = Encoding(
        {term.key: term for term in terms}, list(labels), sums, missing, int(saved["rows"]), filled, unlisted
    )
    found.sampled, found.beyond = int(saved.get("sampled", 0)), beyond
    numbers = [value for term in terms for value in vars(term).values() if isinstance(value, float)]
    fits = sorted(j for term in terms for j in term.columns) == list(range(len(labels))) and len(sums) == width
    fits = fits and all(0 <= j < term.start for term in terms if isinstance(term, shapes.Shape) for j in term.inputs)
    if not (fits and np.isfinite([*sums, *numbers]).all()):
        raise ValueError("its record of the table's columns is malformed")
    return found
