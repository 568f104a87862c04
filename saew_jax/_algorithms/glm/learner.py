"""`glm`: exponential weights under a sparsity prior, on a running summary of the rows."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from .. import quick
from ..contract import float_type, on_device, pytree, unshared
from ..control import varying_like
from ..sums import increment
from . import expansion, readings, rows, square
from .batching import over_targets, safe_to_vmap
from .params import Params, checked, row_loss
from .solution import Solution
from .summary import Block, Count, Scores

# A state of this many numbers has 1 GiB in float32, and a step needs several copies.
_MOST_NUMBERS = 2**28
_SURE = 0.95  # the usual level of a credible set


@pytree
class State(readings.Fields):
    """The model so far, in the units of X and y. With `targets`, each of its arrays has a leading axis of them.

    Attributes:
        params: Those of `init`.
        estimate: The posterior mean of the coefficients, which predicts best.
        intercept: The one that goes with it.
        sparse_estimate: Its projection on few columns, which is computed when read.
        sparse_intercept: The one that goes with that.
        inclusion: Each column's probability of mattering. Near copies share theirs. It is computed when read.
        debiased: Each coefficient by least squares, or with few rows by double selection. It is computed when read.
        standard_error: That estimate's. For a column that is constant, or that the others determine, it is the square
            root of the largest float, and the estimate is zero.
        converged: Whether the last step's sweeps settled. If not, the model is usable, and later steps sweep on.
        skipped: The number of rows that were not learned.

    >>> import numpy as np
    >>> from saew_jax import glm
    >>> X = np.random.default_rng(0).normal(size=(300, 4))
    >>> state = glm.step(glm.init(glm.Params(dim=4)), (X, 5 + 2 * X[:, 1]))
    >>> [round(x, 2) for x in state.sparse_estimate.tolist()], round(float(state.intercept), 2)
    ([0.0, 2.0, 0.0, 0.0], 5.0)
    """

    @property
    def estimate(self) -> Array:
        return readings.read(self, readings.estimate, False)

    @property
    def intercept(self) -> Array:
        return readings.read(self, readings.intercept, False)

    @property
    def sparse_estimate(self) -> Array:
        return readings.read(self, readings.estimate, True)

    @property
    def sparse_intercept(self) -> Array:
        return readings.read(self, readings.intercept, True)

    @property
    def inclusion(self) -> Array:
        return readings.located(self, _SURE).inclusion

    @property
    def debiased(self) -> Array:
        return readings.estimated(self).debiased

    @property
    def standard_error(self) -> Array:
        return readings.estimated(self).standard_error

    @property
    def converged(self) -> Array:
        return readings.read(self, readings.converged, False)

    def predict(self, X: ArrayLike, sparse: bool = False) -> Array:
        """The mean, probability or quantile, with any `targets` on the last axis.

        Under a caller's loss it is the linear prediction.

        Args:
            X: A row, or rows.
            sparse: Whether to use `sparse_estimate`.

        >>> import numpy as np
        >>> from saew_jax import glm
        >>> glm.init(glm.Params(dim=2, targets=3)).predict(np.ones((5, 2))).shape
        (5, 3)
        """
        params = self.params
        X = on_device(rows.columns(X, params.dim, self.solutions.level.dtype))
        linear = readings.read(self, Solution.linear, sparse, X.reshape(-1, params.dim))
        linear = linear if X.ndim == 2 else linear[..., 0]
        return row_loss(params).inverse_link(linear.mT if params.targets and X.ndim == 2 else linear)

    def credible_sets(self, level: ArrayLike = _SURE) -> Array:
        """For each column, the number of its set from 0, or else -1.

        A set is a small group of correlated columns, of which one matters with a probability of at least `level`.

        Args:
            level: Strictly between 0 and 1. It may be traced.

        >>> import numpy as np
        >>> from saew_jax import glm
        >>> X = np.random.default_rng(0).normal(size=(300, 5))[:, [0, 1, 1, 2, 3, 4]]
        >>> y = X[:, 1] + X[:, 3] + X[:, 5]
        >>> glm.step(glm.init(glm.Params(dim=5)), (X[:, :5], y)).credible_sets(0.95).tolist()
        [-1, 0, 0, 1, -1]
        """
        return readings.located(self, level).sets


def init(params: Params) -> State:
    """The state of an empty stream.

    Args:
        params: The settings, which are checked unless they are traced.

    >>> from saew_jax import glm
    >>> glm.init(glm.Params(dim=2, loss="logistic")).predict([3.0, 4.0]).tolist()
    0.5
    """
    params = checked(params)
    dim, targets, dtype = params.dim, params.targets or 1, float_type(params.dtype)
    is_shared = _is_shared(params)

    def one() -> tuple[Solution, Scores | expansion.Memory]:
        if is_shared:
            return Solution.zeros(dim, targets, dtype), Scores.zeros(dim, targets, dtype)
        memory = expansion.Memory.zeros(dim, params.max_rows, dtype)
        return Solution.zeros(dim, 1, dtype, memory.closed.has_products), memory

    each = jax.vmap(one, axis_size=1 if is_shared else targets)
    if (numbers := sum(array.size for array in jax.tree.leaves(jax.eval_shape(each)))) > _MOST_NUMBERS:
        kept = f"{params.max_rows:,} rows for each target" if params.max_rows else "every product of two columns"
        raise ValueError(
            f"dim={dim:,} with {targets:,} target(s) is too wide for glm, which keeps {kept}: "
            f"its state would take {numbers * dtype.itemsize / 2**30:,.1f} GiB. Pass a max_rows of at most "
            f"{_MOST_NUMBERS // (dim * targets) // 2:,}, or use `saew_jax.fit` or `saew_jax.auto`."
        )
    return unshared(State(params, Count.zero(dtype), *each(), jnp.zeros((), jnp.int32)))


def step(state: State, data: tuple[ArrayLike, ...]) -> State:
    r"""Learn from one row, a block or a whole table, in any units.

    The rows are merged into a summary of all :math:`n` so far. Then a few ridge solves approach the mean of

    .. math::
        p(\theta) \propto \exp\left(-\frac{n \, \bar\ell(\theta)}{\phi}\right)
        \prod_j \sum_k \pi_k \, \mathcal N(\theta_j; 0, v_k), \qquad v_0 = 0,

    where :math:`\bar\ell` is their mean loss. It learns :math:`\pi` and the dispersion :math:`\phi` too, so it acts as
    best subset on a sparse problem, and as ridge on a dense one. None of the theorems on SAEW covers it.

    A row with a NaN or an infinity is skipped and counted. So is a block that overflows, and a traced row with a
    negative weight or a target that the loss does not take.

    Args:
        state: From `init` or the last `step`.
        data: (X, y), or (X, y, weights). Weights are relative, and zero drops a row.

    >>> import numpy as np
    >>> from saew_jax import glm
    >>> X = np.random.default_rng(0).normal(size=(300, 4))
    >>> state = glm.step(glm.init(glm.Params(dim=4)), (X, 5 + 2 * X[:, 1]))
    >>> state = glm.step(state, ([0.0, np.nan, 0.0, 0.0], 1.0))
    >>> round(float(state.predict([0.0, 1.0, 0.0, 0.0])), 2), int(state.skipped)
    (7.0, 1)
    """
    given = checked_rows(state, data)
    advance = _advance_alone if quick.is_top_level(state, given) else _advance
    return advance(state, given) if len(given.w) else state


def checked_rows(state: State, data: Any) -> rows.Given:
    if state.skipped.ndim:
        raise ValueError("state holds several states. To step them at once, use `jax.vmap`.")
    params = state.params
    return rows.checked(data, params.dim, params.targets, state.solutions.level.dtype, row_loss(params))


@safe_to_vmap
def _advance(state: State, given: rows.Given) -> State:
    state, given = varying_like((state, given), *jax.tree.leaves((state, given)))
    if (most := state.params.max_rows) is None or len(given.w) <= most:
        return _with_block(state, given)
    return lax.scan(lambda state, part: (_with_block(state, part), None), state, rows.in_parts(given, most))[0]


_advance_alone = quick.jit(_advance)


def _with_block(state: State, given: rows.Given) -> State:
    params, own_loss = state.params, row_loss(state.params)
    (X, Y, w), skipped = rows.usable(given, own_loss)
    arrived = jnp.cumsum(w > 0, dtype=jnp.int32)
    rate = 1 / jnp.asarray(params.half_life)
    decay = jnp.exp2(-rate * arrived[-1].astype(w.dtype))
    w = w * jnp.exp2(-rate * (arrived[-1] - arrived).astype(w.dtype))
    count = state.count.add(decay, w)

    def learn(own: tuple[Solution, Any, Array]) -> tuple[Solution, Any]:
        method = square.learn if _is_shared(params) else functools.partial(expansion.learn, own_loss)
        return method(own[0], own[1], Block(X, own[2], w, decay, count))

    targets = Y[None] if _is_shared(params) else Y.T[..., None]
    new = count, *over_targets(learn, (state.solutions, state.memories, targets), params.dim)
    is_sound = jnp.array([arrived[-1] > 0, *(jnp.isfinite(array).all() for array in jax.tree.leaves(new))]).all()
    count, solutions, memories = lax.cond(is_sound, lambda: new, lambda: (state.count, state.solutions, state.memories))
    skipped = increment(state.skipped, skipped + jnp.where(is_sound, 0, arrived[-1]))
    return State(params, count, solutions, memories, skipped)


def _is_shared(params: Params) -> bool:
    """Whether one exact summary serves all targets."""
    return row_loss(params).is_quadratic and params.max_rows is None
