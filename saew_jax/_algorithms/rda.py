"""l1-regularised dual averaging."""

from dataclasses import replace

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike, DTypeLike

from .contract import check_size, float_type, guarded, leaf, pytree, static, unshared
from .sums import Sum, increment


@pytree
class Params:
    """The settings of regularised dual averaging.

    Args:
        dim: The number of coefficients.
        gamma: Damps the steps.
        rho: An l1 penalty that fades with time.
        lam: The l1 penalty (lambda) that stays.
        dtype: The state's float type: float32, or float64 in JAX's 64-bit mode.

    >>> from saew_jax import rda
    >>> rda.init(rda.Params(dim=2, gamma=10.0, rho=0.01, lam=0.001)).iterate.tolist()
    [0.0, 0.0]
    """

    dim: int = static()
    gamma: ArrayLike
    rho: ArrayLike = 0.0
    lam: ArrayLike = 0.0
    dtype: DTypeLike | None = static(default=None)


@pytree
class State:
    """Where dual averaging stands.

    Attributes:
        params: Those of `init`.
        iterate: The sparse point to play, where the next gradient is due.
        estimate: The mean of those played.
        steps: Their number.
        skipped: The number of non-finite gradients, which changed nothing else.

    >>> import jax.numpy as jnp
    >>> from saew_jax import rda
    >>> int(rda.step(rda.init(rda.Params(dim=2, gamma=1.0)), jnp.ones(2)).steps)
    1
    """

    params: Params
    iterate: Array  # (dim,)
    mean: Sum
    mean_grad: Sum
    steps: Array
    skipped: Array

    @property
    def estimate(self) -> Array:
        return self.mean.value


def init(params: Params) -> State:
    """Start at zero.

    Args:
        params: The settings, which are checked unless they are traced.

    >>> from saew_jax import rda
    >>> rda.init(rda.Params(dim=2, gamma=1.0)).estimate.tolist()
    [0.0, 0.0]
    """
    check_size("dim", params.dim)
    dtype = float_type(params.dtype)
    params = replace(
        params,
        gamma=leaf("gamma", params.gamma, dtype),
        rho=leaf("rho", params.rho, dtype, "non-negative and finite"),
        lam=leaf("lam", params.lam, dtype, "non-negative and finite"),
    )
    zeros, zero = Sum.zeros((params.dim,), dtype), jnp.zeros((), jnp.int32)
    return unshared(State(params, zeros.value, zeros, zeros, zero, zero))


def advance(state: State, grad: Array) -> State:
    r"""Take a step of regularised dual averaging (Xiao, 2010, Algorithm 2).

    With :math:`\bar g` the mean of the :math:`t` gradients so far, the next iterate is

    .. math::
        -\frac{\sqrt t}{\gamma} \operatorname{sign}(\bar g)
        \max\left(|\bar g| - \lambda - \frac{\gamma \rho}{\sqrt t},\, 0\right).

    Args:
        state: From `init` or the last `step`.
        grad: That of the loss at `state.iterate`, of shape (dim,).

    >>> import jax.numpy as jnp
    >>> from saew_jax import rda
    >>> rda.step(rda.init(rda.Params(dim=2, gamma=1.0, lam=0.5)), jnp.array([-2.0, -0.25])).iterate.tolist()
    [1.5, 0.0]
    """
    params, steps = state.params, increment(state.steps)
    mean_grad = state.mean_grad.mean_with(grad, steps)
    root = jnp.sqrt(steps.astype(grad.dtype))
    threshold = params.lam + params.gamma * params.rho / root
    iterate = root / params.gamma * (jnp.clip(mean_grad.value, -threshold, threshold) - mean_grad.value)
    mean = state.mean.mean_with(state.iterate, steps)
    return replace(state, iterate=iterate, mean=mean, mean_grad=mean_grad, steps=steps)


step = guarded(advance)


def with_params(state: State, params: Params) -> State:
    """Go on with other checked parameters."""
    return replace(state, params=params)
