"""Derivatives of a fixed point u = F(data, u), by the implicit function theorem: du = F_data d(data) + F_u du."""

import functools
from collections.abc import Callable
from typing import TypeVar

import jax
from jax import lax

from .batching import in_turn

Data = TypeVar("Data")
Point = TypeVar("Point")
# The equation is solved by so many substitutions, which converge as the sweeps do. A step takes about as many of those,
# so more would be further from the derivative of what it computes.
_TERMS = 8


@functools.partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def fixed_point(
    search: Callable[[Data, Point], Point], once_more: Callable[[Data, Point], Point], data: Data, start: Point
) -> Point:
    """`search(data, start)`, which must end near a fixed point of `once_more`. Only that is differentiated."""
    return search(data, start)


@fixed_point.defjvp
def _with_tangent(
    search: Callable[[Data, Point], Point],
    once_more: Callable[[Data, Point], Point],
    primals: tuple[Data, Point],
    tangents: tuple[Data, Point],
) -> tuple[Point, Point]:
    data, found = primals[0], in_turn(search)(*primals)
    _, linear = jax.linearize(once_more, data, found)
    return found, lax.scan(lambda tangent, _: (linear(tangents[0], tangent), None), tangents[1], length=_TERMS)[0]
