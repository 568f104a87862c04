"""SAEW and its relatives as optax transformations.

Each one treats the parameters as a single vector, and learns their displacement from the values given to
`init`. It must come last in a chain: its updates move the parameters exactly to its next iterate.
"""

import dataclasses
from collections.abc import Callable
from types import ModuleType
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array
from jax.typing import ArrayLike

from . import _flax  # noqa: F401
from ._algorithms import auto as _auto
from ._algorithms import ball as _ball
from ._algorithms import rda as _rda
from ._algorithms import saew as _saew
from ._algorithms.contract import leaf_fields, on_device
from ._algorithms.control import varying_like
from ._flattening import displaced, flattened, is_absent, over

__all__ = ["auto", "ball", "eval_params", "rda", "saew"]

_GradFn = Callable[[optax.Params], optax.Updates]


class _State(NamedTuple):
    origin: optax.Params  # the initial parameters
    inner: Any  # the algorithm's state, with None in its static fields

    @property
    def nonconvex(self) -> Array:
        return self.inner.nonconvex


def auto(
    scale: ArrayLike = 1.0, grid: ArrayLike | None = None, rescale: bool | None = None, from_zero: bool = False
) -> optax.GradientTransformationExtraArgs:
    """SAEW with nothing to tune. The parameters follow BOA's mixture of the grid.

    Each instance of the grid needs a gradient at its own iterate, so `update` takes `grad_fn`, a function from
    parameters to the gradient of the loss that gave `grads`. It is called once, under `jax.vmap`. Put any clipping
    inside it, so that all gradients get the same. Its state's `nonconvex` says whether the loss has shown negative
    curvature.

    Args:
        scale, grid, rescale: As in `saew_jax.auto.Params`.
        from_zero: Forget the initial parameters, so that the result is sparse even if they were random. The first
            update takes them to about zero, and `grad_fn` gives every gradient.

    >>> import jax
    >>> import jax.numpy as jnp
    >>> import optax
    >>> from saew_jax import optim
    >>> grad_fn = jax.grad(lambda params: jnp.sum((params["w"] - jnp.array([3.0, 0.0])) ** 2))
    >>> tx, params = optim.auto(), {"w": jnp.zeros(2)}
    >>> state, update = tx.init(params), jax.jit(tx.update, static_argnames="grad_fn")
    >>> for _ in range(300):
    ...     updates, state = update(grad_fn(params), state, params, grad_fn=grad_fn)
    ...     params = optax.apply_updates(params, updates)
    >>> [round(x, 1) for x in optim.eval_params(state)["w"].tolist()]
    [3.0, 0.0]
    """
    return _adapt(_auto, from_zero, scale=scale, grid=grid, rescale=rescale)


def saew(
    d0: ArrayLike,
    alpha: ArrayLike,
    U: ArrayLike,
    B: ArrayLike,
    delta: ArrayLike = 0.05,
    subroutine: _ball.Subroutine = _ball.BOA,
) -> optax.GradientTransformation:
    """SAEW, with its first ball centred on the initial parameters.

    Args:
        d0, U: Bounds on the number of parameters that change, and on the l1 norm of the change.
        alpha: The risk is 2 alpha strongly convex.
        B: A bound on every coordinate of a gradient.
        delta: The probability of failure.
        subroutine: What runs inside each session.

    >>> import jax.numpy as jnp
    >>> import optax
    >>> from saew_jax import optim
    >>> tx = optim.saew(d0=1, alpha=30.0, U=1.0, B=1.0)
    >>> params = {"w": jnp.zeros(2)}
    >>> updates, state = tx.update({"w": jnp.array([-1.0, 0.0])}, tx.init(params), params)
    >>> bool(optax.apply_updates(params, updates)["w"][0] > 0)
    True
    """
    return _adapt(_saew, d0=d0, alpha=alpha, U=U, B=B, delta=delta, subroutine=subroutine)


def ball(radius: ArrayLike, subroutine: _ball.Subroutine = _ball.BOA) -> optax.GradientTransformation:
    """BOA, EG or another subroutine, in an l1 ball around the initial parameters.

    Args:
        radius: Of the ball.
        subroutine: What runs in it.

    >>> import jax.numpy as jnp
    >>> from saew_jax import optim
    >>> optim.eval_params(optim.ball(radius=1.0).init(jnp.ones(2))).tolist()
    [1.0, 1.0]
    """
    return _adapt(_ball, radius=radius, subroutine=subroutine)


def rda(gamma: ArrayLike, rho: ArrayLike = 0.0, lam: ArrayLike = 0.0) -> optax.GradientTransformation:
    """Regularised dual averaging, which shrinks toward the initial parameters.

    Args:
        gamma, rho, lam: As in `saew_jax.rda.Params`.

    >>> import jax.numpy as jnp
    >>> from saew_jax import optim
    >>> tx = optim.rda(gamma=1.0, lam=0.5)
    >>> tx.update(jnp.array([-2.0, -0.25]), tx.init(jnp.zeros(2)), jnp.zeros(2))[0].tolist()
    [1.5, 0.0]
    """
    return _adapt(_rda, gamma=gamma, rho=rho, lam=lam)


