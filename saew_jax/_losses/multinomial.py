"""The log loss of a softmax. Predictions and targets have a leading axis of classes, with a head for each."""

from dataclasses import dataclass

import numpy as np

from .._arrays import Host, Side
from .base import PSEUDO_OBSERVATIONS, Expansion, Group, Loss, Smoothing, listed, softplus
from .logistic import Logistic, expansion_at
from .target import Target


@listed
@dataclass(frozen=True)
class Multinomial(Logistic):
    """A row's loss is the sum of its values over the classes. The curvature is the diagonal of its Hessian."""

    name = "multinomial"
    is_joint = True
    pseudo_observations = PSEUDO_OBSERVATIONS  # a class may not have been seen
    meaning = "Coefficients add to each class's score. The probabilities are the softmax of those."
    elastic = 0.5  # classes that nearly separate are told apart better by many columns

    def heads(self, quantile: object, classes: int) -> tuple[Loss, ...]:
        super().heads(quantile, classes)
        return tuple(AgainstRest(number) for number in range(classes))

    def groups(self, heads: tuple[Loss, ...]) -> list[Group]:
        return [Group(self, slice(0, len(heads)))]

    def constants(self, baselines: Host) -> Host:
        """The logarithms of the classes' shares, from their log-odds against the rest."""
        return -softplus(-baselines)

    def centred(self, intercepts: Host) -> Host:
        return intercepts - intercepts.mean()

    def sparsest(self, coef: Host, nonnegative: bool) -> Host:
        """Adding to a column in every class changes nothing, so one class needs none of it."""
        return coef - coef.all(0) * np.sort(coef, 0)[0 if nonnegative else len(coef) // 2]

    def accepts(self, y: Side) -> Side:
        return Loss.accepts(self, y)  # its labels were checked when they were numbered

    def own_predictions(self, linear: Host) -> Host:
        """The log-odds of each class against the rest."""
        logs = _log_softmax(linear.T).T
        is_top = np.arange(linear.shape[1]) == logs.argmax(1)[:, None]
        others = np.where(is_top, -np.inf, logs)
        # Only the likeliest class can be so sure that 1 - p has no digits.
        return logs - np.where(is_top, _log_sum(others.T).T, np.log1p(-np.exp(others)))

    def combined(self, linear: Host) -> Host:
        return np.exp(_log_softmax(linear.T).T)

    def value(self, predictions: Side, y: Side) -> Side:
        return -y * _log_softmax(predictions)

    def derivative(self, predictions: Side, y: Side) -> Side:
        return _softmax(predictions) - y

    def expansion(self, predictions: Side, y: Side, smoothing: Smoothing) -> Expansion[Side]:
        return expansion_at(_softmax(predictions), y, smoothing)

    def with_pseudo_observations(self, y: Host, weights: Host, share: Host | float) -> Host:
        """At the overall rates under Jeffreys' prior, since a class may not have been seen."""
        counts = y @ weights + 1 / 2
        return (y + share * counts[:, None] / counts.sum()) / (1 + share)


@dataclass(frozen=True)
class AgainstRest(Logistic):
    """One class against the rest: what an online learner learns, and what the progressive loss scores."""

    number: int = 0

    @property
    def whole(self) -> Multinomial:
        return Multinomial()

    def own_target(self, y: Host) -> Host:
        return (y == self.number).astype(float)

    def frequency(self, target: Target) -> float:
        return float(target.shares[self.number])


def _log_sum(scores: Side) -> Side:
    xp, top = scores.__array_namespace__(), scores.max(0, keepdims=True)
    return top + xp.log(xp.exp(scores - top).sum(0, keepdims=True))


def _log_softmax(scores: Side) -> Side:
    return scores - _log_sum(scores)


def _softmax(scores: Side) -> Side:
    odds = scores.__array_namespace__().exp(scores - scores.max(0, keepdims=True))
    return odds / odds.sum(0, keepdims=True)
