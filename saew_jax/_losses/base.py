"""What a loss must give, and what it may. Formulas take NumPy or JAX arrays, and import neither's functions."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, field
from typing import ClassVar, Generic, NamedTuple, TypeVar

import numpy as np

from .._arrays import Host, Side
from .target import Target

# Keeps a row that is fitted all but surely from having no curvature at all.
LEAST_CURVATURE = 1e-40
# Risks allow for this many pseudo-observations that contradict the rest, so that ever surer predictions stop gaining.
PSEUDO_OBSERVATIONS = 0.5
# Online predictions may pass the targets seen so far by this share of their range, as they must to follow a trend.
_BEYOND = 0.1


class Smoothing(NamedTuple):
    """How Newton's method gets a curvature to step by. Both numbers are in the units of the prediction."""

    bandwidth: float  # over which a kink is rounded off
    max_step: float  # the furthest that one row may ask its prediction to move


# Four units of log-odds take a probability from 0.5 to 0.98, and few residuals are beyond four times their scale.
MAX_STEP = 4.0
# A loss with a kink then fits both numbers to its residuals.
FIRST_SMOOTHING = Smoothing(bandwidth=np.float64(1), max_step=np.float64(MAX_STEP))


class Expansion(NamedTuple, Generic[Side]):
    """Of `smooth_value`, to second order in the prediction, for each row."""

    derivative: Side
    variance: Side  # of the derivative under the model; zero where the residuals must tell
    curvature: Side
    safe_curvature: Side  # at least the curvature, so that a Newton step on it does not overshoot

    @property
    def noise(self) -> Side:
        """An estimate of the derivative's variance."""
        return self.variance.__array_namespace__().where(self.variance > 0, self.variance, self.derivative**2)


class Group(NamedTuple):
    """Heads that are fitted as one: all the classes of a multinomial, or else a single one."""

    loss: "Loss"
    heads: slice


