"""The rules of `aggregate`."""

from collections.abc import Callable
from typing import Generic, NamedTuple, TypeAlias, TypeVar

import jax.numpy as jnp
from jax import Array

from saew_jax._algorithms import boa, mlpoly
from saew_jax._algorithms.losses import Loss

from . import adaptive, row

Learner: TypeAlias = boa.State | mlpoly.State | adaptive.State
State = TypeVar("State")


class Rule(NamedTuple, Generic[State]):
    kind: type[State]
    init: Callable[[int], State]  # for that many experts
    weights: Callable[[State, Array], Array]  # among those that are awake
    learn: Callable[[State, Array, Array, Loss], State]  # from a row of forecasts and its target


def _learn_boa(state: boa.State, forecasts: Array, y: Array, loss: Loss) -> boa.State:
    return boa.step(state, -row.regrets(boa.awake_weights(state, ~jnp.isnan(forecasts)), forecasts, y, loss))


def _learn_mlpoly(state: mlpoly.State, forecasts: Array, y: Array, loss: Loss) -> mlpoly.State:
    weights = mlpoly.awake_weights(state, ~jnp.isnan(forecasts))
    return mlpoly.with_regret(state, row.regrets(weights, forecasts, y, loss))


RULES: dict[str, Rule] = {
    "boa": Rule(boa.State, lambda size: boa.init(boa.Params(size)), boa.awake_weights, _learn_boa),
    "mlpoly": Rule(mlpoly.State, lambda size: mlpoly.init(mlpoly.Params(size)), mlpoly.awake_weights, _learn_mlpoly),
    "adaptive": Rule(
        adaptive.State, lambda size: adaptive.init(mlpoly.Params(size)), adaptive.awake_weights, adaptive.learn
    ),
}


def name_of(state: object) -> str | None:
    return next((name for name, rule in RULES.items() if isinstance(state, rule.kind)), None)


def of(state: Learner) -> Rule:
    return next(rule for rule in RULES.values() if isinstance(state, rule.kind))
