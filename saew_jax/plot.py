"""Plots of a fitted model, an aggregation or a SAEW run. They need the `plot` extra.

Each function returns its axes.
"""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from . import _extras
from . import _text as text
from ._tables.learning import parts
from ._tables.model.model import Model, contents

with _extras.needing("plot"):
    from matplotlib import pyplot, ticker
    from matplotlib.artist import Artist
    from matplotlib.axes import Axes
    from matplotlib.axis import Axis
    from matplotlib.container import Container
    from matplotlib.figure import FigureBase

if TYPE_CHECKING:
    from ._api.aggregation import Aggregation  # which imports JAX, as a model's plots need not

__all__ = ["coefficients", "cumulative_losses", "curves", "errors", "expert_weights", "learning_curve", "sessions"]


def coefficients(model: Model, *, most: int = 20, ax: Axes | None = None) -> Axes:
    """The strongest features, as the effect of one standard deviation of each.

    Args:
        model: From `fit` or `load`. With `curves` or `pairs`, the features and their effects are those of its summary.
        most: How many to draw.
        ax: The axes to draw on, or None for a new figure.

    >>> import numpy as np
    >>> import saew_jax
    >>> from saew_jax import plot
    >>> X = np.random.default_rng(0).normal(size=(200, 4))
    >>> len(plot.coefficients(saew_jax.fit(X, 3 * X[:, 2])).patches)
    1
    """
    description, fitted = contents(model).description, contents(model).fitted
    ranked, heads = fitted.ranked[:most], description.head_names("coefficient")
    ax = _axes(ax, "change in prediction per standard deviation", "feature")
    names, effects = list(map(description.name_of, fitted.columns[ranked])), (fitted.coef * fitted.sd)[:, ranked]
    if description.has_shapes:
        whole = parts.ranked(description, fitted)[:most]
        names, effects = (
            [each.part.name for each in whole],
            np.reshape([each.effects for each in whole], (-1, len(heads))).T,
        )
    height = 0.8 / len(effects)
    places = np.arange(len(names)) - 0.4
    bars = [ax.barh(places + (head + 0.5) * height, effect, height) for head, effect in enumerate(effects)]
    # Names are data: a dollar sign in one must not start maths.
    ax.set_yticks(range(len(names)), [text.printable(name, 32) for name in names], parse_math=False, usetex=False)
    ax.invert_yaxis()
    ax.locator_params(axis="x", nbins=5)
    ax.axvline(0, color="black", linewidth=0.8)
    if len(effects) > 1 and names:
        _legend(ax, bars, heads)
    return ax


def curves(model: Model, *, most: int = 12, figure: FigureBase | None = None) -> list[Axes]:
    """A panel for each of the strongest numbers and pairs: its `Model.contributions`, over the range that was learned.

    All curves are on one scale, and so are all surfaces. Ticks mark a curve's knots, which are as dense as the rows.
    With several targets, quantiles or classes, a pair shows the one on which it has the most effect.

    Args:
        model: One that was fitted with `curves` or `pairs`.
        most: How many to draw.
        figure: The figure or subfigure to fill, or None for a new one.

    >>> import numpy as np
    >>> import saew_jax
    >>> from saew_jax import plot
    >>> X = np.random.default_rng(0).normal(size=(500, 4))
    >>> [ax.get_xlabel() for ax in plot.curves(saew_jax.fit(X, abs(X[:, 2]), curves=True))]
    ['x2']
    """
    from . import _panels
    from ._tables.learning.shaping import drawing

    if not (inside := contents(model)).description.has_shapes:
        raise ValueError("This model is linear. Fit it with curves=True or pairs=True, or see plot.coefficients.")
    found = drawing.strongest(inside.description, inside.fitted, most)
    figure = figure or pyplot.figure(figsize=_panels.size(len(found)), layout="constrained")
    lines, axes = _panels.draw(figure, found, heads := inside.description.head_names(""))
    if len(lines) > 1:
        _legend(lines[0].axes, lines, heads, fontsize="small")  # type: ignore[arg-type]
    return axes


