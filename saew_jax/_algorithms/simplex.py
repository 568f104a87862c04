"""The prior of a learner on the simplex."""

import math
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike, DTypeLike

from .contract import check_size, leaf


def normalised_prior(n_experts: int, prior: ArrayLike | None, dtype: DTypeLike) -> Array | None:
    """Check a prior and make it sum to one. None, the uniform prior, stays None and costs no memory."""
    check_size("n_experts", n_experts)
    if prior is None:
        return None
    weights = leaf("prior", prior, dtype, "non-negative and finite", (n_experts,))
    if not isinstance(prior, jax.core.Tracer) and not np.any(prior):
        raise ValueError("prior must give some expert a positive weight, got all zeros.")
    return weights / weights.sum()


def checked_names(n_experts: int, names: Sequence[str] | None) -> tuple[str, ...] | None:
    if names is None:
        return None
    if not all(isinstance(name, str) for name in names) or not len(set(names)) == len(names) == n_experts:
        raise ValueError(f"names must be {n_experts} different strings, got {names!r}.")
    return tuple(names)


def first_weights(n_experts: int, prior: Any, dtype: DTypeLike) -> Array:
    return jnp.full(n_experts, 1 / n_experts, dtype) if prior is None else prior


def log_prior(n_experts: int, prior: Any) -> Array | float:
    return -math.log(n_experts) if prior is None else jnp.log(prior)


def complexity(n_experts: int, prior: Any) -> Array | float:
    """ln(1 / prior), kept above ln 2 so that a lone or dominant expert still has a positive rate."""
    if prior is None:
        return math.log(max(n_experts, 2))
    return -jnp.log(jnp.where(prior > 0, jnp.minimum(prior, 0.5), 0.5))
