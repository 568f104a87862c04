"""The batch and streaming peers. Each returns (coef, intercept) in the data's units. Most get standardised columns."""

import functools
import subprocess
import tempfile
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
from scipy import sparse
from scipy.optimize import linprog
from scipy.special import logit
from sklearn.exceptions import ConvergenceWarning
from sklearn.linear_model import LassoCV, LogisticRegressionCV, RidgeCV, SGDClassifier, SGDRegressor
from sklearn.preprocessing import StandardScaler

from . import report
from .tasks import Task

# A task is left out if the peer's loss is below this share of the best constant's. Its target is then a formula of its
# columns, and a ratio would compare rounding errors.
_GIVEN_AWAY = 0.01
Linear = tuple[np.ndarray, float]
warnings.filterwarnings("ignore", category=ConvergenceWarning)


def _standardised(
    solve: Callable[[np.ndarray, np.ndarray], Any], X: np.ndarray, y: np.ndarray, scale_y: bool = True
) -> list[Linear]:
    scaler = StandardScaler().fit(X)
    center, unit = (y.mean(), y.std()) if scale_y else (0.0, 1.0)
    models = []
    for coef, intercept in solve(scaler.transform(X), (y - center) / unit):
        slopes = unit * np.ravel(coef) / scaler.scale_
        models.append((slopes, center + unit * np.ravel(intercept)[0] - slopes @ scaler.mean_))
    return models


def _fitted(*estimators: Any) -> Callable[[np.ndarray, np.ndarray], Any]:
    return lambda Z, y: [(fitted.coef_, fitted.intercept_) for fitted in (e.fit(Z, y) for e in estimators)]


def lasso_cv(X: np.ndarray, y: np.ndarray) -> Linear:
    return _standardised(_fitted(LassoCV()), X, y)[0]


def logistic_cv(X: np.ndarray, y: np.ndarray) -> Linear:
    estimator = LogisticRegressionCV(
        Cs=np.geomspace(3e-3, 3, 10), l1_ratios=(1.0,), solver="liblinear", scoring="neg_log_loss",
        intercept_scaling=10, tol=1e-3, random_state=0, use_legacy_attributes=False,
    )  # fmt: skip
    return _standardised(_fitted(estimator), X, y, scale_y=False)[0]


def ridge_cv(X: np.ndarray, y: np.ndarray) -> Linear:
    return _standardised(_fitted(RidgeCV(np.geomspace(1e-3, 1e6, 46))), X, y)[0]


def logistic_ridge_cv(X: np.ndarray, y: np.ndarray) -> Linear:
    estimator = LogisticRegressionCV(
        Cs=np.geomspace(1e-5, 1e2, 15), l1_ratios=(0.0,), scoring="neg_log_loss", max_iter=300,
        use_legacy_attributes=False,
    )  # fmt: skip
    return _standardised(_fitted(estimator), X, y, scale_y=False)[0]


def quantile_fit(X: np.ndarray, y: np.ndarray, quantile: float, penalty: float = 0.0) -> Linear:
    """The exact l1 quantile regression, by HiGHS. This dual program is far smaller than `QuantileRegressor`'s."""
    rows, dim = X.shape
    equalities = sparse.hstack([sparse.csr_array(np.vstack([np.ones(rows), X.T])), sparse.eye(dim + 1, dim, -1)])
    bounds = [(quantile - 1, quantile)] * rows + [(-penalty * rows, penalty * rows)] * dim
    found = linprog(np.append(-y, np.zeros(dim)), A_eq=equalities, b_eq=np.zeros(dim + 1), bounds=bounds)
    return -found.eqlin.marginals[1:], -found.eqlin.marginals[0]


def quantile_candidates(X: np.ndarray, y: np.ndarray, quantile: float) -> list[Linear]:
    """Batch l1 quantile regressions, at penalties around the noise level of the loss's gradient."""
    penalties = np.sqrt(quantile * (1 - quantile) / len(y)) * np.array([0.1, 0.4, 1.0, 2.0])
    return _standardised(lambda Z, target: [quantile_fit(Z, target, quantile, each) for each in penalties], X, y)


def glum_cv(least: float = 1e-4, power: float = 1) -> Any:
    """Down to that share of the largest penalty, for the Tweedie deviance of that power."""
    from glum import GeneralizedLinearRegressorCV, TweedieDistribution

    family = TweedieDistribution(power)
    return GeneralizedLinearRegressorCV(family=family, link="log", l1_ratio=1, n_alphas=40, min_alpha_ratio=least)


def batch_loss(task: Task) -> float | None:
    """The test loss of the tuned batch l1 fit for the task's loss, unless the columns give the target away."""
    X, y, level = task.X[task.shuffled], task.y[task.shuffled], task.options.get("quantile")
    if level is not None:
        models, constant = quantile_candidates(X, y, level), np.quantile(y, level)
    elif task.options["loss"] == "logistic":
        models, constant = [logistic_cv(X, y)], logit(y.mean())
    elif task.options["loss"] == "poisson":
        models, constant = _standardised(_fitted(glum_cv()), X, y, scale_y=False), np.log(y.mean())
    else:
        models, constant = [lasso_cv(X, y)], y.mean()
    loss = min(task.loss(*model) for model in models)
    return loss if loss > _GIVEN_AWAY * task.loss(np.zeros(X.shape[1]), constant) else None


