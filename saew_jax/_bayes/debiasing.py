"""Estimates that do not rest on the right columns having been chosen.

Column j is freed of its *controls*, which leaves the residual x' w_j, scaled so that (w_j G)_j = 1. Then

    estimate_j = theta_j + w_j' (b - G theta),   variance_j = w_j' B w_j,

where theta is the least-squares fit on the *inside* columns, and B the covariance of b. With rows enough, all columns
are inside, and this is least squares. With fewer, the inside ones are those that predict the target, and each column
also controls for those that predict it: double selection (Belloni, Chernozhukov and Hansen, 2014). A column that is
left out then biases an estimate only if it is too weak to be seen on both sides.
"""

from collections.abc import Callable
from typing import Generic, NamedTuple

from .._arrays import Side
from .backend import Loop
from .forms import rounding

# With this many rows for each column, least squares has at most five times the variance that a few columns would.
# If the rows only give an estimate of G, it takes the second number for its inverse to be near the true one.
_ROWS_PER_COLUMN, _AMPLE = 1.25, 10.0
# A column's controls are fitted by greedy coordinate steps (L2 boosting), all columns at once. There are at most so
# many, and they go on while one gains ln(d^2 / n) in deviance, as about sqrt(n) of d columns do by chance. The usual
# 2 ln d covered only 0.87 of the effects on some gene tables, and under ln d the widest run on to an exact fit.
_MOST_STEPS = 256
# G gets this ridge, or so many times its rounding. If most of a residual is the ridge's, the controls determine it.
_RIDGE, _ROUNDINGS = 1e-12, 4
# So they do each control whose coefficient there is at least this share of the largest.
_INVOLVED = 0.01


class Debiased(NamedTuple, Generic[Side]):
    theta: Side
    estimate: Side
    W: Side  # (dim, dim): the rows w_j
    is_known: Side  # whether the rows tell each column apart from the others


def has_rows_enough(rows: Side | float, columns: Side | float, is_exact: Side | bool) -> Side | bool:
    """For all columns to be inside."""
    return (is_exact & (rows >= _ROWS_PER_COLUMN * (columns + 1))) | (rows >= _AMPLE * (columns + 1))


def ridge(like: Side) -> float:
    return max(_RIDGE, _ROUNDINGS * rounding(like))


def debiased(
    G: Side, b: Side, start: Side, is_inside: Side, rows: Side, inverse_root: Callable[[Side], Side], while_loop: Loop
) -> Debiased[Side]:
    """G has a unit diagonal. The ridge is centred on `start`, a fit nearby."""
    xp, inside = G.__array_namespace__(), is_inside.astype(G.dtype)
    identity, both = xp.eye(len(b), dtype=G.dtype), xp.outer(inside, inside)
    A = G + ridge(G) * identity
    root = inverse_root(both * A + xp.diag(1 - inside))
    inverse, start = both * (root.T @ root), inside * start
    theta = start + inverse @ (b - G @ start)
    # Row k of Q frees column k of the inside ones. For an inside column j, adding (U A)_jk U_j puts j's part back.
    norms = xp.sqrt(inverse.diagonal() + (1 - inside))
    U, slopes = inverse / norms[:, None], inverse @ A
    slopes = xp.where(is_inside[None], identity, slopes)
    Q, UA = identity - slopes.T, slopes / norms[:, None]
    C = _boosted((1 - inside)[:, None] * (1 - inside)[None] * (Q @ A), UA, is_inside, rows, while_loop)
    W = C @ Q + (C * UA).sum(1)[:, None] * U
    reach, squares = (W * A).sum(1), W * W
    is_null = ~(2 * ridge(G) * squares.sum(1) < ((W @ A) * W).sum(1))
    # The steps may find a relation from only some of its columns. One of very many is the lack of rows.
    is_related = squares > _INVOLVED**2 * squares.max(1)[:, None]
    is_related &= (is_null & (4 * is_related.sum(1, dtype=G.dtype) < rows))[:, None]
    is_known = ~(is_null | is_related.any(0)) & (reach != 0)
    W = xp.where(is_known[:, None], W / xp.where(is_known, reach, 1)[:, None], 0)
    return Debiased(theta, xp.where(is_known, theta + W @ (b - G @ theta), 0), W, is_known)


def _boosted(S: Side, UA: Side, is_inside: Side, rows: Side, while_loop: Loop) -> Side:
    """Row j has column j less its fit by the outside ones, which have the products S + UA_j UA_j' there."""
    xp, numbers = S.__array_namespace__(), S.__array_namespace__().arange(len(S))
    identity, least = xp.eye(len(S), dtype=S.dtype), ridge(S)
    inverses = xp.where(is_inside[None] | (identity > 0), 0, 1 / xp.maximum(S.diagonal()[None] + UA**2, least))
    spare = xp.maximum(rows - is_inside.sum(dtype=S.dtype), 1)
    price = xp.log(xp.maximum(len(S) ** 2 / spare, len(S))) / spare

    def step(carry: tuple[Side, Side, Side, Side, int]) -> tuple[Side, Side, Side, Side, int]:
        C, products, left, _, steps = carry
        k = (products**2 * inverses).argmax(1)
        slope = products[numbers, k] * inverses[numbers, k]
        gain = slope * products[numbers, k]
        pays = (gain > price * left) & (left > least)
        slope = xp.where(pays, slope, 0)[:, None]
        products = products - slope * (S[k] + UA[numbers, k][:, None] * UA)
        return C - slope * identity[k], products, xp.where(pays, left - gain, left), pays.any(), steps + 1

    products = S + UA.diagonal()[:, None] * UA
    start = identity, products, products.diagonal(), xp.asarray(~is_inside.all()), 0
    return while_loop(lambda carry: carry[3] & (carry[4] < _MOST_STEPS), step, start)[0]
