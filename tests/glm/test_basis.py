"""`glm.basis`, against NumPy's interpolation and the columns of `fit`."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import saew_jax
from saew_jax import glm

pytestmark = pytest.mark.usefixtures("x64")
X = np.random.default_rng(0).normal(size=(500, 3)) * [1, 10, 0.1]
KNOTS = np.quantile(X, np.linspace(0, 1, 5), axis=0)


def test_it_is_the_formula_under_jit_and_vmap():
    rows, units = 3 * X[:20], np.tri(5, 4, -1).T
    own = [np.column_stack([np.interp(rows[:, j], KNOTS[:, j], unit) for unit in units]) for j in range(3)]
    a, b = (own[j] - [7 / 8, 5 / 8, 3 / 8, 1 / 8] for j in (2, 0))
    expected = np.hstack([rows.clip(KNOTS[0], KNOTS[-1]), *own, np.einsum("ni,nj->nij", a, b).reshape(20, -1)])
    found = jax.jit(jax.vmap(lambda row: glm.basis(row, KNOTS, [(2, 0)])))(rows)
    np.testing.assert_allclose(found, expected, atol=1e-12)


def test_it_has_the_columns_of_fit():
    model = saew_jax.fit(X, abs(X).sum(1), curves=True)
    knots = np.quantile(X, np.linspace(0, 1, 25), axis=0, method="nearest")
    names = ["x0", "x1", "x2", *(f"x{j}:ramp {k + 1}" for j in range(3) for k in range(24))]
    coef = model.coef[[model.feature_names.index(name) for name in names]]
    np.testing.assert_allclose(glm.basis(2 * X, knots) @ coef + model.intercept, model.predict(2 * X), atol=1e-9)


def test_equal_knots_infinities_and_nan():
    knots = jnp.array([[0.0], [0.0], [1.0]])
    found = glm.basis(jnp.array([[jnp.inf], [-jnp.inf], [jnp.nan]]), knots)
    np.testing.assert_array_equal(found, [[1, 0, 1], [0, 0, 0], [np.nan] * 3])
    assert jax.grad(lambda x: glm.basis(x, knots).sum())(jnp.array([0.5])).tolist() == [2]


@pytest.mark.parametrize(("knots", "pairs"), [(KNOTS.T, ()), (KNOTS[:1], ()), (KNOTS, [(0, 3)]), (KNOTS, [(0,)])])
def test_wrong_shapes_are_refused(knots, pairs):
    with pytest.raises(ValueError, match="must"):
        glm.basis(X, knots, pairs)