def abess(X: np.ndarray, y: np.ndarray, logistic: bool = False, largest: int | None = None) -> Linear:
    """Best-subset selection, with the size chosen by abess's default criterion. A `largest` size saves it much time."""
    from abess import LinearRegression, LogisticRegression

    varies = X.std(0) > 0
    sizes, coef = largest and range(largest + 1), np.zeros(X.shape[1])
    estimator = (LogisticRegression if logistic else LinearRegression)(support_size=sizes)
    coef[varies], intercept = _standardised(_fitted(estimator), X[:, varies], y, scale_y=not logistic)[0]
    return coef, intercept


# The rate and the penalty of the pass by which times are divided.
SGD_PASS = 1e-3, 1e-3


def sgd(rate: float, penalty: float) -> SGDRegressor:
    return SGDRegressor(penalty="l1", eta0=rate, alpha=penalty, max_iter=1, tol=None, shuffle=False)


def sgd_candidates(X: np.ndarray, y: np.ndarray) -> list[Linear]:
    """One pass of `SGDRegressor`, at each of its settings."""
    settings = [sgd(rate, penalty) for rate in (3e-4, 1e-3, 3e-3, 1e-2) for penalty in (1e-4, 3e-3, 1e-2, 3e-2)]
    return _standardised(_fitted(*settings), X, y)


def river_pass(X: np.ndarray, y: np.ndarray, rate: float, penalty: float, batch: int = 16) -> Linear:
    """river's linear regression, through its mini-batch interface, which is its fastest."""
    import pandas as pd
    from river import linear_model, optim

    model = linear_model.LinearRegression(optim.SGD(rate), l1=penalty)
    frame, target = pd.DataFrame(X), pd.Series(y)
    with np.errstate(all="ignore"):
        for start in range(0, len(y), batch):
            model.learn_many(frame.iloc[start : start + batch], target.iloc[start : start + batch])
    weights = model.weights
    return np.array([weights.get(j, 0.0) for j in range(X.shape[1])]), model.intercept


def river_candidates(X: np.ndarray, y: np.ndarray) -> list[Linear]:
    settings = [(rate, penalty) for rate in (1e-3, 3e-3, 1e-2) for penalty in (0.0, 1e-2)]
    return _standardised(lambda Z, target: [river_pass(Z, target, *setting) for setting in settings], X, y)


def sgd_pass(X: Any, y: np.ndarray, loss: str, rate: float, penalty: float) -> Linear:
    """One pass, on the columns as they are."""
    model = sgd(rate, penalty)
    if loss == "logistic":
        model = SGDClassifier(**{**model.get_params(), "loss": "log_loss"})
    elif loss == "quantile":
        model.set_params(loss="epsilon_insensitive", epsilon=0)
    model.fit(X, y)
    return np.ravel(model.coef_), model.intercept_[0]


def vowpal_wabbit(
    X: Any, y: np.ndarray, loss: str, settings: dict[str, list[str]]
) -> dict[str, list[tuple[float, Linear]]]:
    """The time and the model of one pass at each setting, from a cache that is built beforehand."""
    import vowpalwabbit

    dim, (centre, unit) = X.shape[1], (0.5, 0.5) if loss == "logistic" else (y.mean(), y.std())

    def run(arguments: str) -> tuple[float, Linear]:
        seconds, model = report.timed(functools.partial(vowpalwabbit.Workspace, arguments))
        weights = np.array([model.get_weight(j) for j in range(dim + 1)])
        model.finish()
        if loss == "logistic":
            return seconds, (weights[:-1], weights[-1])
        return seconds, (unit * weights[:-1], centre + unit * weights[-1])

    with tempfile.TemporaryDirectory() as folder:
        whole_row = " ".join(f"{j}:%.5f" for j in range(dim))
        with open(f"{folder}/data", "w") as file:
            for target, row in zip(((y - centre) / unit).tolist(), X, strict=True):
                if isinstance(row, np.ndarray):
                    entries = whole_row % tuple(row.tolist())
                else:
                    entries = " ".join(map("{}:{:.5f}".format, row.indices.tolist(), row.data.tolist()))
                file.write(f"{target} | {entries} {dim}\n")
        common = f"-d {folder}/data --cache_file {folder}/cache --noconstant --quiet"
        common += " --loss_function logistic" * (loss == "logistic")
        run(common)
        return {name: [run(f"{common} {setting}") for setting in each] for name, each in settings.items()}


def adelie(X: Any, y: np.ndarray, loss: str, method: str, timeout: float | None = None) -> tuple[float, list[Linear]]:
    """The time and the models of its "path", or of its "cv". `make benchmarks` builds its environment."""
    here = Path(__file__).parent
    with tempfile.TemporaryDirectory() as folder:
        np.save(f"{folder}/y.npy", y.astype(X.dtype))
        if sparse.issparse(X):
            sparse.save_npz(f"{folder}/X.npz", X, compressed=False)
        else:
            np.save(f"{folder}/X.npy", X)
        python = here.parent / ".venv" / "adelie" / "bin" / "python"
        command = [str(python), "-I", str(here / "adelie_peer.py"), folder, loss, method]
        subprocess.run(command, check=True, capture_output=True, timeout=timeout)
        with np.load(f"{folder}/found.npz") as found:
            return float(found["seconds"]), list(zip(found["slopes"], found["intercepts"], strict=True))
