"""Inclusion probabilities and credible sets that hold among correlated columns.

A stepwise search finds one column for each *effect*. Each effect in turn is then taken out, and offered to all columns
(Wang, Sarkar, Carbonetto and Stephens, 2020). With o_j the posterior odds of column j under the learned prior,

    alpha_j ~ (o_j without the effect - o_j with it)+,   and no column carries it with the weight 1.

The other effects are fitted anew for each j, so their own uncertainty counts. A column's inclusion is the probability
that it carries any effect, or else one that the search has left: 1 - prod (1 - alpha_j) / (1 + o_j).
"""

# mypy rejects every method of a named tuple that is generic in `Side`.
# mypy: disable-error-code="misc"
import math
from typing import Generic, NamedTuple

from .._arrays import Side
from .._losses.base import sigmoid
from . import prior, stepwise, sweep
from .backend import Loop
from .forms import Form, rounding
from .stepwise import Quadratic, Selection

# A column is a stand-in for another from this correlation on. A credible set holds no others.
_PURITY = 0.5
# The search offers each effect to all columns until none moves, or this many times.
_MOST_CYCLES = 4
# No weight is more than this many nats above the likeliest column's, so that float32 holds it.
_SUREST = math.log(prior.RANGE)


class Problem(NamedTuple, Generic[Side]):
    """The likelihood exp(-h (theta' G theta / 2 - b' theta)), around a fit."""

    form: Form[Side]  # only its G is read
    b: Side
    fit: Side
    h: Side  # for that fit's residuals
    rows: Side
    kappa: Side  # each column's sandwich factor
    unit: Side  # it multiplies each column's prior deviation, and is 0 for a constant one

    @property
    def quadratic(self) -> Quadratic[Side]:
        return Quadratic(self.form, 0 * self.b + rounding(self.b), self.b)

    @property
    def columns(self) -> Side:
        """The number of those that vary."""
        return (self.unit > 0).sum(dtype=self.b.dtype)


class Search(NamedTuple, Generic[Side]):
    selection: Selection[Side]
    h: Side  # with what the selection leaves out counted as noise


class Effects(NamedTuple, Generic[Side]):
    inclusion: Side
    sets: Side  # for each column, the number of its credible set, or -1


def searched(problem: Problem[Side], most: int, while_loop: Loop) -> Search[Side]:
    """With up to `most` effects. It starts from the fit's large coefficients, which may only matter together."""
    xp, quadratic, fit = problem.b.__array_namespace__(), problem.quadratic, problem.fit
    trust, explained = xp.where(problem.unit > 0, 1 / prior.noise_factor(problem.kappa), 0), fit @ problem.b
    explained += fit @ (problem.b - problem.form.times(fit))

    def h(now: Selection[Side]) -> Side:
        missed = xp.maximum(explained - now.theta @ (problem.b + now.pull), 0)
        return (problem.rows - now.size.astype(fit.dtype)) / (problem.rows / problem.h + missed)

    def price(now: Selection[Side]) -> Side:
        return stepwise.price(xp.maximum(problem.columns, 1), now.size.astype(fit.dtype) + 1)

    def has_room(now: Selection[Side]) -> Side:
        return now.can_grow & (2 * (now.size.astype(fit.dtype) + 1) < problem.rows)

    def with_next(now: Selection[Side]) -> tuple[Selection[Side], Selection[Side]]:
        return now, quadratic.with_best(now)

    def pays(pair: tuple[Selection[Side], Selection[Side]]) -> Side:
        """Near copies pool their evidence, so they get in where one alone would not."""
        precision = h(pair[0])
        # A gain that takes a coefficient of many units is doubted, as between two near copies.
        signals = (precision * xp.maximum(each.left, 0) for each in pair)
        z2 = (precision * each.gains * signal / (1 + signal) for each, signal in zip(pair, signals, strict=True))
        before, after = ((each - price(pair[0])) / 2 for each in z2)
        return has_room(pair[0]) & (_carriers(*pair, before, after, 0).sum() > 1 / 2)

    def grown(now: Selection[Side]) -> Selection[Side]:
        return while_loop(pays, lambda pair: with_next(pair[1]), with_next(now))[0]

    def visit(carry: tuple[Selection[Side], Side]) -> tuple[Selection[Side], Side]:
        now, j = carry[0], xp.argmax(carry[1])
        now = grown(quadratic.without(now, j))
        return now, carry[1] & (xp.arange(len(fit)) != j)

    def cycle(carry: tuple[Selection[Side], Side, int]) -> tuple[Selection[Side], Side, int]:
        now = while_loop(lambda inner: inner[1].any(), visit, (carry[0], carry[0].chosen))[0]
        return now, (now.chosen != carry[0].chosen).any(), carry[2] + 1

    # Against the target's whole variance: an overfitted start would stay, each column holding up the others.
    nothing = quadratic.empty(trust, most)
    is_large = h(nothing) * fit**2 > price(nothing)
    start = grown(quadratic.forward(xp.where(is_large, trust, 0), most, has_room, while_loop)._replace(trust=trust))
    found = while_loop(lambda carry: carry[1] & (carry[2] < _MOST_CYCLES), cycle, (start, xp.any(start.chosen), 0))[0]
    return Search(found, h(found))