@dataclass(frozen=True)
class Loss(ABC):
    """The loss of one linear prediction. Its fields are numbers, which are traced, so they compile nothing anew."""

    column: int | None = field(default=None, kw_only=True, repr=False)  # its target, if there are many

    name: ClassVar[str]
    common_name: ClassVar[str] = "mean loss"  # for a report
    # Whether predictions are in the target's units, so that shifting or scaling the target does the same to them.
    in_target_units: ClassVar[bool] = True
    # Whether second-order statistics hold the loss exactly, wherever they were expanded.
    is_quadratic: ClassVar[bool] = False
    # Whether it is a function of the residual with a kink at zero. The solver then fits a bandwidth to the residuals.
    has_kink: ClassVar[bool] = False
    # If the rounding of that kink is part of the loss: its bandwidth, in standard deviations of the residuals.
    threshold: ClassVar[float] = 0.0
    # Whether the target is a class, which is read from labels; and whether all heads then make one prediction.
    has_classes: ClassVar[bool] = False
    is_joint: ClassVar[bool] = False
    # Those that its fit always has, so that it has a minimum.
    pseudo_observations: ClassVar[float] = 0.0
    # What a report says of the coefficients, with any classes in the braces.
    meaning: ClassVar[str] = ""
    needs_target_quantiles: ClassVar[bool] = False
    # The grid clips its predictions at this many units from the baseline.
    online_limit: ClassVar[float] = np.inf
    # The variance of the predictions where the columns explain much, in standard units.
    signal_variance: ClassVar[float] = 1.0
    # The ridge penalty that comes with the lasso's, as a share of it.
    elastic: ClassVar[float] = 0.0
    # What `accepts` asks of a target, for the error message.
    target_rule: ClassVar[str] = "finite"
    least_target: ClassVar[float] = -np.inf
    # Whether `without_offsets` is right for it, and what `accepts_offsets` asks.
    takes_offsets: ClassVar[bool] = True
    offset_rule: ClassVar[str] = "finite"

    @classmethod
    def at_power(cls, power: object) -> "Loss":
        """Given the argument of `fit`."""
        if power is not None:
            raise ValueError(f"power={power!r} has no meaning with loss={cls.name!r}. Pass loss='tweedie'.")
        return cls()

    def heads(self, quantile: object, classes: int) -> "tuple[Loss, ...]":
        """A loss for each linear model, or *head*, given the argument of `fit`."""
        if quantile is not None:
            raise ValueError(f"quantile={quantile!r} has no meaning with loss={self.name!r}. Pass loss='quantile'.")
        return (self,)

    def groups(self, heads: "tuple[Loss, ...]") -> list[Group]:
        return [Group(loss, slice(head, head + 1)) for head, loss in enumerate(heads)]

    def constants(self, baselines: Host) -> Host:
        """The linear predictions that the heads' baselines stand for."""
        return baselines

    def centred(self, intercepts: Host) -> Host:
        """Of the intercepts that predict the same, those that users get."""
        return intercepts

    def sparsest(self, coef: Host, nonnegative: bool) -> Host:
        """Of the coefficients that predict the same, (heads, columns), those with the most zeros."""
        return coef

    @property
    def whole(self) -> "Loss":
        """The loss that the solver minimises for this head, and for those that it is joined with."""
        return self

    @property
    def quantile(self) -> float | None:
        """The one that tells this head from the others."""
        return None

    @property
    def power(self) -> float | None:
        """The argument of `fit`, if it takes one."""
        return None

    @property
    def tail(self) -> float:
        """The share of the rows that a fit means to leave on its thinner side."""
        return 0.5

    def accepts(self, y: Side) -> Side:
        return y.__array_namespace__().ones_like(y, dtype=bool)

    def accepts_offsets(self, offsets: Host) -> Host:
        """Minus infinity, where it is accepted, is no exposure: the prediction is zero, and so must the target be."""
        return np.isfinite(offsets)

    def without_offsets(self, y: Host, weights: Host, offsets: Host) -> tuple[Host, Host]:
        """Targets and weights under which a prediction has the loss that it has with its offset added."""
        return (y.T - offsets).T, weights

    def first_target(self, y: Host, weights: Host) -> float:
        """From the first page: the target that the running summary starts at, with no weight."""
        return float(y[0])

    def own_target(self, y: Host) -> Host:
        """What this head learns, with a stand-in for a gap. The methods below take that."""
        if self.column is None or not (gaps := np.isnan(own := y[:, self.column])).any():
            return y if self.column is None else y[:, self.column]
        return np.where(gaps, 1 if gaps.all() else own[gaps.argmin()], own)

    def own_weights(self, y: Host, weights: Host) -> Host:
        """Zero where this head's target has a gap."""
        return weights if self.column is None else np.where(np.isnan(y[:, self.column]), 0, weights)

    def standardised(self, y: Host, baseline: float, unit: float) -> tuple[Host, float]:
        """Targets for predictions in standard units, and what must first be added to those."""
        return ((y - baseline) / unit, 0) if self.in_target_units else (y, baseline)

    def inverse_link(self, predictions: Side) -> Side:
        """The target that this head's linear prediction stands for."""
        return predictions

    def moderation(self, variance: Side | float) -> Side | float:
        """The factor on a linear prediction that allows for its posterior variance."""
        return 1.0

    def combined(self, linear: Host) -> Host:
        """What `predict` returns for the final model's linear predictions, (rows, heads)."""
        return self.inverse_link(linear)

    def own_predictions(self, linear: Host) -> Host:
        """Those, as each head's loss takes them."""
        return linear

    @abstractmethod
    def value(self, predictions: Side, y: Side) -> Side:
        """The loss that users are told of."""

    @abstractmethod
    def derivative(self, predictions: Side, y: Side) -> Side:
        """The derivative of `value` in the prediction."""

    def smooth_value(self, predictions: Side, y: Side, smoothing: Smoothing) -> Side:
        """What the solver minimises: a negative log-likelihood, up to a constant and the dispersion."""
        return self.value(predictions, y)

    @abstractmethod
    def expansion(self, predictions: Side, y: Side, smoothing: Smoothing) -> Expansion[Side]: ...

    @abstractmethod
    def baseline(self, target: Target) -> float:
        """The best constant prediction."""

    def best_shift(self, residuals: Host, weights: Host) -> float:
        """The constant that fits these residuals best. Only a loss with a kink is asked."""
        raise NotImplementedError

    def winsorised(self, y: Host, baseline: float, spread: float) -> Host:
        """Targets with the same best fit, and none so large that the others' losses drown in rounding."""
        return y

    def falling_sides(self, y: Host) -> Host:
        """For each row, -1 or 1 if its loss falls for ever as the prediction goes that way, or else 0."""
        return np.zeros(len(y))

    def with_pseudo_observations(self, y: Host, weights: Host, share: Host | float) -> Host:
        """Targets for a fit without penalty, which must have a minimum. `share` is the pseudo-observations' weight."""
        return y

    def noise_sizes(self, forecasts: Host) -> Host:
        """How the noise's standard deviation varies with what `predict` returns."""
        return np.ones_like(forecasts)

    def spread(self, target: Target) -> float:
        """The unit of the predictions, which is zero for a constant target."""
        return float(np.sqrt(target.variance)) if self.in_target_units else 1.0

    def plausible(self, least: Host, most: Host) -> tuple[Host, Host]:
        """The bounds of a sensible online prediction, after targets in this range."""
        return least - _BEYOND * (most - least), most + _BEYOND * (most - least)


LOSSES: dict[str, type[Loss]] = {}
Kind = TypeVar("Kind", bound=type[Loss])


def listed(kind: Kind) -> Kind:
    """Make a loss known by its name."""
    LOSSES[kind.name] = kind
    return kind


def softplus(x: Side) -> Side:
    xp = x.__array_namespace__()
    return xp.maximum(x, 0) + xp.log1p(xp.exp(-abs(x)))  # NumPy's logaddexp is five times slower


def sigmoid(x: Side) -> Side:
    xp = x.__array_namespace__()
    small = xp.exp(-abs(x))
    return xp.where(x < 0, small, 1) / (1 + small)


def step_limited(derivative: Side, curvature: Side, smoothing: Smoothing) -> Side:
    """The curvature, raised where a Newton step would pass `max_step`."""
    return derivative.__array_namespace__().maximum(curvature, abs(derivative) / smoothing.max_step)
