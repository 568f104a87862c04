"""The paper's figures, with one colour for each method."""

from typing import Any

import numpy as np
from matplotlib import pyplot
from matplotlib.axes import Axes

from saew_jax import plot

COLORS = {"RDA": "tab:green", "BOA": "black", "SAEW": "tab:red", "auto": "tab:blue"}


def _axes(title: str) -> Axes:
    ax = pyplot.subplots(figsize=(6.4, 4), layout="constrained")[1]
    ax.set_title(title)
    return ax


def _thinned(steps: int) -> np.ndarray:
    return np.unique(np.geomspace(1, steps, 600).round().astype(int))


def boxes(results: dict[str, Any], title: str) -> None:
    ax = _axes(title)
    for place, (name, result) in enumerate(results.items()):
        style = {"color": COLORS[name]}
        lines: dict[str, Any] = dict.fromkeys(("boxprops", "whiskerprops", "capprops", "medianprops"), style)
        ax.boxplot(np.log(result.errors[:, -1]), positions=[place], widths=0.5, tick_labels=[name], **lines)
    ax.set(xlabel="method", ylabel=r"$\ln \|\tilde\theta_T - \theta^*\|_2^2$")


def errors(results: dict[str, Any], title: str) -> None:
    steps = _thinned(results["SAEW"].errors.shape[1])
    plot.errors(steps, {name: r.errors[:, steps - 1] for name, r in results.items()}, colors=COLORS, ax=_axes(title))


def cumulative_risk(results: dict[str, Any], title: str) -> None:
    ax = _axes(title)
    for name, result in results.items():
        steps = _thinned(result.errors.shape[1])
        ax.plot(steps, result.cumulative_risk.mean(0)[steps - 1], label=name, color=COLORS[name])
    ax.set(xlabel="$t$", ylabel="cumulative excess risk")
    ax.legend()


def sessions(runs: dict[str, Any], title: str) -> None:
    (_, bound, error), steps = runs["BOA"], np.arange(1, len(runs["BOA"][0]) + 1)
    ax = plot.sessions(steps, *runs["SAEW"], ax=_axes(title))
    ax.plot(np.log(steps), np.log(bound), "--", color=COLORS["BOA"], linewidth=1, label="BOA's bound")
    ax.plot(np.log(steps), np.log(error), ":", color=COLORS["BOA"], label="BOA's error")
    ax.legend()


def calibration(risks: np.ndarray, title: str) -> None:
    ax = _axes(title)
    ax.loglog(2 ** np.arange(1, len(risks) + 1) - 1, risks, "o-", color="tab:blue")
    ax.set(xlabel="rows seen at the end of the session", ylabel=r"excess risk of $\bar f$")
