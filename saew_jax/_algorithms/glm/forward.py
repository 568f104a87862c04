"""Forward selection on a quadratic, theta' A theta / 2 - b' theta with A = G + diag tau."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from ..._bayes.forms import Form, rounding
from ..control import varying_like
from ..sums import ratio


class Selection(NamedTuple):
    size: Array
    theta: Array  # the minimum on the chosen columns
    directions: Array  # (most, dim): the first `size` rows span those, and are orthonormal under A
    pull: Array  # b - A theta
    left: Array  # of each column's A_jj, given the chosen ones
    trust: Array  # a factor on each column's gain, which is 0 to rule it out

    @property
    def gains(self) -> Array:
        """Twice the fall that each further column would bring."""
        return jnp.where(self.left > rounding(self.left) / 2, self.trust * self.pull**2 / self.left, 0)

    @property
    def costs(self) -> Array:
        """Twice the rise without each chosen column."""
        return ratio(self.theta**2, jnp.sum(self.directions**2, 0))


def selected(
    form: Form[Array], tau: Array, b: Array, trust: Array, most: int, goes_on: Callable[[Selection], Array]
) -> Selection:
    """Only the form's G is read."""
    ridge = rounding(b)
    tau = tau + ridge

    def extended(now: Selection) -> Selection:
        j = now.gains.argmax()
        column = (jnp.arange(len(b)) == j).astype(b.dtype)
        direction = column - now.directions @ (form.rows_of_G(j[None])[0] + tau * column) @ now.directions
        image = form.times(direction) + tau * direction
        norm = jnp.sqrt(jnp.maximum(direction @ image, ridge))
        direction, image = direction / norm, image / norm
        step = direction @ now.pull
        directions, left = now.directions.at[now.size].set(direction), (now.left - image**2).at[j].set(0)
        return Selection(now.size + 1, now.theta + step * direction, directions, now.pull - step * image, left, trust)

    def is_due(now: Selection) -> Array:
        return goes_on(now) & (now.size < most) & (now.gains.max() > 0)

    start = Selection(
        jnp.int32(0), jnp.zeros_like(b), jnp.zeros((most, len(b)), b.dtype), b, form.diagonal + tau, trust
    )
    return lax.while_loop(is_due, extended, varying_like(start, b, goes_on(start)))