def located(problem: Problem[Side], search: Search[Side], level: Side | float, while_loop: Loop) -> Effects[Side]:
    """An effect has a set if its stand-ins carry it with a probability of `level`. No column is in two."""
    xp, (found, h) = problem.b.__array_namespace__(), search
    ratios, numbers = sweep.slab_ratios(sweep.DISTINCT, h), xp.arange(len(problem.b))

    def table(now: Selection[Side]) -> tuple[prior.Table[Side], Side]:
        z2 = h * xp.where(now.chosen, now.trust * now.costs, now.gains)
        signal = h * now.trust * now.precisions * sweep.WIDEST * problem.unit**2
        signal, z2 = (xp.minimum(each, prior.RANGE) for each in (signal, z2))
        return prior.Table.of(ratios, signal, z2), z2

    # The effects alone set the prior. Correlated columns would count one chance pattern many times over.
    k, of_effects = found.size.astype(h.dtype), table(found._replace(trust=xp.where(found.chosen, found.trust, 0)))[0]
    slabs = prior.likeliest(of_effects.products, prior.pseudo_counts(0 * ratios) / 2, while_loop)[1:]
    weights = xp.concat([(problem.columns - k + 1)[None], (k + 1) * slabs / slabs.sum()])

    def log_odds(now: Selection[Side]) -> Side:
        own, z2 = table(now)
        return xp.where(now.chosen | (now.trust == 0), -prior.RANGE, own.log_odds(weights, z2))

    others = log_odds(found)

    def visit(carry: tuple[Side, Side, Side]) -> tuple[Side, Side, Side]:
        (waiting, excluded, sets), j = carry, xp.argmax(carry[0])
        rest = problem.quadratic.without(found, j)
        # The noise is an estimate, so the evidence against no effect is Student's.
        z2 = h * found.trust[j] * found.costs[j]
        alpha = _carriers(rest, found, log_odds(rest), others, (z2 - problem.rows * xp.log1p(z2 / problem.rows)) / 2)
        is_free = (abs(problem.form.rows_of_G(j[None])[0]) >= _PURITY) & (sets < 0)
        is_in = _fewest(xp.where(is_free, alpha, 0), level)
        return waiting & (numbers != j), excluded * (1 - alpha), xp.where(is_in, sets.max() + 1, sets)

    start = found.chosen, 1 - sigmoid(others), xp.full(len(numbers), -1, dtype="int32")
    _, excluded, sets = while_loop(lambda carry: carry[0].any(), visit, start)
    return Effects(1 - excluded, sets)


def _carriers(rest: Selection[Side], whole: Selection[Side], before: Side, after: Side, of_none: Side | float) -> Side:
    """alpha for the effect that `whole` adds to `rest`.

    `before` and `after` are each column's log-odds under those two, and `of_none` is the log-weight on no column.
    Thousands of unrelated columns would add up their chance changes, so a weight fades below the `_PURITY`.
    """
    xp, least = before.__array_namespace__(), rounding(before)
    shared = xp.clip((1 - whole.left / xp.maximum(rest.left, least)) / _PURITY**2, 0, 1)
    top = xp.maximum(xp.where(rest.chosen | (shared == 0), 0, before).max(), 0)
    blur = 1 + least * top  # or rounding would decide between copies
    weights = xp.exp(xp.minimum(before - top, 0) / blur) * shared
    weights *= xp.where(rest.chosen, 0, xp.where(whole.chosen, 1, -xp.expm1(xp.minimum(after - before, 0))))
    return weights / xp.maximum(weights.sum() + xp.exp(xp.minimum(of_none - top, _SUREST)), 1 / prior.RANGE)


def _fewest(probabilities: Side, level: Side | float) -> Side:
    """Whether each is among the largest that add up to `level`. None is, if all fall short."""
    xp = probabilities.__array_namespace__()
    falling = xp.sort(probabilities)[::-1]
    has_reached = xp.cumsum(falling) >= level
    return has_reached[-1] & (probabilities >= falling[has_reached.argmax()])