def learning_curve(model: Model, *, ax: Axes | None = None) -> Axes:
    """The progressive loss and the baseline's, over stretches of the stream. Several quantiles are averaged.

    Args:
        model: From `fit` or `load`.
        ax: The axes to draw on, or None for a new figure.

    >>> import numpy as np
    >>> import saew_jax
    >>> from saew_jax import plot
    >>> X = np.random.default_rng(0).normal(size=(200, 4))
    >>> len(plot.learning_curve(saew_jax.fit(X, 3 * X[:, 2])).lines)
    2
    """
    history, loss = contents(model).fitted.history, contents(model).description.config.loss
    totals = history.weight, history.loss, history.baseline_loss
    weight, ours, naive = (np.diff(total.mean(0), prepend=0) for total in totals)
    ax = _axes(ax, "rows seen", f"mean {loss.name} loss since the previous point")
    ax.plot(history.rows[0], ours / weight, "o-", markersize=3, label="model")
    ax.plot(history.rows[0], naive / weight, "--", color="gray", label="baseline")
    ax.set(xscale="log", yscale="log" if (ours > 0).all() else "linear")
    _plain_ticks(ax.xaxis)
    _plain_ticks(ax.yaxis)
    ax.legend()
    return ax


def _plain_ticks(axis: Axis) -> None:
    """A logarithmic axis that spans little would crowd with labels such as 2.5 x 10^-1."""
    low, high = axis.get_view_interval()
    if axis.get_scale() == "log":
        axis.set_major_locator(
            ticker.MaxNLocator(5)
            if high < 5 * low
            else ticker.LogLocator(subs=(1, 2, 5) if high < 100 * low else (1,), numticks=7)
        )
        axis.set_minor_locator(ticker.NullLocator())
        axis.set_major_formatter(lambda value, _: f"{value:,.0f}" if 1000 <= value < 1e10 else f"{value:.4g}")


def expert_weights(model: "Model | Aggregation", *, most: int = 5, ax: Axes | None = None) -> Axes:
    """The weights of a model's or an aggregation's experts over time.

    A model has one at a time: its refit, its grid or its sparse learner. Several quantiles are averaged.

    Args:
        model: From `fit`, `load` or `aggregate`.
        most: How many to draw, from the most favoured. The rest are drawn together.
        ax: The axes to draw on, or None for a new figure.

    >>> import numpy as np
    >>> import saew_jax
    >>> from saew_jax import plot
    >>> X = np.random.default_rng(0).normal(size=(200, 4))
    >>> plot.expert_weights(saew_jax.fit(X, 3 * X[:, 2])).get_ylabel()
    'weight'
    """
    if not isinstance(model, Model):
        from ._api.aggregation import expert_names

        names, rows = expert_names(model), np.arange(len(model.weights))
        weights = np.asarray(model.weights).reshape(len(rows), -1, len(names)).mean(1).T
        ax, favour = _axes(ax, "row", "weight"), weights.mean(1)
    else:
        history, names = contents(model).fitted.history, contents(model).fitted.experts
        rows, weights = history.rows[0], history.shares.mean(0).T
        ax, favour = _axes(ax, "rows seen", "weight"), weights.max(1)
        ax.set(xscale="log")
    shown = [k for k in np.argsort(-favour)[:most] if weights[k].any()]
    labels = [*(names[k] for k in shown), *(["other experts"] if weights.any(1).sum() > len(shown) else [])]
    colors = [*(f"C{k}" for k in range(len(shown))), "silver"]
    layers = ax.stackplot(rows, *weights[shown], 1 - weights[shown].sum(0), colors=colors)
    ax.set(ylim=(0, 1))
    ax.margins(x=0)
    _legend(ax, layers[: len(labels)], labels, loc="lower right", fontsize="small")
    return ax


