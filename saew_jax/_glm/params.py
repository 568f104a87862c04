"""`glm`'s settings, and their checks."""

from dataclasses import fields, replace

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike, DTypeLike

from .. import _losses
from .._algorithms.contract import check_size, float_type, leaf, pytree, static
from .._algorithms.losses import Loss
from . import loss


@pytree
class Params:
    """Only `dim` is needed. `quantile`, `half_life` and `max_features` may be traced.

    The state grows with dim^2, which suits up to about 2,000 columns, or else with dim * `max_rows`. `init` refuses
    one past 1 GiB in float32.

    Args:
        dim: The number of columns. An intercept is always fitted besides.
        loss: The name of a loss: square (the default), huber, logistic, quantile, poisson, tweedie, gamma or
            multinomial. Or an elementwise function of (prediction, y), convex and twice differentiable in the first.
        quantile: The level of the quantile loss, which it implies. It is 0.5 by default.
        targets: The number of columns of y, each with a model of its own. Under the square loss they share a summary.
        half_life: A row's weight halves after this many more. By default, or at infinity, nothing is forgotten.
        max_features: The most non-zeros of each `sparse_estimate`.
        dtype: The state's float type: float32, or float64 in JAX's 64-bit mode.
        power: That of the Tweedie loss, which it implies: from 1 to 2, and 1.5 by default.
        max_rows: Hold a sample of so many rows, in place of the products of two columns. Up to that many the fit is
            the same. Of the others, it keeps each column's moments and its gradient.
        classes: Their number under the multinomial loss, which it implies. y is then from 0 to one less.

    >>> from saew_jax import glm
    >>> glm.init(glm.Params(dim=500, targets=24, half_life=1000)).estimate.shape
    (24, 500)
    """

    dim: int = static()
    loss: str | Loss | None = static(default=None)
    quantile: ArrayLike | None = None
    targets: int | None = static(default=None)
    half_life: ArrayLike | None = None
    max_features: ArrayLike | None = None
    dtype: DTypeLike | None = static(default=None)
    power: float | None = static(default=None)
    max_rows: int | None = static(default=None)
    classes: int | None = static(default=None)


def checked(params: Params) -> Params:
    """The same parameters, validated, as arrays of the state's dtype."""
    check_size("dim", params.dim)
    if params.targets is not None:
        check_size("targets", params.targets)
    if params.max_rows is not None:
        check_size("max_rows", params.max_rows)
    given = _losses.FOR_MANY_CLASSES if params.loss is None and params.classes is not None else params.loss
    dtype, (name, level, power) = float_type(params.dtype), loss.checked(given, params.quantile, params.power)
    _check_classes(params, name)
    half_life = np.inf if params.half_life is None else params.half_life
    most = params.dim if params.max_features is None else params.max_features
    return replace(
        params,
        loss=name,
        power=power,
        quantile=None if level is None else leaf("quantile", level, dtype, "strictly between 0 and 1"),
        half_life=leaf("half_life", half_life, dtype, "positive"),
        max_features=leaf("max_features", most, np.int32, "a non-negative integer"),
    )


def row_loss(params: Params) -> loss.RowLoss:
    return loss.of(params.loss, params.quantile, params.power, params.classes)


def heads(params: Params) -> int | None:
    """The length of the models' leading axis, if they have one."""
    return params.classes or params.targets


def is_shared(params: Params) -> bool:
    """Whether one exact summary serves all targets."""
    return row_loss(params).is_quadratic and params.max_rows is None


def require_alike(a: Params, b: Params) -> None:
    """Traced values cannot be compared, and `max_features` has no bearing on what was learned."""
    for name in (field.name for field in fields(a) if field.name not in ("max_features", "dtype")):
        ours, theirs = getattr(a, name), getattr(b, name)
        is_traced = isinstance(ours, jax.core.Tracer) or isinstance(theirs, jax.core.Tracer)
        if not is_traced and not np.array_equal(*jax.device_get((ours, theirs))):
            raise ValueError(f"Only states with the same settings can be merged, got {name}={ours} and {theirs}.")
    if (ours := jnp.result_type(a.half_life)) != (theirs := jnp.result_type(b.half_life)):
        raise ValueError(f"Only states with the same settings can be merged, got dtype={ours} and {theirs}.")


def _check_classes(params: Params, name: str | Loss) -> None:
    joint = _losses.FOR_MANY_CLASSES
    if callable(name) or not _losses.named(name).is_joint:
        if params.classes is not None:
            raise ValueError(f"classes has no meaning with loss={name!r}. Pass loss={joint!r}.")
    elif not isinstance(params.classes, int | np.integer) or params.classes < 2:
        raise ValueError(f"classes must be their number, at least 2, under loss={joint!r}, got {params.classes!r}.")
    elif params.targets is not None:
        raise ValueError(f"targets cannot go with loss={joint!r}. Use `jax.vmap` over a state for each target.")
