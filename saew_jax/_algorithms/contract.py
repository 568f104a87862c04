"""What every algorithm shares: its pytrees, and how it treats bad parameters and gradients."""

import dataclasses
import functools
import math
import re
from collections.abc import Callable
from typing import Any, Protocol, TypeAlias, TypeVar, dataclass_transform

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike, DTypeLike

from . import quick
from .control import select
from .gradient import Dense, Gradient, Outer
from .sums import increment, matmul

T = TypeVar("T")
_ALIGNMENT = 64  # in bytes, of an array that XLA can use where it lies


class Algorithm(Protocol):
    """Anything with `init` and `step`, whose states have an `iterate`. The modules qualify."""

    def init(self, params: Any, /) -> Any: ...

    def step(self, state: Any, grad: Any, /) -> Any: ...


def static(**kwargs: Any) -> Any:
    """A field that is part of the pytree's structure, not one of its leaves."""
    return dataclasses.field(metadata={"static": True}, **kwargs)


@dataclass_transform(frozen_default=True, field_specifiers=(static,))
def pytree(cls: type[T]) -> type[T]:
    """Make `cls` an immutable dataclass that JAX can trace."""
    return jax.tree_util.register_dataclass(dataclasses.dataclass(frozen=True)(cls))


def leaf_fields(node: Any) -> list[str]:
    """The names of a dataclass's fields that are not static."""
    return [field.name for field in dataclasses.fields(node) if not field.metadata.get("static")]


def unshared(state: T) -> T:
    """A copy in which each leaf has a buffer of its own, so that the state can be donated."""
    leaves, structure = jax.tree.flatten(state)
    return jax.tree.unflatten(structure, _copies(leaves))


@jax.jit
def _copies(leaves: list[Array]) -> list[Array]:
    return [jnp.copy(leaf) for leaf in leaves]


def on_device(values: Any, dtype: DTypeLike | None = None, rows: int | None = None) -> Array:
    """JAX reads a NumPy array some time after the call, so it gets a copy, and the owner may refill theirs.

    The copy is aligned, so that a CPU needs no second one. Waiting for JAX to read would stall a loop of steps.
    Zeros fill it up to any number of `rows`.
    """
    if not isinstance(values, np.ndarray) or values.dtype.hasobject:
        values = jnp.asarray(values, dtype)
        return values if rows is None or rows == len(values) else _padded(values, rows)
    shape = values.shape if rows is None else (rows, *values.shape[1:])
    raw = np.zeros((size := math.prod(shape) * values.itemsize) + _ALIGNMENT, np.uint8)
    copy = raw[-raw.ctypes.data % _ALIGNMENT :][:size].view(values.dtype).reshape(shape)
    copy[tuple(map(slice, values.shape))] = values
    return jnp.asarray(copy, jnp.result_type(copy) if dtype is None else dtype)


@functools.partial(jax.jit, static_argnums=1)
def _padded(values: Array, rows: int) -> Array:
    quick.make_room()
    return jnp.pad(values, [(0, rows - len(values))] + [(0, 0)] * (values.ndim - 1))


def is_on_device(values: object) -> bool:
    """And not traced."""
    return isinstance(values, Array) and not isinstance(values, jax.core.Tracer)


def holds(test: Callable[..., Array], *arguments: object) -> bool:
    """A jitted test of arrays that are not traced, also under a caller's jit. Only the answer leaves the device."""
    with jax.core.eval_context():
        return bool(
            jax.device_get(test(*(on_device(each) if isinstance(each, np.ndarray) else each for each in arguments)))
        )


@functools.partial(jax.jit, static_argnums=(1, 2))
def are_within(values: Array, least: float, most: float) -> Array:
    """No NaN is, and no infinity."""
    return jnp.all(jnp.isfinite(values) & (values >= least) & (values <= most))


def beside(state: object, values: T) -> T:
    """On the state's devices, if both are committed to different ones."""
    anchor = jax.tree.leaves(state)[-1]
    if not (is_on_device(anchor) and anchor.committed and anchor.is_fully_replicated):
        return values

    def moved(leaf: Any) -> Any:
        is_elsewhere = is_on_device(leaf) and leaf.committed and leaf.devices() != anchor.devices()
        return jax.device_put(leaf, anchor.sharding) if is_elsewhere else leaf

    return jax.tree.map(moved, values)


def float_type(dtype: DTypeLike | None) -> np.dtype:
    """The dtype of a state: the one asked for, or JAX's default float."""
    if dtype is None:
        return jnp.result_type(float)
    if np.dtype(dtype) not in (np.float32, np.float64):
        raise ValueError(f"dtype must be float32 or float64, got {dtype!r}.")
    if jax.dtypes.canonicalize_dtype(dtype) != np.dtype(dtype):
        raise ValueError("dtype is float64, which JAX has switched off. Run under `with jax.enable_x64():`.")
    return np.dtype(dtype)


def check_size(name: str, value: object) -> None:
    if isinstance(value, bool) or not isinstance(value, int | np.integer) or value < 1:
        raise ValueError(f"{name} must be a Python integer of at least 1, got {value!r}.")


