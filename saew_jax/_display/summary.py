"""A fitted model as a table."""

import numpy as np

from .._fit.result import Fitted
from .._storage.description import Description
from . import text


def summary(description: Description, fitted: Fitted, most: int | None) -> str:
    """With the `most` strongest features, or all of them."""
    config, ranked = description.config, fitted.ranked
    header = [f"q{level:g}" for level in config.quantiles] if config.quantiles else ["coefficient"]
    shown = [(description.name_of(fitted.columns[place]), fitted.slopes[:, place]) for place in ranked[:most]]
    lines = [
        f"Model: {config.loss.name} loss, {fitted.rows:,} rows, {len(ranked):,} of {config.dim:,} features",
        text.table(["feature", *header], [*shown, ("(intercept)", fitted.intercepts)]),
    ]
    if len(shown) < len(ranked):
        lines.append(f"  ... and {len(ranked) - len(shown):,} more")
    ours, naive = np.mean(fitted.progressive_loss), np.mean(fitted.baseline_loss)
    return "\n".join([*lines, f"Progressive loss: {ours:.6g} (baseline {naive:.6g})"])
