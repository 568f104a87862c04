"""The solvers behind the refit, against scikit-learn and plain least squares."""

import numpy as np
import pytest
from sklearn.linear_model import Lasso

from saew_jax._fit.experts.refit import paths, working_set
from saew_jax._fit.experts.surrogate import Quadratic


@pytest.mark.parametrize("seed", range(4))
def test_lasso_path_and_subset(seed, engine):
    rng = np.random.default_rng(seed)
    X = rng.normal(size=(200, 12)).cumsum(1)
    y = X[:, 2] - X[:, 5] + X[:, 6] + 0.3 * rng.normal(size=200)
    X[:, 11] = X[:, 2]
    data = np.column_stack([X, y])
    solutions, objectives, _ = paths.solve(data.T @ data, 12, 12, paths.Noise(*np.array([200.0, 0, 12])))
    for k in range(0, len(paths.PENALTIES), 9):
        alpha = np.abs(X.T @ y).max() * paths.PENALTIES[k] / 200
        peer = Lasso(alpha, fit_intercept=False, tol=1e-12, max_iter=10**6).fit(X, y)
        np.testing.assert_allclose(X @ solutions[k], peer.predict(X), atol=1e-6)
    np.testing.assert_allclose(objectives, np.sum((solutions @ X.T - y) ** 2, axis=1))
    assert np.flatnonzero(solutions[-1]).tolist() == [2, 5, 6]
    np.testing.assert_allclose(np.array(solutions[-1])[[2, 5, 6]], np.linalg.lstsq(X[:, [2, 5, 6]], y)[0])


def test_a_late_column_takes_over_from_its_proxy(engine):
    rng = np.random.default_rng(0)
    truth = rng.normal(size=5000)
    data = np.column_stack([np.ones(5000), truth + 0.4 * rng.normal(size=5000), truth, 2 * truth + 1])

    def statistics(rows):
        return Quadratic(rows.T @ rows, len(rows), len(rows), 0, len(rows))

    old = working_set.WorkingSet(np.array([0]), statistics(data[:4000, [0, 1, 3]]), np.zeros(1))
    recent, X = statistics(data[4000:]), data[:, 1:3]
    moved = working_set.move(old, np.array([0, 1]), np.array([0]), recent, X.mean(0), X.var(0))
    total = moved.past.matrix + recent.matrix
    assert np.linalg.eigvalsh(np.asarray(moved.past.matrix)).min() > -1e-8
    np.testing.assert_allclose(np.linalg.solve(total[:3, :3], total[:3, 3]), [1, 0, 2], atol=0.05)
