"""A running test of the KKT conditions, for the columns outside a live model.

With g a row's derivative, h its curvature and phi the dispersion, column j has

    z^2 = (sum g (x_j - mean_j))^2 / (phi sum h (x_j - mean_j)^2).

The sum above starts at the last solve, which has judged the rows before it. The sum below and phi cover all rows. A
column is a *violator* once z^2 passes the solver's price of entry.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from saew_jax._arrays import Host

from .config import Config
from .linear import Solution
from .moments import Moments
from .solver import subsets


class Watch(NamedTuple):
    means: Host
    entry: float
    is_open: Host  # (heads, dim): whether a column is out of the model, and there is room for it
    gradient: Host  # (heads, dim), as is the next
    information: Host
    noise: Host  # (heads, 1): phi is this over the next
    curvature: Host


def init(config: Config, solutions: Sequence[Solution], columns: Moments, noise: Host, curvature: Host) -> Watch:
    """From each head's summed noise and curvature so far."""
    used, entry = np.array([each.model.coef != 0 for each in solutions]), subsets.entry(config.dim, np.ones(1)).item()
    has_room = used.any(0).sum() < min(config.constraints.cap, config.most_columns)
    is_open = ~used & has_room
    is_open[:, list(config.constraints.barred)] = False
    sums = np.zeros(used.shape), np.outer(curvature, columns.variance), noise[:, None], curvature[:, None]
    return Watch(columns.mean, entry, is_open, *sums)


def surprises(watch: Watch, g: Host, h: Host) -> Host:
    """Whether each row could make a violator on its own. The weighted derivatives and curvatures are (heads, rows)."""
    return (g * g / h * watch.curvature > watch.entry * watch.noise).any(0)


def update(old: Watch, X: Host, g: Host, h: Host, noises: Host, decay: float) -> Watch:
    gaps = X - old.means
    return old._replace(
        gradient=decay * old.gradient + g @ gaps,
        information=decay * old.information + h @ (gaps * gaps),
        noise=decay**2 * old.noise + noises.sum(1, keepdims=True),
        curvature=decay * old.curvature + h.sum(1, keepdims=True),
    )


def worst(config: Config, watch: Watch) -> Host | None:
    """The violator with the largest z^2, if there is one, marked in (heads, dim)."""
    gradient = config.constraints.projected_gradient(np.zeros(()), watch.gradient)
    squared = gradient**2 / watch.information * (watch.curvature / watch.noise)
    if not (is_violator := (squared > watch.entry) & watch.is_open).any():
        return None
    return np.arange(squared.size).reshape(squared.shape) == np.where(is_violator, squared, 0).argmax()
