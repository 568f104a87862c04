"""`glm`: exponential weights under a sparsity prior, on a running summary of the rows."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from .._algorithms import quick
from .._algorithms.contract import beside, float_type, on_device, pytree, require_state, unshared
from . import advance, readings, rows
from .batching import safe_to_vmap
from .memory import Memory
from .params import Params, checked, heads, is_shared, require_alike
from .solution import Solution
from .summary import Count, Scores

# A state of this many numbers has 1 GiB in float32, and a step needs several copies.
_MOST_NUMBERS = 2**28
_SURE = 0.95  # the usual level of a credible set


@pytree
class State(readings.Fields):
    """The model so far, in the units of X and y. Its arrays have a leading axis of any `targets` or `classes`.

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
        skipped: The number of rows that were not learned, for one target or for all.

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
        """The mean, probability or quantile, with any `targets` or `classes` on the last axis.

        Under a caller's loss it is the linear prediction.

        Args:
            X: A row, or rows along any leading axes.
            sparse: Whether to use `sparse_estimate`.

        >>> import numpy as np
        >>> from saew_jax import glm
        >>> glm.init(glm.Params(dim=2, targets=3)).predict(np.ones((5, 2))).shape
        (5, 3)
        """
        return readings.predicted(self, sparse, self._columns(X))

    def variance(self, X: ArrayLike) -> Array:
        """The posterior variance of the linear prediction, shaped as `predict`'s result. It leaves a row's noise out.

        Args:
            X: A row, or rows along any leading axes.

        >>> import numpy as np
        >>> from saew_jax import glm
        >>> x, noise = np.random.default_rng(0).normal(size=(2, 400))
        >>> state = glm.step(glm.init(glm.Params(dim=1)), (x[:, None], x + noise))
        >>> [round(400 * each) for each in state.variance([[0.0], [2.0]]).tolist()]
        [1, 5]
        """
        return readings.variance(self, self._columns(X))

    def sample(self, key: Array) -> tuple[Array, Array]:
        """The `estimate` and the `intercept` of one draw from the posterior that `variance` describes.

        Args:
            key: From `jax.random.key`. For many draws use `jax.vmap(state.sample)`, which factorises once.

        >>> import jax
        >>> from saew_jax import glm
        >>> [each.shape for each in glm.init(glm.Params(dim=2, targets=3)).sample(jax.random.key(0))]
        [(3, 2), (3,)]
        """
        return readings.drawn(self, key)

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

    def _columns(self, X: ArrayLike) -> Array:
        return beside(self, on_device(rows.columns(X, self.params.dim, self.solutions.level.dtype)))


def init(params: Params) -> State:
    """The state of an empty stream.

    Args:
        params: The settings, which are checked unless they are traced.

    >>> from saew_jax import glm
    >>> glm.init(glm.Params(dim=2, loss="logistic")).predict([3.0, 4.0]).tolist()
    0.5
    """
    params = checked(params)
    dim, targets, dtype = params.dim, heads(params) or 1, float_type(params.dtype)

    def one() -> tuple[Solution, Scores | Memory]:
        if is_shared(params):
            return Solution.zeros(dim, targets, dtype), Scores.zeros(dim, targets, dtype)
        memory = Memory.zeros(dim, params.max_rows, dtype)
        return Solution.zeros(dim, 1, dtype, memory.closed.has_products), memory

    each = jax.vmap(one, axis_size=1 if is_shared(params) else targets)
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

    A row with a NaN or an infinity is skipped and counted; if that is in y, only for its own target. So is a block that
    overflows, and a traced row with a negative weight or a target that the loss does not take.

    Derivatives are taken at the sweeps' fixed point, with respect to the rows, the weights and the `state`.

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
    if not (count := len(given.w)):
        return state
    if not quick.is_top_level(state, given):
        return _advance(state, rows.placed(given))
    if rows.is_split(given):
        return _advance_alone(count)(state, rows.placed(given))
    length = rows.part_length(count, most := state.params.max_rows)
    padded = rows.padded_length(length, state.params.dim)
    for start in range(0, count, length):
        part = given if length == count else rows.cut(given, start, length)
        state = _advance_alone(padded)(state, rows.placed(part, min(padded, most or padded)))
    return state


def merge(a: State, b: State) -> State:
    """The model of both streams, which can go on learning.

    Under the square loss the summaries are pooled exactly. Under the others, and with `max_rows`, so are the samples of
    open rows. Neither stream ages the other under a `half_life`.

    Args:
        a, b: States with the same settings. The result has the `params` of the first.

    >>> import numpy as np
    >>> from saew_jax import glm
    >>> start = glm.init(glm.Params(dim=1))
    >>> low, high = (glm.step(start, (np.full((20, 1), x), np.full(20, 3.0 * x))) for x in (0, 1))
    >>> round(float(low.estimate[0]), 1), round(float(glm.merge(low, high).estimate[0]), 1)
    (0.0, 3.0)
    """
    for name, state in ("a", a), ("b", b):
        if not isinstance(state, State):
            raise ValueError(f"{name} must be a state of glm, got {type(state).__name__}.")
        _require_one(state, "merge")
    require_alike(a.params, b.params)
    return _merge_alone(a, beside(a, b)) if quick.is_top_level(a, b) else _merge(a, b)


def checked_rows(state: State, data: Any) -> rows.Given:
    require_state(state, __name__)
    _require_one(state, "step")
    return beside(state, rows.checked(data, state.params))


def _require_one(state: State, verb: str) -> None:
    if state.skipped.ndim:
        raise ValueError(f"state holds several states. To {verb} them at once, use `jax.vmap`.")


_advance = safe_to_vmap(advance.stepped)
_advance_alone = quick.by_rows(_advance)
_merge = safe_to_vmap(advance.merged)
_merge_alone = quick.jit(_merge, is_small=True)
