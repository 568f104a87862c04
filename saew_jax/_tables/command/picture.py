"""The picture of a model: its features, its learning curve, predicted against actual, and any curves and pairs."""

import os
import warnings
from typing import TYPE_CHECKING

import numpy as np

from saew_jax import _text as text

from ..model.model import Model, contents
from ..storage import archive
from . import report, scores
from .scores import Points

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_PANEL = 5.0, 5.0  # inches
# Probabilities are compared in at most this many groups, of at least this many rows.
_GROUPS, _GROUP_ROWS = 10, 20
_MOST_IN_LEGEND, _SHAPES = 10, 12


def image_format(path: str) -> str:
    suffix = os.path.splitext(path)[1][1:].lower()
    if suffix not in ("png", "svg", "pdf"):
        raise ValueError(f"--plot must end in .png, .svg or .pdf, got {path!r}.")
    return suffix


def draw(model: Model, path: str, points: Points | None = None) -> None:
    """Without `points`, it shows the rows that the model holds, if any."""
    from matplotlib.figure import Figure, FigureBase

    from saew_jax import plot

    known = report.facts(model)
    if points is None and (scorer := scores.on_own_rows(model)):
        points, known = scorer.each[0].points, known | {"holdout": None}
    panels = 2 + (points is not None)
    figure = Figure(figsize=(panels * _PANEL[0], _PANEL[1]), layout="constrained")
    top: FigureBase = figure
    if (inside := contents(model)).description.has_shapes:
        from saew_jax import _panels

        from ..learning.shaping import drawing

        heights = _PANEL[1], _panels.size(len(drawing.strongest(inside.description, inside.fitted, _SHAPES)))[1]
        figure.set_figheight(sum(heights))
        grid = figure.add_gridspec(2, height_ratios=heights)
        top, below = figure.add_subfigure(grid[0]), figure.add_subfigure(grid[1])
        plot.curves(model, most=_SHAPES, figure=below)
    figure.suptitle(report.title(model, known), parse_math=False, fontsize="x-large")
    axes = top.subplots(1, panels)
    plot.coefficients(model, ax=axes[0]).set_title("Strongest features")
    plot.learning_curve(model, ax=axes[1]).set_title("Loss of each row before it was learned")
    if points is not None:
        axes[2].set_title(f"Predicted against actual\n{report.scored_rows(model, known)}")
        _against_actual(axes[2], model, points)
    with archive.replacing(path) as file, warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph")  # a name in a script that the font lacks
        figure.savefig(file, format=image_format(path))


def _against_actual(ax: "Axes", model: Model, points: Points) -> None:
    description = contents(model).description
    config, names = description.config, description.head_names("")
    for loss, name, predicted in zip(config.losses, names, points.predicted.T, strict=True):
        if loss.has_classes:
            groups = np.array_split(np.argsort(predicted), np.clip(len(predicted) // _GROUP_ROWS, 1, _GROUPS))
            means = [
                [values[group].mean() for group in groups] for values in (predicted, loss.own_target(points.actual))
            ]
            ax.plot(*means, "o-", label=" " + text.printable(name, 24))  # a label that starts with _ would be hidden
        else:
            ax.plot(
                predicted, points.actual, ".", markersize=4, alpha=np.clip(500 / len(predicted), 0.2, 0.8), label=name
            )
    middle = float(np.median(points.predicted))
    ax.axline((middle, middle), slope=1, color="black", linewidth=0.8)
    if config.loss.has_classes:
        ax.set(
            xlabel="predicted probability",
            ylabel="actual share, in groups of rows",
            xlim=(-0.03, 1.03),
            ylim=(-0.03, 1.03),
        )
    else:
        ax.set(xlabel="predicted", ylabel="actual")
        ax.locator_params(nbins=5)
    if 1 < len(names) <= _MOST_IN_LEGEND:
        for label in ax.legend().get_texts():
            label.set_parse_math(False)
