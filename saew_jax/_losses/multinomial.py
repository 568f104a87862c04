"""Several classes. In mid-stream each head learns one class against the rest; `joint` then solves them all."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from .._arrays import Host, Side
from .base import Loss
from .logistic import Logistic
from .target import Target


@dataclass(frozen=True)
class Multinomial(Logistic):
    """The target is the number of a row's class."""

    number: int = 0

    name = "multinomial"
    is_joint = True

    @classmethod
    def heads(cls, quantile: object, classes: int) -> tuple[Self, ...]:
        super().heads(quantile, classes)
        return tuple(cls(number) for number in range(classes))

    def accepts(self, y: Side) -> Side:
        return Loss.accepts(self, y)  # its labels were checked when they were numbered

    def own_target(self, y: Host) -> Host:
        return (y == self.number).astype(float)

    def own_predictions(self, linear: Host) -> Host:
        """The log-odds of each class against the rest."""
        return linear - np.column_stack([_log_sum(np.delete(linear, k, 1)) for k in range(linear.shape[1])])

    def combined(self, linear: Host) -> Host:
        return np.exp(log_probabilities(linear))

    def frequency(self, target: Target) -> float:
        return float(target.shares[self.number])


def log_probabilities(linear: Host) -> Host:
    return linear - _log_sum(linear)[:, None]


def _log_sum(linear: Host) -> Host:
    top = linear.max(1)
    return top + np.log(np.exp(linear - top[:, None]).sum(1))
