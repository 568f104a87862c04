"""A linear model for each class, whose softmax is the prediction."""

from collections.abc import Sequence

import numpy as np

from ..._arrays import Host
from .. import linear
from ..config import Config
from ..experts.refit.design import Design
from ..linear import Linear, Units
from ..sample import Sample
from . import selection
from .problem import Problem


def solved(sample: Sample, now: int, units: Units, config: Config, among: Host | None) -> list[Linear]:
    """`among` says whether each column may be used. Kept ones always may."""
    design = Design(sample.held(), now, units, config, np.arange(0))
    if among is not None:
        design.usable[1:] &= among | np.isin(np.arange(config.dim), config.keep)
    theta = selection.best(Problem(design))
    slopes, levels = theta[:, 1:] / design.scale, theta[:, 0] - theta[:, 0].mean()
    return [
        Linear(level - each @ (design.centre - units.origin), each) for level, each in zip(levels, slopes, strict=True)
    ]


def from_heads(models: Sequence[Linear], units: Sequence[Units], config: Config) -> list[Linear]:
    """From each class's log-odds against the rest, which near a chance p move 1 / (1 - p) times its score."""
    baselines = np.array([each.offset for each in units])
    chances = 1 / (1 + np.exp(-baselines)) if config.intercept else np.full(len(models), 1 / len(models))
    slopes = np.stack([model.slopes for model in models]) * (1 - chances[:, None])
    moves = (
        np.array([linear.level_at_means(each, model) for each, model in zip(units, models, strict=True)]) - baselines
    )
    levels = (np.log(chances) + (1 - chances) * moves) * config.intercept
    slopes[:, _weakest(slopes, units[0], config)] = 0
    return [linear.through_means(units[0], level, each) for level, each in zip(levels, slopes, strict=True)]


def _weakest(slopes: Host, units: Units, config: Config) -> Host:
    """The columns beyond `max_features`."""
    strengths = np.linalg.norm(slopes, axis=0) * np.sqrt(units.columns.variance)
    strengths[list(config.keep)] = np.inf
    return np.argsort(-strengths, kind="stable")[config.cap :]
