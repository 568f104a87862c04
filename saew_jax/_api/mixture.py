"""An aggregation as a table."""

from typing import NamedTuple

import numpy as np

from .. import _text as text
from .._drivers.mixing.hindsight import Comparison

_SHOWN = 5  # weights, which then fit a line or two


class Review(NamedTuple):
    rule: str
    names: tuple[str, ...]
    weights: np.ndarray  # for the next row, as a mean over the quantiles
    comparison: Comparison
    is_square: bool

    @property
    def losses(self) -> dict[str, np.ndarray]:
        found, best = self.comparison, {self.names[k] for k in self.comparison.best_experts}
        label = text.printable(best.pop(), 32) if len(best) == 1 else "for each quantile"
        return {
            "this mixture": found.mixture,
            "uniform mean": found.uniform,
            f"best expert ({label})": found.best_expert,
            "best convex mix": found.best_convex,
        }


def summary(review: Review) -> str:
    means = {name: losses.mean() for name, losses in review.losses.items()}
    rows = [(name, [mean, mean**0.5] if review.is_square else [mean]) for name, mean in means.items()]
    largest = [k for k in np.argsort(-review.weights, kind="stable")[:_SHOWN] if review.weights[k] > 0]
    weights = (f"{text.printable(review.names[k], 32)} {review.weights[k]:.3g}" for k in largest)
    lines = [
        f"Aggregation: {review.rule}, {len(review.comparison.mixture):,} rows, {len(review.names):,} experts",
        text.table(["forecast", "mean loss", *["RMSE"] * review.is_square], rows),
        f"Largest weights now: {', '.join(weights)}",
    ]
    return "\n".join(lines)
