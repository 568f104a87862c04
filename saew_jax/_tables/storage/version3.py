"""The migration of a header's columns from versions 2 and 3, which releases 0.1.0 and 0.2.0 wrote.

They had a list of *features*, with one for each column of a calendar. The command's recipe had units and dates.
"""

from typing import Any

import numpy as np

from ..inputs.words import column_name
from .description import Json

_MOVED = "dates", "day_first", "units"  # from the recipe into the terms
# Two-digit years were read within 50 years of the day, which was in 2026.
_FIRST_YEAR = 1976


def migrated(header: Json) -> Json:
    notes = header["notes"]
    recipe = notes.get("recipe", {}) if isinstance(notes, dict) else {}
    if recipe:
        notes = notes | {"recipe": {key: value for key, value in recipe.items() if key not in _MOVED}}
    return {**header, "notes": notes, "encoding": header["encoding"] and encoding(header["encoding"], recipe)}


def encoding(old: Json, recipe: Json) -> Json:
    features = [each | {"name": column_name(each["name"])} for each in old["features"]]
    calendars = {f"{each['name']}:trend": each for each in old.get("calendars", ())}
    counts = {
        key: dict(zip((each["name"] for each in features), old[key], strict=True)) for key in ("filled", "unlisted")
    }
    sums, rows = np.array(old["sums"], float), max(map(sum, zip(old["present"], old["filled"], strict=True)))
    terms, following = list[dict[str, Any]](), 0
    for feature, present in zip(features, old["present"], strict=True):
        if following:
            following -= 1
            continue
        name, column, gap = feature["name"], feature.get("column"), feature.get("gap")
        term = {"kind": "number", "name": name, "column": column, "fill": feature.get("fill")}
        if column is None:
            term = {key: feature[key] for key in ("name", "levels", "room", "reserved") if key in feature}
            term |= {"kind": "factor", "is_loose": bool(old.get("loose", True))}
        elif calendar := calendars.get(name):
            following = _width(calendar)
            term |= {"kind": "calendar", **calendar, "start": column + 1 + (gap == column + 1)}
        elif name in recipe.get("units", {}):
            term["unit"] = recipe["units"][name]
        if term["kind"] == "calendar" or name in recipe.get("dates", ()):
            term["spelling"] = [recipe.get("day_first", {}).get(term["name"]), _FIRST_YEAR]
        if present:  # its mean stays
            sums[[column] if column is not None else list(feature["levels"].values())] *= (
                rows - counts["filled"][name]
            ) / present
        terms += [term, *[{"kind": "gap", "name": term["name"], "of": name, "column": gap}] * (gap is not None)]
    return {"terms": terms, "sums": sums.tolist(), "missing": old["missing"], "rows": rows, **counts}


def _width(calendar: Json) -> int:
    return sum({"day": 30, "week": 8, "weekend": 24, "month": 4, "year": 18}[cycle] for cycle in calendar["cycles"])