def cumulative_losses(result: "Aggregation", *, ax: Axes | None = None) -> Axes:
    """The loss so far of a mixture, the uniform mean, and hindsight's best expert and best convex mix.

    Args:
        result: From `aggregate`.
        ax: The axes to draw on, or None for a new figure.

    >>> import saew_jax
    >>> from saew_jax import plot
    >>> len(plot.cumulative_losses(saew_jax.aggregate([[1.0, 3.0], [2.0, 4.0]], [1.0, 2.0])).lines)
    4
    """
    from ._api.aggregation import review

    ax, losses = _axes(ax, "row", "cumulative loss"), review(result).losses
    lines = [ax.plot(np.cumsum(each), "--" if k else "-")[0] for k, each in enumerate(losses.values())]
    _legend(ax, lines, list(losses))
    return ax


def errors(
    steps: ArrayLike,
    squared_errors: Mapping[str, ArrayLike],
    *,
    colors: Mapping[str, str] | None = None,
    ax: Axes | None = None,
) -> Axes:
    """The log of each method's squared l2 error against the log of the step. Rows of draws are averaged in logs.

    Args:
        steps: At which the errors were taken.
        squared_errors: For each method by name, one for each step, or a row of them for each draw.
        colors: For some of the methods, by name.
        ax: The axes to draw on, or None for a new figure.

    >>> from saew_jax import plot
    >>> len(plot.errors([1, 10, 100], {"SAEW": [1.0, 0.1, 0.01]}).lines)
    1
    """
    ax = _axes(ax, r"$\ln t$", r"$\ln \|\theta - \theta^*\|_2^2$")
    for name, values in squared_errors.items():
        ax.plot(np.log(steps), np.log(np.atleast_2d(values)).mean(0), label=name, color=(colors or {}).get(name))
    ax.legend()
    return ax


def sessions(
    steps: ArrayLike, session: Any, bound: ArrayLike, error: ArrayLike | None = None, *, ax: Axes | None = None
) -> Axes:
    """One SAEW run, a colour a session.

    Args:
        steps: At which the traces were taken.
        session: The trace of `state.session`.
        bound: That of `bounds.l2_error`.
        error: That of the l2 error, if it is known.
        ax: The axes to draw on, or None for a new figure.

    >>> from saew_jax import plot
    >>> plot.sessions([1, 2, 3, 4], [0, 0, 1, 1], [4.0, 3.0, 2.0, 1.0]).get_xlabel()
    '$\\\\ln t$'
    """
    ax = _axes(ax, r"$\ln t$", r"$\ln \|\bar\theta_t - \theta^*\|_2$")
    # The step that ends a session already shows the next one's number.
    times, owner = np.log(steps), np.append(session[0], session[:-1])
    for order, index in enumerate(np.unique(owner)):
        inside, color, first = owner == index, f"C{order % 10}", order == 0
        ax.plot(times[inside], np.log(bound)[inside], "--", color=color, label="bound" if first else None)
        if error is not None:
            ax.plot(times[inside], np.log(error)[inside], color=color, label="error" if first else None)
        if not first:
            label = "new session" if order == 1 else None
            ax.axvline(times[inside][0], color="silver", linewidth=0.7, zorder=0, label=label)
    ax.legend()
    return ax


def _legend(ax: Axes, artists: Sequence[Artist | Container], names: Sequence[str], **options: Any) -> None:
    """For names that are data, in which a dollar sign must not start maths."""
    for artist, name in zip(artists, names, strict=True):
        artist.set_label(text.printable(name, 48))
    for label in ax.legend(artists, [str(artist.get_label()) for artist in artists], **options).get_texts():
        label.set_parse_math(False)


def _axes(ax: Axes | None, xlabel: str, ylabel: str) -> Axes:
    ax = ax or pyplot.subplots(layout="constrained")[1]
    ax.set(xlabel=xlabel, ylabel=ylabel)
    return ax