_RULES: dict[str, Callable[[np.ndarray], np.ndarray]] = {
    "finite": np.isfinite,
    "positive": lambda v: v > 0,
    "positive and finite": lambda v: np.isfinite(v) & (v > 0),
    "non-negative and finite": lambda v: np.isfinite(v) & (v >= 0),
    "at least 1": lambda v: np.isfinite(v) & (v >= 1),
    "strictly between 0 and 1": lambda v: (v > 0) & (v < 1),
    "a non-negative integer": lambda v: np.isfinite(v) & (v >= 0) & (v == np.floor(v)),
}


def check(name: str, value: Any, rule: str = "positive and finite") -> None:
    """Raise unless every entry of `value` meets the rule. A traced value cannot be looked at."""
    if isinstance(value, jax.core.Tracer):
        return
    values = np.asarray(value)
    if values.dtype.kind in "OUSc":
        raise ValueError(f"{name} must be a number, got {value!r}.")
    good = _RULES[rule](values.astype(float))
    if not good.all():
        raise ValueError(f"{name} must be {rule}, got {values[~good].flat[0]}.")


def leaf(
    name: str, value: Any, dtype: DTypeLike, rule: str = "positive and finite", shape: tuple[int, ...] = ()
) -> Array:
    """Check one parameter, and give it the state's dtype."""
    check(name, value, rule)
    if np.shape(value) != shape:
        remedy = "" if shape else " To try several values, use `saew_jax.sweep` or `jax.vmap`."
        raise ValueError(f"{name} must have shape {shape}, got {np.shape(value)}.{remedy}")
    if not isinstance(value, jax.core.Tracer):
        with np.errstate(over="ignore"):
            value = np.asarray(value).astype(dtype)
        check(f"{name}, as {np.dtype(dtype)},", value, rule)
    return jnp.asarray(value, dtype)


def require_state(state: object, module: str) -> None:
    """That it is the `State` of this module."""
    if (kind := type(state)).__module__ != module or kind.__name__ != "State":
        ours, theirs = (
            re.sub(r"^saew_jax\.(_algorithms\.)?_?|\.learner$", "", each) for each in (module, kind.__module__)
        )
        raise ValueError(f"state must come from `{ours}.init`, got a {theirs}.{kind.__name__}.")


_ONE_EACH = {
    1: "Take the gradient at `state.iterate`.",
    2: "Take one gradient at each row: `jax.vmap(jax.grad(loss))(state.iterate)`.",
}


# Takes a state, a row, and the function from predictions to the loss's slopes.
RowStep: TypeAlias = Callable[[Any, Array, Callable[[Array], Array]], Any]
# For each `step`, the same step on one row of a linear problem, which `scan` prefers: see `gradient.Outer`. As an
# attribute, `functools.wraps` would copy it to a caller's own wrapper of `step`, which `scan` would then pass by.
ROW_STEPS: dict[object, RowStep] = {}


def guarded(advance: Callable[[T, Array], T]) -> Callable[[T, ArrayLike], T]:
    """Turn an update into a `step`: a non-finite gradient raises or, when traced, is skipped and counted."""

    @functools.wraps(advance, assigned=("__module__", "__doc__"))
    def learn(state: T, grad: Gradient, is_taken: Array) -> T:
        return select(is_taken, advance(state, jnp.where(is_taken, grad.array, 0)), state)

    return guarded_in_place(learn)


def guarded_in_place(
    learn: Callable[[T, Gradient, Array], T],
    rank: int = 1,
    predict: Callable[[Any, Array], Array] = lambda state, row: matmul(state.iterate, row),
) -> Callable[[T, ArrayLike], T]:
    """`guarded`, for a `learn(state, grad, is_taken)` that itself leaves the state as it is, unless the step is taken.

    `rank` is the number of axes of one state's iterate, and `predict` gives that iterate's product with a row.
    """

    @jax.jit
    def skipping(state: Any, grad: Gradient) -> Any:
        finite = jnp.isfinite(grad.largest).all()
        state = learn(state, grad, finite)
        return dataclasses.replace(state, skipped=increment(state.skipped, ~finite))

    @jax.jit
    def on_array(state: Any, grad: Array) -> Any:
        return skipping(state, Dense.of(grad))

    def step(state: Any, grad: ArrayLike) -> Any:
        require_state(state, learn.__module__)
        iterate = state.iterate
        grad = on_device(grad, iterate.dtype)
        if grad.shape != iterate.shape or grad.ndim != rank:
            raise ValueError(
                f"grad must be shaped like the iterate, {iterate.shape}, got {grad.shape}. "
                + ("To step several states at once, use `jax.vmap`." if iterate.ndim > rank else _ONE_EACH[rank])
            )
        if not isinstance(grad, jax.core.Tracer) and not holds(are_within, grad, -math.inf, math.inf):
            *row, at = np.argwhere(~np.isfinite(grad))[0]
            where = f"row {row[0]}, coordinate {at}" if row else f"coordinate {at}"
            raise ValueError(f"grad must be finite, got {grad[*row, at]} at {where}.")
        return on_array(state, grad)

    step.__doc__, step.__module__, step.__qualname__ = learn.__doc__, learn.__module__, "step"  # as pickle finds it
    ROW_STEPS[step] = lambda state, row, slopes: skipping(state, Outer.of(slopes(predict(state, row)), row))
    return step
