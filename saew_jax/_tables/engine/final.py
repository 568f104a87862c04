"""From the state after the last page to the fitted model."""

import numpy as np

from . import grid, linear, summary, vocabulary
from .config import Config
from .result import EXPERTS, Fitted
from .state import Stream

# The sampling cost leaves out the weak effects that the noise of the draws hides. With them, this is about 5%.
_COSTLY_SAMPLING = 0.015


def fitted(config: Config, state: Stream) -> Fitted:
    config = vocabulary.inner(config, state.vocabulary)
    units, solutions = summary.units(config, state.summary), list(state.solutions)
    if config.uses_grid:
        solutions = linear.as_scores(config, solutions, units)
    models = [each.model for each in solutions]
    used = np.flatnonzero(np.any([model.coef != 0 for model in models], 0))
    numbers = used if state.vocabulary is None else state.vocabulary[used]
    used, coef = used[np.argsort(numbers)], np.stack([model.coef[used[np.argsort(numbers)]] for model in models])
    intercepts = np.array([linear.at_zero(*pair) for pair in zip(units, models, strict=True)])
    if not (np.isfinite(coef).all() and np.isfinite(intercepts).all()):
        raise FloatingPointError("The fit overflowed. Rescale the most extreme of X, y and sample_weight.")
    shares = np.concatenate([state.history.shares[:, :-1], state.shares(config)[:, None]], 1)
    members, served = [_members(config, state, head) for head in range(len(models))], shares.any((0, 1))
    return Fitted(
        columns=np.sort(numbers),
        coef=coef + 0.0,  # no negative zeros
        intercepts=config.loss.centred(intercepts),
        means=state.summary.columns.mean[used],
        sd=state.summary.columns.sd[used],
        baselines=np.array([each.baseline for each in units]),
        experts=tuple(np.array(EXPERTS)[served].tolist()),
        history=state.history._replace(shares=shares[..., served]),
        members=tuple(members[0]),
        member_weights=np.array([list(weights.values()) for weights in members]),
        radii=np.full(len(models), np.inf),
        gaps=np.full(len(models), state.summary.target.gaps),
    )


def suffered_from_order(config: Config, state: Stream) -> bool:
    """Whether the same rows, shuffled, would probably give a clearly better model."""
    if state.learners:
        return state.is_sorted(config)  # an online learner follows the order
    return any(each.sampling_cost > _COSTLY_SAMPLING for each in state.solutions)


def _members(config: Config, state: Stream, head: int) -> dict[str, float]:
    if config.uses_grid:
        return grid.members(state.learners[head])
    share = float(state.is_online[head])
    return {"refit": 1 - share} | ({"sparse": share} if state.learners else {})
