"""The part of a report that `--inference` adds."""

import argparse
from collections import deque
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np

from saew_jax import _text as text

from ..learning.chunks import Chunk
from ..model import summary
from ..model.model import Model, contents
from ..storage.description import Json

_LEVEL = 0.95
Again = Callable[[deque[int]], Iterable[Chunk]]


def facts(model: Model, options: argparse.Namespace, again: Again | None = None) -> list[dict[str, Any]]:
    """For each target. The rows `again` make the errors those for `--cluster` or `--max-lag`."""
    from ..model import inference

    inside = contents(model)
    if again is None:
        found, sets, dependence = inside.estimates, inference.credible_sets(inside, _LEVEL), {}
    else:
        clusters = deque[int]()
        numbers = iter(lambda: clusters.popleft() if clusters else None, None) if options.cluster else None
        found, sets = inference.second_pass(inside, again(clusters), options.max_lag, numbers), []
        dependence = {"cluster": options.cluster} if options.cluster else {"max_lag": options.max_lag}
    table = inference.presented(inside.description, found, _LEVEL)
    rows = [dict(zip(table, values, strict=True)) for values in zip(*table.values(), strict=True)]
    targets, known = len(inside.apart()), []
    for target in range(targets):
        own = [_row(row) for row in rows[target::targets] if np.isfinite(row["standard_error"])]
        known.append({"inference": own, "references": list(table.references), **dependence})
        if sets:
            known[-1]["credible_sets"] = sets if inside.description.several and targets == 1 else sets[target]
    return known


def _row(row: Json) -> dict[str, Any]:
    """JSON has no infinity, so an open end is None."""
    return {name: None if value in (np.inf, -np.inf) else value for name, value in row.items() if name != "target"}


def estimates(known: Json, most: int) -> str:
    rows = sorted(
        known["inference"], key=lambda row: (row["p_value"], -abs(row["estimate"]) / (row["standard_error"] or 1))
    )
    header = ["feature", *["quantile"] * any("quantile" in row for row in rows), "estimate", "std. error"]
    cells = [
        (name, [*("none" if value is None else value for value in values), f"{p:.2g}"])
        for name, *values, p in (row.values() for row in rows[:most])
    ]
    assumed = "if the rows are independent"
    if "cluster" in known:
        assumed = f"clustered by {text.printable(known['cluster'], 48)}"
    elif "max_lag" in known:
        assumed = f"if rows over {known['max_lag']:,} apart are independent"
    table = text.table([*header, "lower", "upper", "p"], cells) + text.more(len(rows), most)
    contrasts = (f"  {line}" for line in summary.contrasts(known["references"]))
    return "\n".join([f"Debiased estimates and {_LEVEL:.0%} intervals, {assumed}", table, *contrasts])


def credible_sets(known: Json, most: int) -> str:
    sets, levels = known.get("credible_sets", []), known["quantiles"]
    heads = (
        zip((f"q{level:g}: " for level in levels), sets, strict=False)
        if sets and isinstance(sets[0], list)
        else [("", sets)]
    )
    lines = [
        text.printable(f"  {head}" + text.listed(f"{name} ({chance:.2f})" for name, chance in each.items()))
        for head, own in heads
        for each in own
    ]
    heading = f"Credible sets: in each line one feature matters, with a probability of {_LEVEL:.0%} or more"
    return "\n".join([heading, *lines[:most]]) + text.more(len(lines), most) if lines else ""
