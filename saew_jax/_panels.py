"""The panels of `plot.curves`."""

import math
from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.colors import CenteredNorm
from matplotlib.figure import FigureBase
from matplotlib.lines import Line2D
from matplotlib.ticker import MaxNLocator

from . import _text as text
from ._tables.learning.shaping.drawing import Picture, Scale

_PANEL, _IN_A_ROW = (3.4, 2.7), 4  # inches, panels
_MOST_TICKS = 12
_SHARE = "share of the linear prediction"


def _grid(count: int) -> tuple[int, int]:
    return max(math.ceil(count / _IN_A_ROW), 1), min(max(count, 1), _IN_A_ROW)


def size(count: int) -> tuple[float, float]:
    rows, columns = _grid(count)
    return columns * _PANEL[0] + 1, rows * _PANEL[1]


def draw(figure: FigureBase, pictures: Sequence[Picture], heads: Sequence[str]) -> tuple[list[Line2D], list[Axes]]:
    """Curves come first. Also the lines of the first one, for a legend."""
    if not pictures:
        figure.text(0.5, 0.5, "The model uses no number and no pair.", ha="center")
    pictures = sorted(pictures, key=lambda each: len(each.scales))
    axes = [figure.add_subplot(*_grid(len(pictures)), k + 1) for k in range(len(pictures))]
    count, lines = sum(len(each.scales) == 1 for each in pictures), list[Line2D]()
    for k, (ax, picture) in enumerate(zip(axes, pictures[:count], strict=False)):
        ax.axhline(0, color="silver", linewidth=0.8)
        own = ax.plot(picture.scales[0].points, picture.shares)
        lines = lines or own
        ax.plot(picture.knots, 0 * picture.knots, "|", color="gray", markersize=10, transform=ax.get_xaxis_transform())
        ax.set(ylabel=_SHARE * (k % _IN_A_ROW == 0))
        ax.sharey(axes[0])
        _label(ax.xaxis, picture.scales[0])
    surfaces = [each.shares[..., each.head] for each in pictures[count:]]
    norm = CenteredNorm(halfrange=max((abs(each).max() for each in surfaces), default=1))
    for ax, picture, surface in zip(axes[count:], pictures[count:], surfaces, strict=True):
        first, second = picture.scales
        mesh = ax.pcolormesh(first.points, second.points, surface.T, cmap="RdBu_r", norm=norm, rasterized=True)
        ax.set_title(text.printable(heads[picture.head], 32) * (len(heads) > 1), parse_math=False, fontsize="medium")
        _label(ax.xaxis, first)
        _label(ax.yaxis, second)
        if ax is axes[-1]:
            figure.colorbar(mesh, ax=ax, label=_SHARE)
    return lines, axes


def _label(axis: Axis, scale: Scale) -> None:
    """Names are data: a dollar sign in one must not start maths."""
    axis.set_label_text(text.printable(scale.name, 32), parse_math=False)
    if not scale.levels:
        axis.set_major_locator(MaxNLocator(5, steps=[1, 2, 5, 10], integer=not (scale.points % 1).any()))
        return
    shown = np.arange(len(scale.levels))[:: math.ceil(len(scale.levels) / _MOST_TICKS)]
    labels = [text.printable(scale.levels[k], 12) for k in shown]
    is_crowded = axis.axis_name == "x" and sum(map(len, labels)) > 2 * _MOST_TICKS  # type: ignore[attr-defined]
    axis.set_ticks(shown, labels, parse_math=False, fontsize="small", rotation=90 * is_crowded)
