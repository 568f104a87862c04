"""adelie's lasso. It needs NumPy 1, so `peers.adelie` runs this file in an environment of its own.

Arguments: a folder with X and y, the loss, and "path" or "cv". The times leave out the change to column order.
"""

import sys
import time
from pathlib import Path

import adelie
import numpy as np
from scipy import sparse

PENALTIES, THREADS, REPEATS = 30, 2, 3


def main(folder: Path, loss: str, method: str) -> None:
    y = np.load(folder / "y.npy")
    is_sparse = (folder / "X.npz").exists()
    if is_sparse:
        X = adelie.matrix.sparse(sparse.csc_matrix(sparse.load_npz(folder / "X.npz")), n_threads=THREADS)
    else:
        X = adelie.matrix.dense(np.asfortranarray(np.load(folder / "X.npy")), n_threads=THREADS)
    glm = adelie.glm.binomial(y) if loss == "logistic" else adelie.glm.gaussian(y)
    least = 0.002 if is_sparse else 0.01  # of the first penalty; real sparse tables do best below the default
    options = {"lmda_path_size": PENALTIES, "min_ratio": least, "n_threads": THREADS, "progress_bar": False}
    times = []
    for _ in range(1 if method == "cv" or is_sparse else REPEATS):
        start = time.perf_counter()
        if method == "cv":
            found = adelie.cv_grpnet(X, glm, seed=0, **options).fit(X, glm, progress_bar=False)
        else:
            found = adelie.grpnet(X, glm, early_exit=False, **options)
        times.append(time.perf_counter() - start)
    chosen = slice(-1, None) if method == "cv" else slice(None)
    slopes, intercepts = found.betas.toarray()[chosen], found.intercepts[chosen]
    np.savez(folder / "found.npz", seconds=np.median(times), slopes=slopes, intercepts=intercepts)


if __name__ == "__main__":
    main(Path(sys.argv[1]), *sys.argv[2:])
