"""How often the 95% intervals of `Model.inference` hold the truth, on correlated columns."""

import itertools
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import statsmodels.api as sm
from scipy import signal
from scipy.special import expit

import saew_jax

from . import problems, report

_DRAWS, _LAGS = 40, 40
FAMILIES = {"square": sm.families.Gaussian(), "logistic": sm.families.Binomial(), "poisson": sm.families.Poisson()}


@dataclass(frozen=True)
class Design:
    """Neighbouring columns have the correlation `rho`. The effects run from one standard error to about ten."""

    rows: int = 2000
    dim: int = 200
    effects: int = 10
    rho: float = 0.7
    options: dict[str, Any] = field(default_factory=dict)
    is_uneven: bool = False  # the noise is in proportion to a column that matters
    is_weighted: bool = False

    def draw(self, seed: int) -> tuple[np.ndarray, np.ndarray, np.ndarray, dict[str, Any]]:
        """X, y, the true coefficients, and the options of `fit`."""
        X, rng = problems.Simulation(self.rows, self.dim, rho=self.rho).draw(seed)[0], np.random.default_rng([seed, 1])
        loss, theta, used = self.options.get("loss"), np.zeros(self.dim), rng.choice(self.dim, self.effects, False)
        sizes = rng.uniform(1.5, 15, self.effects) / self.rows**0.5 * (2 if loss == "logistic" else 1)
        theta[used] = rng.choice([-1, 1], self.effects) * sizes
        scores, noise = X @ theta, rng.normal(size=self.rows) * (abs(X[:, used[0]]) if self.is_uneven else 1)
        if loss == "logistic":
            y = 1.0 * (rng.random(self.rows) < expit(scores))
        elif loss == "poisson":
            y = rng.poisson(np.exp(scores) * (rng.gamma(2, 1 / 2, self.rows) if self.is_uneven else 1))
        else:
            y = problems.amounts(np.exp(scores), 1.5, 1, rng) if loss == "tweedie" else scores + noise
        weights = {"sample_weight": rng.lognormal(0, 0.8, self.rows)} if self.is_weighted else {}
        return X, y, theta, self.options | weights

    def coverage(self, seeds: range) -> tuple[float, float]:
        """Of the effects, and of the zeros."""
        hits, are_effects = [], []
        for X, y, theta, options in map(self.draw, seeds):
            table = saew_jax.fit(X, y, **options).inference()
            hits.append((table["lower"] <= theta) & (theta <= table["upper"]))
            are_effects.append(theta != 0)
        return float(np.mean(hits, where=np.array(are_effects))), float(np.mean(hits, where=~np.array(are_effects)))


_PLAIN = Design()
DESIGNS = {
    "square": _PLAIN,
    "a correlation of 0.9": replace(_PLAIN, rho=0.9),
    "uneven noise": replace(_PLAIN, is_uneven=True),
    "weights": replace(_PLAIN, is_weighted=True),
    "logistic": Design(options={"loss": "logistic"}),
    "Poisson": Design(options={"loss": "poisson"}),
    "Poisson, overdispersed, with weights": Design(options={"loss": "poisson"}, is_uneven=True, is_weighted=True),
    "Tweedie": Design(options={"loss": "tweedie"}),
    "the median": Design(options={"loss": "quantile"}),
    "60 effects": replace(_PLAIN, effects=60),
    "1,000 x 500": Design(1000, 500),
    "300 x 1,000": Design(300, 1000, 5),
    "60,000 x 200, logistic": Design(60_000, options={"loss": "logistic"}),
}


def coverage() -> Iterator[list[Any]]:
    for name, design in DESIGNS.items():
        yield [name, *(f"{each:.3f}" for each in design.coverage(range(_DRAWS)))]


def dependent_rows(
    loss: str, is_series: bool, seed: int, rows: int = 4000
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """X, y and the clusters, of 5 to 75 rows. Half the columns and the noise persist in those, or in time."""
    rng = np.random.default_rng(seed)
    clusters = np.repeat(np.arange(rows), rng.integers(5, 76, rows))[:rows]
    shared = rng.normal(size=(rows, 6))
    shared = signal.lfilter([0.6], [1, -0.8], shared, axis=0) if is_series else shared[clusters]
    X = np.column_stack([shared[:, 1:] + rng.normal(size=(rows, 5)) / 2, rng.normal(size=(rows, 5))])
    scores = 0.4 * (X[:, 0] - X[:, 5]) + 0.6 * shared[:, 0]
    y = {
        "square": rng.normal(scores),
        "logistic": rng.random(rows) < expit(scores),
        "poisson": rng.poisson(np.exp(scores)),
    }
    return X, 1.0 * y[loss], clusters


def beside_statsmodels(loss: str, is_series: bool, seed: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The errors over statsmodels', and whether the intervals of the persistent zeros cover, with and without."""
    X, y, clusters = dependent_rows(loss, is_series, seed)
    model, family = saew_jax.fit(X, y, loss=loss), FAMILIES[loss]
    ours = model.inference(X=X, y=y, max_lag=_LAGS) if is_series else model.inference(X=X, y=y, cluster=clusters)
    kind, keywords = ("HAC", {"maxlags": _LAGS}) if is_series else ("cluster", {"groups": clusters})
    theirs = sm.GLM(y, sm.add_constant(X), family).fit(cov_type=kind, cov_kwds=keywords).bse[1:]
    with_it, without = (np.array(each["p_value"][1:5]) > 0.05 for each in (ours, model.inference()))
    return ours["standard_error"] / theirs, with_it, without


def dependence() -> Iterator[list[Any]]:
    for is_series, loss in itertools.product((False, True), FAMILIES):
        draws = (beside_statsmodels(loss, is_series, seed) for seed in range(5 * _DRAWS))
        ratios, *hits = map(np.array, zip(*draws, strict=True))
        figures = ratios.min(), ratios.max(), *(each.mean() for each in hits)
        yield ["series" if is_series else "clusters", loss, *(f"{each:.3f}" for each in figures)]


if __name__ == "__main__":
    header = "rows|loss|least over statsmodels'|most|zeros covered|if taken as independent"
    report.main({coverage: "Design|Effects|Zeros", dependence: header}, __doc__)