def eval_params(opt_state: optax.OptState, params: optax.Params | None = None, *, sparse: bool = False) -> Any:
    """The parameters to evaluate with: the algorithm's `estimate`.

    Args:
        opt_state: Any optax state that holds one of this module's.
        params: Fills in the other leaves, under `optax.masked` or `optax.partition`, or with an Equinox model.
        sparse: Take the `sparse_estimate`, or RDA's iterate.

    >>> import jax.numpy as jnp
    >>> import optax
    >>> from saew_jax import optim
    >>> tx = optax.chain(optax.clip(1.0), optim.saew(d0=1, alpha=30.0, U=1.0, B=1.0))
    >>> optim.eval_params(tx.init({"w": jnp.ones(2)}), sparse=True)["w"].tolist()
    [1.0, 1.0]
    """
    found = [s for s in jax.tree.leaves(opt_state, is_leaf=lambda s: isinstance(s, _State)) if isinstance(s, _State)]
    if not found:
        raise ValueError("opt_state holds no state from saew_jax.optim. Pass the state of such a transformation.")

    def owner(*leaves: Any) -> Any:
        owned = [leaf for leaf in leaves if not is_absent(leaf)]
        if len(owned) > 1:
            raise ValueError("opt_state holds several estimates of one parameter. Pass the part that you mean.")
        return owned[0] if owned else leaves[0]

    estimates = [displaced(state.origin, _estimate(state.inner, sparse)) for state in found]
    merged = jax.tree.map(owner, *estimates, is_leaf=is_absent)
    return merged if params is None else _completed(merged, params)


def _estimate(inner: Any, sparse: bool) -> Array:
    if not sparse:
        return inner.estimate
    if isinstance(inner, _ball.State):
        raise ValueError("sparse=True needs optim.auto, optim.saew or optim.rda: optim.ball has no sparse estimate.")
    return inner.iterate if isinstance(inner, _rda.State) else inner.sparse_estimate


def _completed(part: optax.Params, params: optax.Params) -> optax.Params:
    return over(part, lambda ours, _: ours, lambda _, theirs: theirs, params)


def _adapt(algorithm: ModuleType, from_zero: bool = False, **settings: object) -> optax.GradientTransformationExtraArgs:
    def start(origin: optax.Params) -> Any:
        leaves = jax.tree.leaves(origin)
        # optax also asks for the state of no parameters, in `tree_map_params` and for an unused label.
        dim = max(sum(leaf.size for leaf in leaves), 1)
        inner = algorithm.init(algorithm.Params(dim=dim, dtype=jnp.result_type(jnp.float32, *leaves), **settings))
        return varying_like(inner, *leaves)

    def init(params: optax.Params) -> _State:
        origin = jax.tree.map(jnp.zeros_like, _copied(params)) if from_zero else _copied(params)
        return _State(origin, _without_statics(start(origin)))

    def update(
        updates: optax.Updates,
        state: Any,
        params: optax.Params | None = None,
        *,
        grad_fn: _GradFn | None = None,
        **_: object,
    ) -> tuple[Any, _State]:
        if params is None:
            raise ValueError("params is missing. Call `tx.update(grads, opt_state, params)`.")
        origin, fresh = state.origin, start(state.origin)
        if not sum(leaf.size for leaf in jax.tree.leaves(origin)):
            return updates, state
        # `optax.inject_hyperparams` makes a new transformation for each step, whose settings then apply.
        inner = algorithm.with_params(_shaped_like(fresh, state.inner), fresh.params)
        grads = flattened("updates", updates, origin, inner.iterate.dtype)
        if from_zero:
            grads = _gradients_at(inner.iterate, origin, params, grad_fn)
        elif algorithm is _auto:
            grads = jnp.vstack([_gradients_at(inner.iterate[:-1], origin, params, grad_fn), grads])
        inner = algorithm.step(inner, grads)
        # Aiming at the iterate, not adding increments, keeps rounding errors from piling up.
        aims = displaced(origin, inner.estimate if algorithm is _auto else inner.iterate)
        moves = over(aims, _move, lambda _aim, _now, grad: grad, params, updates)
        return moves, _State(origin, _shaped_like(state.inner, inner))

    return optax.GradientTransformationExtraArgs(init, update)


def _copied(params: optax.Params) -> optax.Params:
    """A checked copy, so that parameters and state can both be donated to a jitted step."""
    origin = jax.tree.map(lambda leaf: jnp.array(on_device(leaf), jnp.result_type(leaf)), params)
    for path, leaf in jax.tree.leaves_with_path(origin):
        if not jnp.issubdtype(leaf.dtype, jnp.floating):
            where = jax.tree_util.keystr(path)
            raise ValueError(f"params{where} is {leaf.dtype}, not a real float. Leave it out with optax.masked.")
    return origin


def _without_statics(node: Any) -> Any:
    """Drop sizes, dtypes and functions. `optax.tree_map_params` needs one structure for any parameters."""
    if not type(node).__module__.startswith("saew_jax.") or not dataclasses.is_dataclass(node):
        return node
    blank = dict.fromkeys(field.name for field in dataclasses.fields(node))
    return type(node)(**blank | {name: _without_statics(getattr(node, name)) for name in leaf_fields(node)})  # type: ignore[misc]


def _shaped_like(model: Any, tree: Any) -> Any:
    """The leaves of `tree`, with the static fields of `model`."""
    return jax.tree.unflatten(jax.tree.structure(model), jax.tree.leaves(tree))


def _gradients_at(iterates: Array, origin: optax.Params, params: optax.Params, grad_fn: _GradFn | None) -> Array:
    if grad_fn is None:
        raise ValueError("grad_fn is missing. Call `tx.update(grads, opt_state, params, grad_fn=grad_fn)`.")

    def gradient(iterate: Array) -> Array:
        grads = grad_fn(_completed(displaced(origin, iterate), params))
        return flattened("grad_fn's result", grads, origin, iterate.dtype)

    return jax.vmap(gradient)(iterates)


def _move(aim: Array, now: Array, grad: Array) -> Array:
    return (aim - on_device(now)).astype(jnp.result_type(grad))
