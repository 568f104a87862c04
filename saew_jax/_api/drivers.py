"""The drivers as users call them: arguments and data are checked first, unless they are being traced."""

import dataclasses
import itertools
import math
from collections.abc import Callable, Mapping
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import Mesh
from jax.typing import DTypeLike

from .. import _export, _flax, _losses  # noqa: F401
from .._algorithms import losses, quick
from .._algorithms.contract import (
    Algorithm,
    are_within,
    beside,
    check_size,
    holds,
    is_on_device,
    leaf_fields,
    on_device,
    require_state,
)
from .._algorithms.losses import Loss
from .._drivers import grid as grids
from .._drivers import loop, named
from .._glm import learner as glm
from .._glm import rows as glm_rows
from .._tables.inputs import arrays

# `scan` fills glm's rows up to this many values. It reads none of those, and they take a millisecond to make.
_LEAST_VALUES = 2**20
_Rows: TypeAlias = tuple[Array, Array, Array | None]


def scan(
    algorithm: Algorithm,
    state: Any,
    X: object,
    y: object,
    *,
    loss: Loss | str = losses.square,
    block: int = 1,
    record: Callable[[Any], object] | None = None,
    every: int = 1,
    weights: object = None,
) -> loop.Run:
    """Run an algorithm over the rows, on the loss of the linear prediction `X @ state.iterate`.

    `glm` is given the rows themselves. It has its own loss, and takes a column of `y` for each of its targets.

    Args:
        algorithm: A module with `init` and `step`, such as `saew`.
        state: From its `init`, or from an earlier run.
        X, y: The rows, and one target for each.
        loss: A function of (prediction, y), or the name of one of `glm`'s at its defaults. Huber's threshold is then
            1.345 in the units of y. Under "multinomial", `dim` is the classes times the columns, a class at a time.
        block: Each step uses the mean loss of this many rows.
        record: A function of the state, whose results are the trace. A new function compiles anew.
        every: The number of steps between records.
        weights: A factor on each row's loss. `glm` takes them as its `step` does.

    >>> import numpy as np
    >>> from saew_jax import ball, scan
    >>> X = np.random.default_rng(0).normal(size=(400, 3))
    >>> run = scan(ball, ball.init(ball.Params(dim=3, radius=1.0)), X, X[:, 0],
    ...            record=lambda state: state.estimate, every=100)
    >>> run.trace.shape, int(run.state.estimate.argmax())
    ((4, 3), 0)
    """
    _check_counts(block, every)
    if isinstance(kind := getattr(algorithm, "State", None), type) and kind.__module__.startswith("saew_jax."):
        require_state(state, kind.__module__)
    if not isinstance(state, glm.State):
        loss, (X, y, weights) = _linear_problem(state, X, y, weights, loss)
        return loop.run(algorithm.step, state, X, y, loss, block, record, every, weights)
    given = _glm_rows(state, X, y, weights, loss)
    count, steps, is_alone = len(given.w), None, quick.is_top_level(state, given)
    if is_alone and count and record is None and not glm_rows.is_split(given):  # few lengths, and so few programs
        dim, steps = state.params.dim, on_device(np.array(math.ceil(count / block), np.int32))
        block = min(block, glm_rows.padded_length(count, dim))
        count = glm_rows.padded_length(max(count, _LEAST_VALUES // (dim + 1 + given.Y.shape[1])), dim)
    (X, y, weights), block = _whole_blocks(given, count, block)
    run = loop.run_quickly(block) if is_alone else loop.run
    return run(algorithm.step, state, X, y, None, block, record, every, weights, steps)


def sweep(
    algorithm: Algorithm,
    params: Any,
    grid: Mapping[str, Any],
    X: object,
    y: object,
    *,
    loss: Loss | str = losses.square,
    block: int = 1,
    record: Callable[[Any], object] | None = None,
    every: int = 1,
    weights: object = None,
    mesh: Mesh | None = None,
) -> loop.Run:
    """`scan` from `params`, for every combination of the values that `grid` lists for its fields, in parallel.

    The result's arrays have a leading axis of combinations, the last field of `grid` varying fastest.

    Args:
        params: The algorithm's `Params`, with the fields that do not vary.
        grid: A list of values for each field that does.
        algorithm, X, y, loss, block, record, every, weights: As for `scan`.
        mesh: Devices to spread the combinations over.

    >>> import numpy as np
    >>> from saew_jax import saew, sweep
    >>> X = np.random.default_rng(0).normal(size=(200, 10))
    >>> params = saew.Params(dim=10, d0=1, alpha=1.0, U=1.0, B=1.0)
    >>> run = sweep(saew, params, {"alpha": [10.0, 100.0], "B": [0.5, 1.0, 2.0]}, X, X[:, 0])
    >>> run.state.estimate.shape, run.state.params.alpha.tolist()
    ((6, 10), [10.0, 10.0, 10.0, 100.0, 100.0, 100.0])
    """
    numeric = leaf_fields(params)
    if not grid or not set(grid) <= set(numeric):
        raise ValueError(f"grid must list values for some of {', '.join(numeric)}, got {list(grid)}.")
    for name, values in grid.items():
        if np.ndim(values) == 0 or len(values) == 0:
            raise ValueError(f"grid[{name!r}] must be a non-empty list of values, got {values!r}.")
    # Only init knows what is valid. These few combinations hold every value.
    for index in range(max(map(len, grid.values()))):
        chosen = {name: list(values)[index % len(values)] for name, values in grid.items()}
        state = algorithm.init(dataclasses.replace(params, **chosen))
    axes = [jnp.asarray(values, getattr(state.params, name).dtype) for name, values in grid.items()]
    choices = np.array(list(itertools.product(*(range(len(axis)) for axis in axes)))).T
    shared = jax.tree.map(lambda leaf: jnp.broadcast_to(leaf, (len(choices[0]), *leaf.shape)), state.params)
    swept = dataclasses.replace(shared, **{n: a[c] for n, a, c in zip(grid, axes, choices, strict=True)})
    _check_counts(block, every)
    if is_glm := isinstance(state, glm.State):
        given = _glm_rows(state, X, y, weights, loss)
        (X, y, weights), block = _whole_blocks(given, len(given.w), block)
    else:
        loss, (X, y, weights) = _linear_problem(state, X, y, weights, loss)
    options = {"loss": None if is_glm else loss, "block": block, "record": record, "every": every}
    return grids.sweep(algorithm.init, algorithm.step, swept, X, y, mesh, weights, **options)


def _check_counts(block: int, every: int) -> None:
    check_size("block", block)
    check_size("every", every)


def _glm_rows(state: glm.State, X: object, y: object, weights: object, loss: Loss | str) -> glm_rows.Given:
    if loss is not losses.square:
        raise ValueError("glm takes its loss from its parameters: pass it as `glm.Params(dim, loss=...)`.")
    return glm.checked_rows(state, (X, arrays.aligned(X, "y", y), arrays.aligned(X, "weights", weights)))


def _whole_blocks(given: glm_rows.Given, count: int, block: int) -> tuple[glm_rows.Given, int]:
    """At least `count` rows, and the block's length. A short last one would put the step in the program twice."""
    block = min(block, count) or 1
    return glm_rows.placed(given, count + -count % block), block


def _linear_problem(state: Any, X: object, y: object, weights: object, loss: Loss | str) -> tuple[Loss, _Rows]:
    if not hasattr(state, "iterate"):
        raise ValueError(f"state must come from the algorithm's `init`, got {type(state).__name__}.")
    iterate, weights = state.iterate, arrays.aligned(X, "weights", weights)
    function = named.loss(loss) if isinstance(loss, str) else loss
    X, y = checked_data("X", X, y, iterate.dtype, function)
    classes, left = divmod(iterate.shape[-1], X.shape[1])
    if left or (classes > 1) != (function is named.joint):
        each = " for each class" * (function is named.joint)
        raise ValueError(f"X has {X.shape[1]} columns{each}, but the state's iterate has shape {iterate.shape}.")
    if isinstance(loss, str) and is_on_device(y):
        _require_targets(np.asarray(y), _losses.named(loss)(), classes)
    if weights is not None:
        weights = _vector("weights", weights, len(X), iterate.dtype)
        if is_on_device(weights) and not holds(are_within, weights, 0, math.inf):
            raise ValueError(f"weights must be non-negative, got {weights.min():g} at row {weights.argmin()}.")
    return function, beside(state, (X, y, weights))


def _require_targets(y: np.ndarray, loss: _losses.Loss, classes: int) -> None:
    fits, rule = np.isin(y, range(classes)), f"a class from 0 to {classes - 1}"
    if not loss.is_joint:
        fits, rule = loss.accepts(y), loss.target_rule
    if not fits.all():
        raise ValueError(f"y must be {rule} under the {loss.name} loss, got {y[~fits][0]:g} at row {fits.argmin()}.")


def checked_data(name: str, X: Any, y: object, dtype: DTypeLike, loss: Loss) -> tuple[Array, Array]:
    require_loss(loss)
    y = arrays.aligned(X, "y", y)
    if not (isinstance(X, jax.core.Tracer) or _is_sound(X, 2, dtype)):
        X = _narrowed(name, arrays.Matrix(X, argument=name).whole(), dtype)
    elif X.ndim != 2 or 0 in X.shape:
        raise ValueError(f"{name} must have rows and columns, got shape {X.shape}.")
    return on_device(X, dtype), _vector("y", y, len(X), dtype)


def _vector(name: str, values: Any, rows: int, dtype: DTypeLike) -> Array:
    if not (_is_sound(values, 1, dtype) and len(values) == rows):
        values = checked_targets(values, rows, name)
        values = values if isinstance(values, jax.core.Tracer) else _narrowed(name, values, dtype)
    return on_device(values, dtype)


def _is_sound(values: Any, rank: int, dtype: DTypeLike) -> bool:
    """Whether they are on a device, and can stay there. The host has the words for what is wrong with others."""
    if not (is_on_device(values) and values.ndim == rank and values.size) or values.dtype.kind == "c":
        return False
    most = min(arrays.LARGEST, float(np.finfo(dtype).max)) if values.dtype == np.float64 else math.inf
    return holds(are_within, values, -most, most)


def require_loss(loss: object) -> None:
    if not callable(loss):
        raise ValueError(f"loss must be a function of (prediction, y), such as losses.square, got {loss!r}.")


def checked_targets(y: object, rows: int, name: str = "y") -> Any:
    if not isinstance(y, jax.core.Tracer):
        return arrays.checked(name, arrays.vector(name, y, rows))
    if y.shape != (rows,):
        raise ValueError(f"{name} must have one value for each of the {rows} rows, got shape {y.shape}.")
    return y


def _narrowed(name: str, values: np.ndarray, dtype: DTypeLike) -> np.ndarray:
    with np.errstate(over="ignore"):
        values = values.astype(dtype, copy=False)
    arrays.check_values(f"{name}, as {np.dtype(dtype)},", values, 0)
    return values
