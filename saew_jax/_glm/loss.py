"""What `glm` asks of a loss: one of `fit`'s, or a caller's function."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from .. import _losses
from .._algorithms import losses
from .._algorithms.losses import Loss
from .._losses.base import Smoothing
from .._losses.logistic import Logistic

NAMES = tuple(_losses.LOSSES)


class RowLoss(NamedTuple):
    slope: Callable[[Array, Array, ArrayLike], Array]  # of (prediction, y, the bandwidth that rounds a kink)
    accepts: Callable[[Any], Any] = lambda y: y == y  # of NumPy or JAX arrays
    inverse_link: Callable[[Array], Array] = jnp.asarray
    target_rule: str = "finite"
    is_quadratic: bool = False
    has_classes: bool = False
    threshold: float = 0.0
    is_joint: bool = False
    moderation: Callable[[Array], Array | float] = lambda variance: 1.0


def checked(
    loss: str | Loss | None, quantile: ArrayLike | None, power: float | None
) -> tuple[str | Loss, ArrayLike | None, float | None]:
    """A name or a caller's function, and a level or a power if it takes one. Those of `losses` go by their names."""
    if isinstance(loss, functools.partial) and loss.func is losses.pinball_at and quantile is None:
        quantile, loss = loss.args[0], None
    if loss is None:
        loss = _losses.implied(quantile, power)
    elif loss is losses.square or loss is losses.logistic:
        loss = loss.__name__
    if callable(loss):
        values = jax.ShapeDtypeStruct((2, 3), jnp.float32)
        if (shape := jax.eval_shape(loss, values, values).shape) != values.shape:
            raise ValueError(f"loss must give a value for each prediction, but turns shape (2, 3) into {shape}.")
        if power is not None:
            raise ValueError("power has no meaning with a function for the loss.")
    elif loss not in NAMES:
        raise ValueError(f"loss must be one of {NAMES}, or a function of (prediction, y), got {loss!r}.")
    else:
        own = _losses.named(loss).at_power(power)
        loss, power = own.name, own.power
    if loss == _losses.DEFAULT_WITH_LEVELS:
        return loss, _losses.quantile.MEDIAN if quantile is None else quantile, None
    if quantile is not None:
        raise ValueError(f"quantile has no meaning with loss={loss!r}. Pass loss={_losses.DEFAULT_WITH_LEVELS!r}.")
    return loss, None, power


def of(loss: str | Loss | None, quantile: ArrayLike | None, power: float | None, classes: int | None) -> RowLoss:
    """From what `checked` gave."""
    if callable(loss):
        return RowLoss(lambda prediction, y, _: losses.slope(loss, prediction, y))
    if classes:  # the slope is that of one class against its rivals

        def is_class(y: Any) -> Any:
            return (y >= 0) & (y < classes) & (y % 1 == 0)

        rule, one = f"a class from 0 to {classes - 1}", of(Logistic.name, None, None, None)
        return one._replace(accepts=is_class, inverse_link=jax.nn.softmax, target_rule=rule, is_joint=True)
    own = _losses.named(loss)(*(each for each in (quantile, power) if each is not None))

    def slope(prediction: Array, y: Array, bandwidth: ArrayLike) -> Array:
        return own.expansion(prediction, y, Smoothing(bandwidth, jnp.inf)).derivative  # type: ignore[arg-type]

    rule = f"{own.target_rule} under the {own.name} loss"
    kind = own.is_quadratic, own.has_classes, own.threshold, own.is_joint
    return RowLoss(slope, own.accepts, own.inverse_link, rule, *kind, own.moderation)
