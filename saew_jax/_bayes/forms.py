"""The ridge's linear algebra: the minimum of theta' G theta / 2 - b' theta + sum_j tau_j theta_j^2 / 2 - nu' theta.

With n rows and d columns in standard units, `CrossProducts` costs d^3 and `Rows` n^2 d. Both are exact. A sparse table
has a third form, the engine's `ridge`, whose conjugate gradients follow its non-zeros and whose cavities are estimates.
"""

# mypy rejects every method of a named tuple that is generic in `Side`.
# mypy: disable-error-code="misc"
from collections.abc import Callable
from typing import Generic, NamedTuple, Protocol

from .._arrays import Side
from .prior import Shares


class Solved(NamedTuple, Generic[Side]):
    """With Sigma = (G + diag tau)^-1."""

    mean: Side  # mu
    pull: Side  # b - G mu
    c: Side  # each cavity's precision, 1 / Sigma_jj - tau_j. Its mean is mu + pull / c.
    shares: Shares[Side]  # c / (c + tau), and the rest
    variances: tuple[Side, ...]  # z' Sigma z, for the rows of each matrix that was asked about


class Form(Protocol[Side]):
    @property
    def b(self) -> Side: ...

    @property
    def diagonal(self) -> Side:
        """Of G."""

    @property
    def least_penalty(self) -> float:
        """Any less is lost in rounding."""

    def rows_of_G(self, columns: Side) -> Side: ...

    def times(self, theta: Side) -> Side:
        """theta G, for a vector or for each row of a matrix."""

    def solved(
        self, tau: Side, nu: Side, inverse_root: Callable[[Side], Side], asked: tuple[Side, ...]
    ) -> Solved[Side]:
        """`asked` has the rows whose variances are wanted."""

    def times_sigma(self, Z: Side, tau: Side, inverse_root: Callable[[Side], Side]) -> Side:
        """Z Sigma, for any rows."""


def epsilon(like: Side) -> float:
    return float(like.__array_namespace__().finfo(like.dtype).eps)


def rounding(like: Side) -> float:
    """About the error of a correlation."""
    return 8 * epsilon(like)


class CrossProducts(NamedTuple, Generic[Side]):
    G: Side
    b: Side

    @property
    def diagonal(self) -> Side:
        return self.G.diagonal()

    @property
    def least_penalty(self) -> float:
        return rounding(self.b)

    def rows_of_G(self, columns: Side) -> Side:
        return self.G[columns]

    def times(self, theta: Side) -> Side:
        return theta @ self.G

    def solved(
        self, tau: Side, nu: Side, inverse_root: Callable[[Side], Side], asked: tuple[Side, ...]
    ) -> Solved[Side]:
        xp = tau.__array_namespace__()
        root = inverse_root(self.G + xp.diag(tau))
        mean, c = (root @ (self.b + nu)) @ root, xp.maximum(1 / (root**2).sum(0) - tau, self.least_penalty)
        variances = tuple(((Z @ root.T) ** 2).sum(1) for Z in asked)
        return Solved(mean, tau * mean - nu, c, _shares(c, tau), variances)

    def times_sigma(self, Z: Side, tau: Side, inverse_root: Callable[[Side], Side]) -> Side:
        root = inverse_root(self.G + tau.__array_namespace__().diag(tau))
        return Z @ root.T @ root


class Rows(NamedTuple, Generic[Side]):
    """G = Z' diag(w) Z + diag(ridge), and b = Z' (w t) + linear. Those two terms stand for rows that are not held."""

    Z: Side
    w: Side
    t: Side
    ridge: Side
    linear: Side
    diagonal: Side

    @property
    def b(self) -> Side:
        return (self.w * self.t) @ self.Z + self.linear

    @property
    def least_penalty(self) -> float:
        """K holds its inverse beside one, and 1 - v S below is as small as it."""
        return epsilon(self.t) ** 0.5

    def rows_of_G(self, columns: Side) -> Side:
        is_own = columns[:, None] == columns.__array_namespace__().arange(len(self.ridge), dtype=columns.dtype)[None]
        return (self.Z[:, columns] * self.w[:, None]).T @ self.Z + is_own.astype(self.ridge.dtype) * self.ridge[None]

    def times(self, theta: Side) -> Side:
        w, ridge = (each[(None,) * (theta.ndim - 1)] for each in (self.w, self.ridge))
        return ((self.Z @ theta.T).T * w) @ self.Z + ridge * theta

    def solved(
        self, tau: Side, nu: Side, inverse_root: Callable[[Side], Side], asked: tuple[Side, ...]
    ) -> Solved[Side]:
        """By Woodbury's identity. With the rows times sqrt(w), the prior variances v and their centres a,

        K = I + Z diag(v) Z',   mu = a + v Z' K^-1 (t - Z a),   S_j = z_j' K^-1 z_j,   c_j = S_j / (1 - v_j S_j).
        """
        xp, v = tau.__array_namespace__(), 1 / (tau + self.ridge)
        centre, (kernel, root) = v * (nu + self.linear), self._factorised(v, inverse_root)
        mean = centre + v * (((root @ (self.t - self.Z @ centre)) @ root) @ self.Z)
        S = ((root @ self.Z) ** 2).sum(0)
        c = xp.clip(S / xp.maximum(1 - v * S, epsilon(v)) + self.ridge, rounding(v), self.diagonal)

        def variances(Z: Side) -> Side:
            own, shared = (kernel.diagonal(), kernel) if Z is self.Z else (Z**2 @ v, self.Z @ (Z * v[None]).T)
            return xp.maximum(own - ((root @ shared) ** 2).sum(0), 0)

        return Solved(mean, tau * mean - nu, c, _shares(c, tau), tuple(map(variances, asked)))

    def times_sigma(self, Z: Side, tau: Side, inverse_root: Callable[[Side], Side]) -> Side:
        v = 1 / (tau + self.ridge)
        root = self._factorised(v, inverse_root)[1]
        return (Z - (Z * v[None]) @ self.Z.T @ root.T @ root @ self.Z) * v[None]

    def _factorised(self, v: Side, inverse_root: Callable[[Side], Side]) -> tuple[Side, Side]:
        """Z diag(v) Z', and a root of K^-1 times sqrt(w)."""
        xp = v.__array_namespace__()
        kernel, has_weight = _with_itself(self.Z * xp.sqrt(v)[None]), self.w > 0
        roots = xp.where(has_weight, xp.sqrt(xp.where(has_weight, self.w, 1)), 0)  # with a finite derivative
        K = xp.eye(len(roots), dtype=v.dtype) + roots[:, None] * kernel * roots[None]
        return kernel, inverse_root(K) * roots[None]


def _with_itself(matrix: Side) -> Side:
    """NumPy computes only half of this product."""
    return matrix @ matrix.T


def _shares(c: Side, tau: Side) -> Shares[Side]:
    return Shares(c / (c + tau), tau / (c + tau))
