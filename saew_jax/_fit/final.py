"""From the state after the last page to one sparse linear model for each head."""

import numpy as np

from . import experts, linear, stream
from .arrays import Host
from .config import Config
from .experts import refit
from .linear import Linear, Units
from .result import Fitted, History

# With this much of BOA's weight, the refit is the model.
_MAJORITY = 0.5


def fitted(config: Config, state: stream.Stream) -> Fitted:
    all_units = [stream.units(state, loss).on_host() for loss in config.losses]
    models = [_model(config, head, units) for head, units in zip(state.heads, all_units, strict=True)]
    slopes = np.stack([model.slopes for model in models]) + 0.0  # no negative zeros
    intercepts = np.array([linear.intercept(*pair) for pair in zip(all_units, models, strict=True)])
    if not (np.isfinite(slopes).all() and np.isfinite(intercepts).all()):
        raise FloatingPointError("The fit overflowed. Rescale the most extreme of X, y and sample_weight.")
    used, columns = np.flatnonzero(slopes.any(0)), all_units[0].columns
    members = [_members(config, head) for head in state.heads]
    return Fitted(
        columns=used,
        slopes=slopes[:, used],
        intercepts=intercepts,
        means=columns.mean[used],
        sd=np.sqrt(columns.variance[used]),
        baselines=np.array([units.offset for units in all_units]),
        experts=tuple(experts.of(config)),
        history=History(*map(np.stack, zip(*(head.history for head in state.heads), strict=True))),
        members=tuple(members[0]),
        member_weights=np.array([list(weights.values()) for weights in members]),
    )


def _model(config: Config, head: stream.Head, units: Units[Host]) -> Linear:
    """BOA only knows who predicted the latest rows best, and on sorted rows that is whoever chases the trend.

    So its mixture replaces the refit only if BOA prefers other experts, and the statistics of the whole stream agree.
    """
    chosen, shares, leader = experts.of(config), head.mixer.shares, head.experts.get(refit.NAME)
    if leader is not None and shares[list(chosen).index(refit.NAME)] >= _MAJORITY:
        return refit.model(leader, units)
    models = [expert.model(head.experts[name], units) for name, expert in chosen.items()]
    mixture = linear.mixture(units, models, shares, config.cap)
    if leader is not None and refit.excess_risk(leader, mixture, units) >= 0:
        return refit.model(leader, units)
    return mixture


def _members(config: Config, head: stream.Head) -> dict[str, float]:
    return {
        member: share * weight
        for (name, expert), share in zip(experts.of(config).items(), head.mixer.shares, strict=True)
        for member, weight in expert.members(head.experts[name]).items()
    }
