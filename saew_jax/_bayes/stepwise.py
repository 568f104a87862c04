"""Stepwise selection on a quadratic, theta' A theta / 2 - b' theta with A = G + diag tau."""

# mypy rejects every method of a named tuple that is generic in `Side`.
# mypy: disable-error-code="misc"
from collections.abc import Callable
from typing import Generic, NamedTuple

from .._arrays import Side
from .backend import Loop
from .forms import Form, rounding


class Selection(NamedTuple, Generic[Side]):
    chosen: Side  # whether each column is
    theta: Side  # the minimum on those
    directions: Side  # (most, dim): the first `size` rows span those, and are orthonormal under A
    pull: Side  # b - A theta
    left: Side  # of each column's A_jj, given the chosen ones
    trust: Side  # a factor on each column's gain, which is 0 to rule it out

    @property
    def size(self) -> Side:
        return self.chosen.sum(dtype="int32")

    @property
    def gains(self) -> Side:
        """Twice the fall that each further column would bring."""
        xp, least = self.left.__array_namespace__(), rounding(self.left) / 2
        return xp.where(self.left > least, self.trust * self.pull**2 / xp.maximum(self.left, least), 0)

    @property
    def precisions(self) -> Side:
        """Of each coefficient, given the other chosen columns."""
        xp = self.left.__array_namespace__()
        own = 1 / xp.where(self.chosen, (self.directions**2).sum(0), 1)
        return xp.where(self.chosen, own, xp.maximum(self.left, 0))

    @property
    def costs(self) -> Side:
        """Twice the rise without each chosen column."""
        return self.theta**2 * self.precisions

    @property
    def can_grow(self) -> Side:
        return (self.size < len(self.directions)) & (self.gains.max() > 0)


class Quadratic(NamedTuple, Generic[Side]):
    form: Form[Side]  # only its G is read
    tau: Side  # enough to outweigh rounding
    b: Side

    def empty(self, trust: Side, most: int) -> Selection[Side]:
        xp, b = self.b.__array_namespace__(), self.b
        directions = xp.zeros((most, len(b)), b.dtype)
        return Selection(xp.zeros(len(b), bool), xp.zeros_like(b), directions, b, self.form.diagonal + self.tau, trust)

    def with_best(self, now: Selection[Side]) -> Selection[Side]:
        xp = self.b.__array_namespace__()
        j = xp.argmax(now.gains)
        is_new = xp.arange(len(self.b)) == j
        column = is_new.astype(self.b.dtype)
        direction = column - now.directions @ (self.form.rows_of_G(j[None])[0] + self.tau * column) @ now.directions
        direction, image = self._normalised(direction)
        step = direction @ now.pull
        directions = xp.where(_is_row(now, now.size)[:, None], direction[None], now.directions)
        left = xp.where(is_new, 0, now.left - image**2)
        return Selection(
            now.chosen | is_new, now.theta + step * direction, directions, now.pull - step * image, left, now.trust
        )

    def without(self, now: Selection[Side], j: Side) -> Selection[Side]:
        """A Householder reflection gathers all of column j in the last direction, which is then dropped."""
        xp, own, is_last = self.b.__array_namespace__(), now.directions[:, j], _is_row(now, now.size - 1)
        own, stays = own / xp.sqrt(own @ own), xp.arange(len(self.b)) != j
        direction, image = self._normalised(own @ now.directions)
        step, normal = now.theta[j] / direction[j], own + xp.copysign(is_last.astype(own.dtype), own)
        reflected = now.directions - xp.outer(2 * normal / (normal @ normal), normal @ now.directions)
        directions = xp.where(~is_last[:, None] & stays[None], reflected, 0)
        theta, left = xp.where(stays, now.theta - step * direction, 0), now.left + image**2
        return Selection(now.chosen & stays, theta, directions, now.pull + step * image, left, now.trust)

    def forward(
        self, trust: Side, most: int, goes_on: Callable[[Selection[Side]], Side | bool], while_loop: Loop
    ) -> Selection[Side]:
        return while_loop(lambda now: goes_on(now) & now.can_grow, self.with_best, self.empty(trust, most))

    def _normalised(self, direction: Side) -> tuple[Side, Side]:
        """With its image under A."""
        xp, image = direction.__array_namespace__(), self.form.times(direction) + self.tau * direction
        norm = xp.sqrt(xp.maximum(direction @ image, rounding(direction)))
        return direction / norm, image / norm


def price(dim: Side | int, k: Side) -> Side:
    """Of the k-th column, in deviance: 2 as in AIC, and 2 ln(dim / k) since it was picked from all."""
    return 2 + 2 * k.__array_namespace__().log(dim / k)


def _is_row(now: Selection[Side], number: Side) -> Side:
    return number.__array_namespace__().arange(len(now.directions), dtype=number.dtype) == number
