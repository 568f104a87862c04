"""The scores that analysts know, for the model and for its baseline, from rows that come a few at a time."""

from typing import NamedTuple

import numpy as np

from saew_jax._arrays import Host

from ..learning.encoder import Encoder
from ..model.model import Model, contents
from ..storage import stored
from .recipe import Records

# For the AUC, scores that differ in only this many of their last bits tie. That bounds the memory.
_TIED_BITS = 8
_MOST_POINTS = 5000


class Points(NamedTuple):
    """A random few of the rows, drawn by weight, for a picture."""

    keys: np.ndarray
    predicted: np.ndarray  # (rows, heads)
    actual: np.ndarray


class Scorer:
    def __init__(self, model: Model) -> None:
        self._contents, self._config = contents(model), contents(model).description.config
        self.rows, self._weight, self._sums = 0, 0.0, dict[str, np.ndarray]()
        self._mean, self._squares = 0.0, 0.0  # of the target
        self._scores, self._by_score = np.zeros(0), np.zeros((0, 2))  # the weights of each class
        self.points = Points(np.zeros(0), np.zeros((0, len(self._config.losses))), np.zeros(0))

    def add_predictions(self, linear: np.ndarray, y: np.ndarray, weights: np.ndarray, offsets: Host) -> None:
        config, constant = self._config, self._config.loss.constants(self._contents.fitted.baselines) + offsets
        for side, each in enumerate((linear, constant)):
            for name, values in self._terms(each, y).items():
                self._sums.setdefault(name, np.zeros(2))[side] += weights @ values
        total, shift = self._weight + weights.sum(), weights @ (y - self._mean)
        self._squares += weights @ (y - self._mean) ** 2 - shift**2 / total
        self.rows, self._weight, self._mean = self.rows + len(y), total, self._mean + shift / total
        if config.loss.has_classes and len(config.losses) == 1:
            self._rank(linear[:, 0], y, weights)
        self._draw(config.predictions(linear), y, weights)

    def _terms(self, linear: np.ndarray, y: np.ndarray) -> dict[str, np.ndarray]:
        config, made = self._config, self._config.predictions(linear)
        terms = {"loss": config.row_losses(linear, y)}
        if config.loss.has_classes:
            return terms | {"accuracy": likeliest(made) == y}
        if config.quantiles:
            return terms | {
                f"coverage {level:g}": y <= each for level, each in zip(config.quantiles, made.T, strict=True)
            }
        return terms | {"squares": (y - made[:, 0]) ** 2}

    def _rank(self, scores: np.ndarray, y: np.ndarray, weights: np.ndarray) -> None:
        bits = np.float32(scores - self._contents.fitted.baselines[0]).view(np.uint32) >> _TIED_BITS << _TIED_BITS
        self._scores, places = np.unique(np.append(self._scores, bits.view(np.float32)), return_inverse=True)
        masses = np.vstack([self._by_score, np.column_stack([weights * (1 - y), weights * y])])
        self._by_score = np.column_stack([np.bincount(places, each) for each in masses.T])

    def _draw(self, predicted: np.ndarray, y: np.ndarray, weights: np.ndarray) -> None:
        with np.errstate(divide="ignore"):
            keys = np.random.default_rng(self.rows).exponential(size=len(y)) / weights
        joined = [np.concatenate(pair) for pair in zip(self.points, (keys, predicted, y), strict=True)]
        chosen = np.argsort(joined[0])[: min(_MOST_POINTS, np.isfinite(joined[0]).sum())]
        self.points = Points(*(values[chosen] for values in joined))

    def losses(self) -> dict[str, float]:
        loss, baseline = (self._sums["loss"] / self._weight).tolist()
        return {"rows": self.rows, "loss": loss, "baseline_loss": baseline}

    def scores(self) -> dict[str, list[float]]:
        """Each for the model, then for the baseline. One that the rows leave undefined is left out."""
        loss, found = self._config.loss, {name: sums / self._weight for name, sums in self._sums.items()}
        losses, squares = found.pop("loss"), found.pop("squares", None)
        with np.errstate(divide="ignore", invalid="ignore"):
            if squares is not None:
                share = (
                    {"r2": 1 - squares * self._weight / self._squares}
                    if loss.in_target_units
                    else {"deviance_explained": 1 - losses / losses[1]}
                )
                found = share | {"rmse": np.sqrt(squares)}
            if len(self._scores):
                negative, positive = self._by_score.T / self._by_score.sum(0)[:, None]
                found["auc"] = np.array([positive @ (np.cumsum(negative) - negative / 2), 0.5])
        found |= {} if loss.is_quadratic else {"loss": losses}
        return {name: values.tolist() for name, values in found.items() if np.isfinite(values).all()}


class Scorers:
    """One for each target of a model."""

    def __init__(self, model: Model) -> None:
        self._contents, self.each = contents(model), [Scorer(Model(each)) for each in contents(model).apart()]

    def add(self, records: Records) -> None:
        (X, vectors), encoder = records, Encoder(self._contents.description, is_learning=False)
        linear = self._contents.linear_predictions(X, vectors.offset, encoder)
        self.add_predictions(linear, vectors.y, vectors.weights, vectors.offset)

    def add_predictions(self, linear: Host, y: Host, weights: Host, offsets: Host | None = None) -> None:
        """A row without exposure can only be right."""
        offsets = np.zeros(len(y)) if offsets is None else offsets
        for scorer, own, target in zip(
            self.each, np.hsplit(linear, len(self.each)), y.reshape(len(y), -1).T, strict=True
        ):
            if (used := ~np.isnan(target) & (offsets > -np.inf)).any():
                scorer.add_predictions(own[used], target[used], weights[used], offsets[used, None])

    def notes(self, is_holdout: bool) -> dict[str, object]:
        """For the model's file. Of many targets, each is a list."""
        found: dict[str, list[object]] = {"scores": [scorer.scores() for scorer in self.each]}
        found |= {"holdout": [scorer.losses() for scorer in self.each]} if is_holdout else {}
        return {name: values if values[1:] else values[0] for name, values in found.items()}


def likeliest(chances: np.ndarray) -> np.ndarray:
    """The number of each row's class, from the predictions of all heads."""
    return chances.argmax(1) if chances.shape[1] > 1 else (chances[:, 0] > 1 / 2).astype(int)


def on_own_rows(model: Model) -> Scorers | None:
    """On the rows that a model holds. Their offsets are folded in."""
    inside, state = contents(model), contents(model).source.state
    if state is None:
        return None
    config, fitted, scorer = inside.description.config, inside.fitted, Scorers(model)
    for X, y, weights in stored.held_rows(state, model.rows, config):
        scorer.add_predictions(config.ordered(fitted.linear(X)), y, weights)
    return scorer
